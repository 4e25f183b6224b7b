"""softloop run"""

import argparse
from pathlib import Path

from controller.errors import BadInput
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("--emulate", action="store_true", help="use the plants, never hardware")
    parser.add_argument(
        "--cold", action="store_true", help="ignore the retained state, but for trips on hardware"
    )
    add_run_options(parser)


def add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--duration", type=common.duration, metavar="T", help="stop after this long"
    )
    common.add_speed(parser)
    common.add_state_dir(parser)
    parser.add_argument("--summary", type=Path, metavar="OUT.json", help="write the scan's timing")


def run(args: argparse.Namespace) -> int:
    import os

    if args.speed and not args.emulate:
        raise BadInput("--speed needs --emulate: hardware keeps the real time")
    # Nothing here needs BLAS threads, and starting them delays the first output.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from softloop.runtime.early_stop import EarlyStop

    early_stop = EarlyStop()
    from softloop.runtime.terminal import hold_hangups

    hold_hangups()
    from softloop.runtime.launch import Request, launch
    from softloop.runtime.systemd import run_within_limit
    from softloop.storage.folder import StateFolder

    folder = StateFolder.of(args.file, args.state_dir)
    request = Request(
        args.file, folder, args.emulate, args.cold, args.duration, args.summary, args.speed
    )
    try:
        return run_within_limit(lambda: launch(request, early_stop))
    finally:
        early_stop.withdraw()
