"""Model predictive control of one output with one input, and measured disturbances."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from controller.blocks.loop import Loop
from controller.blocks.loops.modes import FIRST_STEPS, Event, Start
from controller.blocks.loops.settings import LoopSettings
from controller.blocks.mpc_model import SampledModel, pace, reset_time
from controller.blocks.mpc_problem import Problem
from controller.component import Alarm
from controller.errors import SettingsError
from controller.linear_system import Matrix
from controller.points import Point, Value
from controller.references import SignalName
from controller.settings import Model, Positive, PositiveDuration, Range, Settings, TimeUnit, Whole
from controller.signals import FREE, HIGH, HUGE, LOW, OVERRIDDEN, STUCK
from controller.state import Restart, State
from controller.wiring import Wiring

MAX_DELAY_SAMPLES = 300
_CHECKED_STATES = 80
_MOST_SAMPLES_AT_ONCE = 1000
_SAFE_RATE_SHARE = 0.25


class Disturbance(Settings):
    signal: SignalName
    time_unit: TimeUnit | None = None
    model: Model


class MpcSettings(LoopSettings):
    model: Model
    sample_time: PositiveDuration | None = None
    horizon: Annotated[Whole, Field(ge=2, le=300)] | None = None
    moves: Annotated[Whole, Field(ge=1, le=20)] = 3
    move_weight: Annotated[Positive, Field(ge=1e-6, le=1e9)] = 4.0
    robustness: Annotated[Positive, Field(ge=0.01, le=1000)] = 1.0
    pv_limits: Range | None = None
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


class Mpc(Loop):
    """The observer runs in every mode on what was really applied, so nothing can wind up."""

    Settings = MpcSettings
    STATE = (
        *("origin", "sums", "since_sample", "has_reading", "is_due"),
        *("planned", "lead_in", "lead_in_time", "alarm"),
    )
    settings: MpcSettings
    z: Matrix
    origin: list[float]  # the inputs, then the measurement, at the start
    sums: list[float]  # of each input over time, since the last sample
    since_sample: float
    has_reading: bool  # since the last sample
    is_due: bool

    def __init__(self, name: str, settings: MpcSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.measured = [self.held("feedforward", load.signal) for load in settings.disturbances]
        self.needed += self.measured
        self.alarm = Alarm(f"{name} finds no solution, and holds its output")
        self.pace, period = pace(settings.model, wiring.period), wiring.period
        periods = (settings.sample_time or self.pace / 10) / period
        if settings.sample_time and not math.isclose(periods, max(round(periods), 1)):
            raise SettingsError(
                ("sample_time",), f"it must be a multiple of the period, {period:g} s"
            )
        self.sample_time = max(round(periods), 1) * period
        models = [settings.model, *(disturbance.model for disturbance in settings.disturbances)]
        if sum(model.delay for model in models) > MAX_DELAY_SAMPLES * self.sample_time:
            raise SettingsError(
                ("sample_time",), f"the delays span over {MAX_DELAY_SAMPLES} samples: lengthen it"
            )
        self.model = SampledModel([models], self.sample_time, loaded=[0])
        self._identity = repr((models, self.sample_time))
        self.horizon = settings.horizon or min(
            max(round(6 * self.pace / self.sample_time), 20), 300
        )
        with np.errstate(all="ignore"):
            (self._from_state,), (self._from_input,) = self.model.predictions(self.horizon)
        self.reversed = settings.model.numerator[-1] * settings.model.denominator[0] < 0
        self._rest()
        self._reset_time = reset_time(settings.model, wiring.period)
        self.planned, self.lead_in, self.lead_in_time = self.out.value, 0.0, self.pace

    def configure(self) -> None:
        super().configure()
        settings, step = self.settings, self._from_input[:, 0]
        scale = float(np.abs(step[: max(round(self.pace / self.sample_time), 1)]).max())
        if not np.abs(step).max() < 1e6 * scale:
            raise SettingsError(("horizon",), "the model runs away over this horizon: shorten it")
        # Scaled so that a weight means the same at any sample time.
        weight = settings.move_weight * (self.pace / self.sample_time / 10) ** 2
        self.problem = Problem(step, settings.moves, weight, scale, bool(settings.pv_limits))
        self.planned = self.clamp(self.planned)
        self.observer = self.model.observer_gain(settings.robustness * self.pace)
        self._check_stability()
        model = settings.model
        runs_away = any(pole.real > 1e-9 * abs(pole) for pole in model.poles)
        if self.rate and runs_away and model.denominator[-1]:
            # Such a plant is lost once it moves faster than the output can follow.
            ramp = _SAFE_RATE_SHARE * self.rate * abs(model.numerator[-1] / model.denominator[-1])
            self.ramp, self.shapes_setpoint = min(self.ramp or ramp, ramp), True

    @property
    def reset_time(self) -> float:
        return self._reset_time

    def control(self, dt: float) -> None:
        self._observe(dt)
        if self.start:
            self._begin()
        else:
            if self.transfer.value:
                self.transfer.fade(dt)
            if self.is_due:
                self._plan(self.out.use.status, self.out.value if self.rate else self.planned)
        self.approach(self.planned + self.transfer.value, dt)

    def follow(self, dt: float) -> None:
        self._observe(dt)
        self.planned += self.drift(dt) * (self.out.value - self.planned)

    def catch_up(self, gap: float) -> None:
        """The observer has run on, and a plan that fell due in the gap is still due."""

    def _begin(self) -> None:
        """Go on from the output that was learnt. A transfer leads there from the present one."""
        standing, start = self.out.value, self.take_control()
        fade = self.fade_time(start)
        if self.rate or start is Start.CHOSEN:
            self.planned = standing
        self.transfer.begin(standing - self.planned, fade)
        goes_on = start in (Start.INTERRUPTED, Start.WARM)
        self.lead_in_time = min(fade, self.pace) if goes_on else self.pace
        status = FREE if start in FIRST_STEPS else self.out.use.status
        self._plan(status, self.planned, glide=start is not Start.COLD and self.lead_in_time > 0)

    def _observe(self, dt: float) -> None:
        """Bring the state up to now, and note if a plan is due."""
        applied = self.out.value if self.start in FIRST_STEPS else self.out.use.applied
        is_good = self.pv.good and all(signal.good for signal in self.measured)
        inputs = [applied, *(signal.value for signal in self.measured)]
        if not self.origin:
            if is_good:
                self.origin = [*inputs, self.pv.value]
                self.is_due = True
            return
        self.has_reading = self.has_reading or is_good
        self.sums = [
            s + (v - o) * dt for s, v, o in zip(self.sums, inputs, self.origin, strict=False)
        ]
        self.since_sample += dt
        count = math.floor(self.since_sample / self.sample_time + 1e-6)
        if not count:
            return
        means, model = np.array(self.sums) / self.since_sample, self.model
        self.since_sample = max(self.since_sample - count * self.sample_time, 0.0)
        self.sums = (means * self.since_sample).tolist()
        with np.errstate(all="ignore"):
            for _ in range(min(count, _MOST_SAMPLES_AT_ONCE)):
                self.z = model.a @ self.z + model.b @ means
            if self.has_reading:
                self.z += self.observer * (self.pv.value - self.origin[-1] - model.c[0] @ self.z)
        self.is_due, self.has_reading = True, False
        if not np.abs(self.z).max() <= HUGE:  # an unstable model, left without readings
            self._rest()
            self._observe(dt)

    def _plan(self, status: int, now: float, glide: bool = False) -> None:
        settings, origin, self.is_due = self.settings, self.origin, False
        if status & OVERRIDDEN:
            now = self.clamp(self.out.use.applied)
            self.transfer.clear()
        held = np.array([now, *(signal.value for signal in self.measured)]) - origin[:-1]
        free = self._from_state @ self.z + self._from_input @ held + origin[-1]
        errors = self.working_setpoint - free
        self.lead_in *= math.exp(-self.sample_time / self.lead_in_time) if self.lead_in_time else 0
        if glide:
            # Aim first at the setpoint that needs no move, then glide to the real one.
            gains = self.problem.first_move
            self.lead_in = -float(gains @ errors / gains.sum())
        room = self.low - now, self.high - now
        blocked = FREE if status & OVERRIDDEN else status
        first_room = 0.0 if blocked & LOW else room[0], 0.0 if blocked & HIGH else room[1]
        soft = (
            (settings.pv_limits[0] - free, settings.pv_limits[1] - free)
            if settings.pv_limits
            else None
        )
        largest = self.rate * self.sample_time or HUGE
        move = self.problem.solve(
            errors + self.lead_in, room, first_room, largest, soft, settings.max_iterations
        )
        self.alarm.update(move is None)
        if move is None:
            self.planned, self.limit = self.clamp(now), STUCK
            return
        self.planned = self.clamp(now + move)
        near = 1e-7 * min(self.high - self.low, largest, abs(self.planned) + 1)
        is_high = move >= min(room[1], largest) - near
        is_low = move <= max(room[0], -largest) + near
        self.limit = HIGH * is_high | LOW * is_low | status & STUCK

    def _rest(self) -> None:
        self.z = np.zeros(len(self.model.a))
        self.origin = []
        self.sums = [0.0] * (1 + len(self.measured))
        self.since_sample = 0.0
        self.has_reading = self.is_due = False

    def law(self) -> Matrix:
        """The output as a multiple of the observer's state, while no limit acts."""
        return self.model.law(self._from_state, self._from_input, self.problem.first_move[None])

    def _check_stability(self) -> None:
        """Refuse settings under which the loop is unstable even on its own model."""
        if self.model.ends[0] <= _CHECKED_STATES and not self.model.growth(self.law()) < 1:
            raise SettingsError(
                ("horizon",),
                "the loop is unstable on its model: try another horizon, moves or move_weight",
            )

    def tune(self, values: Mapping[str, Value]) -> None:
        before = self.settings.move_weight
        super().tune(values)
        if self.settings.move_weight != before:
            self.note(Event.EDITED)

    def state(self) -> State:
        return super().state() | {"z": self.z.tolist(), "model": self._identity}

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if state.get("model") == self._identity:
            self.z = np.array(state["z"])
        else:
            self._rest()

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from (self.parameter(key) for key in ("move_weight", "robustness"))
        yield from self.pair("pv_limits", self.pv.unit)
        yield self.point("sample_time", unit="s")
        yield self.point("horizon", kind="integer")
        yield from self.alarm_points("solver_failed", "alarm")
