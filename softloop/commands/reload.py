"""softloop reload"""

import argparse
import sys
from typing import Any

from controller.errors import BadInput, Failure
from softloop.commands import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_file(parser, optional=True)
    common.add_state_dir(parser)


def run(args: argparse.Namespace) -> int:
    import asyncio
    from pathlib import Path

    from softloop.storage.folder import StateFolder

    running = StateFolder.of(args.file, args.state_dir).running()
    if args.file and args.file.resolve() != Path(running["file"]).resolve():
        raise BadInput(f"that controller runs {running['file']}, not {args.file}")
    try:
        status, lines = asyncio.run(asyncio.wait_for(_ask(running), 60))
    except (ConnectionError, TimeoutError):
        raise Failure("the controller did not answer") from None
    print("\n".join(lines), file=sys.stderr if status else sys.stdout)
    return int(status)


async def _ask(running: dict[str, Any]) -> tuple[Any, ...]:
    from softloop.runtime.channel import connect

    channel = await connect(running["port"], running["token"])
    channel.send("reload")
    try:
        return await channel.receive()
    finally:
        channel.close()
