"""Plants as the chips of the `iio` driver, with the steps and limits of the known ones."""

import math

from io_drivers.iio.chips import part_of
from io_drivers.iio.driver import INPUT_KINDS, output_limits
from io_drivers.iio.settings import IioSettings, bits_of, channel_of
from io_drivers.raw_numbers import clamp
from plant_emulator.devices.wired import WiredEmulator

# The step, and the lowest and highest reading, by chip and channel.
_THERMOMETERS = {
    ("max6675", "temp"): (0.25, 0.0, 1023.75),
    ("max31855", "temp"): (0.25, -270.0, 1800.0),
    ("max31855", "temp_ambient"): (0.0625, -55.0, 127.0),
    ("max31856", "temp"): (2**-7, -210.0, 1800.0),
    ("max31856", "temp_ambient"): (2**-6, -55.0, 127.0),
}
_ADS1115_STEP, _ADS1115_END = 4.096 / 2**15, 4.096  # at the overlay's default gain
_PI_SUPPLY = 3.3


class IioEmulator(WiredEmulator):
    def names(self) -> dict[str, str]:
        self._channels = {
            tag.name: channel_of(tag, INPUT_KINDS).name for d in self.devices for tag in d.inputs
        }
        self._limits = {
            tag.name: output_limits(d.settings, tag) for d in self.devices for tag in d.outputs
        }
        return {name: name for name in (*self._channels, *self._limits)}

    def driven(self, address: str, raw: float) -> float:
        limits = self._limits[address]
        return clamp(raw, *limits) if limits else raw

    def measured_at(self, address: str, raw: float) -> float:
        settings: IioSettings = self.devices[0].settings
        part, channel = part_of(settings.chip), self._channels.get(address, "")
        if (part, channel) in _THERMOMETERS:
            return _converted(raw, *_THERMOMETERS[part, channel])
        if part == "ads1115":
            return _converted(raw, _ADS1115_STEP) if abs(raw) < _ADS1115_END else math.nan
        if bits := bits_of(part):
            step = (settings.reference_voltage or _PI_SUPPLY) / 2**bits
            return _converted(raw, step, 0.0, step * (2**bits - 1))
        return raw


def _converted(raw: float, step: float, low: float = -math.inf, high: float = math.inf) -> float:
    return round(clamp(raw, low, high) / step) * step
