"""What every plant has: inputs that add up, a load, and a sensor that can be noisy or fail."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator

from controller.component import Component
from controller.errors import BadInput
from controller.linear_system import LinearSystem
from controller.points import Point, Value
from controller.settings import NotNegative, Settings, Text, Whole, as_number
from controller.transfer_function import TransferFunction

SENSOR_FAULTS = ("none", "freeze", "dropout")


def _weights(value: object) -> dict[str, float]:
    if isinstance(value, str):
        return {value: 1.0}
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: float(value.count(name)) for name in value}
    if isinstance(value, dict):
        return {name: as_number(weight) for name, weight in value.items()}
    raise BadInput(
        "expected a name, a list of names, or weights such as { inflow = 1, drain = -1 }"
    )


class PlantSettings(Settings):
    type: str = "model"
    input: Annotated[dict[str, float], PlainValidator(_weights)] = {}  # noqa: RUF012
    description: Text = ""
    unit: Text = ""
    noise: NotNegative = 0.0
    quantisation: NotNegative = 0.0
    seed: Whole = 0


class Plant(Component, ABC):
    """Starts at rest. `output` is its true value now, `mean` its average over the last step."""

    Settings: ClassVar[type[PlantSettings]]

    def __init__(self, name: str, settings: Any, period: float) -> None:
        super().__init__(f"plant.{name}", settings)
        self.rest_input = 0.0
        self.output = self.mean = 0.0
        self.fastest = math.inf  # its shortest time constant
        self.load = self.extra_delay = self.spike = 0.0
        self.gain_factor = 1.0
        self.fault = 0
        self.memory = self.longest_extra_delay(period)
        self.line = LinearSystem(TransferFunction([1]), self.memory)
        self._noise = random.Random(f"{settings.seed} {name}")
        self._is_exact = not (settings.noise or settings.quantisation)
        self._measured = math.nan

    @abstractmethod
    def advance(self, u: float, dt: float) -> None:
        """Cover `dt` with the summed input `u`."""

    def longest_extra_delay(self, period: float) -> float:
        """That much of the input's past has to be kept."""
        return max(60.0, 2000 * period)

    def settle(self, u: float) -> None:
        """Learn the input at rest, for a plant that has no rest state of its own."""

    def received(self, u: float, dt: float) -> float:
        """The input after load, gain factor and extra delay, for plants without a model."""
        self.line.advance((u + self.load) * self.gain_factor - self.rest_input, dt)
        return self.rest_input + self.line.mean

    def measure(self) -> float:
        """One reading of the sensor, NaN while it is out."""
        if self.fault:
            frozen = self.output if math.isnan(self._measured) else self._measured
            return math.nan if SENSOR_FAULTS[self.fault] == "dropout" else frozen
        value = self.output
        if not self._is_exact and math.isfinite(value):
            value += self._noise.gauss(0.0, self.settings.noise)
            if step := self.settings.quantisation:
                value -= math.remainder(value, step)
        self._measured = value
        value, self.spike = value + self.spike, 0.0
        return value

    def write(self, key: str, value: Value) -> None:
        setattr(self, key, SENSOR_FAULTS.index(value) if key == "fault" else value)
        if key == "extra_delay":
            self.change_delay(self.line.model.delay + self.extra_delay)

    def change_delay(self, delay: float) -> None:
        self.line.set_delay(delay)

    def points(self) -> Iterator[Point]:
        settings = self.settings
        yield self.point("", "output", unit=settings.unit, description=settings.description)
        yield self.point("load", access="operator", description="added to the input")
        delays = (0.0 - self.line.model.delay, self.memory)
        yield self.point("extra_delay", access="operator", unit="s", range=delays)
        yield self.point("gain_factor", access="operator")
        yield self.point("fault", access="operator", kind="choice", choices=SENSOR_FAULTS)
        yield self.point("spike", access="operator", description="added to the next reading")
