"""Plants as Modbus units, on a TCP port or a serial bus."""

import asyncio
import contextlib
from collections.abc import Iterator

from pymodbus.pdu import DecodePDU

from io_drivers.modbus.ascii import ASCII, frames_in
from io_drivers.modbus.bus import RTU, is_frame
from io_drivers.modbus.messages import EXCEPTION_FLAG, NO_ANSWER_BEHIND_GATEWAY
from io_drivers.modbus.pool import HEADER_SIZE, frame_size, framed
from plant_emulator.devices.base import DeviceEmulator
from plant_emulator.devices.listening import StreamServer
from plant_emulator.devices.modbus_quirks import emulated_units, quirks_of
from plant_emulator.devices.modbus_registers import TABLE_BY_FUNCTION, refusal
from plant_emulator.devices.serial_port import SerialEmulator

_THE_SERVER_ITSELF = (0, 255)
_BROADCAST = 0
_LONGEST_RTU_FRAME = 256
_REQUESTS = DecodePDU(is_server=True)


class ModbusTcpEmulator(DeviceEmulator):
    """One TCP port, with every unit that the file puts behind it."""

    _server: StreamServer | None = None
    _connections = 0

    async def start(self) -> dict[str, object]:
        self._units = emulated_units(self.devices, self.terminals)
        self._quirks = quirks_of(self.devices)
        self._server = StreamServer(self._serve)
        first = self.devices[0]
        port = await self._server.start(self.place, first.settings.port, first.name)
        return {"host": self.place.host, "port": port}

    async def stop(self) -> None:
        if self._server:
            await self._server.stop()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._connections == self._quirks.max_connections:
            return
        self._connections += 1
        try:
            if self._quirks.connect_delay:
                await _ignore(reader, self._quirks.connect_delay)
            while await self._serve_request(reader, writer):
                await writer.drain()
        finally:
            self._connections -= 1

    async def _serve_request(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bool:
        async with asyncio.timeout(self._quirks.idle_timeout):
            header = await reader.readexactly(HEADER_SIZE)
        if not (size := frame_size(header)):
            return False
        if reply := await self._answer(header[6], await reader.readexactly(size - HEADER_SIZE)):
            writer.write(framed(reply, header[6], int.from_bytes(header[:2])))
        return True

    async def _answer(self, unit_id: int, pdu: bytes) -> bytes | None:
        if unit_id in _THE_SERVER_ITSELF and len(self._units) == 1:
            (unit_id,) = self._units
        if unit_id not in self._units:
            return refusal(pdu[0], NO_ANSWER_BEHIND_GATEWAY)
        return await self._units[unit_id].answer(pdu)


async def _ignore(reader: asyncio.StreamReader, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while await reader.read(_LONGEST_RTU_FRAME):
                pass


class ModbusRtuEmulator(SerialEmulator):
    """One bus, with every unit that the file puts on it."""

    _framing = RTU

    async def start(self) -> dict[str, object]:
        self._units = emulated_units(self.devices, self.terminals)
        self._echoes = quirks_of(self.devices).echo
        # A pty has no parity, and the driver finds out by itself whether it echoes.
        return await super().start() | {"parity": "N", "data_bits": 8, "echo": False}

    async def receive(self, received: bytearray) -> None:
        for unit_id, pdu in self._requests(received):
            if self._echoes:
                self.send(self._framing.frame(unit_id, pdu))
            if unit_id == _BROADCAST:
                for unit in self._units.values():
                    await unit.answer(pdu)
            elif unit_id in self._units and (reply := await self._units[unit_id].answer(pdu)):
                self.send(self._framing.frame(unit_id, reply))

    def _requests(self, received: bytearray) -> Iterator[tuple[int, bytes]]:
        """Takes the unit and PDU of each whole request out of the buffer."""
        while request := _take_request(received):
            yield request[0], request[1:-2]
        del received[:-_LONGEST_RTU_FRAME]


class ModbusAsciiEmulator(ModbusRtuEmulator):
    """The same bus, with frames as lines of text."""

    _framing = ASCII

    def _requests(self, received: bytearray) -> Iterator[tuple[int, bytes]]:
        lines = bytes(received[: received.rfind(b"\n") + 1])
        del received[: len(lines)]
        return frames_in(lines)


def _take_request(received: bytearray) -> bytes | None:
    """A pty keeps no gaps between frames, so find the first one by its length and CRC."""
    for at in range(len(received) - 3):
        rest = bytes(received[at : at + _LONGEST_RTU_FRAME])
        if rest[1] in TABLE_BY_FUNCTION:
            size = _REQUESTS.calculateRtuFrameSize(rest.ljust(11, b"\0"))
        else:
            size = len(rest) if at == 0 and rest[1] < EXCEPTION_FLAG else 0
        if 0 < size <= len(rest) and is_frame(rest[:size]):
            del received[: at + size]
            return rest[:size]
    return None
