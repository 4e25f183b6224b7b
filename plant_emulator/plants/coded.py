"""What plants of the user's own making share: named inputs, outputs and parameters."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from controller import user_code
from controller.blocks.user import Parameter
from controller.errors import BadInput, Failure, SettingsError
from controller.points import Point, Refused, Value
from controller.settings import Name, NotNegative, NumberOrSwitch, Settings, Text, as_name
from controller.signals import HUGE
from controller.state import State
from plant_emulator.plants.base import Feed, Inlet, Plant, PlantSettings, Weights
from plant_emulator.plants.outlet import OutletSettings

MAX_VARIABLES = 200

_OWN_PATHS = ("load", "extra_delay", "gain_factor", "fault", "spike", "error")


class Reading(Settings):
    """One output. What it leaves out is as in the plant's table."""

    variable: Text
    unit: Text = ""
    description: Text = ""
    noise: NotNegative = 0.0
    quantisation: NotNegative = 0.0


_Reading = Annotated[Reading, BeforeValidator(lambda v: {"variable": v} if type(v) is str else v)]


class CodedSettings(PlantSettings):
    inputs: Annotated[dict[Text, Weights], Field(max_length=MAX_VARIABLES)] = {}  # noqa: RUF012
    rest_inputs: dict[Text, NumberOrSwitch] = {}  # noqa: RUF012
    outputs: Annotated[dict[Name, _Reading], Field(min_length=1, max_length=MAX_VARIABLES)]
    parameters: dict[Text, Parameter] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if self.input:
            raise SettingsError(("input",), 'name each input, as in inputs = { power = "heater" }')
        for name in self.rest_inputs.keys() - self.inputs.keys():
            raise SettingsError(("rest_inputs", name), "this is not one of the plant's inputs")
        return self

    @property
    def sources(self) -> dict[str, float]:
        return {name: w for weights in self.inputs.values() for name, w in weights.items()}

    @property
    def feeds(self) -> dict[tuple[str, ...], dict[str, float]]:
        return {("inputs", name): weights for name, weights in self.inputs.items()} | super().feeds

    def outlets(self, own_name: str) -> dict[str, PlantSettings]:
        shared = self.model_dump(include={"noise", "quantisation", "seed", "unit"})
        return {
            name: OutletSettings(
                input={f"plant.{own_name}": 1.0}, **shared | reading.model_dump(exclude_unset=True)
            )
            for name, reading in self.outputs.items()
            if name != own_name
        }


class CodedPlant(Plant):
    """Has all its paths from the file alone, and runs no code before `start`."""

    settings: CodedSettings

    def __init__(self, name: str, settings: CodedSettings, period: float) -> None:
        shown = name if name in settings.outputs else next(iter(settings.outputs))
        own = settings.outputs[shown].model_dump(exclude_unset=True, exclude={"variable"})
        super().__init__(name, settings.model_copy(update=own), period)
        self.period = period
        self.time = 0.0
        self.inlets = {variable: Inlet(self) for variable in settings.inputs}
        self.parameters = dict(settings.parameters)
        self._places = {name: place for place, name in enumerate(settings.outputs)}
        self._own_place = self._places[shown]

    @abstractmethod
    def load_code(self, folder: Path) -> None:
        """Load the model and give each inlet its rest value, or raise `SettingsError`."""

    @abstractmethod
    def move(self, inputs: Sequence[float], dt: float) -> None:
        """Cover `dt`, or raise `Failure`."""

    @abstractmethod
    def results(self) -> Sequence[float]:
        """The outputs now, in the file's order."""

    @abstractmethod
    def set_parameter(self, name: str, value: Value) -> None:
        """Change a parameter while running, or raise `Failure`."""

    def feeds(self) -> Iterator[Feed]:
        for name, weights in self.settings.inputs.items():
            yield self.inlets[name], ("inputs", name), weights
        yield from super().feeds()

    def start(self, folder: Path) -> None:
        for name, rest in self.settings.rest_inputs.items():
            self.inlets[name].rest_input = rest
        if not user_code.current_code().may_run:
            return
        try:
            self.load_code(folder)
            self._show(weight_of_past=0.0)
        except Failure as error:
            raise SettingsError((), str(error)) from None

    def advance(self, u: float, dt: float) -> None:
        try:
            self.move([inlet.value for inlet in self.inlets.values()], dt)
            self._show(weight_of_past=0.5)
        except Failure as error:
            raise Failure(f"{self.name} failed at {self.time:.6g} s: {error}") from None
        self.time += dt

    def _show(self, weight_of_past: float) -> None:
        values = self.results()
        for value, reading in zip(values, self.settings.outputs.values(), strict=True):
            if not abs(value) <= HUGE:
                raise Failure(f"its output {reading.variable} is {value}")
        further = ((self._places[name], outlet) for name, outlet in self.outlets.items())
        for index, plant in ((self._own_place, self), *further):
            plant.mean = values[index] + weight_of_past * (plant.output - values[index])
            plant.output = values[index]

    def change_delay(self, delay: float) -> None:
        for inlet in self.inlets.values():
            inlet.line.set_delay(delay)

    def read(self, key: str) -> Value:
        return self.parameters[key]

    def write(self, key: str, value: Value) -> None:
        if key.startswith("load."):
            self.inlets[key.removeprefix("load.")].load = float(value)
        elif key in _OWN_PATHS:
            super().write(key, value)
        else:
            try:
                self.set_parameter(key, value)
            except Failure as error:
                raise Refused("range", f"{self.path(key)}: {error}") from None
            self.parameters[key] = value

    def points(self) -> Iterator[Point]:
        yield from super().points()
        for name in filter(_fits_in_a_path, self.inlets if len(self.inlets) > 1 else ()):
            # A point names an attribute, and the space keeps these apart from all others.
            setattr(self, attribute := f"inlet {name}".replace(".", " "), self.inlets[name])
            yield self.point(f"load.{name}", f"{attribute}.load", access="operator")
        for name, value in self.parameters.items():
            is_free = _fits_in_a_path(name) and name.partition(".")[0] not in _OWN_PATHS
            if is_free and not isinstance(value, str):
                kind = "bool" if isinstance(value, bool) else "number"
                yield self.point(name, "", kind=kind, access="operator")

    def state(self) -> State:
        in_file = self.settings.parameters
        written = {k: [in_file[k], v] for k, v in self.parameters.items() if v != in_file[k]}
        inlets = {name: inlet.state() for name, inlet in self.inlets.items()}
        return super().state() | {"time": self.time, "inlets": inlets, "written": written}

    def load_settings(self, state: State) -> None:
        super().load_settings(state)
        for name, saved in state["inlets"].items():
            if name in self.inlets:
                self.inlets[name].load_state(saved)
        for name, (in_file, value) in state["written"].items():
            if self.settings.parameters.get(name) == in_file:
                with contextlib.suppress(Refused):  # the edited code may no longer take it
                    self.write(name, value)

    def load_state(self, state: State) -> None:
        self.time = state["time"]
        super().load_state(state)


def _fits_in_a_path(variable: str) -> bool:
    try:
        return all(map(as_name, variable.split(".")))
    except BadInput:
        return False
