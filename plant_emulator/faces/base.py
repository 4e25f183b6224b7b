from plant_emulator.devices.base import DeviceEmulator as Face
from plant_emulator.devices.base import Place, Terminals

__all__ = ["Face", "Place", "Terminals"]
