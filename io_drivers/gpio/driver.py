"""The driver for the header. Each pin works or fails on its own."""

import asyncio
import contextlib
import functools
import importlib.util
import math
import os
import sys
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import Field

from controller.driver import Device, DeviceError, Driver
from controller.settings import Number
from io_drivers.emulated_wire import EmulatedWire, WiredSettings
from io_drivers.gpio.header import INSTALL, Header
from io_drivers.gpio.lgpio_header import LgpioHeader, import_lgpio
from io_drivers.pins import (
    Pin,
    PinSettings,
    no_watchdog_warning,
    output_warnings,
    pins_of,
    refuse_watchdog,
)
from io_drivers.raw_numbers import clamp, whole

T = TypeVar("T")

_OPENING_TIME = 5.0


class GpioSettings(WiredSettings, PinSettings):
    FULL_SCALE: ClassVar[dict[str, float]] = {"pwm": 1}
    INPUT_KINDS: ClassVar[tuple[str, ...]] = ("pullup", "pulldown", "digital")
    DIGITAL_PINS: ClassVar[range] = range(28)

    pwm_frequency: Annotated[Number, Field(ge=0.1, le=10_000)] = 100.0

    def link(self) -> Hashable:
        return "the header"


class Gpio(Driver[GpioSettings]):
    """Calls the header in a thread of its own, since some back ends block."""

    Settings = GpioSettings
    emulator_class = "plant_emulator.devices.gpio:GpioEmulator"
    follows_any_speed = True
    user_groups = ("gpio",)

    def __init__(self, device: Device[GpioSettings]) -> None:
        super().__init__(device)
        refuse_watchdog(device)
        self._inputs, self._outputs = pins_of(device)
        endpoint = self.settings.emulator
        self._wire = EmulatedWire(endpoint, self.settings.timeout) if endpoint else None
        self._thread: ThreadPoolExecutor | None = None
        self._header: Header | None = None

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        pins_of(*devices)

    def warnings(self) -> list[str]:
        missing = [] if self._wire or importlib.util.find_spec("lgpio") else [INSTALL]
        unwatched = no_watchdog_warning(self.device, "a Raspberry Pi's header")
        return unwatched + missing + output_warnings(self._outputs)

    async def prepare(self) -> None:
        if self._wire:
            return
        with contextlib.suppress(DeviceError, ImportError):  # `connect` reports it
            if _uses_lgpio():
                import_lgpio()
            else:
                await asyncio.to_thread(importlib.import_module, "gpiozero")

    async def connect(self) -> None:
        if self._wire:
            await self._wire.ask([])
            return
        if self._header is None:
            opener: Callable[[float], Header] = _gpiozero_header
            if _uses_lgpio():
                opener = functools.partial(LgpioHeader, import_lgpio())
            frequency = self.settings.pwm_frequency
            self._header = await self._in_thread(lambda: opener(frequency), _OPENING_TIME)
        await self._in_thread(self._read_levels, _OPENING_TIME)  # switches the resistors on

    async def read(self) -> Sequence[float]:
        if self._wire:
            return await self._wire.ask([str(pin.number) for pin in self._inputs])
        return await self._in_thread(self._read_levels)

    async def write(self, values: Sequence[float]) -> Collection[str]:
        levels = {
            pin: clamp(value, 0, 1) if pin.kind == "pwm" else whole(value, 0, 1)
            for pin, value in zip(self._outputs, values, strict=True)
        }
        if self._wire:
            await self._wire.ask([f"{pin.number} {level}" for pin, level in levels.items()])
            return ()
        return await self._in_thread(lambda: self._drive(levels))

    async def disconnect(self) -> None:
        if self._wire:
            await self._wire.close()
        elif self._header:
            with contextlib.suppress(DeviceError):
                await self._in_thread(self._header.free)

    async def release(self) -> None:
        header, self._header = self._header, None
        if header:
            with contextlib.suppress(DeviceError):
                await self._in_thread(header.close)
        if self._thread:
            self._thread.shutdown(wait=False)
            self._thread = None

    async def _in_thread(self, work: Callable[[], T], extra_time: float = 0.0) -> T:
        self._thread = self._thread or ThreadPoolExecutor(1, "gpio")
        try:
            async with asyncio.timeout(self.settings.timeout + extra_time):
                return await asyncio.wrap_future(self._thread.submit(work))
        except TimeoutError:
            raise DeviceError("the pins do not answer") from None
        except DeviceError:
            raise
        except Exception as error:  # each back end has exceptions of its own
            raise DeviceError(f"cannot use the pins: {error}") from None

    def _read_levels(self) -> list[float]:
        assert self._header
        levels = dict.fromkeys(self._inputs, math.nan)
        for pin in self._inputs:
            with self._on_its_own(pin):
                self._header.claim_input(pin)
                levels[pin] = self._header.level(pin)
        return list(levels.values())

    def _drive(self, levels: dict[Pin, float]) -> list[str]:
        assert self._header
        for pin, level in levels.items():
            with self._on_its_own(pin):
                self._header.drive(pin, level)
        return [pin.tag.name for pin in levels if pin.tag.name in self.problems]

    @contextlib.contextmanager
    def _on_its_own(self, pin: Pin) -> Iterator[None]:
        """One busy pin must not keep the others from going safe."""
        try:
            yield
        except Exception as error:
            cause = str(error).strip("'") or repr(error)
            self.problems[pin.tag.name] = f"pin {pin.number}: {cause}"
        else:
            self.problems.pop(pin.tag.name, None)


def _uses_lgpio() -> bool:
    """If it is installed, unless the user has given gpiozero another back end."""
    gpiozero = sys.modules.get("gpiozero")
    factory = getattr(getattr(gpiozero, "Device", None), "pin_factory", None)
    chosen = type(factory).__name__ if factory else os.environ.get("GPIOZERO_PIN_FACTORY", "lgpio")
    return chosen.lower().startswith("lgpio") and importlib.util.find_spec("lgpio") is not None


def _gpiozero_header(pwm_frequency: float) -> Header:
    try:
        from io_drivers.gpio.gpiozero_header import GpiozeroHeader
    except ImportError:
        raise DeviceError(INSTALL) from None
    return GpiozeroHeader(pwm_frequency)
