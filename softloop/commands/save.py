"""softloop save"""

import argparse
import time
from pathlib import Path

from controller.errors import BadInput
from softloop.commands import common

_ON_DISK_WITHIN = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser, optional=True)
    common.add_state_dir(parser)


def run(args: argparse.Namespace) -> int:
    from softloop.config.saving import save_tuning
    from softloop.storage.folder import StateFolder
    from softloop.storage.slots import newest_retained

    folder = StateFolder.of(args.file, args.state_dir)
    file = args.file or Path(folder.running()["file"])
    if folder.is_held():
        time.sleep(_ON_DISK_WITHIN)  # for a change that was made just now
    stored = {}
    for emulated in (False, True):
        try:
            if retained := newest_retained(folder.retained(emulated)):
                stored[emulated] = retained
        except ValueError as error:
            problem = f"{folder.retained(emulated)} cannot be used: {error}"
            if _was_written_last(folder.retained(emulated), folder.retained(not emulated)):
                raise BadInput(problem) from None
    if not stored:
        raise BadInput(f"{file} has no retained state in {folder.path}: there is nothing to save")
    emulated = max(stored, key=lambda key: stored[key].time)
    saved = stored[emulated].checkpoint
    if emulated:
        print("from the latest run, which was against the emulator:")
    print("\n".join(save_tuning(file, saved)) or f"{file} has the live tuning already")
    return 0


def _was_written_last(path: Path, other: Path) -> bool:
    return not other.exists() or path.stat().st_mtime >= other.stat().st_mtime
