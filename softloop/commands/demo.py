"""softloop demo"""

import argparse
from pathlib import Path

from controller.errors import BadInput, did_you_mean
from softloop.commands import run as run_command
from softloop.shipped_files import shipped

_USUAL = "tank_cascade"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", default=_USUAL, help=f"an example (default: {_USUAL})")
    parser.add_argument("--list", action="store_true", help="only name the examples")
    run_command.add_run_options(parser)
    parser.add_argument(
        "--copy-to", type=Path, metavar="D", help="only copy the examples and firmware there"
    )


def run(args: argparse.Namespace) -> int:
    if args.copy_to:
        return _copy_examples(args.copy_to)
    examples = {file.stem: file for file in sorted(shipped("configs").glob("*.toml"))}
    if args.list:
        width = max(map(len, examples))
        print("\n".join(f"{name:{width}}  {_about(file)}" for name, file in examples.items()))
        return 0
    if (name := args.name.removesuffix(".toml")) not in examples:
        hint = did_you_mean(name, examples)
        raise BadInput(f'no example named "{name[:70]}".{hint} "softloop demo --list" names them')
    hint = 'Try "softloop set level_loop.setpoint 60" in another terminal.'
    print(hint if name == _USUAL else _about(examples[name]), "Ctrl-C stops.", flush=True)
    args.file, args.emulate, args.cold = examples[name], True, True
    return run_command.run(args)


def _about(file: Path) -> str:
    """The first sentence of its opening comment."""
    opening = file.read_text("utf-8").partition("\n\n")[0]
    words = " ".join(line.removeprefix("#").strip() for line in opening.splitlines())
    return words.partition(". ")[0].removesuffix(".") + "."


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
