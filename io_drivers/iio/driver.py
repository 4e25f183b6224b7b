"""One chip that the kernel drives."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from controller.driver import Device, DeviceError, Driver, Tag
from controller.errors import SettingsError
from io_drivers.emulated_wire import EmulatedWire
from io_drivers.iio.channels import HWMON_UNITS, IIO_UNITS, Channels
from io_drivers.iio.chips import find_chip
from io_drivers.iio.settings import IioSettings, bits_of, channel_of
from io_drivers.kernel_files import ThreadedReads
from io_drivers.pins import no_watchdog_warning, refuse_watchdog
from io_drivers.raw_numbers import clamping_warnings, safe_raw

T = TypeVar("T")

INPUT_KINDS = (*IIO_UNITS, *HWMON_UNITS)
OUTPUT_KINDS = ("voltage", "current", "pwm")

_HIGHEST_SUPPLY = 5.5


def output_limits(settings: IioSettings, tag: Tag) -> tuple[float, float] | None:
    """The raw values that an output can take, as far as they are known without the chip."""
    if channel_of(tag, OUTPUT_KINDS).kind == "pwm":
        return 0, 1
    return (0, settings.reference_voltage or _HIGHEST_SUPPLY) if bits_of(settings.chip) else None


class Iio(Driver[IioSettings]):
    """Writes have a thread of their own, so that a read that hangs cannot hold back a safe one."""

    Settings = IioSettings
    emulator_class = "plant_emulator.devices.iio:IioEmulator"
    follows_any_speed = True
    user_groups = ("gpio",)

    def __init__(self, device: Device[IioSettings]) -> None:
        super().__init__(device)
        if self.settings.heartbeat:
            location = ("devices", device.name, "heartbeat")
            raise SettingsError(location, "a chip has no place for a heartbeat")
        refuse_watchdog(device)
        self._inputs = {tag.name: channel_of(tag, INPUT_KINDS) for tag in device.inputs}
        self._outputs = {tag.name: channel_of(tag, OUTPUT_KINDS) for tag in device.outputs}
        for tag in device.outputs:
            self._check_output(tag)
        endpoint = self.settings.emulator
        self._wire = EmulatedWire(endpoint, self.settings.timeout) if endpoint else None
        self._reads = ThreadedReads(self.settings.timeout, self.problems)
        self._thread: ThreadPoolExecutor | None = None
        self._channels: Channels | None = None

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        users: dict[str, Tag] = {}
        for tag in (tag for device in devices for tag in device.outputs):
            other = users.setdefault(channel_of(tag, OUTPUT_KINDS).name, tag)
            if other is not tag:
                raise tag.error(f'"{other.name}" drives this channel too')

    def warnings(self) -> list[str]:
        found = no_watchdog_warning(self.device, f"the chip {self.settings.chip}")
        for tag in self.device.outputs:
            if limits := output_limits(self.settings, tag):
                found += clamping_warnings(tag, *limits)
            if self._outputs[tag.name].kind == "pwm" and not tag.settings.range:
                found.append(f"output {tag.name} has no range, so full duty is 1")
        return found

    async def connect(self) -> None:
        if self._wire:
            await self._wire.ask([])
            return
        settings = self.settings
        self._channels = await self._in_thread(
            lambda: Channels(find_chip(settings.chip, settings.bus, settings.folder), settings)
        )

    async def read(self) -> Sequence[float]:
        if self._wire:
            return await self._wire.ask(list(self._inputs))
        channels = self._present()
        return await self._reads.take(
            {name: partial(channels.read, channel) for name, channel in self._inputs.items()}
        )

    async def write(self, values: Sequence[float]) -> Collection[str]:
        by_name = dict(zip(self._outputs, values, strict=True))
        if self._wire:
            await self._wire.ask([f"{name} {value}" for name, value in by_name.items()])
            return ()
        refused = await self._in_thread(partial(self._drive, self._present(), by_name))
        for name in self._outputs:
            self.problems.pop(name, None)
        self.problems.update(refused)
        return list(refused)

    async def disconnect(self) -> None:
        if self._wire:
            await self._wire.close()
        self._channels = None
        self._reads.close()

    async def release(self) -> None:
        # Not in `disconnect`: with a new thread, a write that hung could land after a later one.
        thread, self._thread = self._thread, None
        if thread:
            thread.shutdown(wait=False)

    def _check_output(self, tag: Tag) -> None:
        if self._outputs[tag.name].kind == "pwm" and not self.settings.pwm_frequency:
            raise SettingsError(
                ("devices", self.device.name, "pwm_frequency"),
                "this key is required with a pwm output: 50 for a servo, 25000 for a fan",
            )
        limits = output_limits(self.settings, tag)
        if limits and not limits[0] <= round(safe_raw(tag), 9) <= limits[1]:
            raise tag.error(
                f"the raw safe value {safe_raw(tag):g} does not fit {tag.settings.address}, which "
                f"takes {limits[0]:g} to {limits[1]:g}. Change safe or raw_range",
                "safe",
            )

    def _present(self) -> Channels:
        if not (self._channels and self._channels.is_present()):
            raise DeviceError(f"the chip {self.settings.chip} has gone")
        return self._channels

    def _drive(self, channels: Channels, values: dict[str, float]) -> dict[str, str]:
        """Returns why outputs were refused. One must not keep the others from going safe."""
        refused = {}
        for name, value in values.items():
            try:
                channels.write(self._outputs[name], value)
            except (OSError, ValueError) as error:
                refused[name] = str(error)
        return refused

    async def _in_thread(self, work: Callable[[], T]) -> T:
        self._thread = self._thread or ThreadPoolExecutor(1, "iio")
        try:
            async with asyncio.timeout(self.settings.timeout):
                return await asyncio.wrap_future(self._thread.submit(work))
        except TimeoutError:
            raise DeviceError(f"the chip {self.settings.chip} does not answer") from None
