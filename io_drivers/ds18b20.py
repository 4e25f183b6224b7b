"""DS18B20 thermometers, through the one-wire driver of Linux."""

import asyncio
import math
import re
from collections.abc import Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from controller.driver import Device, Driver
from controller.settings import PositiveDuration, Text
from io_drivers.emulated_wire import EmulatedWire, WiredSettings

_SENSOR_ID = re.compile(r"28-[0-9a-f]{12}")
_REPORT = re.compile(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} (YES|NO)\n.* t=(-?[0-9]{1,7})\s*")


def decode(report: str) -> float:
    """The temperature in a `w1_slave` file, in degrees Celsius, or `ValueError`."""
    match = _REPORT.fullmatch(report)
    if not match or not any(scratchpad := bytes.fromhex(match[1])):  # zeros pass the CRC
        raise ValueError("the sensor does not answer. Check its wires and pull-up resistor")
    if match[2] != "YES":
        raise ValueError("the reading failed its CRC. Check the pull-up resistor and cable length")
    # A conversion that really gives 85 degrees leaves 0x10 in byte 6.
    if scratchpad[:2] == b"\x50\x05" and scratchpad[6] == 0x0C:
        raise ValueError("the sensor gave its power-on value, 85. Check its power supply")
    celsius = int(match[3]) / 1000
    if not -55 <= celsius <= 125:
        raise ValueError(f"{celsius:g} is beyond what the sensor can measure")
    return celsius


class Ds18b20Settings(WiredSettings):
    folder: Text = "/sys/bus/w1/devices"
    poll_period: PositiveDuration | None = 1.0
    timeout: PositiveDuration = 3.0  # a conversion takes 0.75 s


class Ds18b20(Driver[Ds18b20Settings]):
    """Reads all sensors at once, each in a thread."""

    Settings = Ds18b20Settings

    def __init__(self, device: Device[Ds18b20Settings]) -> None:
        super().__init__(device)
        for tag in device.outputs:
            raise tag.error("a DS18B20 only measures: it cannot take an output or a heartbeat")
        self._names: dict[str, str] = {}  # by sensor id
        for tag in device.inputs:
            sensor = tag.settings.address.strip().lower()
            if not _SENSOR_ID.fullmatch(sensor):
                raise tag.error(
                    'expected a sensor id such as "28-0316a2794bff". '
                    f"They are listed in {self.settings.folder}"
                )
            if self._names.setdefault(sensor, tag.name) != tag.name:
                raise tag.error(f'"{self._names[sensor]}" has this sensor too')
        endpoint = self.settings.emulator
        self._wire = EmulatedWire(endpoint, self.settings.timeout) if endpoint else None
        self._threads: ThreadPoolExecutor | None = None
        self._running: dict[str, Future[float]] = {}

    async def connect(self) -> None:
        if self._wire:
            await self._wire.ask([])

    async def read(self) -> Sequence[float]:
        if self._wire:
            return await self._wire.ask(list(self._names))
        return await asyncio.gather(*map(self._temperature, self._names))

    async def write(self, values: Sequence[float]) -> Collection[str]:
        return ()

    async def disconnect(self) -> None:
        if self._wire:
            await self._wire.close()
        threads, self._threads = self._threads, None
        if threads:
            threads.shutdown(wait=False)

    async def _temperature(self, sensor: str) -> float:
        name = self._names[sensor]
        self._threads = self._threads or ThreadPoolExecutor(len(self._names), "ds18b20")
        try:
            if sensor in self._running and not self._running[sensor].done():
                raise TimeoutError  # its thread is still stuck; do not pile up more
            self._running[sensor] = self._threads.submit(self._measure, sensor)
            async with asyncio.timeout(self.settings.timeout):
                celsius = await asyncio.wrap_future(self._running[sensor])
        except TimeoutError:
            self.problems[name] = f"no reading within {self.settings.timeout:g} s"
        except (OSError, ValueError) as error:
            self.problems[name] = str(error)
        else:
            self.problems.pop(name, None)
            return celsius
        return math.nan

    def _measure(self, sensor: str) -> float:
        folder = Path(self.settings.folder)
        if not folder.is_dir():
            raise OSError(f'{folder} does not exist. Add "dtoverlay=w1-gpio" to config.txt')
        try:
            with (folder / sensor / "w1_slave").open(errors="replace") as file:
                return decode(file.read(256))
        except FileNotFoundError:
            found = ", ".join(sorted(path.name for path in folder.glob("28-*"))) or "none"
            raise OSError(f"there is no sensor {sensor} on the bus (found: {found})") from None
