"""softloop get"""

import argparse
import sys
from typing import Any

from softloop.commands import common
from softloop.formatting import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="PATH", help="such as level_loop.setpoint")
    common.add_connection(parser)
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    import asyncio

    from softloop.commands.client import connected

    async def read() -> list[dict[str, Any]]:
        async with connected(args.url, args.user) as connection:
            return await connection.read(args.paths)

    answers = asyncio.run(read())
    bad = [answer["path"] for answer in answers if answer["quality"] != "good"]
    if args.json:
        common.print_json(answers[0] if len(answers) == 1 else {"values": answers})
        return 0
    for answer in answers:
        value = answer["value"]
        text = "bad" if value is None else str(value).lower() if isinstance(value, bool) else value
        print(printable(str(text) if len(answers) == 1 else f"{answer['path']} = {text}"))
    if bad:
        print(f"bad quality, so no value: {', '.join(bad)}", file=sys.stderr)
    return 0
