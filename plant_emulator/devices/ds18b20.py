"""Plants as one-wire thermometers."""

from io_drivers.ds18b20 import SILICON_RANGE, THERMOCOUPLE_RANGE
from io_drivers.raw_numbers import whole
from plant_emulator.devices.wired import WiredEmulator


class Ds18b20Emulator(WiredEmulator):
    def names(self) -> dict[str, str]:
        tags = (tag for device in self.devices for tag in device.inputs)
        return {tag.settings.address.strip().lower(): tag.name for tag in tags}

    def measured_at(self, address: str, raw: float) -> float:
        is_max31850 = address.startswith("3b")
        steps, (low, high) = (4, THERMOCOUPLE_RANGE) if is_max31850 else (16, SILICON_RANGE)
        return whole(raw * steps, low * steps, high * steps) / steps
