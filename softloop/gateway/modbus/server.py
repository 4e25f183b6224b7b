"""Connections, frames and their limits.

pymodbus has a server too, but it bounds neither clients nor requests, and does not tell when a
request came.
"""

import asyncio
import logging
import struct
import time
from collections import deque
from typing import cast

from softloop.config.modbus import ModbusServerSettings
from softloop.gateway.hub import Hub
from softloop.gateway.listed_writes import ListedWrites
from softloop.gateway.modbus.registers import Registers
from softloop.gateway.modbus.requests import Requests

log = logging.getLogger(__name__)

MOST_CLIENTS = 32
MOST_WAITING = 64  # requests of one client
LONGEST_WAIT = 2.0  # of a write

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length from here on, unit
_LONGEST_REQUEST = 253
_LARGEST_BACKLOG = 65_536
_SHORTEST_PAUSE = 0.005
_REST_PER_WORK = 4  # so that all clients together take a fifth of the gateway's time at most
_TICK = 0.2


class Server:
    def __init__(self, hub: Hub, settings: ModbusServerSettings) -> None:
        self._settings = settings
        self.registers = Registers(hub, settings)
        self.writes = ListedWrites(hub, "Modbus", settings.writable)
        self.clients: set[Client] = set()
        self._ticks = deque([time.monotonic()], maxlen=2)
        self._crowded_at = -60.0

    async def run(self) -> None:
        await self._listen()
        while True:
            self._ticks.append(time.monotonic())
            await asyncio.sleep(_TICK)

    async def close(self) -> None:
        for client in list(self.clients):
            client.drop()

    @property
    def last_looked(self) -> float:
        """What is read now came after this time, however long the gateway has stood still."""
        return self._ticks[0]

    def admit(self, client: "Client") -> None:
        """A newcomer takes the place of the longest silent, which has most likely died."""
        if len(self.clients) >= MOST_CLIENTS:
            silent = min(self.clients, key=lambda other: (other.has_asked, other.heard_at))
            silent.drop()
            if time.monotonic() - self._crowded_at > 60:
                self._crowded_at = time.monotonic()
                log.warning("Modbus has %d clients, so it drops %s", MOST_CLIENTS, silent.host)
        self.clients.add(client)

    async def _listen(self) -> None:
        host, port, has_warned = self._settings.host, self._settings.port, False
        while True:
            try:
                await asyncio.get_running_loop().create_server(lambda: Client(self), host, port)
            except OSError as error:
                if not has_warned:
                    log.warning("Modbus cannot listen on %s port %d yet: %s", host, port, error)
                has_warned = True
                await asyncio.sleep(1)
            else:
                log.info("Modbus TCP at %s port %d", host, port)
                return


class Client(asyncio.Protocol):
    def __init__(self, server: Server) -> None:
        self._server = server
        self._received = bytearray()
        self._began_at = 0.0  # the first frame in `_received`
        self._waiting: asyncio.Queue[tuple[bytes, float]] = asyncio.Queue()
        self.heard_at, self.has_asked = time.monotonic(), False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_LARGEST_BACKLOG)
        self.host = str((transport.get_extra_info("peername") or ["unknown"])[0])
        self._task = asyncio.create_task(self._serve())
        self._server.admit(self)

    def data_received(self, data: bytes) -> None:
        received, came_after = self._received, self._server.last_looked
        self._began_at = self._began_at if received else came_after
        received += data
        while len(received) >= _HEADER.size:
            _, protocol, length, _ = _HEADER.unpack_from(received)
            is_modbus = protocol == 0 and 1 <= length - 1 <= _LONGEST_REQUEST
            if not is_modbus or self._waiting.qsize() >= MOST_WAITING:
                self.drop()
                return
            if len(received) < (end := _HEADER.size + length - 1):
                return
            self._waiting.put_nowait((bytes(received[:end]), self._began_at))
            del received[:end]
            self._began_at, self.heard_at, self.has_asked = came_after, time.monotonic(), True

    def pause_writing(self) -> None:
        self.drop()  # it does not read its answers

    def connection_lost(self, error: Exception | None) -> None:
        self.drop()

    def drop(self) -> None:
        """What it has asked for and still waits is not done."""
        self._server.clients.discard(self)
        self._transport.abort()
        self._task.cancel()

    async def _serve(self) -> None:
        server = self._server
        requests = Requests(server.registers, server.writes, self.host)
        try:
            while True:
                frame, came_after = await self._waiting.get()
                began = time.monotonic()
                request = frame[_HEADER.size :]
                answer = await requests.answer(request, began - came_after > LONGEST_WAIT)
                transaction, _, _, unit = _HEADER.unpack_from(frame)
                self._transport.write(_HEADER.pack(transaction, 0, len(answer) + 1, unit) + answer)
                work = time.monotonic() - began if request[0] <= 4 else 0.0
                rest = _REST_PER_WORK * work * len(server.clients)
                await asyncio.sleep(min(max(rest, _SHORTEST_PAUSE), _TICK))
        except Exception:  # a fault of ours costs this client its connection, and no more
            log.exception("a Modbus request of %s failed", self.host)
            self.drop()
