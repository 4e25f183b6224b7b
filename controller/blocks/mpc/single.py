"""The `mpc` block: a loop whose law is predictive, with one measurement and one output."""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from controller.blocks.loop import Loop
from controller.blocks.loops.settings import LoopSettings
from controller.blocks.mpc.design import single_design
from controller.blocks.mpc.law import PredictiveLaw
from controller.blocks.mpc.model import reset_time
from controller.blocks.mpc.variables import ControlledVariable, Goal, ManipulatedVariable, Reading
from controller.errors import SettingsError
from controller.keys import live
from controller.points import Point
from controller.references import SignalName
from controller.settings import Model, Positive, PositiveDuration, Range, Settings, TimeUnit, Whole
from controller.wiring import Wiring

_SAFE_RATE_SHARE = 0.25


class Disturbance(Settings):
    signal: SignalName
    time_unit: TimeUnit | None = None
    model: Model


class MpcSettings(LoopSettings):
    IS_PREDICTIVE = True

    model: Model
    sample_time: PositiveDuration | None = None
    horizon: Annotated[Whole, Field(ge=2, le=300)] | None = None
    moves: Annotated[Whole, Field(ge=1, le=20)] = 3
    move_weight: Annotated[Positive, Field(ge=1e-6, le=1e9), live()] = 4.0
    robustness: Annotated[Positive, Field(ge=0.01, le=1000), live()] = 1.0
    pv_limits: Annotated[Range | None, live(like="pv")] = None
    disturbances: Annotated[tuple[Disturbance, ...], Field(max_length=8)] = ()
    max_iterations: Annotated[Whole, Field(ge=1, le=10_000)] = 200

    @model_validator(mode="before")
    @classmethod
    def _share_time_unit(cls, table: object) -> object:
        if (
            isinstance(table, dict)
            and table.get("time_unit")
            and type(table.get("disturbances")) is list
        ):
            unit = {"time_unit": table["time_unit"]}
            given = [unit | d if isinstance(d, dict) else d for d in table["disturbances"]]
            return table | {"disturbances": given}
        return table

    @model_validator(mode="after")
    def _check_models(self) -> Self:
        if not self.model.numerator[-1]:
            raise SettingsError(("model",), "the model has no steady-state gain")
        if self.horizon and self.moves > self.horizon:
            raise SettingsError(
                ("moves",), "there cannot be more moves than the horizon has samples"
            )
        for index, disturbance in enumerate(self.disturbances):
            if any(pole.real > 1e-9 * abs(pole) for pole in disturbance.model.poles):
                raise SettingsError(
                    ("disturbances", index, "model"), "this model must not be unstable"
                )
        return self

    @property
    def has_feedforward(self) -> bool:
        return bool(self.disturbances)


class SingleLoopLaw(PredictiveLaw):
    """The observer has run on through a gap, and a plan that fell due in it is still due."""

    is_reverse_acting = False

    def control(self, gap: float, dt: float) -> None:
        self.observe(dt)
        self.manipulated[""].control(dt)
        self.act([0], [], [0], dt)

    def follow(self, dt: float) -> None:
        self.observe(dt)
        self.manipulated[""].follow(dt)


class Mpc(Loop):
    Settings = MpcSettings
    settings: MpcSettings
    law: SingleLoopLaw

    def __init__(self, name: str, settings: MpcSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        model, loads = settings.model, settings.disturbances
        measured = [self.held("feedforward", load.signal) for load in loads]
        self.needed += measured
        with np.errstate(all="ignore"):
            models = [model, *(load.model for load in loads)]
            design = single_design(models, settings.sample_time, settings.horizon, wiring.period)
        self.law = SingleLoopLaw(
            name,
            design,
            {"": ControlledVariable(self.setpoint, may_drop_out=False)},
            {"": ManipulatedVariable(self.output, is_alone=True)},
            [Reading(signal, may_drop_out=False) for signal in measured],
        )
        self.law.is_reverse_acting = model.numerator[-1] * model.denominator[0] < 0
        self.output.reset_time = reset_time(model, wiring.period)

    def configure(self) -> None:
        super().configure()
        model, rate = self.settings.model, self.output.rate
        self.law.controlled[""].goal = Goal(1.0, pv_limits=self.settings.pv_limits)
        self.law.configure(self.settings)
        runs_away = any(pole.real > 1e-9 * abs(pole) for pole in model.poles)
        if rate and runs_away and model.denominator[-1]:
            # Such a plant is lost once it moves faster than the output can follow.
            ramp = _SAFE_RATE_SHARE * rate * abs(model.numerator[-1] / model.denominator[-1])
            self.setpoint.ramp = min(self.setpoint.ramp or ramp, ramp)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("sample_time", "law.design.sample_time", unit="s")
        yield self.point("horizon", "law.design.horizon", kind="integer")
        yield from self.alarm_points("solver_failed", "law.solver_failed")
