"""Plants as Modbus units, on a TCP port or a serial bus."""

import asyncio
import contextlib

from io_drivers.modbus.messages import NO_ANSWER_BEHIND_GATEWAY
from io_drivers.modbus.tcp import FRAMER, HEADER_SIZE, frame_size
from plant_emulator.faces.base import Face
from plant_emulator.faces.listening import listen
from plant_emulator.faces.modbus_registers import Registers, refusal

_THE_SERVER_ITSELF = (0, 255)


class ModbusTcpFace(Face):
    """One TCP port, with every unit that the file puts behind it."""

    _server: asyncio.Server | None = None

    async def start(self) -> dict[str, object]:
        self._registers = Registers(self.devices, self.terminals)
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}
        listener = listen(self.place, self.devices[0].settings.port, self.devices[0].name)
        self._server = await asyncio.start_server(self._accept, sock=listener)
        return {"host": self.place.host, "port": listener.getsockname()[1]}

    async def stop(self) -> None:
        if self._server:
            self._server.close()
            for writer in self._clients.values():
                writer.transport.abort()
            await asyncio.gather(*self._clients)
            self._server = None

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._server and not self._server.is_serving():
            writer.transport.abort()
            return
        task = asyncio.create_task(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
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
