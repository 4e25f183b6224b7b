"""A ramp-and-soak setpoint programme."""

import math
from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.blocks.base import Block, BlockSettings
from controller.blocks.profile_edits import Row, place_after_edit
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.settings import Duration, Number, Positive, Settings, Switch, Whole
from controller.signals import UNUSED
from controller.state import State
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
    """Its clock stands while it is held, while nothing follows it, or while pv lags too far.

    While nothing follows it, its output follows the measurement. Then it ramps back to its place.
    """

    Settings = ProfileSettings
    STATE = (
        *(*Block.STATE, "mode", "done_segments", "elapsed", "origin", "waiting"),
        *("planned", "rate", "restarting"),
    )
    REMOVABLE = ("holdback",)
    CONTROLS = True
    settings: ProfileSettings
    origin: float | None  # where the present ramp began
    elapsed: float
    done_segments: int
    rate: float  # of the latest ramp
    restarting: bool

    def __init__(self, name: str, settings: ProfileSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv = self.observed("pv")
        self.out.value = self.planned = settings.start
        self.mode = _RUNNING if settings.autostart else _IDLE
        self.waiting = False
        self._rows = [[s.to, s.ramp, s.rate or 0.0, s.soak] for s in settings.segments]
        self._rewind()

    @property
    def is_under_way(self) -> bool:
        return self.mode in (_RUNNING, _HELD)

    @property
    def segment(self) -> int:
        return self.done_segments % len(self._rows) + 1 if self.is_under_way else 0

    def describe(self) -> None:
        self.inherit(self.out.use.like)

    def step(self, dt: float) -> None:
        settings, out = self.settings, self.out
        out.good = self.pv.good
        self.waiting = False
        if self.mode == _IDLE:
            out.value = self.planned = settings.start
        if self.mode == _IDLE or not out.good:
            return
        if self.origin is None:
            if self.mode == _RUNNING:
                self.origin = self.pv.value if settings.pv else settings.start
                self._advance(0.0)
            return
        lags = bool(settings.holdback and abs(out.value - self.pv.value) > settings.holdback)
        is_followed = not (out.use.status & UNUSED or self.restarting)
        self.waiting = self.mode == _RUNNING and (lags or not is_followed or self._is_off_course)
        if not is_followed:
            self._fall_back()
        elif self._is_off_course and not lags:
            gap, reach = self.planned - out.value, self.rate * dt
            is_far = 0 < reach < abs(gap)
            out.value = out.value + math.copysign(reach, gap) if is_far else self.planned
        elif self.mode == _RUNNING and not self.waiting:
            self._advance(dt)

    @property
    def _is_off_course(self) -> bool:
        return self.out.value != self.planned

    def _fall_back(self) -> None:
        """Go to where the plant stands, unless the programme has no ramp to come back by."""
        standing = self.standing() if self.restarting else self.out.use.applied
        standing = self.pv.value if self.settings.pv else standing
        self.restarting = standing is None
        if standing is not None and self.settings.pv and not (self.done_segments or self.elapsed):
            self.origin = standing
            self._advance(0.0)
        elif standing is not None and self.rate:
            self.out.value = standing

    def _advance(self, dt: float) -> None:
        assert self.origin is not None
        self.elapsed += dt
        for _ in self._rows:
            row = self._rows[self.done_segments % len(self._rows)]
            to, soak, ramp = row[0], row[3], _ramp_time(row, self.origin)
            rise = to - self.origin
            self.rate = abs(rise) / ramp if rise and ramp else row[2] or self.rate
            self.planned = self.origin + rise * self.elapsed / ramp if self.elapsed < ramp else to
            self.out.value = self.planned
            if self.elapsed + 1e-9 < ramp + soak:
                return
            self.elapsed, self.origin = max(self.elapsed - ramp - soak, 0.0), to
            self.done_segments += 1
            passes, rest = divmod(self.done_segments, len(self._rows))
            if passes >= self.settings.repeat and not rest:
                self.mode = _DONE
                return

    def restart(self, stopped_for: float) -> None:
        self.restarting = self.origin is not None

    def state(self) -> State:
        return super().state() | {"segments": self._rows}

    def objection(self, state: State) -> str:
        if self._place(state) is not None:
            return ""
        return (
            f"{self.name} is under way, and the segment that it is in cannot be told in the edited "
            f"list. Leave that segment as it is, or first set {self.name}.state to idle"
        )

    def restore(self, state: State) -> None:
        super().restore({"planned": state.get("out", self.out.state())["value"], **state})
        old = state.get("segments", self._rows)  # 0.1 did not keep them
        if (index := self._place(state)) is None:
            self.mode = _IDLE
        elif self.is_under_way and self.origin is not None:
            passes, old_index = divmod(self.done_segments, len(old))
            self.done_segments = passes * len(self._rows) + index
            self._fit_in(old[old_index], self._rows[index], self.origin)

    def _place(self, state: State) -> int | None:
        """The index in this list of the segment that a saved programme is in."""
        old = state.get("segments", self._rows)
        if state.get("mode") not in (_RUNNING, _HELD) or state["origin"] is None:
            return 0
        return place_after_edit(old, self._rows, state["done_segments"] % len(old))

    def _fit_in(self, old: Row, new: Row, origin: float) -> None:
        """Go on in a segment that may have been edited, from the present value."""
        old_ramp, ramp, to = _ramp_time(old, origin), _ramp_time(new, origin), new[0]
        if ramp and to != origin:
            self.rate = abs(to - origin) / ramp
        if list(old[:3]) == list(new[:3]):
            self.elapsed = min(self.elapsed, ramp + new[3])
        elif self.planned == to:
            self.elapsed = ramp + min(max(self.elapsed - old_ramp, 0.0), new[3])
        elif min(origin, to) < self.planned < max(origin, to):
            self.elapsed = ramp * (self.planned - origin) / (to - origin)
        else:
            self.origin, self.elapsed = self.planned, 0.0

    def write(self, key: str, value: Value) -> None:
        if key != "state":
            super().write(key, value)
            return
        mode = STATES.index(value)
        if mode == _DONE or (mode == _HELD and not self.is_under_way):
            raise Refused("state", f"{self.name} cannot go from {STATES[self.mode]} to {value}")
        if not self.is_under_way:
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
        self.rate = 0.0
        self.restarting = False


def _ramp_time(row: Row, origin: float) -> float:
    to, ramp, rate, _ = row
    return abs(to - origin) / rate if rate else ramp
