"""Modbus TCP: one unit, alone or behind a gateway, whose connections come and go."""

import asyncio
import time
from collections.abc import Hashable
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.driver import DeviceError
from controller.settings import Whole
from io_drivers.modbus.messages import (
    NO_ANSWER_BEHIND_GATEWAY,
    NO_GATEWAY_PATH,
    Refusal,
    Request,
    exception_in,
    read_request,
)
from io_drivers.modbus.pool import Closed, Connection, ConnectionPool
from io_drivers.modbus.settings import ModbusSettings
from io_drivers.modbus.timing import NoAnswer, UnitTiming
from io_drivers.modbus.unit import ModbusUnit

# A dead unit backs off for up to this many timeouts: a tenth of the gateway's time.
_LONGEST_BACKOFF = 9
# A connection that answered another unit this recently is not the cause of a timeout.
_RECENTLY = 2.0
# These name no unit behind a gateway, but whatever is at the other end of the connection.
_THE_DEVICE_ITSELF = frozenset((0, 255))


class ModbusTcpSettings(ModbusSettings):
    host: Annotated[str, Field(min_length=1, max_length=253)]
    port: Annotated[Whole, Field(ge=1, le=65535)] = 502

    def link(self) -> Hashable:
        return self.host.lower(), self.port

    @model_validator(mode="after")
    def _check_quirks(self) -> Self:
        self.refuse_quirks("Modbus TCP", "echo")
        return self


class ModbusTcp(ModbusUnit[ModbusTcpSettings]):
    """A Modbus TCP device, or one unit behind a gateway."""

    Settings = ModbusTcpSettings
    emulator_class = "plant_emulator.devices.modbus:ModbusTcpEmulator"
    follows_any_speed = True
    _pool: ConnectionPool | None = None
    _connection: Connection | None = None  # of the latest request

    @property
    def openings(self) -> int:
        return self._pool.openings if self._pool else 0

    async def connect(self) -> None:
        settings = self.settings
        self._pool = pool = self._pool or ConnectionPool.at(settings.host, settings.port)
        self.timing = pool.timings.setdefault(settings.unit_id, UnitTiming())
        if pool.users.keys() - {self}:
            self.timing.check_backoff(settings.timeout, _LONGEST_BACKOFF, self.stopping)
        await pool.join(self, settings)

    async def disconnect(self) -> None:
        if self._pool:
            await self._pool.leave(self)

    async def exchange(self, request: Request) -> bytes:
        if (pool := self._pool) is None or self not in pool.users:
            raise DeviceError("not connected")
        try:
            reply = await self._ask_twice(pool, request)
        except NoAnswer as error:
            raise self.timing.give_up(error) from None
        if reply == request.pdu and not pool.is_a_device:
            await self._rule_out_echo(pool, request)
        pool.is_a_device = True
        self.timing.completed(request.pdu)
        return reply

    async def _ask_twice(self, pool: ConnectionPool, request: Request) -> bytes:
        """Repeat a request once, if the first try may have failed through no fault of the unit."""
        was_stopping, was_answering = self.stopping, self.timing.is_answering
        try:
            return await self._ask_once(pool, request, may_add=True)
        except (Closed, NoAnswer) as error:
            first, others = error, list(pool.connections)
        # A gateway with too many connections closes one, or ignores the newest.
        is_new = not (self._connection and self._connection.has_answered)
        is_crowded = bool(others) and (isinstance(first, Closed) or is_new)
        is_worth_it = was_answering or isinstance(first, Closed) or is_crowded
        if self.stopping != was_stopping or self.timing.failures or not is_worth_it:
            raise first
        self.may_have_restarted = True
        try:
            reply = await self._ask_once(pool, request, may_add=False)
        except Closed:
            if not (self._connection and self._connection.has_answered):
                raise
            # Some close after each reply, and another unit has just had one.
            return await self._ask_once(pool, request, may_add=False, unused=True)
        if is_crowded and self._connection in others:
            pool.add_no_more()
        return reply

    async def _ask_once(
        self, pool: ConnectionPool, request: Request, may_add: bool, unused: bool = False
    ) -> bytes:
        unit_id, timeout = self.settings.unit_id, self.settings.timeout
        only = None if unused else pool.borrow_the_only_one()
        self._connection = connection = only or await self._borrow(pool, may_add, unused)
        try:
            if (left := pool.quiet_since + self.gap - time.monotonic()) > 0:
                await asyncio.sleep(left)
            sent_at = time.monotonic()
            pause = sent_at - pool.quiet_since
            answer = await connection.ask(unit_id, request.pdu, timeout)
            if answer is None:
                if len(pool.users) == 1 or sent_at - connection.answered_at > _RECENTLY:
                    connection.close()
                problem = f"{pool.where} gave no answer for unit {unit_id} within {timeout:g} s"
                if not connection.has_answered:
                    problem += ". Check unit_id, or try connect_delay"
            elif exception_in(answer[1:]) in (NO_GATEWAY_PATH, NO_ANSWER_BEHIND_GATEWAY):
                problem = f"unit {unit_id}: {Refusal(answer[2])}"
            else:
                return self._checked(request, answer)
        finally:
            pool.give_back(connection)
        self.timing.missed(request.pdu, pause)
        raise NoAnswer(problem, pause)

    async def _borrow(self, pool: ConnectionPool, may_add: bool, unused: bool) -> Connection:
        last, self._connection = self._connection, None
        try:
            return await pool.borrow(self.settings.timeout, may_add, unused)
        except DeviceError as error:
            if last and last.was_lost:
                raise DeviceError(f"{pool.where} closed the connection; {error}") from None
            raise

    def _checked(self, request: Request, answer: bytes) -> bytes:
        asked, answering = self.settings.unit_id, answer[0]
        if asked != answering and _THE_DEVICE_ITSELF.isdisjoint((asked, answering)):
            fault = f"comes from unit {answering}, not {asked}. Check unit_id"
        elif not request.is_answered_by(answer[1:]):
            fault = "has the wrong length, function or address"
        else:
            return answer[1:]
        raise DeviceError(
            f"the reply to function {request.pdu[0]} at {request.table}:{request.start} {fault}"
        )

    async def _rule_out_echo(self, pool: ConnectionPool, request: Request) -> None:
        """Send a read, which only an echo would copy. The unit need not answer it."""
        read = read_request(request.table, request.start, 1)
        connection = await pool.borrow(self.settings.timeout, may_add=False)
        try:
            await asyncio.sleep(self.gap)
            answer = await connection.ask(self.settings.unit_id, read.pdu, self.settings.timeout)
        except Closed:
            return
        finally:
            pool.give_back(connection)
        if answer and answer[1:] == read.pdu:
            raise DeviceError(f"{pool.where} only echoes what it is sent. Check the port")
