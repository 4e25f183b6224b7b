"""The registers of emulated Modbus units: request bytes in, reply bytes out."""

import math
import struct
from collections.abc import Sequence
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU

from controller.driver import Device
from io_drivers.modbus.fields import Field
from io_drivers.modbus.messages import EXCEPTION_FLAG
from io_drivers.modbus.settings import fields_by_unit
from plant_emulator.devices.base import Terminals

TABLE_BY_FUNCTION = {
    **dict.fromkeys((1, 5, 15), "coil"),
    2: "discrete",
    **dict.fromkeys((3, 6, 16, 22, 23), "holding"),
    4: "input",
}


def refusal(function: int, code: int) -> bytes:
    return bytes([function | EXCEPTION_FLAG, code])


class Registers:
    """The datastore that pymodbus requests act on, backed by the plant's terminals."""

    def __init__(self, devices: Sequence[Device[Any]], terminals: Terminals) -> None:
        self.units = fields_by_unit(devices)
        self._terminals = terminals
        self._decoder = DecodePDU(is_server=True)
        self._half_written: dict[tuple[int, int], int] = {}

    async def answer(self, unit_id: int, pdu: bytes) -> bytes:
        """Carry out one request for a unit that exists."""
        if pdu[0] not in TABLE_BY_FUNCTION:
            return refusal(pdu[0], ExcCodes.ILLEGAL_FUNCTION)
        try:
            reply = await self._decoder.decode(pdu).datastore_update(cast(Any, self), unit_id)
        except ModbusException:
            return refusal(pdu[0], ExcCodes.ILLEGAL_VALUE)
        if pdu[0] in (5, 6) and not reply.isError():
            return pdu[:5]
        return reply.function_code.to_bytes() + reply.x_encode()

    async def async_getValues(
        self, unit_id: int, function: int, start: int, count: int
    ) -> list[int] | ExcCodes:
        inputs, outputs = self.units[unit_id]
        # Outputs come last, so that an input which reads one back gets what was written.
        fields = _touched([*inputs, *outputs], function, start, count)
        if not fields:
            return ExcCodes.ILLEGAL_ADDRESS
        words = [0] * count
        for field in sorted(fields, key=lambda f: (f in outputs, f.mask != 0xFFFF)):
            own = self._words(field, is_output=field in outputs)
            if own is None:
                return ExcCodes.DEVICE_FAILURE
            for at, word in enumerate(own, field.start - start):
                if 0 <= at < count:
                    words[at] = words[at] & ~field.mask | word
        return words

    async def async_setValues(
        self, unit_id: int, function: int, start: int, values: Sequence[int]
    ) -> ExcCodes | None:
        fields = _touched(self.units[unit_id][1], function, start, len(values))
        given = dict(enumerate(map(int, values), start))
        if given.keys() - {number for f in fields for number in range(f.start, f.end)}:
            return ExcCodes.ILLEGAL_ADDRESS
        changes = {}
        for field in fields:
            numbers = range(field.start, field.end)
            if numbers[-1] not in given:  # written a register at a time: wait for the last
                self._half_written |= {(unit_id, n): given[n] for n in numbers if n in given}
                continue
            words = [
                given.get(number, self._half_written.pop((unit_id, number), old))
                for number, old in zip(numbers, self._words(field, True) or (), strict=True)
            ]
            changes[field.name] = field.decode(struct.pack(f">{len(words)}H", *words), field.start)
        if not all(map(math.isfinite, changes.values())):
            return ExcCodes.ILLEGAL_VALUE
        for name, raw in changes.items():
            self._terminals.write(name, raw)
        return None

    def _words(self, field: Field, is_output: bool) -> tuple[int, ...] | None:
        raw = self._terminals.read(field.name)
        if math.isnan(raw):
            data = field.encode(0) if is_output else field.encode_missing()
        else:
            data = field.encode(raw)
        return None if data is None else struct.unpack(f">{len(data) // 2}H", data)


def _touched(fields: Sequence[Field], function: int, start: int, count: int) -> list[Field]:
    table = TABLE_BY_FUNCTION[function]
    return [f for f in fields if f.table == table and f.start < start + count and start < f.end]
