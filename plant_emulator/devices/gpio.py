"""A plant as a Raspberry Pi's pins."""

from io_drivers.pins import pins_of
from plant_emulator.devices.wired import WiredEmulator


class GpioEmulator(WiredEmulator):
    def names(self) -> dict[str, str]:
        return {str(pin.number): pin.tag.name for pins in pins_of(*self.devices) for pin in pins}

    def measured(self, raw: float) -> float:
        return float(raw >= 0.5)
