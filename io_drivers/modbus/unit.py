"""What all Modbus drivers share: reading and writing one unit's tags."""

import asyncio
import math
import time
from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

from controller.driver import Device, DeviceError, Driver
from io_drivers.modbus import hints, messages
from io_drivers.modbus.batches import Batch, plan_reads, plan_writes
from io_drivers.modbus.fields import WRITABLE_TABLES, check_overlaps
from io_drivers.modbus.messages import ACCEPTED, BUSY, ILLEGAL_FUNCTION, Refusal, Request
from io_drivers.modbus.settings import ModbusSettings, fields_by_unit
from io_drivers.modbus.timing import UnitTiming
from io_drivers.raw_numbers import check_safe_fits, clamping_warnings

# After these, a smaller request may succeed.
_BLAMES_A_REGISTER = (messages.ILLEGAL_ADDRESS, messages.ILLEGAL_VALUE, messages.DEVICE_FAILURE)
_BUSY_PAUSE = 0.05
_LONGEST_BUSY_WAIT = 1.0
# A link that is opened anew more often than this is merely closed whenever it is idle.
_RARE_REOPENINGS = 3

M = TypeVar("M", bound=ModbusSettings)


class ModbusUnit(Driver[M]):
    """Reads and writes in batches, and learns which batches and functions the device refuses."""

    probing_reads = 0

    def __init__(self, device: Device[M]) -> None:
        super().__init__(device)
        settings = device.settings
        self.inputs, self.outputs = settings.fields(device.inputs), settings.fields(device.outputs)
        for field in self.outputs:
            if field.table not in WRITABLE_TABLES:
                raise field.tag.error(
                    f'{field.address} is read-only: an output needs "holding:N" or "coil:N"'
                )
            check_safe_fits(field.tag, field.low, field.high)
        check_overlaps(self.inputs, self.outputs)
        self._reads = plan_reads(enumerate(self.inputs), settings.max_gap, settings.max_registers)
        self._writes = plan_writes(self.outputs, settings.max_registers)
        self._resume_at, self._last_beat = 0, 0.0
        self._one_by_one: dict[Batch, bool] = {}
        self._has_mask_write = None if settings.write_function == "auto" else False
        self._answers_reads: bool | None = None
        self._asks_again_until = 0.0
        self._openings_seen = self._reopenings = 0
        self.timing = (
            UnitTiming()
        )  # `connect` puts the unit's own here, which two devices may share
        self.may_have_restarted = False  # a request had to be repeated

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        for inputs, outputs in fields_by_unit(devices).values():
            check_overlaps(inputs, outputs)

    def warnings(self) -> list[str]:
        found = [text for f in self.outputs for text in clamping_warnings(f.tag, f.low, f.high)]
        pauses = (len(self._reads) + len(self._writes)) * self.settings.request_gap
        if pauses > max(self.device.period, self.settings.poll_period or 0.0):
            found.append(
                f"request_gap makes each poll last over {pauses:g} s. Set a longer poll_period"
            )
        return found

    async def input_hints(self, index: int, raw: float) -> list[str]:
        return await hints.hints_for(self, self.inputs[index], raw)

    async def device_hints(self, has_answered: bool) -> list[str]:
        return await (hints.link_hints if has_answered else hints.connect_delay_hints)(self)

    @abstractmethod
    async def exchange(self, request: Request) -> bytes:
        """The PDU that answers this request, or `DeviceError`."""

    @property
    @abstractmethod
    def openings(self) -> int:
        """How often the link has been opened."""

    @property
    def gap(self) -> float:
        return max(self.settings.request_gap, self.timing.gap)

    async def read(self) -> Sequence[float]:
        self._begin()
        values = [math.nan] * len(self.inputs)
        batches = self._reads.copy()
        while batches and not self.stopping:
            batch = batches.pop(0)
            try:
                data = await self.fetch(batch.read)
            except Refusal as refusal:
                batches[:0] = self._split_or_blame(self._reads, batch, refusal)
            else:
                for index, field in batch.members:
                    values[index] = field.decode(data, batch.start)
                    self.problems.pop(field.name, None)
        return values

    async def write(self, values: Sequence[float]) -> Collection[str]:
        self._openings_seen = self.openings
        return await self._write(values, range(len(values)), doubted=False)

    async def write_only(self, values: Sequence[float], wanted: Collection[int]) -> Collection[str]:
        """The others are written too if the device may have lost them."""
        if not (wanted or self.inputs):
            await self._keep_in_touch()
        reopened, self._openings_seen = self.openings != self._openings_seen, self.openings
        self._reopenings += reopened
        doubted = (reopened or self.may_have_restarted) and not self.stopping
        if doubted and reopened and self._reopenings <= _RARE_REOPENINGS:
            wanted = range(len(values))
        return await self._write(values, wanted, doubted)

    async def fetch(self, request: Request) -> bytes:
        """The registers that a read request asks for, or `Refusal`."""
        return messages.registers_in(request, await self._ask(request))

    def _begin(self) -> None:
        self.is_busy, self._asks_again_until = False, 0.0

    async def _write(
        self, values: Sequence[float], wanted: Collection[int], doubted: bool
    ) -> Collection[str]:
        self._begin()
        self.may_have_restarted = False
        refused: list[str] = []
        was_stopping, failure = self.stopping, None
        first = 0 if was_stopping else self._resume_at
        if first and self.settings.heartbeat:  # let the watchdog act on the batch that failed
            values = [*values[:-1], self._last_beat]
        batches = self._writes[first:] + self._writes[:first]
        while batches and self.stopping == was_stopping:
            batch = batches.pop(0)
            try:
                if any(index in wanted for index, _ in batch.members) or (
                    doubted and not await self._holds(batch.start, batch.table, *batch.data(values))
                ):
                    await self._write_batch(batch, values)
            except Refusal as refusal:
                if parts := self._split_or_blame(self._writes, batch, refusal):
                    batches[:0] = parts
                else:
                    refused += [field.name for _, field in batch.members]
            except DeviceError as error:
                if not was_stopping:
                    # It may obey without answering, so each batch must get its try.
                    self._resume_at = (self._writes.index(batch) + 1) % len(self._writes)
                    raise
                failure = error  # one request that is ignored must not cost the other safe values
        if failure:
            raise failure
        self._resume_at, self._last_beat = 0, values[-1] if values else 0.0
        return refused

    async def _write_batch(self, batch: Batch, values: Sequence[float]) -> None:
        data, mask = batch.data(values)
        if batch.members[0][1].address.bit is None:
            await self._write_registers(batch, data)
        else:
            await self._write_bits(batch, int.from_bytes(data), mask)
        for _, field in batch.members:
            self.problems.pop(field.name, None)

    async def _keep_in_touch(self) -> None:
        """Read a register, so that a unit with nothing to be written is missed when it goes."""
        if self._answers_reads is False:
            return
        first = self._writes[0]
        try:
            await self.exchange(messages.read_request(first.table, first.start, 1))
        except DeviceError:
            if self._answers_reads:
                raise
            self._answers_reads = False
        else:
            self._answers_reads = True

    async def _ask(self, request: Request) -> bytes:
        """The reply, after asking again while the device is busy."""
        while (code := messages.exception_in(reply := await self.exchange(request))) is not None:
            is_temporary = code == BUSY or (code == ACCEPTED and request.is_read)
            if not (is_temporary and await self._wait_to_ask_again()):
                raise Refusal(code)
        return reply

    async def _wait_to_ask_again(self) -> bool:
        """False once a busy device has had its time in this poll."""
        now = time.monotonic()
        if not self._asks_again_until:
            self._asks_again_until = now + min(self.settings.timeout, _LONGEST_BUSY_WAIT)
        elif now > self._asks_again_until:
            self.is_busy = True
            return False
        was_stopping = self.stopping
        await asyncio.sleep(_BUSY_PAUSE)
        return self.stopping == was_stopping

    async def _store(self, request: Request, data: bytes, mask: int = 0xFFFF) -> None:
        """Send a write, and see that it is done. It sets the bits of `mask` to `data`."""
        try:
            reply = await self._ask(request)
        except Refusal as refusal:
            if refusal.code != ACCEPTED:
                raise
            # The device has the request, so do not send it again: ask whether it is done.
            while await self._holds(request.start, request.table, data, mask) is False:
                if not await self._wait_to_ask_again():
                    raise
            return
        if not request.pdu.startswith(reply):
            stored, sent = int.from_bytes(reply[3:]), int.from_bytes(request.pdu[3:])
            raise Refusal(0, f"the device answered with the value {stored}, not {sent}")

    async def _holds(self, start: int, table: str, data: bytes, mask: int) -> bool | None:
        """Whether the device's registers have these values. None if it will not tell."""
        try:
            held = await self.fetch(messages.read_request(table, start, len(data) // 2))
        except Refusal as refusal:
            return None if refusal.code in (ILLEGAL_FUNCTION, messages.ILLEGAL_ADDRESS) else False
        masks = int.from_bytes(mask.to_bytes(2) * (len(data) // 2))
        return int.from_bytes(held[: len(data)]) & masks == int.from_bytes(data)

    def _split_or_blame(self, plan: list[Batch], batch: Batch, refusal: Refusal) -> list[Batch]:
        """The smaller batches that have taken its place in the plan, if any."""
        if refusal.code in _BLAMES_A_REGISTER and (parts := batch.split()):
            position = plan.index(batch)
            plan[position : position + 1] = parts
            return parts
        for _, field in batch.members:
            self.problems[field.name] = f"{field.address}: {refusal}"
        return []

    async def _write_registers(self, batch: Batch, data: bytes) -> None:
        choice = self.settings.write_function
        usual = len(data) == 2 if choice == "auto" else choice == "single"
        one_by_one = self._one_by_one.get(batch, usual)
        try:
            await self._send(batch, data, one_by_one)
        except Refusal as refusal:
            if refusal.code != ILLEGAL_FUNCTION or choice != "auto":
                raise
            await self._send(batch, data, not one_by_one)
            self._one_by_one[batch] = not one_by_one

    async def _send(self, batch: Batch, data: bytes, one_by_one: bool) -> None:
        size = 2 if one_by_one else len(data)
        for at in range(0, len(data), size):
            start, part = batch.start + at // 2, data[at : at + size]
            request = messages.write_request(batch.table, start, part, single=one_by_one)
            await self._store(request, part)

    async def _write_bits(self, batch: Batch, bits: int, mask: int) -> None:
        if mask != 0xFFFF and self._has_mask_write is not False:
            try:
                request = messages.mask_write_request(batch.start, mask, bits)
                await self._store(request, bits.to_bytes(2), mask)
                self._has_mask_write = True
                return
            except Refusal as refusal:
                if refusal.code != ILLEGAL_FUNCTION:
                    raise
                self._has_mask_write = False
            except DeviceError:
                # Some devices ignore a function that they do not know.
                self._has_mask_write = bool(self._has_mask_write)
                raise
        others = 0 if mask == 0xFFFF else int.from_bytes(await self.fetch(batch.read)) & ~mask
        await self._write_registers(batch, (others | bits).to_bytes(2))
