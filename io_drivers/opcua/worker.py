"""The process in which asyncua runs, so that its pauses are not the scan's."""

import asyncio
import contextlib
import gc
import json
import logging
import os
import signal
import sys
import threading
import time
from typing import Any

_GOODBYE_TIME = 0.5


def _take_input() -> int:
    """On Windows, a library that looks at a standard input which is being read hangs."""
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return pipe


def _read_calls(pipe: int, loop: asyncio.AbstractEventLoop, calls: asyncio.Queue[bytes]) -> None:
    with open(pipe, "rb") as lines:
        for line in lines:
            loop.call_soon_threadsafe(calls.put_nowait, line)
    # The parent has gone. Close the session if that is quick, since servers have few of them.
    loop.call_soon_threadsafe(calls.put_nowait, b"")
    time.sleep(_GOODBYE_TIME)
    os._exit(0)


async def _serve() -> None:
    calls: asyncio.Queue[bytes] = asyncio.Queue()
    loop = asyncio.get_running_loop()
    threading.Thread(target=_read_calls, args=(_take_input(), loop, calls), daemon=True).start()
    from io_drivers.opcua.session import (  # slow; the parent may die meanwhile
        ClientSession,
        was_cut_off,
    )

    gc.freeze()
    session = ClientSession()
    while line := await calls.get():
        number, method, arguments = json.loads(line)
        reply: dict[str, Any] = {"call": number, "problems": session.problems}
        try:
            reply["result"] = await getattr(session, method)(*arguments)
        except Exception as error:  # asyncua raises many kinds; all mean "connect anew"
            reply["error"] = session.explain(error)
            reply["was_cut_off"] = was_cut_off(error)
        with contextlib.suppress(OSError):
            print(json.dumps(reply), flush=True)
    await session.disconnect()
    os._exit(0)


if __name__ == "__main__":
    # A service manager signals every process at once; the safe values must still get through.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    logging.disable(logging.CRITICAL)  # the scan logs each problem, once
    asyncio.run(_serve())
