"""The keys of a `pid` block, and its gains in both forms."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from controller.blocks.loops.settings import LoopSettings
from controller.blocks.pid.smith_settings import SmithSettings
from controller.declarations import BlockSettings, Doubt
from controller.errors import Location, SettingsError
from controller.keys import OPERATOR, live
from controller.references import SignalName, Source
from controller.settings import (
    Duration,
    Model,
    NotNegative,
    Number,
    PositiveDuration,
    Settings,
    Switch,
)
from controller.transfer_function import TransferFunction

IDEAL_KEYS = ("kc", "ti", "td")
PARALLEL_KEYS = ("kp", "ki", "kd")


class Gains(NamedTuple):
    """The parallel form, which the block runs."""

    kp: float
    ki: float
    kd: float

    @classmethod
    def from_ideal(cls, kc: float, ti: float | None, td: float | None) -> Self:
        return cls(kc, kc / ti if ti else 0.0, kc * (td or 0.0))

    @classmethod
    def from_series(cls, kc: float, ti: float | None, td: float | None) -> Self:
        """Of kc (1 + 1/(ti s)) (1 + td s)."""
        _, ki, kd = cls.from_ideal(kc, ti, td)
        return cls(kc + ki * (td or 0.0), ki, kd)

    def series(self) -> tuple[float, float, float]:
        """kc, ti and td of the series form, with 0 for none."""
        kc, ti, td = self.ideal()
        if ti and 4 * td > ti * (1 + 1e-9):
            raise SettingsError((), "no series form has these gains: kp² must be 4·ki·kd or more")
        share = (1 + math.sqrt(max(1 - 4 * td / ti, 0.0))) / 2 if ti else 1.0
        return kc * share, ti * share, td / share

    def ideal(self) -> tuple[float, float, float]:
        """kc, ti and td, with 0 for none."""
        kp, ki, kd = self
        return kp, kp / ki if ki else 0.0, kd / kp if kp else 0.0


class SchedulePoint(Settings):
    at: Number
    kc: Number
    ti: PositiveDuration | None = None
    td: Duration | None = None


class Schedule(Settings):
    by: SignalName
    points: Annotated[tuple[SchedulePoint, ...], Field(min_length=2, max_length=100)]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        for index, point in enumerate(self.points):
            if index and point.at <= self.points[index - 1].at:
                raise SettingsError(("points", index, "at"), "the points must be in rising order")
            if point.kc * self.points[0].kc <= 0:
                raise SettingsError(("points", index, "kc"), "the gains must all have one sign")
        return self


class PidSettings(LoopSettings):
    kc: Annotated[Number | None, live()] = None
    ti: Annotated[PositiveDuration | None, live("0 for none", zero_is_none=True)] = None
    td: Annotated[Duration | None, live("0 for none", zero_is_none=True)] = None
    kp: Annotated[Number | None, live()] = None
    ki: Annotated[Number | None, live()] = None
    kd: Annotated[Number | None, live()] = None
    form: Literal["ideal", "series"] = "ideal"
    schedule: Schedule | None = None
    bias: Annotated[Number | None, live("without integral action", like="out")] = None
    deadband: Annotated[NotNegative, live(like="pv")] = 0.0
    b: Annotated[NotNegative, live()] = 1.0
    c: Annotated[NotNegative, live()] = 0.0
    derivative_filter: Annotated[Duration | None, live("0 for none; td/10 follows td")] = None
    anti_windup: Literal["clamping", "back_calculation", "external_reset"] = "clamping"
    tracking_time: Annotated[
        PositiveDuration | None,
        live("0 for the default", zero_is_none=True, needs="back_calculates"),
    ] = None
    reset_signal: SignalName | None = None
    feedforward: Annotated[Source | None, OPERATOR] = None
    model: Model | None = None
    guard: Annotated[Switch, live("refuse unstable tuning", needs="plant_model")] = True
    smith: SmithSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = dict(table)
        if isinstance(table.get("anti_windup"), str):
            table["anti_windup"] = table["anti_windup"].replace("-", "_")
        if isinstance(table.get("smith"), dict) and table.get("time_unit"):
            table["smith"] = {"time_unit": table["time_unit"], **table["smith"]}
        if table.get("ti") == 0:
            raise SettingsError(("ti",), "must be above 0; leave it out for no integral action")
        return table

    @model_validator(mode="after")
    def _check_gains(self) -> Self:
        ideal = [key for key in IDEAL_KEYS if getattr(self, key) is not None]
        parallel = [key for key in PARALLEL_KEYS if getattr(self, key) is not None]
        if ideal and parallel:
            raise SettingsError((parallel[0],), "give kc, ti, td or kp, ki, kd, not both")
        if self.schedule and (ideal or parallel):
            raise SettingsError(
                ((ideal or parallel)[0],), "with a schedule, its points hold the gains"
            )
        if parallel and self.form == "series":
            raise SettingsError(("form",), "the series form takes kc, ti and td")
        if self.schedule and self.smith:
            raise SettingsError(("schedule",), "a predictor's one model cannot follow a schedule")
        if self.kc is None and not parallel and not self.schedule:
            raise SettingsError(("kc",), "this key is required (or give kp, ki and kd)")
        kp, ki, kd = self.gains
        if not (kp or ki):
            raise SettingsError(("kp" if parallel else "kc",), "the gain cannot be 0")
        if min(kp, ki, kd) < 0 < max(kp, ki, kd):
            raise SettingsError((parallel[-1],), "kp, ki and kd must have the same sign")
        if self.reset_signal and self.anti_windup != "external_reset":
            raise SettingsError(("reset_signal",), 'this needs anti_windup = "external_reset"')
        return self

    @property
    def is_parallel(self) -> bool:
        return self.kc is None and self.schedule is None

    @property
    def back_calculates(self) -> bool:
        return self.anti_windup == "back_calculation"

    @property
    def has_feedforward(self) -> bool:
        return isinstance(self.feedforward, str)

    @property
    def plant_model(self) -> TransferFunction | None:
        return self.model or (self.smith.model if self.smith else None)

    @property
    def gains(self) -> Gains:
        """With a schedule, those of its first point."""
        given = self.schedule.points[0] if self.schedule else self
        if given.kc is not None:
            return self._from_form(given.kc, given.ti, given.td)
        return Gains(self.kp or 0.0, self.ki or 0.0, self.kd or 0.0)

    def gains_at(self, at: float) -> Gains:
        """With a schedule, those between its two nearest points."""
        if not self.schedule:
            return self.gains
        points = self.schedule.points
        index = min(max(bisect_right([point.at for point in points], at), 1), len(points) - 1)
        first, second = points[index - 1], points[index]
        share = min(max((at - first.at) / (second.at - first.at), 0.0), 1.0)
        ends = (self._from_form(point.kc, point.ti, point.td) for point in (first, second))
        return Gains(*(a + share * (b - a) for a, b in zip(*ends, strict=True)))

    def _from_form(self, kc: float, ti: float | None, td: float | None) -> Gains:
        return (Gains.from_series if self.form == "series" else Gains.from_ideal)(kc, ti, td)

    def gain_values(self) -> dict[str, float]:
        """Both forms by key, with 0 for none."""
        ideal = (self.kc, self.ti or 0.0, self.td or 0.0) if self.kc else self.gains.ideal()
        return dict(zip(IDEAL_KEYS + PARALLEL_KEYS, (*ideal, *self.gains), strict=True))

    def as_settings(self, values: Mapping[str, Any]) -> dict[Location, Any]:
        """Gains go into the form that the file uses. A filter of td/10 is left to follow td."""
        changes = super().as_settings(self.in_own_form(dict(values)))
        if (lag := changes.pop(("derivative_filter",), None)) is not None:
            usual = self.with_values(changes).gains.ideal()[2] / 10
            follows = lag != self.derivative_filter and math.isclose(lag, usual)
            changes["derivative_filter",] = None if follows else lag
        return changes

    def in_own_form(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Changes of gains, restated in the form that the file uses."""
        own, other = (
            (PARALLEL_KEYS, IDEAL_KEYS) if self.is_parallel else (IDEAL_KEYS, PARALLEL_KEYS)
        )
        if not changes.keys() & set(other):
            return changes
        first, second, third = ((self.gain_values() | changes)[key] for key in other)
        if self.is_parallel and (not first or second < 0 or third < 0):
            raise SettingsError((), "kc cannot be 0, nor ti or td negative")
        restated: tuple[float, float, float] = Gains.from_ideal(first, second, third)
        if not self.is_parallel:
            gains = Gains(first, second, third)
            restated = gains.series() if self.form == "series" else gains.ideal()
        kept = {key: value for key, value in changes.items() if key not in other}
        return kept | dict(zip(own, restated, strict=True))

    def filter_time(self, gains: Gains) -> float:
        """The derivative filter's time constant."""
        if self.derivative_filter is not None:
            return self.derivative_filter
        return gains.ideal()[2] / 10

    def feedback_law(self) -> TransferFunction:
        """What the block does to the error, as a transfer function."""
        kp, ki, kd = gains = self.gains
        law = TransferFunction([kp])
        if ki:
            law += TransferFunction([ki], [1, 0])
        if kd:
            law += TransferFunction([kd, 0], [self.filter_time(gains), 1])
        return law

    def warnings(self, period: float) -> Iterator[Doubt]:
        yield from super().warnings(period)
        kc, ti, td = self.gains.ideal()
        if self.bias is not None and self.gains.ki:
            yield "bias", "has no effect with integral action: initial_output is where that starts"
        if 0 < ti < 2 * period:
            yield "ti", "is shorter than two periods, which the scan cannot follow"
        if td and self.derivative_filter and self.derivative_filter > td:
            yield "derivative_filter", "is a time constant, and longer than td: td/10 is usual"
        model = self.plant_model
        if model and model.is_stable and model.gain * (kc or self.gains.ki) < 0:
            yield "kc", "has the opposite sign of the model's gain, so the loop runs away"


def pid_loops(blocks: Mapping[str, BlockSettings]) -> dict[str, PidSettings]:
    """The blocks that tuning can work on."""
    return {name: block for name, block in blocks.items() if isinstance(block, PidSettings)}
