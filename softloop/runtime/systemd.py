"""Tells systemd that the controller is ready and that its supervisor is alive."""

import asyncio
import contextlib
import os
import socket


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sink:
            sink.setblocking(False)
            sink.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def keep_notified() -> None:
    notify("READY=1")
    while timeout := int(os.environ.get("WATCHDOG_USEC", "0")):
        notify("WATCHDOG=1")
        await asyncio.sleep(timeout / 4e6)
