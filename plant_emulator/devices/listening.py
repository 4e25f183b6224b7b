"""Gives a device emulator a TCP port."""

import asyncio
import contextlib
import logging
import socket
from asyncio import StreamReader, StreamWriter
from collections.abc import Awaitable, Callable

from controller.errors import BadInput
from controller.system_calls import network_cause
from plant_emulator.devices.base import Place

log = logging.getLogger(__name__)


def listen(place: Place, port: int, device: str) -> socket.socket:
    """A listening socket on the file's port, or on a free one if the place allows that."""
    family = socket.AF_INET6 if ":" in place.host else socket.AF_INET
    try:
        return socket.create_server((place.host, port), family=family)
    except OSError as error:
        cause = network_cause(error)
        problem = f"cannot emulate device {device} on {place.host} port {port}: {cause}"
    if not place.may_move:
        raise BadInput(
            f"{problem}. Stop the program that uses the port, or give the device a free one "
            "above 1023"
        )
    listener = socket.create_server((place.host, 0), family=family)
    log.warning("%s; using port %d", problem, listener.getsockname()[1])
    return listener


class StreamServer:
    """Runs a coroutine for each client, and ends them all when it stops."""

    def __init__(self, serve: Callable[[StreamReader, StreamWriter], Awaitable[None]]) -> None:
        self._serve = serve
        self._server: asyncio.Server | None = None
        self.clients: dict[asyncio.Task[None], StreamWriter] = {}

    async def start(self, place: Place, port: int, device: str) -> int:
        """Returns the port that it got."""
        listener = listen(place, port, device)
        self._server = await asyncio.start_server(self._accept, sock=listener)
        return int(listener.getsockname()[1])

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        for writer in self.clients.values():
            writer.transport.abort()
        await asyncio.gather(*self.clients)

    def _accept(self, reader: StreamReader, writer: StreamWriter) -> None:
        if self._server and not self._server.is_serving():
            writer.transport.abort()
            return
        task = asyncio.create_task(self._attend(reader, writer))
        self.clients[task] = writer
        task.add_done_callback(self.clients.pop)

    async def _attend(self, reader: StreamReader, writer: StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
            # asyncio omits this on our listener. A second reply would wait 40 to 200 ms.
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._serve(reader, writer)
