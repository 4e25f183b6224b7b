"""A scenario: timed writes and faults, and what is expected to come of them."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from controller.errors import BadInput, SettingsError, did_you_mean
from controller.point_table import PointTable, find_point
from controller.points import Point, Value
from controller.settings import Duration, NotNegative, PositiveDuration, Settings, as_number


class Event(Settings):
    at: Duration
    set: str
    to: Any

    @property
    def is_for_plant(self) -> bool:
        return self.set.startswith("plant.")

    def value_for(self, table: PointTable) -> object:
        return table.point(self.set).from_text(self.to)


class Outage(Settings):
    """A time in which a device is lost, or without one, in which the controller is stopped."""

    at: Duration
    duration: PositiveDuration
    device: str | None = None


Metric = Literal[
    "iae", "total_variation", "output_variation", "overshoot_percent", "rise_time", "settling_time"
]


def _band(value: object) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise BadInput(f"expected two numbers such as [39, 41], not {value!r:.60}")
    low, high = (end if end in (-math.inf, math.inf) else as_number(end) for end in value)
    if low > high:
        raise BadInput(f"the low end, {low:g}, is above the high end, {high:g}")
    return low, high


class Expectation(Settings):
    path: str
    metric: Metric | None = None
    at: Duration | None = None
    start: Annotated[Duration | None, Field(alias="from")] = None
    until: Duration | None = None
    between: Annotated[tuple[float, float], PlainValidator(_band)] | None = None
    equals: Annotated[Any, Field(alias="is")] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.between is None) == (self.equals is None):
            raise SettingsError((), "give either between = [low, high] or is = value")
        if self.at is not None and (self.start, self.until) != (None, None):
            raise SettingsError(("at",), "give at, or from and until, not both")
        if self.metric and (self.at is not None or self.between is None):
            raise SettingsError(("metric",), "a metric takes between, and perhaps from and until")
        if self.until is not None and (self.start or 0.0) > self.until:
            raise SettingsError(("until",), "this is before from")
        return self

    def window(self, end: float) -> tuple[float, float]:
        if self.at is not None:
            return self.at, self.at
        return self.start or 0.0, end if self.until is None else self.until


class ScenarioSettings(Settings):
    duration: PositiveDuration | None = None
    events: Annotated[tuple[Event, ...], Field(max_length=100_000)] = ()
    outages: Annotated[tuple[Outage, ...], Field(max_length=1000)] = ()
    noise: dict[str, NotNegative] = {}  # noqa: RUF012
    expect: Annotated[tuple[Expectation, ...], Field(max_length=1000)] = ()

    def check_against(self, points: dict[str, Point], devices: Collection[str]) -> None:
        """Raise a `SettingsError` for a name or value that the file cannot have."""
        for index, outage in enumerate(self.outages):
            if outage.device is not None and outage.device not in devices:
                cause = f'no device named "{outage.device}".{did_you_mean(outage.device, devices)}'
                raise SettingsError(("scenario", "outages", index, "device"), cause)
        for name in self.noise:
            if f"plant.{name}" not in points:
                raise SettingsError(("scenario", "noise", name), "no plant has this name")
        for index, expectation in enumerate(self.expect):
            try:
                _check_expectation(expectation, points)
            except BadInput as error:
                raise SettingsError(("scenario", "expect", index), str(error)) from None


def _check_expectation(expectation: Expectation, points: dict[str, Point]) -> None:
    point = find_point(points, expectation.path)
    if expectation.metric:
        if f"{point.path}.working_setpoint" not in points:
            raise BadInput(f'a metric needs the name of a loop, which "{point.path}" is not')
    elif expectation.equals is not None:
        expected_value(expectation, point)
    elif point.kind == "choice":
        raise BadInput(f'"{point.path}" is text: compare it with is')


def expected_value(expectation: Expectation, point: Point) -> Value:
    """What `is` names, in the point's own type."""
    if point.kind == "choice" and expectation.equals in point.choices:
        return str(expectation.equals)
    if point.kind != "choice" and isinstance(expectation.equals, bool):
        return expectation.equals
    open_point = replace(point, access="operator", range=None)
    return open_point.accept(open_point.from_text(expectation.equals))


class Timeline:
    """Hands out each event once, in order of time and then of the file."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._waiting = sorted(events, key=lambda event: event.at)[::-1]

    def due(self, time: float) -> list[Event]:
        due = []
        while self._waiting and self._waiting[-1].at <= time + 1e-9:
            due.append(self._waiting.pop())
        return due
