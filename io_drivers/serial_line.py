"""A serial port that never blocks the event loop, and says why it cannot be used."""

import asyncio
import contextlib
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Annotated

import serial
from pydantic import AfterValidator, Field

from controller.driver import DeviceError, DeviceSettings, uncancelled
from controller.errors import BadInput
from controller.settings import Whole
from io_drivers.serial_hints import cause_of

SOCKET_PREFIX = "socket://"
BUFFER_LIMIT = 4096


def _port(name: str) -> str:
    # pyserial's other URLs include one that picks a port by pattern.
    if not name.strip() or "\0" in name or "://" in name.removeprefix(SOCKET_PREFIX):
        raise BadInput(
            'expected a port such as "/dev/ttyUSB0", "COM3" or "socket://host:port". '
            '"softloop probe" lists the ports'
        )
    return name


Baud = Annotated[Whole, Field(ge=50, le=12_000_000)]


class SerialSettings(DeviceSettings):
    port: Annotated[str, Field(max_length=500), AfterValidator(_port)]
    baud: Baud = 115200

    def link(self) -> Hashable:
        return self.port


class SerialLine:
    """Collects what arrives in `received`. Once it has failed, it stays failed."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._is_tty = os.name == "posix" and not name.startswith(SOCKET_PREFIX)
        self.received = bytearray()
        self.received_at = 0.0
        self.failure = ""
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "serial")  # opens, closes, and writes if need be
        self._port: serial.Serial | None = None
        self._descriptor: int | None = None
        self._unlock: Callable[[], None] | None = None
        self._collected = False
        self._reader: threading.Thread | None = None
        self._arrival: asyncio.Future[None] | None = None

    async def open(
        self, baud: int, parity: str = "N", stop_bits: int = 1, data_bits: int = 8
    ) -> None:
        """Open the port for this process alone. `close` must follow, even if this fails."""
        try:
            await self._loop.run_in_executor(
                self._thread, self._open, baud, parity, stop_bits, data_bits
            )
        except Exception as error:  # termios.error among them, which Windows does not have
            self.failure = f"cannot open {self.name}: {cause_of(error)}"
            raise DeviceError(self.failure) from None
        assert self._port
        if self._is_tty:
            self._descriptor = self._port.fileno()
            self._loop.add_reader(self._descriptor, self._read_ready)
        else:
            self._reader = threading.Thread(target=self._read_blocking, daemon=True)
            self._reader.start()

    def send(self, data: bytes) -> None:
        if not self.failure:
            try:
                self._write(data)
            except BlockingIOError:
                self._fail("takes no more data")
            except OSError:
                self._fail()
        if self.failure:
            raise DeviceError(self.failure)

    def collect(self) -> None:
        """Add to `received` what the system holds and the event loop has not yet seen."""
        if self._descriptor is not None and not self.failure:
            with contextlib.suppress(OSError):
                if data := os.read(self._descriptor, BUFFER_LIMIT):
                    self._collected = True
                    self.received += data
                    del self.received[:-BUFFER_LIMIT]

    def discard(self) -> None:
        """Forget all that has arrived, so that none of it passes for the next answer."""
        self.collect()
        self.received.clear()

    async def wait(self, deadline: float) -> bool:
        """True once more has arrived; False at the deadline, which is in monotonic time."""
        before, left = self.received_at, deadline - time.monotonic()
        if not self.failure and left > 0:
            self._arrival = self._loop.create_future()
            timer = self._loop.call_later(left, self._wake)
            try:
                await self._arrival
            finally:
                timer.cancel()
        if self.failure:
            raise DeviceError(self.failure)
        return self.received_at != before

    async def close(self) -> None:
        self._fail("was closed")
        closed: Future[None] = self._thread.submit(self._close)
        self._thread.shutdown(wait=False)
        await uncancelled(asyncio.wrap_future(closed))

    def _open(self, baud: int, parity: str, stop_bits: int, data_bits: int) -> None:
        if self._is_tty and _is_pty(self.name):
            parity, data_bits = "N", 8  # it has no other, and refuses to be told so
        self._port = serial.serial_for_url(
            self.name,
            baudrate=baud,
            bytesize=data_bits,
            parity=parity,
            stopbits=stop_bits,
            timeout=0.05,
            write_timeout=1,
            exclusive=True,
        )
        if connection := getattr(self._port, "_socket", None):
            # Else a message that follows an unanswered one waits 40 to 200 ms.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if sys.platform != "win32" and self._is_tty:  # Windows shares no port anyway
            from io_drivers.port_lock import PortLock

            with contextlib.suppress(OSError):  # better unlocked than without the safe values
                self._unlock = PortLock(self._port.fileno()).release

    def _close(self) -> None:
        if self._reader:
            self._reader.join()
        if self._unlock:
            self._unlock()
        if port := self._port:
            with contextlib.suppress(Exception):  # an unplugged port fails in many ways
                if port.out_waiting:  # or closing would wait half a minute for it to drain
                    port.reset_output_buffer()
            # pyserial leaves the socket of a broken connection open.
            for part in (getattr(port, "_socket", None), port):
                with contextlib.suppress(Exception):
                    if part is not None:
                        part.close()

    def _write(self, data: bytes) -> None:
        if self._descriptor is None:
            self._thread.submit(self._write_blocking, data)
        elif os.write(self._descriptor, data) < len(data):
            raise BlockingIOError

    def _read_ready(self) -> None:
        assert self._descriptor is not None
        try:
            data = os.read(self._descriptor, BUFFER_LIMIT)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._take(data)
        elif self._collected:
            self._collected = False  # the loop saw bytes that `collect` has taken since
        else:
            self._fail()

    def _read_blocking(self) -> None:
        assert self._port
        try:
            while not self.failure:
                if data := self._port.read(max(1, _waiting(self._port))):
                    self._loop.call_soon_threadsafe(self._take, data)
        except (OSError, RuntimeError):
            with contextlib.suppress(RuntimeError):  # the loop may be gone
                self._loop.call_soon_threadsafe(self._fail)

    def _write_blocking(self, data: bytes) -> None:
        assert self._port
        try:
            if not self.failure:
                self._port.write(data)
        except OSError:
            self._loop.call_soon_threadsafe(self._fail)

    def _take(self, data: bytes) -> None:
        self.received += data
        del self.received[:-BUFFER_LIMIT]
        # Windows' clock is coarse, and `wait` looks for a change.
        self.received_at = max(time.monotonic(), self.received_at + 1e-6)
        self._wake()

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)

    def _fail(self, what: str = "has gone. Was it unplugged?") -> None:
        if not self.failure and self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
        self.failure = self.failure or f"{self.name} {what}"
        self._wake()


def _waiting(port: serial.Serial) -> int:
    """How many bytes have arrived. For a socket, pyserial never counts more than one."""
    count = port.in_waiting
    if count and (connection := getattr(port, "_socket", None)):
        return len(connection.recv(BUFFER_LIMIT, socket.MSG_PEEK))
    return count


def _is_pty(name: str) -> bool:
    return os.path.realpath(name).startswith(("/dev/pts/", "/dev/ttys0"))  # Linux, macOS
