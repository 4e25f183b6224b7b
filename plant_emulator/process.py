"""The plants of one file, wired to each other and to the controller's outputs."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from controller.errors import Location, SettingsError, did_you_mean
from controller.tags import InputSettings
from plant_emulator.plants import build_plants
from plant_emulator.plants.base import Inlet, Plant, PlantSettings

_MAX_SUBSTEPS = 20


class Actuator:
    """One of the controller's outputs. Until it is first written, it leaves its plants at rest."""

    def __init__(self) -> None:
        self.mean = math.nan


class Process:
    """Each plant is driven by the exact mean of its inputs over a step. Recycles are allowed."""

    def __init__(
        self,
        plants: Mapping[str, PlantSettings],
        outputs: Collection[str],
        period: float,
        folder: Path = Path(),
    ) -> None:
        self.actuators = {name: Actuator() for name in outputs}
        self.plants = build_plants(plants, period, folder)
        self._steps: list[tuple[Plant | Inlet, list[tuple[Actuator | Plant, float]]]] = []
        self._placed: set[str] = set()
        for name in plants:
            self._place(name, 0)
        upstream = [s for _, feeds in self._steps for s, _ in feeds if isinstance(s, Plant)]
        self._longest_step = min((plant.fastest for plant in upstream), default=math.inf) / 10
        for plant, feeds in self._steps:
            if isinstance(plant, Plant):
                plant.settle(sum(w * s.mean for s, w in feeds if isinstance(s, Plant)))

    def advance(self, dt: float) -> None:
        count = 1
        if dt > self._longest_step:
            count = min(math.ceil(dt / self._longest_step), _MAX_SUBSTEPS)
            dt /= count
        for _ in range(count):
            for plant, feeds in self._steps:
                u = 0.0
                for source, weight in feeds:
                    u += weight * source.mean
                plant.advance(u if u == u else plant.rest_input, dt)

    def raw_reader(self, name: str, tag: InputSettings) -> Callable[[], float]:
        """What an input's device would read, through the sensor's curve. NaN without a plant."""
        plant = self.plants.get(name)
        if plant is None:
            return lambda: math.nan
        if not tag.sensor:
            return (lambda: tag.to_raw(plant.measure())) if tag.raw_range else plant.measure
        curve, junction = tag.curve(), self.plants.get(tag.cold_junction_input or "")
        return lambda: curve.to_raw(plant.measure(), junction.output if junction else math.nan)

    def _place(self, name: str, depth: int) -> None:
        """Put a plant after those that feed it. In a recycle one input is a step old."""
        if name in self._placed:
            return
        if depth > 200:
            raise SettingsError(("plant", name, "input"), "more than 200 plants are in series")
        self._placed.add(name)
        steps = []
        for taker, key, weights in self.plants[name].feeds():
            location = ("plant", name, *key)
            feeds = [(self._source(s, name, location, depth), w) for s, w in weights.items()]
            steps.append((taker, feeds))
        self._steps += steps

    def _source(self, source: str, name: str, location: Location, depth: int) -> Actuator | Plant:
        if source in self.actuators:
            return self.actuators[source]
        other = source.removeprefix("plant.")
        if other not in self.plants or other == name:
            hint = did_you_mean(source, [*self.actuators, *self.plants.keys() - {name}])
            raise SettingsError(location, f'no output or other plant named "{source}".{hint}')
        self._place(other, depth + 1)
        return self.plants[other]
