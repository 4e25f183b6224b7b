"""A serial bus: one request on the wire at a time, through an adapter that may echo it."""

import asyncio
import time
import weakref
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from pymodbus.framer import FramerRTU

from controller.driver import DeviceError
from io_drivers.modbus.messages import EXCEPTION_FLAG, Request, read_request
from io_drivers.modbus.pending import PendingRequests
from io_drivers.modbus.timing import NoAnswer, UnitTiming
from io_drivers.serial_line import SerialLine

_BITS_PER_CHARACTER = 11
_WAIT_AFTER_A_COPY = 0.25  # for the reply, if the copy was only an echo


def frame(unit_id: int, pdu: bytes) -> bytes:
    body = unit_id.to_bytes() + pdu
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


def is_frame(data: bytes) -> bool:
    return len(data) >= 4 and FramerRTU.check_CRC(data[:-2], int.from_bytes(data[-2:]))


def find_reply(data: bytes, unit_id: int, request: Request) -> bytes | None:
    """The PDU that answers this request, wherever it lies among noise and other frames."""
    refusal = bytes([request.pdu[0] | EXCEPTION_FLAG])
    for head, size in ((request.reply_head, request.reply_size), (refusal, 2)):
        at = -1
        while (at := data.find(unit_id.to_bytes() + head, at + 1)) >= 0:
            candidate = data[at : at + size + 3]
            if len(candidate) == size + 3 and is_frame(candidate):
                return candidate[1:-2]
    return None


class Framing(NamedTuple):
    """How a PDU travels on a serial line."""

    frame: Callable[[int, bytes], bytes]
    is_frame: Callable[[bytes], bool]
    find_reply: Callable[[bytes, int, Request], bytes | None]


RTU = Framing(frame, is_frame, find_reply)


class Wiring(NamedTuple):
    port: str
    baud: int
    parity: str
    stop_bits: int
    data_bits: int
    echo: bool

    def time_on_the_wire(self, framing: Framing, request: Request) -> float:
        """Of a request and its reply."""
        frames = framing.frame(0, request.pdu) + framing.frame(0, bytes(request.reply_size))
        return len(frames) * _BITS_PER_CHARACTER / self.baud


class UnitState:
    """What is known of one unit. It outlives connections, as a late reply does."""

    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        self.timing = UnitTiming()
        self.pending = PendingRequests()
        self.markers_missed = 0
        self.has_answered = False  # since the port was opened


class Bus:
    """One port, shared by the drivers of all its units and open while any is connected."""

    _all: ClassVar[weakref.WeakValueDictionary[object, "Bus"]] = weakref.WeakValueDictionary()

    def __init__(self, wiring: Wiring, framing: Framing) -> None:
        self.wiring, self.framing = wiring, framing
        self.units: dict[int, UnitState] = {}
        self.users: dict[object, float] = {}  # each with its connect_delay
        self.openings = 0
        self.echoes: bool | None = wiring.echo or None
        self._line: SerialLine | None = None
        self._lock = asyncio.Lock()
        self._sent_at = 0.0
        self._frame_gap = max(3.5 * _BITS_PER_CHARACTER / wiring.baud, 0.00175)

    @classmethod
    def at(cls, wiring: Wiring, framing: Framing) -> "Bus":
        key = (asyncio.get_running_loop(), wiring, framing)
        return cls._all.setdefault(key, cls(wiring, framing))

    async def join(self, user: object, connect_delay: float) -> None:
        """Open the port, unless it is open and works."""
        self.users[user] = connect_delay
        async with self._lock:
            if self._line is None or self._line.failure:
                await self._close()
                wiring, self._line = self.wiring, SerialLine(self.wiring.port)
                try:
                    await self._line.open(
                        wiring.baud, wiring.parity, wiring.stop_bits, wiring.data_bits
                    )
                    await asyncio.sleep(max(self.users.values()))
                except BaseException:
                    await self._close()
                    raise
                self.openings += 1
                self.echoes = wiring.echo or None  # it may be another adapter
                for unit in self.units.values():
                    unit.has_answered = False

    async def leave(self, user: object) -> None:
        self.users.pop(user, None)
        if not self.users:
            async with self._lock:
                await self._close()

    async def ask(self, unit_id: int, request: Request, timeout: float, gap: float) -> bytes:
        """The reply to a request that is sent after `gap` seconds of silence."""
        async with self._lock:
            if (line := self._line) is None:
                raise DeviceError(f"{self.wiring.port} is not open")
            pause = await self._silence(line, gap, timeout)
            sent = self.framing.frame(unit_id, request.pdu)
            reply = await self._ask(line, unit_id, request, timeout)
            heard = bytes(line.received)
            if not reply and self._is_in_doubt(request, sent, heard):
                await self._silence(line, gap, timeout)
                await self._test_for_echo(line, unit_id, request, timeout)
                reply = self._reply_in(heard, sent, unit_id, request)
            if reply:
                return reply
            diagnosis = self._diagnosis(sent, heard)
            raise NoAnswer(f"unit {unit_id} on {self.wiring.port}: {diagnosis}", pause)

    async def _silence(self, line: SerialLine, gap: float, timeout: float) -> float:
        """Wait for a quiet line, but not for ever on a noisy one. Returns how long it was."""
        gap = max(gap, self._frame_gap)
        latest = time.monotonic() + gap + min(gap, timeout)
        while True:
            now, quiet_since = time.monotonic(), max(line.received_at, self._sent_at)
            if (left := min(quiet_since + gap, latest) - now) <= 0:
                return now - quiet_since
            await asyncio.sleep(left)

    async def _ask(
        self, line: SerialLine, unit_id: int, request: Request, timeout: float
    ) -> bytes | None:
        sent = self.framing.frame(unit_id, request.pdu)
        line.discard()
        line.send(sent)
        self._sent_at = time.monotonic()
        due = self._sent_at + self.wiring.time_on_the_wire(self.framing, request)
        deadline = due + timeout
        try:
            while await line.wait(deadline):
                heard = bytes(line.received)
                if reply := self._reply_in(heard, sent, unit_id, request):
                    return reply
                if self._is_in_doubt(request, sent, heard):
                    deadline = min(deadline, due + _WAIT_AFTER_A_COPY)
        except DeviceError:  # a serial server may hang up right after the reply
            if reply := self._reply_in(bytes(line.received), sent, unit_id, request):
                return reply
            raise
        return None

    def _reply_in(self, heard: bytes, sent: bytes, unit_id: int, request: Request) -> bytes | None:
        """The unit's own reply. Learns on the way whether the adapter echoes."""
        _, copy, after = heard.partition(sent)
        if copy and not request.passes_for_its_reply:
            self.echoes = True
        if self.echoes is False:
            return self.framing.find_reply(heard, unit_id, request)
        if copy or sent.startswith(heard):
            return self.framing.find_reply(after, unit_id, request)
        reply = self.framing.find_reply(heard, unit_id, request)
        if reply and self.echoes is None:
            self.echoes = False
        return reply

    def _is_in_doubt(self, request: Request, sent: bytes, heard: bytes) -> bool:
        """True if the copy of a request that came back may be the reply, or only the echo."""
        return self.echoes is None and request.passes_for_its_reply and sent in heard

    async def _test_for_echo(
        self, line: SerialLine, unit_id: int, request: Request, timeout: float
    ) -> None:
        """Send a read, which only an echo would copy. The unit need not answer it."""
        read = read_request(request.table, request.start, 1)
        if not await self._ask(line, unit_id, read, timeout):
            if unit := self.units.get(unit_id):
                unit.pending.add(read)
            if not line.received:
                self.echoes = False

    async def _close(self) -> None:
        line, self._line = self._line, None
        if line:
            await line.close()

    def _diagnosis(self, sent: bytes, heard: bytes) -> str:
        if heard == sent and self.wiring.echo:
            return "no answer, only the request's copy. Check unit_id, and that the adapter echoes"
        if heard == sent:
            return "no answer, only the adapter's echo. Check unit_id, baud, parity and the cable"
        if not (heard := heard.removeprefix(sent)):
            return "no answer. Check unit_id, baud, parity, and whether A and B are swapped"
        if self.framing.is_frame(heard):
            return "the reply has the wrong length, function or unit"
        return "the reply is cut short or garbled. Check baud, parity and the termination"
