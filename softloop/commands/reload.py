"""softloop reload"""

import argparse
import getpass
import sys
from typing import Any

from controller.errors import BadInput, Failure
from softloop.commands import common
from softloop.formatting import printable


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
    if "format" not in running:  # release 0.1, which would never answer
        raise Failure(
            "that controller was started before softloop was upgraded. "
            f"Restart it, or reload it with: kill -HUP {running['pid']}"
        )
    try:
        status, lines = asyncio.run(asyncio.wait_for(_ask(running), 60))
    except (ConnectionError, TimeoutError):
        raise Failure("the controller did not answer") from None
    print("\n".join(map(printable, lines)), file=sys.stderr if status else sys.stdout)
    return status


async def _ask(running: dict[str, Any]) -> tuple[int, list[str]]:
    from softloop.runtime.channel import connect
    from softloop.runtime.messages import Link, Reload, Reloaded

    link = Link[Reload, Reloaded](await connect(running["port"], running["token"]))
    link.send(Reload(f"{_user()} (softloop reload)"))
    try:
        return await link.receive()
    finally:
        link.channel.close()


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # an id without a name, as in a container
        return "unknown"
