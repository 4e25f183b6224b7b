"""A plant that is a co-simulation FMU."""

from collections.abc import Sequence
from pathlib import Path

from controller.errors import SettingsError
from controller.points import Value
from controller.settings import PositiveDuration, Text
from controller.state import State
from plant_emulator.plants.coded import CodedPlant, CodedSettings

MAX_STEPS_PER_PERIOD = 10_000


class FmuSettings(CodedSettings):
    file: Text
    step: PositiveDuration | None = None


class FmuPlant(CodedPlant):
    """Steps with the process, or in fixed steps that each get the mean of the inputs."""

    Settings = FmuSettings
    settings: FmuSettings

    def load_code(self, folder: Path) -> None:
        try:
            from plant_emulator.plants.fmu_instance import Fmu
        except ImportError as error:
            cause = f'FMUs need fmpy: pip install "softloop[fmu]" ({error})'
            raise SettingsError(("type",), cause) from None
        settings = self.settings
        self.fmu = fmu = Fmu(folder / settings.file)
        self._inputs = [fmu.input(name) for name in settings.inputs]
        self._outputs = [fmu.output(name, r.variable) for name, r in settings.outputs.items()]
        self._step = settings.step or fmu.fixed_step(self.period)
        if self._step and self.period > MAX_STEPS_PER_PERIOD * self._step:
            cause = f"a step of {self._step:g} s is under 1/{MAX_STEPS_PER_PERIOD} of the period"
            raise SettingsError(("step",), cause)
        for name, inlet in self.inlets.items():
            inlet.rest_input = settings.rest_inputs.get(name, fmu.start_value(name))
        rest = {name: inlet.rest_input for name, inlet in self.inlets.items()}
        fmu.initialise(settings.parameters, rest)
        self._gathered, self._sums = 0.0, [0.0] * len(rest)

    def move(self, inputs: Sequence[float], dt: float) -> None:
        if not (step := self._step):
            self._take_step(inputs, dt)
            return
        while dt > 1e-6 * step:
            part = min(dt, step - self._gathered)
            self._sums = [sum + u * part for sum, u in zip(self._sums, inputs, strict=True)]
            self._gathered += part
            dt -= part
            if self._gathered > (1 - 1e-6) * step:
                means = [sum / self._gathered for sum in self._sums]
                self._gathered, self._sums = 0.0, [0.0] * len(means)
                self._take_step(means, step)

    def _take_step(self, inputs: Sequence[float], dt: float) -> None:
        for variable, value in zip(self._inputs, inputs, strict=True):
            self.fmu.set(variable, value)
        self.fmu.step(dt)

    def results(self) -> list[float]:
        return [self.fmu.get(variable) for variable in self._outputs]

    def set_parameter(self, name: str, value: Value) -> None:
        self.fmu.tune(name, value)

    def fits(self, state: State) -> bool:
        return False  # what is inside the FMU is not saved
