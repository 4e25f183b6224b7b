"""Preallocated slots, in which the retained state outlives a full disk, and its newest copy.

Each writer has two files of ample size and overwrites them in turn, in place. The first line of
one is what the retained-state file holds; a write that is cut short fails its checksum and leaves
the other. A state that could be stored nowhere leaves its serial in the name of an empty file.
"""

import contextlib
import os
import re
from io import FileIO
from pathlib import Path
from typing import Literal, NamedTuple

from controller.system_calls import flush_to_disk
from softloop.storage.files import flush_folder
from softloop.storage.retained import (
    Retained,
    Serial,
    decode_retained,
    encode_retained,
    load_retained,
    read_retained,
    store_retained,
)

_LEAST_SIZE = 65_536


class PreallocatedSlots:
    """One writer's two slots beside the retained-state file at `path`. Used from one thread."""

    def __init__(self, path: Path, writer: Literal["supervisor", "gateway"]) -> None:
        self._path = path
        self._slots = [path.with_name("reserve") / f"{path.stem}.{writer}-{n}" for n in (0, 1)]
        self._files: dict[Path, FileIO] = {}  # kept open, to outlast a change of permissions

    def store_file(self, retained: Retained) -> None:
        """Replace the retained-state file. If that fails, use a slot and raise the cause."""
        try:
            self._remake_folder()
            store_retained(self._path, retained)
        except OSError:
            with contextlib.suppress(OSError):
                self.store(retained)
            raise
        _forget_missed(self._path, retained.serial)
        self._preallocate(self._path.stat().st_size)

    def store(self, retained: Retained) -> None:
        data = encode_retained(retained)
        self._preallocate(len(data))
        try:
            self._write(self._slots[0], 0, data)
        except OSError:
            _note_missed(self._path, retained.serial)
            raise
        self._slots.reverse()
        _forget_missed(self._path, retained.serial)

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _remake_folder(self) -> None:
        """A trip must also outlive the deletion of the folder in mid-run."""
        self._path.parent.mkdir(0o700, parents=True, exist_ok=True)

    def _preallocate(self, size: int) -> None:
        if not self._files:
            self._slots.sort(key=lambda slot: _serial(_read_slot(slot)))
        for slot in self._slots:
            with contextlib.suppress(OSError):
                allocated = self._opened(slot).seek(0, os.SEEK_END)
                if allocated < max(_LEAST_SIZE, 2 * size):
                    self._write(slot, allocated, b"\n" * (max(_LEAST_SIZE, 3 * size) - allocated))

    def _write(self, slot: Path, offset: int, data: bytes) -> None:
        file = self._opened(slot)
        file.seek(offset)
        while data:
            data = data[file.write(data) :]
        flush_to_disk(file.fileno())

    def _opened(self, slot: Path) -> FileIO:
        if slot in self._files and not os.fstat(self._files[slot].fileno()).st_nlink:
            self._files.pop(slot).close()  # somebody has deleted it
        if slot not in self._files:
            if not slot.exists():
                self._remake_folder()
                slot.parent.mkdir(0o700, exist_ok=True)
                slot.touch(0o600)
                flush_folder(slot.parent)
                flush_folder(slot.parent.parent)
            self._files[slot] = FileIO(slot, "r+")
        return self._files[slot]


class Found(NamedTuple):
    retained: Retained | None
    is_stale: bool  # a later state was lost
    generation: int  # the highest that was used


def find_retained(path: Path) -> Found:
    """The state to start from. A damaged file is set aside, and counts as a lost state."""
    existed, in_file = path.exists(), load_retained(path)
    newest = _newest(path, in_file)
    generation, count = serial = _serial(newest)
    missed = max(_missed(path).values(), default=serial)
    if existed and in_file is None:
        _note_missed(path, missed := max(missed, (generation, count + 1)))
    return Found(newest, missed > serial, max(missed, serial)[0])


def newest_retained(path: Path) -> Retained | None:
    """Changes nothing. Raises `ValueError` if the file is damaged."""
    return _newest(path, read_retained(path) if path.exists() else None)


def settle(path: Path) -> None:
    """Once all writers have ended: leave the newest state in the file, and there alone."""
    with contextlib.suppress(OSError, ValueError):
        in_file = read_retained(path) if path.exists() else None
        if (newest := _newest(path, in_file)) and newest is not in_file:
            store_retained(path, newest)
        for slot in _slots(path):
            with FileIO(slot, "r+") as file:
                file.write(b"\n")


def _newest(path: Path, in_file: Retained | None) -> Retained | None:
    return max(filter(None, [in_file, *map(_read_slot, _slots(path))]), key=_serial, default=None)


def _slots(path: Path) -> list[Path]:
    return sorted(path.with_name("reserve").glob(f"{path.stem}.*"))


def _read_slot(slot: Path) -> Retained | None:
    try:
        with open(slot, "rb") as file:
            return decode_retained(file.readline())
    except (OSError, ValueError):
        return None


def _serial(retained: Retained | None) -> Serial:
    return retained.serial if retained else (0, 0)


def _missed(path: Path) -> dict[Path, Serial]:
    return {
        mark: (int(match[1]), int(match[2]))
        for mark in path.parent.glob(f"{path.stem}.missed-*")
        if (match := re.fullmatch(r"\.missed-(\d+)-(\d+)", mark.suffix))
    }


def _note_missed(path: Path, serial: Serial) -> None:
    with contextlib.suppress(OSError):
        path.with_suffix(".missed-{}-{}".format(*serial)).touch(0o600)
        _forget_missed(path, (serial[0], serial[1] - 1))
        flush_folder(path.parent)


def _forget_missed(path: Path, up_to: Serial) -> None:
    with contextlib.suppress(OSError):
        for mark, serial in _missed(path).items():
            if serial <= up_to:
                mark.unlink(missing_ok=True)
