"""An RTU bus: frames with a CRC, and one request on the wire at a time."""

import asyncio
import time
import weakref
from typing import ClassVar, NamedTuple

from pymodbus.framer import FramerRTU

from controller.driver import DeviceError
from io_drivers.modbus.messages import EXCEPTION_FLAG, Request
from io_drivers.serial_line import SerialLine

_BITS_PER_BYTE = 11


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


class NoAnswer(DeviceError):
    """The port works, but this unit gave no valid reply in time."""


class Wiring(NamedTuple):
    port: str
    baud: int
    parity: str
    stop_bits: int
    echo: bool


class UnitState:
    """What is known of one unit. It outlives connections, as a late reply does."""

    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        self.owed: Request | None = None  # sent, and never answered
        self.reply_heads: set[bytes] = set()  # of all real requests so far
        self.markers_missed = 0
        self.failures = 0
        self.rests_until = 0.0
        self.problem = ""


class Bus:
    """One port, shared by the drivers of all its units and open while any is connected."""

    _all: ClassVar[weakref.WeakValueDictionary[object, "Bus"]] = weakref.WeakValueDictionary()

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.units: dict[int, UnitState] = {}
        self.users: set[object] = set()
        self._line: SerialLine | None = None
        self._turn = asyncio.Lock()
        self._byte_time = _BITS_PER_BYTE / wiring.baud
        self._frame_gap = max(3.5 * self._byte_time, 0.00175)

    @classmethod
    def at(cls, wiring: Wiring) -> "Bus":
        return cls._all.setdefault((asyncio.get_running_loop(), wiring), cls(wiring))

    async def join(self, user: object) -> None:
        self.users.add(user)
        async with self._turn:
            if self._line is None or self._line.failure:
                await self._close()
                self._line = SerialLine(self.wiring.port)
                try:
                    await self._line.open(
                        self.wiring.baud, self.wiring.parity, self.wiring.stop_bits
                    )
                except BaseException:
                    await self._close()
                    raise

    async def leave(self, user: object) -> None:
        self.users.discard(user)
        if not self.users:
            async with self._turn:
                await self._close()

    async def ask(self, unit_id: int, request: Request, timeout: float) -> bytes:
        async with self._turn:
            if (line := self._line) is None:
                raise DeviceError(f"{self.wiring.port} is not open")
            if (gap := line.received_at + self._frame_gap - time.monotonic()) > 0:
                await asyncio.sleep(gap)
            sent = frame(unit_id, request.pdu)
            line.discard()
            line.send(sent)
            on_the_wire = (len(sent) + request.reply_size + 3) * self._byte_time
            deadline, heard = time.monotonic() + on_the_wire + timeout, b""
            while await line.wait(deadline):
                heard = bytes(line.received[len(sent) if self.wiring.echo else 0 :])
                if reply := find_reply(heard, unit_id, request):
                    return reply
            raise NoAnswer(f"unit {unit_id} on {self.wiring.port}: {_diagnosis(sent, heard)}")

    async def _close(self) -> None:
        line, self._line = self._line, None
        if line:
            await line.close()


def _diagnosis(sent: bytes, heard: bytes) -> str:
    if not heard:
        return "no answer. Check unit_id, baud, parity, and whether A and B are swapped"
    if heard == sent:
        return "no answer, only the adapter's echo. Set echo = true, and check unit_id"
    if is_frame(heard):
        return "the reply has the wrong length, function or unit"
    return "the reply is cut short or garbled. Check baud, parity and the termination"
