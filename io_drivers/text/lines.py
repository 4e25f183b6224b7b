"""Whole lines to and from a device, without its echo, its prompts and lines that broke off."""

import asyncio
import contextlib
import re
import time
from collections import deque
from collections.abc import Callable

from controller.driver import DeviceError
from io_drivers.serial_line import BUFFER_LIMIT, SOCKET_PREFIX, SerialLine
from io_drivers.text.settings import TextSettings
from io_drivers.text.tcp_line import TcpLine

LONGEST_LINE = 1000

_PROMPT = re.compile(rb"\A(?:[\w-]{0,20}>+ )+")
_BROKEN_NUMBER = re.compile(rb"[-.,0-9]{2}")
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_BLANKS = "".join(map(chr, range(33))) + "\ufeff"
_BITS_PER_BYTE = 11
_ECHOES_KEPT = 64


def line_ends(line_end: str) -> re.Pattern[bytes]:
    return re.compile(b"|".join(filter(None, (rb"[\r\n]", re.escape(line_end.encode())))))


def decoded(data: bytes) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # for a degree sign
    return _TERMINAL_CODES.sub("", text).strip(_BLANKS)


class Splitter:
    """Cuts bytes into lines, and says when each began."""

    def __init__(self, line_end: str, longest_pause: float) -> None:
        self._ends, self._longest_pause = line_ends(line_end), longest_pause
        self._pending = b""
        self._began_at = self._fed_at = 0.0
        self.is_damaged = False  # the line under way is to be dropped

    def feed(self, data: bytes, now: float) -> list[tuple[str, float]]:
        # "2", a restart of the board, and then "23.4" must not be read as 223.4.
        paused = now - self._fed_at > self._longest_pause
        if paused and _BROKEN_NUMBER.fullmatch(self._pending[-1:] + data[:1]):
            self.is_damaged = True
        self._fed_at = now
        lines = []
        *ended, rest = self._ends.split(data)
        for part in ended:
            self._append(part, now)
            if not self.is_damaged and (text := decoded(self._pending)):
                lines.append((text, self._began_at))
            self._pending, self.is_damaged = b"", False
        self._append(rest, now)
        return lines

    def _append(self, data: bytes, now: float) -> None:
        if not self._pending.strip(_BLANKS[:-1].encode()):
            self._began_at = now
        self._pending = _PROMPT.sub(b"", self._pending + data)
        if len(self._pending) > LONGEST_LINE:
            self._pending, self.is_damaged = b"", True


class Lines:
    """An open link. A task hands each line to `on_line` as it comes, with the time it began."""

    def __init__(self, settings: TextSettings, on_line: Callable[[str, float], None]) -> None:
        self._settings, self._on_line = settings, on_line
        endpoint = settings.port.removeprefix(SOCKET_PREFIX)
        self._link = TcpLine(endpoint) if settings.is_tcp else SerialLine(settings.port)
        self._splitter = Splitter(settings.line_end, settings.timeout)
        self._splitter.is_damaged = settings.mode == "stream"  # it may be joined in mid-line
        self._sent: deque[str] = deque(maxlen=_ECHOES_KEPT)
        self._free_at = 0.0
        self._task: asyncio.Task[None] | None = None
        self._arrival = asyncio.Event()
        self.failure = ""
        self.heard_bytes = False

    async def open(self) -> None:
        settings = self._settings
        if isinstance(self._link, TcpLine):
            await self._link.open(settings.timeout)
        else:
            await self._link.open(
                settings.baud, settings.parity, settings.stop_bits, data_bits=settings.data_bits
            )
        self._task = asyncio.create_task(self._listen())

    async def close(self) -> None:
        try:
            if self._task:
                self._task.cancel()
                await asyncio.wait([self._task])
        finally:  # a stop may cancel the wait
            await self._link.close()

    async def wait_to_send(self) -> None:
        """Wait until the last command has left, and for the gap after it."""
        await asyncio.sleep(max(0.0, self._free_at - time.monotonic()))
        self.check()

    def send(self, command: str) -> None:
        settings = self._settings
        data = (command + settings.line_end).encode()
        try:
            self._link.send(data)
        except DeviceError as error:
            self.failure = str(error)
            raise
        if settings.echo:
            self._sent.append(command)
        on_the_wire = 0.0 if settings.is_tcp else len(data) * _BITS_PER_BYTE / settings.baud
        self._free_at = time.monotonic() + on_the_wire + settings.request_gap

    async def until(self, condition: Callable[[], object], timeout: float) -> bool:
        """Wait for a condition that the arrival of a line can make true."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    self.check()
                    self._arrival.clear()
                    await self._arrival.wait()
        return bool(condition())

    def check(self) -> None:
        if self.failure:
            raise DeviceError(self.failure)

    async def _listen(self) -> None:
        received = self._link.received
        try:
            while True:
                if not received and not await self._link.wait(time.monotonic() + 60):
                    continue
                self._splitter.is_damaged |= len(received) >= BUFFER_LIMIT  # some of it was lost
                data, self.heard_bytes = bytes(received), True
                received.clear()
                for line, began_at in self._splitter.feed(data, time.monotonic()):
                    if line not in self._sent:
                        self._on_line(line, began_at)
                self._arrival.set()
                await asyncio.sleep(0)  # a flood must not keep the scan from its tick
        except Exception as error:
            self.failure = str(error) if isinstance(error, DeviceError) else repr(error)
            self._arrival.set()
