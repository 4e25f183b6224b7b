"""softloop emulate"""

import argparse

from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("--host", default="127.0.0.1", help="listen here (default: loopback)")
    parser.add_argument(
        "--duration", type=common.duration, metavar="T", help="stop after this long"
    )


def run(args: argparse.Namespace) -> int:
    import asyncio

    from softloop.config.loader import load
    from softloop.runtime.emulation import emulate_alone

    asyncio.run(emulate_alone(load(args.file), args.host, args.duration))
    return 0
