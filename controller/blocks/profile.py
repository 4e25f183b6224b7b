"""A ramp-and-soak setpoint programme."""

from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.blocks.base import Block, BlockSettings
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.settings import Duration, Number, Positive, Settings, Switch, Whole
from controller.signals import UNUSED
from controller.wiring import Wiring

STATES = ("idle", "running", "held", "done")
_IDLE, _RUNNING, _HELD, _DONE = range(4)


class Segment(Settings):
    to: Number
    ramp: Duration = 0.0
    rate: Positive | None = None
    soak: Duration = 0.0

    @model_validator(mode="after")
    def _check_ramp(self) -> Self:
        if self.ramp and self.rate:
            raise SettingsError(("rate",), "give the ramp's duration or its rate, not both")
        return self


class ProfileSettings(BlockSettings):
    start: Number
    segments: Annotated[tuple[Segment, ...], Field(min_length=1, max_length=200)]
    pv: str | None = None
    holdback: Positive | None = None
    repeat: Annotated[Whole, Field(ge=1, le=1_000_000)] = 1
    autostart: Switch = False

    @model_validator(mode="after")
    def _check_holdback(self) -> Self:
        if self.holdback and not self.pv:
            raise SettingsError(("holdback",), "this needs pv, the measurement to wait for")
        return self


class Profile(Block):
    """Its clock stands while it is held, while nothing follows it, or while pv lags too far."""

    Settings = ProfileSettings
    STATE = (*Block.STATE, "mode", "done_segments", "elapsed", "origin", "waiting")
    REMOVABLE = ("holdback",)
    settings: ProfileSettings
    origin: float | None  # where the present ramp began
    elapsed: float

    def __init__(self, name: str, settings: ProfileSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv = self.observed("pv")
        self.out.value = settings.start
        self.mode = _RUNNING if settings.autostart else _IDLE
        self.waiting = False
        self._rewind()

    @property
    def segment(self) -> int:
        is_under_way = self.mode in (_RUNNING, _HELD)
        return self.done_segments % len(self.settings.segments) + 1 if is_under_way else 0

    def describe(self) -> None:
        self.inherit(self.out.use.like)

    def step(self, dt: float) -> None:
        settings, out = self.settings, self.out
        out.good = self.pv.good
        self.waiting = False
        if self.mode == _IDLE:
            out.value = settings.start
        if self.mode != _RUNNING or not out.good:
            return
        if self.origin is None:
            self.origin, dt = self.pv.value if settings.pv else settings.start, 0.0
        else:
            lags = settings.holdback and abs(out.value - self.pv.value) > settings.holdback
            self.waiting = bool(lags or out.use.status & UNUSED)
        self.elapsed += 0.0 if self.waiting else dt
        for _ in settings.segments:
            segment = settings.segments[self.done_segments % len(settings.segments)]
            rise = segment.to - self.origin
            ramp = abs(rise) / segment.rate if segment.rate else segment.ramp
            out.value = (
                self.origin + rise * self.elapsed / ramp if self.elapsed < ramp else segment.to
            )
            if self.elapsed + 1e-9 < ramp + segment.soak:
                return
            self.elapsed, self.origin = max(self.elapsed - ramp - segment.soak, 0.0), segment.to
            self.done_segments += 1
            if self.done_segments >= settings.repeat * len(settings.segments):
                self.mode = _DONE
                return

    def write(self, key: str, value: Value) -> None:
        if key != "state":
            super().write(key, value)
            return
        mode, is_under_way = STATES.index(value), self.mode in (_RUNNING, _HELD)
        if mode == _DONE or (mode == _HELD and not is_under_way):
            raise Refused("state", f"{self.name} cannot go from {STATES[self.mode]} to {value}")
        if not is_under_way:
            self._rewind()
        self.mode = mode

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("state", "mode", kind="choice", choices=STATES, access="operator")
        yield self.point("segment", kind="integer")
        yield self.point("elapsed", unit="s", description="in this segment")
        yield self.point("waiting", kind="bool")
        if self.settings.pv:
            yield self.parameter("holdback", unit=self.pv.unit, description="0 for none")

    def _rewind(self) -> None:
        self.done_segments, self.elapsed = 0, 0.0
        self.origin = None
