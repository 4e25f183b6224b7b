"""Plants as Modbus units, on a TCP port or a serial bus."""

import asyncio

from pymodbus.pdu import DecodePDU

from io_drivers.modbus.bus import frame, is_frame
from io_drivers.modbus.messages import EXCEPTION_FLAG, NO_ANSWER_BEHIND_GATEWAY
from io_drivers.modbus.tcp import FRAMER, HEADER_SIZE, frame_size
from plant_emulator.faces.base import Face
from plant_emulator.faces.listening import StreamServer
from plant_emulator.faces.modbus_registers import TABLE_BY_FUNCTION, Registers, refusal
from plant_emulator.faces.serial_port import SerialFace

_THE_SERVER_ITSELF = (0, 255)
_BROADCAST = 0
_LONGEST_RTU_FRAME = 256
_REQUESTS = DecodePDU(is_server=True)


class ModbusTcpFace(Face):
    """One TCP port, with every unit that the file puts behind it."""

    _server: StreamServer | None = None

    async def start(self) -> dict[str, object]:
        self._registers = Registers(self.devices, self.terminals)
        self._server = StreamServer(self._serve)
        first = self.devices[0]
        port = await self._server.start(self.place, first.settings.port, first.name)
        return {"host": self.place.host, "port": port}

    async def stop(self) -> None:
        if self._server:
            await self._server.stop()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while size := frame_size(header := await reader.readexactly(HEADER_SIZE)):
            reply = await self._answer(header[6], await reader.readexactly(size - HEADER_SIZE))
            writer.write(FRAMER.encode(reply, header[6], int.from_bytes(header[:2])))
            await writer.drain()

    async def _answer(self, unit_id: int, pdu: bytes) -> bytes:
        units = self._registers.units
        if unit_id in _THE_SERVER_ITSELF and len(units) == 1:
            (unit_id,) = units
        if unit_id not in units:
            return refusal(pdu[0], NO_ANSWER_BEHIND_GATEWAY)
        return await self._registers.answer(unit_id, pdu)


class ModbusRtuFace(SerialFace):
    """One bus, with every unit that the file puts on it."""

    async def start(self) -> dict[str, object]:
        self._registers = Registers(self.devices, self.terminals)
        return await super().start() | {"parity": "N", "echo": False}  # a pty has neither

    async def receive(self, received: bytearray) -> None:
        while request := _take_request(received):
            unit_id, pdu = request[0], request[1:-2]
            if unit_id in self._registers.units:
                self.send(frame(unit_id, await self._registers.answer(unit_id, pdu)))
            elif unit_id == _BROADCAST:
                for each in self._registers.units:
                    await self._registers.answer(each, pdu)
        del received[:-_LONGEST_RTU_FRAME]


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
