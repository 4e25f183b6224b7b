"""Modbus RTU: one unit on a shared bus, which may answer late or not at all."""

import asyncio
import itertools
import time
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from controller.driver import Device, DeviceError
from controller.errors import SettingsError
from controller.settings import PositiveDuration, Switch, Whole
from io_drivers.modbus.bus import Bus, NoAnswer, UnitState, Wiring
from io_drivers.modbus.messages import Request, read_request
from io_drivers.modbus.unit import ModbusSettings, ModbusUnit
from io_drivers.serial_line import Baud, SerialSettings

# A dead unit rests for up to this many timeouts between tries: a twentieth of the bus time.
_LONGEST_REST = 19


class ModbusRtuSettings(SerialSettings, ModbusSettings):
    baud: Baud = 9600
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1
    unit_id: Annotated[Whole, Field(ge=1, le=255)] = 1  # 0 would write to every unit
    timeout: PositiveDuration = 0.25
    retries: Annotated[Whole, Field(ge=0, le=10)] = 2
    echo: Switch = False

    @property
    def wiring(self) -> Wiring:
        return Wiring(self.port, self.baud, self.parity, self.stop_bits, self.echo)


class ModbusRtu(ModbusUnit[ModbusRtuSettings]):
    """A unit on an RS-485 or RS-232 line."""

    Settings = ModbusRtuSettings
    _bus: Bus | None = None

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        super().check_together(devices)
        first = devices[0]
        for device, key in itertools.product(devices[1:], Wiring._fields):
            if getattr(device.settings, key) != (shared := getattr(first.settings, key)):
                raise SettingsError(
                    ("devices", device.name, key),
                    f'device "{first.name}" on the same port has {key} = {shared}. They must agree',
                )

    async def connect(self) -> None:
        self._bus = bus = self._bus or Bus.at(self.settings.wiring)
        unit = bus.units.setdefault(self.settings.unit_id, UnitState())
        if bus.users - {self} and time.monotonic() < unit.rests_until:
            raise DeviceError(unit.problem)
        await bus.join(self)
        async with unit.lock:
            try:
                await self._clear_late_reply(bus, unit)
            except NoAnswer as error:
                raise self._given_up(unit, error) from None

    async def disconnect(self) -> None:
        if self._bus:
            await self._bus.leave(self)

    async def exchange(self, request: Request) -> bytes:
        if (bus := self._bus) is None:
            raise DeviceError("not connected")
        unit = bus.units[self.settings.unit_id]
        unit.reply_heads.add(request.reply_head)
        retries = self.settings.retries
        async with unit.lock:
            while True:
                try:
                    await self._clear_late_reply(bus, unit)
                    unit.owed = request
                    reply = await bus.ask(self.settings.unit_id, request, self.settings.timeout)
                except NoAnswer as error:
                    if (retries := retries - 1) < 0:
                        raise self._given_up(unit, error) from None
                else:
                    unit.owed, unit.failures, unit.rests_until = None, 0, 0.0
                    return reply

    async def _clear_late_reply(self, bus: Bus, unit: UnitState) -> None:
        """Make sure that the reply to an abandoned request can no longer come.

        RTU has no transaction id, and no pause is long enough for every device. But a unit
        answers in order, so once it has answered a marker, a read whose reply is like no other,
        it owes nothing. Two in a row, since the first answer may be to an earlier marker.
        """
        if (owed := unit.owed) is None:
            return
        markers = (read_request(owed.table, owed.start, count) for count in range(1, 126))
        marker = next((m for m in markers if m.reply_head not in unit.reply_heads), owed)
        # Some devices ignore a read that they dislike. Now and then, settle for a pause.
        by_pause = marker is owed or unit.markers_missed % 4 == 3
        unit.markers_missed += 1
        if by_pause:
            marker = owed
        if marker.is_read:  # an old write is never repeated
            for _ in range(2):
                await bus.ask(self.settings.unit_id, marker, self.settings.timeout)
        if by_pause:
            await asyncio.sleep(2 * self.settings.timeout)
        unit.owed, unit.markers_missed = None, 0

    def _given_up(self, unit: UnitState, error: NoAnswer) -> DeviceError:
        # No rest after the first failure: a safe value may be waiting.
        rest = min(4 * unit.failures**2, _LONGEST_REST) * self.settings.timeout
        unit.failures += 1
        unit.rests_until, unit.problem = time.monotonic() + rest, str(error)
        return DeviceError(unit.problem)
