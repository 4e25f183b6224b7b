"""High, low, deviation and bad-signal alarms on one signal."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Self

from pydantic import model_validator

from controller.blocks.base import Block
from controller.component import Alarm
from controller.declarations import SWITCH, BlockSettings, Doubt, SignalKind
from controller.errors import SettingsError
from controller.keys import OPERATOR, live
from controller.points import Point, Priority
from controller.references import Source, WatchedName, Wired
from controller.settings import NotNegative, Number, Positive, Switch, Wait
from controller.wiring import Wiring

CONDITIONS = ("none", "high", "low", "deviation", "bad")
_NONE, _HIGH, _LOW, _DEVIATION, _BAD = range(5)


class AlarmSettings(BlockSettings):
    input: WatchedName
    high: Annotated[Number | None, live(like="input")] = None
    low: Annotated[Number | None, live(like="input")] = None
    deviation: Annotated[Positive | None, live(like="input")] = None
    setpoint: Annotated[Source, Wired(is_condition=True), OPERATOR] | None = None
    bad: Switch = False
    deadband: Annotated[NotNegative, live(like="input")] = 0.0
    delay: Annotated[Wait, live()] = 0.0
    priority: Priority = "high"

    @model_validator(mode="after")
    def _check_conditions(self) -> Self:
        if self.high is None and self.low is None and not self.deviation and not self.bad:
            raise SettingsError((), "give at least one of high, low, deviation and bad")
        if (self.deviation is None) != (self.setpoint is None):
            raise SettingsError(("deviation",), "deviation and setpoint go together")
        if self.high is not None and self.low is not None and self.low >= self.high:
            raise SettingsError(("low",), "this must be below high")
        if self.deviation and self.deadband >= self.deviation:
            raise SettingsError(("deadband",), "this must be below deviation, or it never clears")
        return self

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SWITCH}


class ProcessAlarm(Block):
    """True once a condition has held for `delay`, until the signal is back by `deadband`."""

    Settings = AlarmSettings
    STATE = ("alarm", "condition", "suspected", "suspected_for")
    settings: AlarmSettings

    def __init__(self, name: str, settings: AlarmSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input, self.setpoint = self.observed("input"), self.observed("setpoint")
        message = settings.description or f"{settings.input} is outside its alarm limits"
        self.alarm = Alarm(message, settings.priority)
        self.condition = self.suspected = _NONE
        self.suspected_for = 0.0

    def step(self, dt: float) -> None:
        is_good = self.input.good and self.setpoint.good
        self.out.good = is_good or self.settings.bad
        if not self.out.good:
            return
        found = self._violated() if is_good else _BAD
        self.suspected_for = self.suspected_for + dt if found == self.suspected else 0.0
        self.suspected = found
        if found != self.condition and (
            not found or self.suspected_for + 1e-9 >= self.settings.delay
        ):
            self.condition = found
            self.alarm.update(False)  # another condition needs its own acknowledgement
        self.alarm.update(bool(self.condition))
        self.out.value = float(self.alarm.active)

    def _violated(self) -> int:
        settings, value = self.settings, self.input.value
        for condition, size, limit in (
            (_HIGH, value, settings.high),
            (_LOW, -value, None if settings.low is None else -settings.low),
            (_DEVIATION, abs(value - self.setpoint.value), settings.deviation),
        ):
            if limit is not None and size > limit - settings.deadband * (
                condition == self.condition
            ):
                return condition
        return _NONE

    def doubts(self) -> Iterator[Doubt]:
        for key, limit in (("high", self.settings.high), ("low", self.settings.low)):
            if limit is not None and (why := self.input.why_unreachable(limit)):
                yield key, f"{self.settings.input} {why}"

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from self.alarm_points("", "alarm", cause="condition")
        yield self.point("condition", kind="choice", choices=CONDITIONS)
