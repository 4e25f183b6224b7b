"""softloop set"""

import argparse
import re

from controller.errors import BadInput
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pairs", nargs="+", metavar="PATH VALUE", help="several pairs take effect in the same scan"
    )
    # argparse knows -5 as a value, but would take -1e-3 or -2s for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    common.add_connection(parser)
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if len(args.pairs) % 2:
        raise BadInput(f"{args.pairs[-1]} has no value: write softloop set PATH VALUE")
    import asyncio

    from softloop.commands.client import connected

    texts = dict(zip(args.pairs[::2], args.pairs[1::2], strict=True))

    async def write() -> None:
        async with connected(args.url, args.user) as connection:
            await connection.write(texts)

    asyncio.run(write())
    if args.json:
        common.print_json({"written": list(texts)})
    return 0
