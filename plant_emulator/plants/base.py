"""What every plant has: inputs that add up, a load, and a sensor that can be noisy or fail."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import PlainValidator

from controller.component import Component
from controller.errors import BadInput, Location
from controller.points import Point, Value
from controller.settings import NotNegative, Settings, Text, Whole, as_number
from controller.state import State, Stateful
from controller.transfer_function import TransferFunction

if TYPE_CHECKING:
    from controller.linear_system import LinearSystem

SENSOR_FAULTS = ("none", "freeze", "dropout")

_WRITTEN = ("load", "extra_delay", "gain_factor", "fault", "spike")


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


Weights = Annotated[dict[str, float], PlainValidator(_weights)]
Feed = tuple["Plant | Inlet", Location, dict[str, float]]
"""What takes a sum, the key that gives it, and the weight of each source."""


class PlantSettings(Settings):
    type: str = "model"
    input: Weights = {}  # noqa: RUF012
    description: Text = ""
    unit: Text = ""
    noise: NotNegative = 0.0
    quantisation: NotNegative = 0.0
    seed: Whole = 0

    @property
    def sources(self) -> dict[str, float]:
        """All that feeds the plant, with its weight."""
        return self.input

    @property
    def feeds(self) -> dict[tuple[str, ...], dict[str, float]]:
        """The same by the key that names it."""
        return {("input",): self.input}

    def linear_model(self) -> TransferFunction | None:
        """Its response to small changes around the state in which it starts, if known."""
        return None

    def outlets(self, own_name: str) -> "dict[str, PlantSettings]":
        """The further outputs of a plant that has several."""
        return {}


class Plant(Component, ABC):
    """Starts at rest. `output` is its true value now, `mean` its average over the last step."""

    Settings: ClassVar[type[PlantSettings]]
    STATE: ClassVar[tuple[str, ...]] = ("output", "mean", "line")

    def __init__(self, name: str, settings: Any, period: float) -> None:
        super().__init__(f"plant.{name}", settings)
        self.rest_input = 0.0
        self.output = self.mean = 0.0
        self.fastest = math.inf  # its shortest time constant
        self.load = self.extra_delay = self.spike = 0.0
        self.gain_factor = 1.0
        self.fault = 0
        self.memory = self.longest_extra_delay(period)
        self.line = _delay_line(self.memory)
        self._noise = random.Random(f"{settings.seed} {name}")
        self._is_exact = not (settings.noise or settings.quantisation)
        self._measured = math.nan
        self.outlets: dict[str, Plant] = {}

    @abstractmethod
    def advance(self, u: float, dt: float) -> None:
        """Cover `dt` with the summed input `u`."""

    def start(self, folder: Path) -> None:
        """Load what the settings name, now that the outlets exist."""

    def feeds(self) -> Iterator[Feed]:
        """The sums to hand over at each step, in their order."""
        yield self, ("input",), self.settings.input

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
            if SENSOR_FAULTS[self.fault] == "dropout":
                return math.nan
            if self.spike:
                self._measured = frozen = frozen + self.spike
                self.spike = 0.0
            return frozen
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

    def state(self) -> State:
        state = super().state() | {key: getattr(self, key) for key in _WRITTEN}
        state["measured"] = self._measured if math.isfinite(self._measured) else None
        if not self._is_exact:
            version, words, spare = self._noise.getstate()
            state["noise"] = [version, list(words), spare]
        return state

    def fits(self, state: State) -> bool:
        """Whether it can go on from the state of a plant of its type."""
        return self.line.matches(state["line"])

    def load_settings(self, state: State) -> None:
        """Take over what was written to its paths."""
        for key in _WRITTEN:
            setattr(self, key, state[key])
        self.extra_delay = max(self.extra_delay, 0.0 - self.line.model.delay)
        self.change_delay(self.line.model.delay + self.extra_delay)

    def load_state(self, state: State) -> None:
        self.load_settings(state)
        super().load_state(state)
        self._measured = math.nan if state["measured"] is None else state["measured"]
        if "noise" in state:
            version, words, spare = state["noise"]
            self._noise.setstate((version, tuple(words), spare))

    def points(self) -> Iterator[Point]:
        settings = self.settings
        yield self.point("", "output", unit=settings.unit, description=settings.description)
        yield self.point("load", access="operator", description="added to the input")
        delays = (0.0 - self.line.model.delay, self.memory)
        yield self.point("extra_delay", access="operator", unit="s", range=delays)
        yield self.point("gain_factor", access="operator")
        yield self.point("fault", access="operator", kind="choice", choices=SENSOR_FAULTS)
        yield self.point("spike", access="operator", description="added to the next reading")


class Inlet(Stateful):
    """One of a plant's named inputs. Gain and delay act on its distance from rest."""

    STATE = ("load", "line")

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.rest_input = self.value = self.load = 0.0
        self.line = _delay_line(plant.memory)

    def advance(self, u: float, dt: float) -> None:
        plant = self._plant
        self.line.advance((u + self.load + plant.load - self.rest_input) * plant.gain_factor, dt)
        self.value = self.rest_input + self.line.mean


def _delay_line(memory: float) -> "LinearSystem":
    from controller.linear_system import LinearSystem  # a file without plants needs no numpy

    return LinearSystem(TransferFunction([1]), memory)
