"""Models of real equipment. Adding one takes one new file and one line here."""

from collections.abc import Mapping
from pathlib import Path

from controller.blocks import BLOCKS
from controller.errors import SettingsError
from controller.registry import Registry
from plant_emulator.plants.base import Plant, PlantSettings
from plant_emulator.plants.outlet import Outlet, OutletSettings

PLANTS: Registry[Plant] = Registry(
    "plant type",
    {
        "model": "plant_emulator.plants.linear:LinearPlant",
        "sum": "plant_emulator.plants.linear:LinearPlant",
        "sensor": "plant_emulator.plants.sensor:Sensor",
        "tank": "plant_emulator.plants.tanks:Tank",
        "pipe_tank": "plant_emulator.plants.tanks:PipeTank",
        "valve": "plant_emulator.plants.valve:Valve",
        "python": "plant_emulator.plants.equations:EquationPlant",
        "fmu": "plant_emulator.plants.fmu:FmuPlant",
    },
)

# The controller lies below this package and knows no plants, so the block is entered from here.
BLOCKS.table["plant"] = "plant_emulator.block:PlantBlock"


def build_plants(
    settings: Mapping[str, PlantSettings], period: float, folder: Path
) -> dict[str, Plant]:
    """The plants at rest, with their outlets. Users' files are looked for in `folder`."""
    plants = {
        name: (Outlet if isinstance(own, OutletSettings) else PLANTS[own.type])(name, own, period)
        for name, own in settings.items()
    }
    for name, plant in plants.items():
        if isinstance(plant, Outlet):
            plants[plant.settings.owner].outlets[name] = plant
    for name, plant in plants.items():
        try:
            plant.start(folder)
        except SettingsError as error:
            raise SettingsError(("plant", name, *error.location), error.cause) from None
    return plants
