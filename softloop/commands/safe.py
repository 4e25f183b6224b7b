"""softloop safe"""

import argparse

from controller.errors import Failure
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    common.add_state_dir(parser)
    parser.add_argument(
        "--force", action="store_true", help="write even while the file's controller is alive"
    )


def run(args: argparse.Namespace) -> int:
    import logging
    import sys

    from softloop.formatting import LineFormatter
    from softloop.runtime.fail_safe import is_controlled, write_fail_safe
    from softloop.runtime.logs import route_logs
    from softloop.storage.folder import StateFolder

    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(LineFormatter())
    route_logs(handler)
    folder = StateFolder.of(args.file, args.state_dir)
    if is_controlled(args.file, folder):
        if not args.force:
            raise Failure(
                f"a controller is running {args.file}. Stop it, which writes the safe values, "
                "or add --force"
            )
        logging.getLogger(__name__).warning("a controller is running, and may write over these")
    write_fail_safe(args.file, folder)
    return 0
