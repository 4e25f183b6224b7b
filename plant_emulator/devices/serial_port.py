"""Gives a device emulator a serial port: a pty, or a socket where there are no ptys."""

import asyncio
import contextlib
import os
import sys
from abc import abstractmethod
from pathlib import Path

from io_drivers.serial_line import BUFFER_LIMIT, SOCKET_PREFIX
from plant_emulator.devices.base import DeviceEmulator
from plant_emulator.devices.listening import StreamServer


class Pty:
    """A pseudo-terminal, reached through a link that stays the same when it is made anew."""

    link: Path
    descriptor: int
    _far_end: int

    def __init__(self, link: Path) -> None:
        if sys.platform == "win32":
            raise OSError("Windows has no pseudo-terminals")
        import tty

        self.link = link
        # The far end stays open here too, or this end would fail whenever no driver holds it.
        self.descriptor, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        os.set_blocking(self.descriptor, False)
        # A link through /proc dies with this process. One to /dev/pts would live on after a
        # crash, and lead the driver to whichever terminal got that number next.
        own = Path(f"/proc/{os.getpid()}/fd")
        reachable = own.is_dir() and own.stat().st_uid == os.getuid()
        link.unlink(missing_ok=True)
        link.symlink_to(own / str(self._far_end) if reachable else os.ttyname(self._far_end))

    def close(self) -> None:
        self.link.unlink(missing_ok=True)
        os.close(self.descriptor)
        os.close(self._far_end)


class SerialEmulator(DeviceEmulator):
    """A device at the far end of a serial line."""

    _pty: Pty | None = None
    _task: asyncio.Task[None]
    _server: StreamServer | None = None

    @abstractmethod
    async def receive(self, received: bytearray) -> None:
        """Remove the complete requests from the buffer, and `send` their replies."""

    async def start(self) -> dict[str, object]:
        device = self.devices[0]
        port: str = device.settings.port
        if sys.platform == "win32" or port.startswith(SOCKET_PREFIX):
            self._server = StreamServer(self._serve_socket)
            wanted = port.rpartition(":")[2]
            number = int(wanted) if wanted.isdecimal() and int(wanted) < 65536 else 0
            number = await self._server.start(self.place, number, device.name)
            host = f"[{self.place.host}]" if ":" in self.place.host else self.place.host
            return {"port": f"{SOCKET_PREFIX}{host}:{number}"}
        self._pty = Pty(self.place.folder / f"tty-{device.name}")
        self._task = asyncio.create_task(self._serve_pty(self._pty.descriptor))
        return {"port": str(self._pty.link)}

    async def stop(self) -> None:
        if self._server:
            await self._server.stop()
        pty, self._pty = self._pty, None
        if pty:
            self._task.cancel()
            await asyncio.wait([self._task])
            pty.close()

    def send(self, data: bytes) -> None:
        """As on a wire, what nobody reads is lost."""
        if self._pty:
            with contextlib.suppress(OSError):
                os.write(self._pty.descriptor, data)
        for writer in self._server.clients.values() if self._server else ():
            if not writer.is_closing() and writer.transport.get_write_buffer_size() < BUFFER_LIMIT:
                writer.write(data)

    async def _serve_pty(self, descriptor: int) -> None:
        loop, readable, received = asyncio.get_running_loop(), asyncio.Event(), bytearray()
        loop.add_reader(descriptor, readable.set)
        try:
            while await readable.wait():
                readable.clear()
                with contextlib.suppress(BlockingIOError):
                    await self._take(received, os.read(descriptor, BUFFER_LIMIT))
        finally:
            loop.remove_reader(descriptor)

    async def _serve_socket(self, reader: asyncio.StreamReader, _: asyncio.StreamWriter) -> None:
        received = bytearray()
        while data := await reader.read(BUFFER_LIMIT):
            await self._take(received, data)

    async def _take(self, received: bytearray, data: bytes) -> None:
        received += data
        await self.receive(received)
        del received[:-BUFFER_LIMIT]
