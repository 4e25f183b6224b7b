"""Modbus RTU: one unit on a shared bus, which may answer late or not at all."""

import asyncio
import itertools
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from controller.driver import Device, DeviceError
from controller.errors import SettingsError
from controller.settings import PositiveDuration, Switch, Whole
from io_drivers.modbus.bus import RTU, Bus, Framing, UnitState, Wiring
from io_drivers.modbus.messages import Request, exception_in
from io_drivers.modbus.pending import marker_for
from io_drivers.modbus.settings import ModbusSettings
from io_drivers.modbus.timing import NoAnswer
from io_drivers.modbus.unit import ModbusUnit
from io_drivers.serial_line import Baud, SerialSettings

# A dead unit rests for up to this many timeouts between tries: a twentieth of the bus time.
_LONGEST_BACKOFF = 19


class ModbusSerialSettings(SerialSettings, ModbusSettings):
    baud: Baud = 9600
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Annotated[Whole, Field(ge=1, le=2)] = 1
    data_bits: Annotated[Whole, Field(ge=7, le=8)] = 8
    unit_id: Annotated[Whole, Field(ge=1, le=255)] = 1  # 0 would write to every unit
    timeout: PositiveDuration = 0.25
    retries: Annotated[Whole, Field(ge=0, le=10)] = 2
    echo: Switch = False

    @property
    def wiring(self) -> Wiring:
        return Wiring(self.port, self.baud, self.parity, self.stop_bits, self.data_bits, self.echo)

    @model_validator(mode="after")
    def _check_quirks(self) -> Self:
        self.refuse_quirks("a serial line", "connect_delay", "idle_timeout", "max_connections")
        return self


class ModbusRtuSettings(ModbusSerialSettings):
    @model_validator(mode="after")
    def _check_data_bits(self) -> Self:
        if self.data_bits != 8:
            raise SettingsError(
                ("data_bits",), 'RTU needs 8 data bits. With 7 it is driver = "modbus_ascii"'
            )
        return self


class ModbusRtu(ModbusUnit[ModbusSerialSettings]):
    """A unit on an RS-485 or RS-232 line."""

    Settings: ClassVar[type[ModbusSerialSettings]] = ModbusRtuSettings
    emulator_class = "plant_emulator.devices.modbus:ModbusRtuEmulator"
    follows_any_speed = True
    probing_reads = 6  # a serial unit shows its need of a gap only when asked back to back
    framing: ClassVar[Framing] = RTU
    _bus: Bus | None = None
    _unit: UnitState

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

    @property
    def openings(self) -> int:
        return self._bus.openings if self._bus else 0

    async def connect(self) -> None:
        self._bus = bus = self._bus or Bus.at(self.settings.wiring, self.framing)
        self._unit = bus.units.setdefault(self.settings.unit_id, UnitState())
        self.timing = self._unit.timing
        if bus.users.keys() - {self}:
            self.timing.check_backoff(self.settings.timeout, _LONGEST_BACKOFF, self.stopping)
        await bus.join(self, self.settings.connect_delay)

    async def disconnect(self) -> None:
        if self._bus:
            await self._bus.leave(self)

    async def exchange(self, request: Request) -> bytes:
        if (bus := self._bus) is None:
            raise DeviceError("not connected")
        was_stopping, retries, may_reopen = self.stopping, self.settings.retries, True
        missed = False
        async with self._unit.lock:
            while True:
                try:
                    reply = await self._attempt(bus, request)
                except NoAnswer as error:
                    hasty = self.timing.missed(request.pdu, error.pause)
                    retries -= missed or not hasty  # our own haste is not the unit's failure
                    if retries < 0 or self.timing.failures or self.stopping != was_stopping:
                        raise self.timing.give_up(error) from None
                    missed = self.may_have_restarted = True
                except DeviceError as error:  # a serial server may close an idle connection
                    if not may_reopen or self.stopping != was_stopping:
                        raise
                    may_reopen = False
                    await self._reopen(bus, error)
                else:
                    self.timing.completed(request.pdu)
                    return reply

    async def _reopen(self, bus: Bus, loss: DeviceError) -> None:
        try:
            await bus.join(self, self.settings.connect_delay)
        except DeviceError:
            raise loss from None

    async def _attempt(self, bus: Bus, request: Request) -> bytes:
        """A write goes out at once, and again if its answer may have been an older one's."""
        if not request.is_read:
            if self.stopping and not (self._unit.has_answered or request.passes_for_its_reply):
                # A process that has just died may have left a write with another value.
                self._unit.pending.add(request._replace(pdu=request.pdu[:5] + b"\0"))
            reply, is_certain = await self._ask_bus(bus, request)
            if is_certain or exception_in(reply) is not None:
                return reply
        await self._clear_late_replies(bus, request)
        return (await self._ask_bus(bus, request))[0]

    async def _clear_late_replies(self, bus: Bus, request: Request) -> None:
        """Make sure that no reply can still come that would pass for this request's.

        No pause is long enough for every device, so ask until the unit has answered a marker.
        Some devices ignore a read that they dislike, so now and then settle for a pause.
        """
        unit = self._unit
        while unit.pending.could_answer(request):
            unit.markers_missed += 1
            if unit.markers_missed % 4:
                await self._ask_bus(bus, marker_for(request))
            else:
                await self._ask_bus(bus, request)
                await asyncio.sleep(2 * self.settings.timeout)
                unit.pending.forget()
            unit.markers_missed = 0

    async def _ask_bus(self, bus: Bus, request: Request) -> tuple[bytes, bool]:
        """A reply that fits, and whether it is certain to hold for this request."""
        unit, settings = self._unit, self.settings
        unit.pending.add(request)
        reply = await bus.ask(settings.unit_id, request, settings.timeout, self.gap)
        unit.has_answered = True
        unit.timing.answered()
        return reply, unit.pending.settle(request, reply)
