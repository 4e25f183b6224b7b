"""Further outputs of a plant, each of which stands as a plant of its own name."""

from collections.abc import Iterator, Mapping

from controller.errors import SettingsError
from controller.points import Point
from controller.settings import Text
from plant_emulator.plants.base import Plant, PlantSettings


class OutletSettings(PlantSettings):
    """No file writes these: they follow from the `outputs` of the plant in `input`."""

    type: str = "outlet"
    variable: Text

    @property
    def owner(self) -> str:
        return next(iter(self.input)).removeprefix("plant.")


class Outlet(Plant):
    """Only a sensor: its owner sets its value, and has the load, the gain and the delay."""

    Settings = OutletSettings

    def advance(self, u: float, dt: float) -> None:
        pass

    def points(self) -> Iterator[Point]:
        own = map(self.path, ("", "fault", "spike"))
        points = {point.path: point for point in super().points()}
        yield from (points[path] for path in own)


def with_outlets(tables: Mapping[str, PlantSettings]) -> dict[str, PlantSettings]:
    """The plants of a file's tables, and one more for each of their further outputs."""
    plants = dict(tables)
    for owner, settings in tables.items():
        for name, outlet in settings.outlets(owner).items():
            if plants.setdefault(name, outlet) is not outlet:
                raise SettingsError(
                    ("plant", owner, "outputs", name), "another plant has this name"
                )
    return plants
