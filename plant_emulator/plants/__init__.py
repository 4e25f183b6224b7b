"""Models of real equipment. Adding one takes one new file and one line here."""

from controller.registry import Registry
from plant_emulator.plants.base import Plant

PLANTS: Registry[Plant] = Registry(
    "plant type",
    {
        "model": "plant_emulator.plants.linear:LinearPlant",
        "sum": "plant_emulator.plants.linear:LinearPlant",
        "sensor": "plant_emulator.plants.sensor:Sensor",
        "tank": "plant_emulator.plants.tanks:Tank",
        "pipe_tank": "plant_emulator.plants.tanks:PipeTank",
        "valve": "plant_emulator.plants.valve:Valve",
    },
)
