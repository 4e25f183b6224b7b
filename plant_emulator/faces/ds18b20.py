"""Plants as DS18B20 thermometers."""

from io_drivers.raw_numbers import whole
from plant_emulator.faces.wired import WiredFace

_STEPS_PER_DEGREE = 16


class Ds18b20Face(WiredFace):
    def names(self) -> dict[str, str]:
        tags = (tag for device in self.devices for tag in device.inputs)
        return {tag.settings.address.strip().lower(): tag.name for tag in tags}

    def measured(self, raw: float) -> float:
        steps = _STEPS_PER_DEGREE
        return whole(raw * steps, -55 * steps, 125 * steps) / steps
