"""softloop demo"""

import argparse
from pathlib import Path

from controller.errors import BadInput
from softloop.commands import run as run_command
from softloop.shipped_files import shipped


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run_command.add_run_options(parser)
    parser.add_argument(
        "--copy-to", type=Path, metavar="D", help="only copy the examples and firmware there"
    )


def run(args: argparse.Namespace) -> int:
    if args.copy_to:
        return _copy_examples(args.copy_to)
    print(
        'Try "softloop set level_loop.setpoint 60" in another terminal. Ctrl-C stops.', flush=True
    )
    args.file, args.emulate, args.cold = shipped("configs/tank_cascade.toml"), True, True
    return run_command.run(args)


def _copy_examples(folder: Path) -> int:
    import shutil

    names = ("configs", "firmware")
    for name in names:
        if (folder / name).exists():
            raise BadInput(f"{folder / name} exists already: choose another folder")
    for name in names:
        shutil.copytree(shipped(name), folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        print(folder / name)
    return 0
