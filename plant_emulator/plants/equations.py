"""A plant written as a Python class of differential equations."""

import contextlib
import inspect
import math
from collections import namedtuple
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from controller import user_code
from controller.errors import Failure, SettingsError, did_you_mean
from controller.points import Value
from controller.state import State
from plant_emulator.plants.coded import CodedPlant, CodedSettings
from plant_emulator.plants.runge_kutta import RungeKutta


class EquationSettings(CodedSettings):
    code: Annotated[str, Field(pattern=r"^.+:\w+$")]


class EquationPlant(CodedPlant):
    """dx/dt = derivatives(t, x, **inputs). Each state is an output, and `outputs` may add more."""

    Settings = EquationSettings
    settings: EquationSettings

    def load_code(self, folder: Path) -> None:
        settings = self.settings
        try:
            with _users_errors():
                found = user_code.current_code().find_class(settings.code, folder)
                self.model = found(**settings.parameters)
                self._prepare()
        except Failure as error:
            raise SettingsError(("code",), f"{settings.code}: {error}") from None
        known = self._variables()
        for name, reading in settings.outputs.items():
            if reading.variable not in known:
                hint = did_you_mean(reading.variable, map(str, known))
                cause = f'the class has no state or output "{reading.variable}".{hint}'
                raise SettingsError(("outputs", name), cause)

    def _prepare(self) -> None:
        initial = self.model.initial_state
        if not isinstance(initial, Mapping) or not initial:
            raise Failure('initial_state must name each state, as in {"level": 0.5}')
        limits = getattr(self.model, "limits", {})
        for name in limits.keys() - initial.keys():
            raise Failure(f'limits: there is no state "{name}".{did_you_mean(name, initial)}')
        self._names = list(initial)
        self._named: Any = namedtuple("State", self._names)  # type: ignore[misc]
        self._inputs = {name: inlet.rest_input for name, inlet in self.inlets.items()}
        inspect.signature(self.model.derivatives).bind(0.0, (), **self._inputs)
        self._solver = RungeKutta(
            [float(value) for value in initial.values()],
            [limits.get(name, (-math.inf, math.inf)) for name in initial],
        )
        self._now = 0.0
        self._rates(0.0, self._solver.x)

    def move(self, inputs: Sequence[float], dt: float) -> None:
        self._inputs = dict(zip(self.inlets, inputs, strict=True))
        with _users_errors():
            self._solver.advance(self._rates, self.time, dt)
        self._now = self.time + dt

    def _rates(self, t: float, x: Sequence[float]) -> list[float]:
        rates = self.model.derivatives(t, self._named._make(x), **self._inputs)
        if isinstance(rates, Mapping) and rates.keys() == set(self._names):
            return [float(rates[name]) for name in self._names]
        if isinstance(rates, Mapping) or not hasattr(rates, "__len__") or len(rates) != len(x):
            raise Failure(
                f"derivatives must return a rate for each of {', '.join(self._names)}, "
                f"as a list or by name, not {rates!r:.80}"
            )
        return [float(rate) for rate in rates]

    def results(self) -> list[float]:
        known = self._variables()
        with _users_errors():
            return [float(known[reading.variable]) for reading in self.settings.outputs.values()]

    def _variables(self) -> dict[str, Any]:
        x = self._named._make(self._solver.x)
        known: dict[str, Any] = x._asdict()
        if hasattr(self.model, "outputs"):
            with _users_errors():
                known.update(self.model.outputs(self._now, x, **self._inputs))
        return known

    def set_parameter(self, name: str, value: Value) -> None:
        with _users_errors():
            if not hasattr(self.model, name):
                raise Failure(f"the class keeps no attribute {name}, so it cannot change now")
            setattr(self.model, name, value)

    def state(self) -> State:
        return super().state() | {"names": self._names, "solver": self._solver.state()}

    def fits(self, state: State) -> bool:
        return bool(state["names"] == self._names)

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self._solver.load_state(state["solver"])


@contextlib.contextmanager
def _users_errors() -> Iterator[None]:
    try:
        yield
    except Failure:
        raise
    except user_code.CAUGHT as error:
        raise Failure(user_code.described(error)) from None
