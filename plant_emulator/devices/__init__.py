"""Device emulators make plants look like devices, each over its real protocol."""

from controller.registry import Registry
from io_drivers import DRIVERS
from plant_emulator.devices.base import DeviceEmulator


def emulator_for(driver: str) -> type[DeviceEmulator]:
    """The one that the driver declares, or else the entry point of the driver's name."""
    table = {driver: declared} if (declared := DRIVERS[driver].emulator_class) else {}
    return Registry[DeviceEmulator]("device emulator", table, "softloop.faces")[driver]
