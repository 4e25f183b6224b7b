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
    from softloop.storage.retained import read_retained

    folder = StateFolder.of(args.file, args.state_dir)
    file = args.file or Path(folder.running()["file"])
    if folder.is_held():
        time.sleep(_ON_DISK_WITHIN)  # for a change that was made just now
    stored = [path for path in map(folder.retained, (False, True)) if path.exists()]
    if not stored:
        raise BadInput(f"{file} has no retained state in {folder.path}: there is nothing to save")
    latest = max(stored, key=lambda path: path.stat().st_mtime)
    try:
        tuning = read_retained(latest).checkpoint.tuning
    except ValueError as error:
        raise BadInput(f"{latest} cannot be used: {error}") from None
    if latest == folder.retained(emulated=True):
        print("from the latest run, which was against the emulator:")
    print("\n".join(save_tuning(file, tuning)) or f"{file} has the live tuning already")
    return 0
