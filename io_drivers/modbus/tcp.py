"""Modbus TCP: one connection per device, one request at a time."""

import asyncio
import os
from collections.abc import Hashable
from typing import Annotated, cast

from pydantic import Field
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from controller.driver import DeviceError
from controller.settings import Whole
from io_drivers.modbus.messages import Request
from io_drivers.modbus.unit import ModbusSettings, ModbusUnit

HEADER_SIZE = 7
FRAMER = FramerSocket(DecodePDU(is_server=False))


def frame_size(header: bytes) -> int:
    """The size of the frame that starts with this header, or 0 if it is not Modbus TCP."""
    length = int.from_bytes(header[4:6])
    return 6 + length if header[2:4] == b"\0\0" and 2 <= length <= 254 else 0


class ModbusTcpSettings(ModbusSettings):
    host: Annotated[str, Field(min_length=1, max_length=253)]
    port: Annotated[Whole, Field(ge=1, le=65535)] = 502

    def link(self) -> Hashable:
        return self.host.lower(), self.port


class _Connection(asyncio.BufferedProtocol):
    """Hands each reply to the request with its transaction id."""

    def __init__(self, where: str) -> None:
        self._where = where
        self._chunk = bytearray(1024)  # a plain Protocol allocates 256 kB for every read
        self._received = b""
        self._transaction = 0
        self._reply: asyncio.Future[bytes] | None = None
        self._broken = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail("closed the connection")

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        data = self._received + self._chunk[:nbytes]
        while len(data) >= HEADER_SIZE:
            if not (size := frame_size(data)):
                self._fail("does not speak Modbus TCP. Check the port")
                return
            if len(data) < size:
                break
            reply = self._reply
            if int.from_bytes(data[:2]) == self._transaction and reply and not reply.done():
                reply.set_result(data[HEADER_SIZE:size])
            data = data[size:]
        self._received = data

    async def ask(self, unit_id: int, pdu: bytes, timeout: float) -> bytes:
        if self._broken:
            raise DeviceError(self._broken)
        loop = asyncio.get_running_loop()
        self._transaction = FRAMER.next_transaction_id(self._transaction)
        self.transport.write(FRAMER.encode(pdu, unit_id, self._transaction))
        self._reply = loop.create_future()
        timer = loop.call_later(timeout, self._time_out, self._reply, unit_id, timeout)
        try:
            return await self._reply
        finally:
            timer.cancel()

    def _time_out(self, reply: asyncio.Future[bytes], unit_id: int, timeout: float) -> None:
        if not reply.done():  # after a stall, the answer and the timer come due together
            self._fail(f"gave no answer for unit {unit_id} within {timeout:g} s")

    def _fail(self, what: str) -> None:
        self._broken = self._broken or f"{self._where} {what}"
        self.transport.abort()
        if self._reply and not self._reply.done():
            self._reply.set_exception(DeviceError(self._broken))


class ModbusTcp(ModbusUnit[ModbusTcpSettings]):
    """A Modbus TCP device, or one unit behind a gateway."""

    Settings = ModbusTcpSettings
    _connection: _Connection | None = None

    async def connect(self) -> None:
        host, port = self.settings.host, self.settings.port
        where = f"{host}:{port}"
        try:
            async with asyncio.timeout(self.settings.timeout):
                _, self._connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(where), host, port
                )
        except TimeoutError:
            raise DeviceError(f"cannot connect to {where}: no answer. Check the host") from None
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else error
            raise DeviceError(f"cannot connect to {where}: {cause}") from None

    async def exchange(self, request: Request) -> bytes:
        if self._connection is None:
            raise DeviceError("not connected")
        settings = self.settings
        reply = await self._connection.ask(settings.unit_id, request.pdu, settings.timeout)
        if not request.is_answered_by(reply):
            raise DeviceError(
                f"the reply to function {request.pdu[0]} at {request.table}:{request.start} "
                "has the wrong length, function or address"
            )
        return reply

    async def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.transport.abort()
            await asyncio.sleep(0)  # the socket closes in the loop's next turn
