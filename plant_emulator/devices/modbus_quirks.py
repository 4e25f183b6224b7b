"""Emulated Modbus units that behave as badly as the file's `quirks` tables say."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from controller.driver import Device
from io_drivers.modbus.messages import ACCEPTED, BUSY, DEVICE_FAILURE, exception_in
from io_drivers.modbus.settings import Quirks
from plant_emulator.devices.base import Terminals
from plant_emulator.devices.modbus_registers import Registers, refusal

_REGISTER_WRITES = (6, 16, 22)
_WRITES = (5, 15, *_REGISTER_WRITES)


def quirks_of(devices: Sequence[Device[Any]]) -> Quirks:
    """What any of these devices has."""
    keys: dict[str, Any] = {}
    for device in devices:
        if quirks := device.settings.quirks or device.settings.habits:
            keys |= quirks.model_dump(exclude_unset=True)
    return Quirks(**keys)


class EmulatedUnit:
    """Stands between the link and one unit's registers."""

    def __init__(self, unit_id: int, registers: Registers, quirks: Quirks) -> None:
        self._unit_id, self._registers, self._quirks = unit_id, registers, quirks
        self._requests = self._writes = 0
        self._wear: Counter[int] = Counter()
        self._answered_at = self._busy_until = -math.inf

    async def answer(self, pdu: bytes) -> bytes | None:
        quirks = self._quirks
        if time.monotonic() - self._answered_at < quirks.request_gap:
            return None
        self._requests += 1
        if _is_due(self._requests, quirks.lose_every):
            return None
        reply = await self._carry_out(pdu)
        if quirks.reply_delay:
            await asyncio.sleep(quirks.reply_delay)
        self._answered_at = time.monotonic()
        return reply

    async def _carry_out(self, pdu: bytes) -> bytes:
        quirks, function, now = self._quirks, pdu[0], time.monotonic()
        if now < self._busy_until:
            self._requests -= 1
            return refusal(function, BUSY)
        if _is_due(self._requests, quirks.busy_every):
            self._busy_until = now + quirks.busy_for
            return refusal(function, BUSY)
        if function in _REGISTER_WRITES and self._is_worn_out(pdu):
            return refusal(function, DEVICE_FAILURE)
        reply = await self._registers.answer(self._unit_id, pdu)
        if function in _WRITES and exception_in(reply) is None:
            self._writes += 1
            if _is_due(self._writes, quirks.accept_every):
                return refusal(function, ACCEPTED)
        return reply

    def _is_worn_out(self, pdu: bytes) -> bool:
        """Counts this write against each of its registers."""
        if not (limit := self._quirks.write_limit):
            return False
        start, count = int.from_bytes(pdu[1:3]), int.from_bytes(pdu[3:5]) if pdu[0] == 16 else 1
        self._wear.update(numbers := range(start, start + count))
        return any(self._wear[number] > limit for number in numbers)


def emulated_units(devices: Sequence[Device[Any]], terminals: Terminals) -> dict[int, EmulatedUnit]:
    registers = Registers(devices, terminals)
    return {
        unit_id: EmulatedUnit(
            unit_id, registers, quirks_of([d for d in devices if d.settings.unit_id == unit_id])
        )
        for unit_id in registers.units
    }


def _is_due(count: int, every: int | None) -> bool:
    return every is not None and count % every == 0
