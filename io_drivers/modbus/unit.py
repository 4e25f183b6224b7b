"""What Modbus TCP and RTU share: the keys, and reading and writing one unit's tags."""

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Annotated, Any, Literal, TypeVar

import pydantic

from controller.driver import Device, DeviceError, DeviceSettings, Driver, Section, Tag
from controller.errors import BadInput
from controller.settings import Whole
from controller.tags import Order, TagSettings
from io_drivers.modbus import messages
from io_drivers.modbus.batches import Batch, plan_reads, plan_writes
from io_drivers.modbus.fields import WRITABLE_TABLES, Field, check_overlaps, parse_address
from io_drivers.modbus.messages import ILLEGAL_FUNCTION, Refusal, Request
from io_drivers.raw_numbers import check_safe_fits, clamping_warnings

# After these, a smaller request may succeed.
_BLAMES_A_REGISTER = (messages.ILLEGAL_ADDRESS, messages.ILLEGAL_VALUE, messages.DEVICE_FAILURE)


class ModbusSettings(DeviceSettings):
    unit_id: Annotated[Whole, pydantic.Field(ge=0, le=255)] = 1
    word_order: Order = "big"
    byte_order: Order = "big"
    max_gap: Annotated[Whole, pydantic.Field(ge=0, le=123)] = 8
    max_registers: Annotated[Whole, pydantic.Field(ge=1, le=125)] = 125
    write_function: Literal["auto", "single", "multiple"] = "auto"

    def complete(self, tag: TagSettings, section: Section) -> dict[str, object]:
        try:
            is_bit = parse_address(tag.address).is_bit
        except BadInput:
            return {}  # the driver reports it, with its place in the file
        return {} if tag.type else {"type": "bool" if is_bit else "uint16"}

    def heartbeat_tag(self) -> TagSettings:
        tag = TagSettings(address=self.heartbeat or "")
        return tag.changed(**self.complete(tag, "outputs"))

    def fields(self, tags: Sequence[Tag]) -> list[Field]:
        return [Field(tag, self.word_order, self.byte_order) for tag in tags]


M = TypeVar("M", bound=ModbusSettings)


def fields_by_unit(devices: Sequence[Device[Any]]) -> dict[int, tuple[list[Field], list[Field]]]:
    """The inputs and outputs of each unit. Two devices may name one unit, to poll at two rates."""
    units: dict[int, tuple[list[Field], list[Field]]] = {}
    for device in devices:
        inputs, outputs = units.setdefault(device.settings.unit_id, ([], []))
        inputs += device.settings.fields(device.inputs)
        outputs += device.settings.fields(device.outputs)
    return units


class ModbusUnit(Driver[M]):
    """Reads and writes in batches, and learns which batches and functions the device refuses."""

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
        self._one_by_one: dict[Batch, bool] = {}
        self._has_mask_write = None if settings.write_function == "auto" else False

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        for inputs, outputs in fields_by_unit(devices).values():
            check_overlaps(inputs, outputs)

    def warnings(self) -> list[str]:
        return [text for f in self.outputs for text in clamping_warnings(f.tag, f.low, f.high)]

    @abstractmethod
    async def exchange(self, request: Request) -> bytes:
        """The PDU that answers this request, or `DeviceError`."""

    async def read(self) -> Sequence[float]:
        values = [math.nan] * len(self.inputs)
        position = 0
        while position < len(self._reads):
            batch = self._reads[position]
            try:
                data = await self.fetch(batch.read)
            except Refusal as refusal:
                if self._split_or_blame(self._reads, position, refusal):
                    continue
            else:
                for index, field in batch.members:
                    values[index] = field.decode(data, batch.start)
                    self.problems.pop(field.name, None)
            position += 1
        return values

    async def write(self, values: Sequence[float]) -> Collection[str]:
        refused: list[str] = []
        position = 0
        while position < len(self._writes):
            batch = self._writes[position]
            encoded = [field.encode(values[index]) for index, field in batch.members]
            try:
                if batch.members[0][1].address.bit is None:
                    await self._write_registers(batch, b"".join(encoded))
                else:
                    await self._write_bits(batch, sum(map(int.from_bytes, encoded)))
            except Refusal as refusal:
                if self._split_or_blame(self._writes, position, refusal):
                    continue
                refused += [field.name for _, field in batch.members]
            else:
                for _, field in batch.members:
                    self.problems.pop(field.name, None)
            position += 1
        return refused

    async def fetch(self, request: Request) -> bytes:
        """The registers that a read request asks for, or `Refusal`."""
        return messages.registers_in(request, await self._ask(request))

    async def _ask(self, request: Request) -> bytes:
        reply = await self.exchange(request)
        if not reply[0] & messages.EXCEPTION_FLAG:
            return reply
        if reply[1] in (messages.NO_GATEWAY_PATH, messages.NO_ANSWER_BEHIND_GATEWAY):
            raise DeviceError(f"unit {self.settings.unit_id}: {Refusal(reply[1])}")
        raise Refusal(reply[1])

    def _split_or_blame(self, plan: list[Batch], position: int, refusal: Refusal) -> bool:
        """True if the batch at `position` has made way for smaller ones."""
        if refusal.code in _BLAMES_A_REGISTER and (parts := plan[position].split()):
            plan[position : position + 1] = parts
            return True
        for _, field in plan[position].members:
            self.problems[field.name] = f"{field.address}: {refusal}"
        return False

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
            await self._ask(messages.write_request(batch.table, start, part, single=one_by_one))

    async def _write_bits(self, batch: Batch, bits: int) -> None:
        mask = sum(field.mask for _, field in batch.members)
        if mask != 0xFFFF and self._has_mask_write is not False:
            try:
                await self._ask(messages.mask_write_request(batch.start, mask, bits))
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
