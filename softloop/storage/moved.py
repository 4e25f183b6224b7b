"""Finds the state that a file left behind when it was renamed or moved."""

import contextlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

from softloop.storage.folder import StateFolder, state_home
from softloop.storage.last_run import LastRun
from softloop.storage.retained import Retained
from softloop.storage.slots import newest_retained


class LeftBehind(NamedTuple):
    folder: StateFolder
    retained: Retained


def left_behind(names: Collection[str], text: str, emulated: bool) -> LeftBehind | None:
    """The latest state of a program with mostly these names, unless it is another file's."""
    return max(
        _candidates(set(names), text, emulated), key=lambda found: found.retained.time, default=None
    )


def _candidates(names: set[str], text: str, emulated: bool) -> Iterator[LeftBehind]:
    for folder in map(StateFolder, state_home().glob("*")):
        with contextlib.suppress(OSError, ValueError):
            last_run = LastRun(folder)
            file = last_run.file()
            if (file and file.exists() and last_run.text() != text) or folder.is_held():
                continue
            if retained := newest_retained(folder.retained(emulated)):
                parts = retained.checkpoint.parts.keys()
                if 2 * len(parts & names) > len(parts | names):
                    yield LeftBehind(folder, retained)
