"""The DS18B20 and its relatives, through the one-wire driver of Linux."""

import re
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from controller.driver import Device, Driver
from controller.settings import PositiveDuration, Text
from io_drivers.emulated_wire import EmulatedWire, WiredSettings
from io_drivers.kernel_files import ThreadedReads, read_file

FOLDER = "/sys/bus/w1/devices"
FAMILIES = {
    "28": "DS18B20",
    "10": "DS18S20",
    "22": "DS1822",
    "3b": "MAX31850 or DS1825",
    "42": "DS28EA00",
}
SILICON_RANGE, THERMOCOUPLE_RANGE = (-55, 125), (-270, 1768)

_SENSOR_ID = re.compile(rf"({'|'.join(FAMILIES)})-[0-9a-f]{{12}}")
_REPORT = re.compile(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} (YES|NO)\n.* t=(-?[0-9]{1,7})\s*")


def sensors_in(folder: Path) -> list[str]:
    """The ids of the thermometers on the bus. None is read."""
    return sorted(path.name for path in folder.glob("*-*") if _SENSOR_ID.fullmatch(path.name))


def decode(report: str, family: str = "28") -> float:
    """The temperature in a `w1_slave` file, in degrees Celsius, or `ValueError`."""
    match = _REPORT.fullmatch(report)
    if not match or not any(scratchpad := bytes.fromhex(match[1])):  # zeros pass the CRC
        raise ValueError("the sensor does not answer. Check its wires and pull-up resistor")
    if match[2] != "YES":
        raise ValueError("the reading failed its CRC. Check the pull-up resistor and cable length")
    celsius, (low, high) = int(match[3]) / 1000, SILICON_RANGE
    if family == "3b" and scratchpad[4] & 0x80:  # a DS1825 has this bit clear
        celsius, (low, high) = _thermocouple(scratchpad), THERMOCOUPLE_RANGE
    # In two families, a conversion that really gives 85 degrees changes byte 6.
    elif celsius == 85 and (scratchpad[6] == 0x0C or family not in ("28", "22")):
        raise ValueError("the sensor gave its power-on value, 85. Check its power supply")
    if not low <= celsius <= high:
        raise ValueError(f"{celsius:g} is beyond what the sensor can measure")
    return celsius


def _thermocouple(scratchpad: bytes) -> float:
    """A MAX31850's own bytes, since the kernel's number hides the fault bit."""
    if scratchpad[0] & 1:
        fault = "open" if scratchpad[2] & 1 else "shorted to ground or to the supply"
        raise ValueError(f"the thermocouple is {fault}")
    if not any(scratchpad[:4]):
        raise ValueError("the sensor gave its power-on value, 0. Check its power supply")
    return (int.from_bytes(scratchpad[:2], "little", signed=True) >> 2) / 4


class Ds18b20Settings(WiredSettings):
    folder: Text = FOLDER
    poll_period: PositiveDuration | None = 1.0
    timeout: PositiveDuration = 3.0  # a conversion takes 0.75 s


class Ds18b20(Driver[Ds18b20Settings]):
    """Reads all sensors at once, each in a thread."""

    Settings = Ds18b20Settings
    emulator_class = "plant_emulator.devices.ds18b20:Ds18b20Emulator"
    follows_any_speed = True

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
        self._reads = ThreadedReads(self.settings.timeout, self.problems)

    async def connect(self) -> None:
        if self._wire:
            await self._wire.ask([])

    async def read(self) -> Sequence[float]:
        if self._wire:
            return await self._wire.ask(list(self._names))
        return await self._reads.take(
            {name: partial(self._measure, sensor) for sensor, name in self._names.items()}
        )

    async def write(self, values: Sequence[float]) -> Collection[str]:
        return ()

    async def disconnect(self) -> None:
        if self._wire:
            await self._wire.close()
        self._reads.close()

    def _measure(self, sensor: str) -> float:
        folder = Path(self.settings.folder)
        if not folder.is_dir():
            raise OSError(f'{folder} does not exist. Add "dtoverlay=w1-gpio" to config.txt')
        try:
            return decode(read_file(folder / sensor / "w1_slave"), family=sensor[:2])
        except FileNotFoundError:
            found = ", ".join(sensors_in(folder)) or "none"
            raise OSError(f"there is no sensor {sensor} on the bus (found: {found})") from None
