"""The connections to one host and port, which all units behind it share."""

import asyncio
import contextlib
import math
import struct
import time
import weakref
from collections.abc import Awaitable
from typing import ClassVar, cast

from controller.driver import DeviceError
from controller.system_calls import network_cause
from io_drivers.modbus.settings import ModbusSettings
from io_drivers.modbus.timing import UnitTiming

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, the length of what follows, unit
HEADER_SIZE = _HEADER.size

_LAST_TRANSACTION = 65000
_BORROW_TIMEOUT = 0.02  # for a connection in use, before one more is opened


def framed(pdu: bytes, unit_id: int, transaction: int) -> bytes:
    return _HEADER.pack(transaction, 0, len(pdu) + 1, unit_id) + pdu


def frame_size(header: bytes) -> int:
    """The size of the frame that starts with this header, or 0 if it is not Modbus TCP."""
    _, protocol, length, _ = _HEADER.unpack_from(header)
    return 6 + length if protocol == 0 and 2 <= length <= 254 else 0


class Closed(DeviceError):
    """The connection ended before the reply came."""


class Connection(asyncio.BufferedProtocol):
    """Carries one request at a time, and hands it the reply with its transaction id."""

    def __init__(self, where: str) -> None:
        self._where = where
        self._chunk = bytearray(1024)  # a plain Protocol allocates 256 kB for every read
        self._received = b""
        self._transaction = 0
        self._loop = asyncio.get_running_loop()
        self._reply: asyncio.Future[bytes | None] | None = None
        self._deadline = 0.0
        self._timer: asyncio.TimerHandle | None = None  # outlives requests, which saves time
        self.is_open = True
        self.was_lost = self.in_use = False
        self.answered_at = -math.inf

    @property
    def has_answered(self) -> bool:
        return self.answered_at > -math.inf

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.was_lost = self.is_open
        self.close()

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        data, reply = self._received + self._chunk[:nbytes], None
        while len(data) >= HEADER_SIZE:
            if not (size := frame_size(data)):
                problem = DeviceError(f"{self._where} does not speak Modbus TCP. Check the port")
                self.close(problem, reply)
                return
            if len(data) < size:
                break
            if int.from_bytes(data[:2]) == self._transaction:
                self.answered_at = time.monotonic()
                reply = reply or data[HEADER_SIZE - 1 : size]
            data = data[size:]
        self._received = data
        if reply and self._reply and not self._reply.done():
            self._reply.set_result(reply)

    def ask(self, unit_id: int, pdu: bytes, timeout: float) -> Awaitable[bytes | None]:
        """The reply's unit id and PDU, or None if there was none in time."""
        if not self.is_open:
            raise Closed(f"{self._where} closed the connection")
        self._transaction = self._transaction % _LAST_TRANSACTION + 1
        self._transport.write(framed(pdu, unit_id, self._transaction))
        self._reply = self._loop.create_future()
        self._deadline = self._loop.time() + timeout
        if self._timer is None or self._timer.when() > self._deadline:
            self._set_timer()
        return self._reply

    def close(self, error: DeviceError | None = None, last_reply: bytes | None = None) -> None:
        self.is_open = False
        self._transport.abort()
        if self._timer:
            self._timer.cancel()
        if self._reply is None or self._reply.done():
            return
        if last_reply:
            self._reply.set_result(last_reply)
        else:
            self._reply.set_exception(error or Closed(f"{self._where} closed the connection"))

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(self._deadline, self._time_out, self._deadline)

    def _time_out(self, deadline: float) -> None:
        self._timer = None
        if self._reply is None or self._reply.done():
            return
        if deadline < self._deadline:  # it was set for an earlier request
            self._set_timer()
        else:
            self._reply.set_result(None)


class ConnectionPool:
    """Lends connections. It opens one more only when a slow unit holds the others up."""

    _all: ClassVar[weakref.WeakValueDictionary[object, "ConnectionPool"]] = (
        weakref.WeakValueDictionary()
    )

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self.where = f"{host}:{port}"
        self.timings: dict[int, UnitTiming] = {}
        self.users: dict[object, ModbusSettings] = {}
        self.openings = 0
        self.quiet_since = 0.0
        self.is_a_device = False  # known to do more than echo
        self._connections: list[Connection] = []
        self._most = math.inf
        self._queue = asyncio.Lock()
        self._borrowers = 0  # that wait
        self._returned = asyncio.Event()

    @classmethod
    def at(cls, host: str, port: int) -> "ConnectionPool":
        key = (asyncio.get_running_loop(), host.lower(), port)
        return cls._all.setdefault(key, cls(host, port))

    @property
    def connections(self) -> list[Connection]:
        self._connections = [each for each in self._connections if each.is_open]
        return self._connections

    async def join(self, user: object, settings: ModbusSettings) -> None:
        self.users[user] = settings
        if settings.request_gap or settings.connect_delay:
            self._most = 1  # another would break the gap, or hold everyone up for the delay
        if not self.connections:
            async with self._queue:
                if not self.connections:
                    await self._open(settings.timeout)

    async def leave(self, user: object) -> None:
        self.users.pop(user, None)
        if not self.users:
            for connection in self.connections:
                connection.close()
            await asyncio.sleep(0)  # the socket closes in the next event-loop iteration

    def borrow_the_only_one(self) -> Connection | None:
        """The usual case of `borrow`: one connection, free and not waited for.

        This and the reused timer of a `Connection` save about a tenth of a 2 ms scan's CPU time.
        """
        if len(self._connections) != 1 or self._borrowers:
            return None
        if not (only := self._connections[0]).is_open or only.in_use:
            return None
        only.in_use = True
        return only

    async def borrow(self, timeout: float, may_add: bool, unused: bool = False) -> Connection:
        """A connection for one request, if `unused` for its first. `give_back` must follow."""
        self._borrowers += 1
        try:
            return await self._borrow(timeout, may_add, unused)
        finally:
            self._borrowers -= 1

    async def _borrow(self, timeout: float, may_add: bool, unused: bool) -> Connection:
        async with self._queue:
            while self._needs_silence() and any(each.in_use for each in self.connections):
                await self._wait(briefly=False)
            while (free := self._free(may_add)) is None or (unused and free.has_answered):
                if free:
                    free.close()
                elif not self._connections:
                    await self._open(timeout)
                elif not await self._wait(may_add and len(self._connections) < self._most):
                    try:
                        await self._open(timeout)
                    except DeviceError:
                        self.add_no_more()
            free.in_use = True
            return free

    def give_back(self, connection: Connection) -> None:
        connection.in_use = False
        self.quiet_since = time.monotonic()
        if self._borrowers:
            self._returned.set()

    def add_no_more(self) -> None:
        """Note that the gateway takes no more connections than it has now."""
        self._most = min(self._most, max(len(self.connections), 1))

    def _free(self, may_be_untried: bool) -> Connection | None:
        """Of those that have never answered, all but the oldest may be one too many."""
        for age, each in enumerate(self.connections):
            if not each.in_use and (may_be_untried or each.has_answered or age == 0):
                return each
        return None

    def _needs_silence(self) -> bool:
        """True if a unit needs a gap, which requests side by side would break."""
        return any(timing.learnt_gap for timing in self.timings.values())

    async def _wait(self, briefly: bool) -> bool:
        """True once a connection has been given back."""
        self._returned.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_BORROW_TIMEOUT if briefly else None):
                await self._returned.wait()
        return self._returned.is_set()

    async def _open(self, timeout: float) -> None:
        where, is_first = self.where, not self.connections
        try:
            async with asyncio.timeout(timeout):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: Connection(where), self.host, self.port
                )
        except TimeoutError:
            raise DeviceError(f"cannot connect to {where}: no answer. Check the host") from None
        except (OSError, ValueError) as error:
            cause = network_cause(error)
            raise DeviceError(f"cannot connect to {where}: {cause}") from None
        try:
            await asyncio.sleep(max((s.connect_delay for s in self.users.values()), default=0))
        except BaseException:
            connection.close()
            raise
        if not connection.is_open:
            raise Closed(f"{where} closed the connection at once. It may have too many")
        self._connections.append(connection)
        self.openings += is_first
