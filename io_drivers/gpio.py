"""A Raspberry Pi's own pins, through gpiozero."""

import asyncio
import contextlib
import importlib
import importlib.util
import warnings
from collections.abc import Callable, Collection, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import Field

from controller.driver import Device, DeviceError, Driver
from controller.settings import Number
from io_drivers.emulated_wire import EmulatedWire, WiredSettings
from io_drivers.pins import (
    PinSettings,
    no_watchdog_warning,
    output_warnings,
    pins_of,
    refuse_watchdog,
)
from io_drivers.raw_numbers import clamp, whole

T = TypeVar("T")

_INSTALL = 'gpiozero is not installed. Install it with: pip install "softloop[pi]"'
_PULL_UP = {"pullup": True, "pulldown": False, "digital": None}


class GpioSettings(WiredSettings, PinSettings):
    FULL_SCALE: ClassVar[dict[str, float]] = {"pwm": 1}
    INPUT_KINDS: ClassVar[tuple[str, ...]] = tuple(_PULL_UP)
    DIGITAL_PINS: ClassVar[range] = range(28)

    pwm_frequency: Annotated[Number, Field(ge=0.1, le=10_000)] = 100.0

    def link(self) -> Hashable:
        return "the header"


class Gpio(Driver[GpioSettings]):
    """Calls gpiozero in a thread of its own, since some of its back ends block."""

    Settings = GpioSettings

    def __init__(self, device: Device[GpioSettings]) -> None:
        super().__init__(device)
        refuse_watchdog(device)
        self._inputs, self._outputs = pins_of(device)
        endpoint = self.settings.emulator
        self._wire = EmulatedWire(endpoint, self.settings.timeout) if endpoint else None
        self._thread: ThreadPoolExecutor | None = None
        self._claimed: dict[int, Any] = {}
        self._levels: dict[int, float] = {}  # as last set; a back end may round what it reports

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        pins_of(*devices)

    def warnings(self) -> list[str]:
        missing = [] if self._wire or importlib.util.find_spec("gpiozero") else [_INSTALL]
        unwatched = no_watchdog_warning(self.device, "a Raspberry Pi's header")
        return missing + unwatched + output_warnings(self._outputs)

    async def prepare(self) -> None:
        if not self._wire:
            with contextlib.suppress(ImportError):  # `connect` reports it
                await asyncio.to_thread(importlib.import_module, "gpiozero")

    async def connect(self) -> None:
        if self._wire:
            await self._wire.ask([])
        else:
            await self._in_thread(self._claim_inputs, patience=5.0)

    async def read(self) -> Sequence[float]:
        if self._wire:
            return await self._wire.ask([str(pin.number) for pin in self._inputs])
        # The level itself: gpiozero's `value` is inverted on a pin with a pull-up.
        return await self._in_thread(
            lambda: [float(self._claimed[pin.number].pin.state) for pin in self._inputs]
        )

    async def write(self, values: Sequence[float]) -> Collection[str]:
        levels = {
            pin.number: clamp(value, 0, 1) if pin.kind == "pwm" else whole(value, 0, 1)
            for pin, value in zip(self._outputs, values, strict=True)
        }
        if self._wire:
            await self._wire.ask([f"{number} {level}" for number, level in levels.items()])
            return ()
        return await self._in_thread(lambda: self._drive(levels))

    async def disconnect(self) -> None:
        if self._wire:
            await self._wire.close()
        elif thread := self._thread:
            with contextlib.suppress(DeviceError):
                await self._in_thread(self._free)
                thread.shutdown(wait=False)
                self._thread = None

    async def _in_thread(self, work: Callable[[], T], patience: float = 0.0) -> T:
        self._thread = self._thread or ThreadPoolExecutor(1, "gpio")
        try:
            async with asyncio.timeout(self.settings.timeout + patience):
                return await asyncio.wrap_future(self._thread.submit(work))
        except TimeoutError:
            raise DeviceError("gpiozero does not answer") from None
        except Exception as error:  # each back end has exceptions of its own
            missing = isinstance(error, ImportError) and error.name == "gpiozero"
            raise DeviceError(
                _INSTALL
                if missing
                else f"cannot use the pins: {error}. This needs a Raspberry Pi, the lgpio "
                "package, and a user in the gpio group"
            ) from None

    def _claim_inputs(self) -> None:
        import gpiozero

        with warnings.catch_warnings(action="ignore"):  # one for each back end that it lacks
            gpiozero.Device.ensure_pin_factory()
        for pin in self._inputs:
            pull_up = _PULL_UP[pin.kind]
            self._claimed[pin.number] = gpiozero.InputDevice(
                pin.number, pull_up=pull_up, active_state=True if pull_up is None else None
            )

    def _drive(self, levels: dict[int, float]) -> list[str]:
        """An output is claimed at its first write, and starts at that value."""
        import gpiozero

        for pin in self._outputs:
            level = levels[pin.number]
            try:
                if claimed := self._claimed.get(pin.number):
                    # Setting a duty anew restarts the software PWM's cycle.
                    if level != self._levels[pin.number]:
                        claimed.value = level
                elif pin.kind == "pwm":
                    self._claimed[pin.number] = gpiozero.PWMOutputDevice(
                        pin.number, initial_value=level, frequency=self.settings.pwm_frequency
                    )
                else:
                    self._claimed[pin.number] = gpiozero.OutputDevice(
                        pin.number, initial_value=bool(level)
                    )
            except Exception as error:  # one busy pin must not keep the others from going safe
                self.problems[pin.tag.name] = f"pin {pin.number}: {str(error) or repr(error)}"
            else:
                self._levels[pin.number] = level
                self.problems.pop(pin.tag.name, None)
        return list(self.problems)

    def _free(self) -> None:
        while self._claimed:
            with contextlib.suppress(Exception):
                self._claimed.popitem()[1].close()
