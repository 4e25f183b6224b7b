"""A valve whose motor has one contact to open and one to close."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from controller.blocks.base import Block
from controller.declarations import SWITCH, BlockSettings, Doubt, SignalKind
from controller.keys import live
from controller.points import Point
from controller.references import (
    DrivenName,
    SignalName,
)
from controller.settings import Duration, Number, Positive, PositiveDuration
from controller.signals import FORCED, FREE, GLITCH, HIGH, LOW, STUCK, UNSENT, UNUSED, Signal
from controller.state import Restart, State
from controller.wiring import Wiring

_SHUT, _OPEN = 0.0, 100.0
_OVERRUN = 1.2  # strokes toward an end, after which the valve is surely there
_ROUNDING = 1e-9


class MotorValveSettings(BlockSettings):
    EXCLUSIVE = ("open", "close")

    input: DrivenName
    stroke_time: Annotated[PositiveDuration, live()]
    position: SignalName | None = None
    initial_position: Annotated[Number, Field(ge=_SHUT, le=_OPEN)] = _SHUT
    deadband: Annotated[Positive, Field(le=50), live(unit="%")] = 1.0
    min_pulse: Annotated[Duration, live()] = 0.0
    min_pause: Annotated[Duration, live()] = 0.5

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SignalKind(off="never"), "open": SWITCH, "close": SWITCH}

    def warnings(self, period: float) -> Iterator[Doubt]:
        if _OPEN * max(period, self.min_pulse) / self.stroke_time > 2 * self.deadband:
            yield "deadband", "is less than half of what the shortest pulse moves, so that applies"


class MotorValve(Block):
    """Its output is the position: measured, or else reckoned from the time that each contact is on.

    A demand for an end keeps the contact on for a whole stroke, which corrects the reckoning.
    If the valve may have moved unseen, it first runs to an end in the same way.
    """

    Settings = MotorValveSettings
    RETAINED = ("out", "homing")
    STATE = ("further", "motion", "since", "pushed", "unsent_for", "was_moving")
    settings: MotorValveSettings

    def __init__(self, name: str, settings: MotorValveSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.out.value, self.out.range = settings.initial_position, (_SHUT, _OPEN)
        self.input = self.driven("input", like=self.out)
        self.position = self.observed("position")
        self.open, self.close = self.further.values()
        self.motion = 0  # +1 while it opens, -1 while it closes
        self.since = -wiring.period  # of the last change of motion
        self.pushed = 0.0  # the time of travel one way, with the sign of that way
        self.homing = 0  # the way to the end that it must reach before its position is known
        self.unsent_for, self.was_moving = 0.0, False

    @property
    def _motion_at_stop(self) -> int:
        return bool(self.open.at_stop) - bool(self.close.at_stop)

    def step(self, dt: float) -> None:
        self._reckon(dt)
        is_fed = (self.input.signal.good or self.input.signal.is_off) and self.position.good
        wanted = self._wanted() if is_fed else 0
        if self.motion and wanted != self.motion:
            is_early = is_fed and self.since + _ROUNDING < self.settings.min_pulse
            wanted = self.motion if is_early else 0
        elif not self.motion and self.since + _ROUNDING < self.settings.min_pause:
            wanted = 0
        # An output holds its last value while it is bad, so the motor is stopped first.
        is_good = is_fed or (self.out.good and bool(self.motion))
        self.open.value, self.close.value = float(wanted > 0), float(wanted < 0)
        self.open.good = self.close.good = is_good
        self.out.good = is_fed

    def _reckon(self, dt: float) -> None:
        """Follow what the contacts have really done."""
        opening, closing = self.open.bkcal, self.close.bkcal
        motion = bool(opening.readback) - bool(closing.readback)
        is_unsent = (opening.status | closing.status) & UNSENT
        self.unsent_for = self.unsent_for + dt if is_unsent else 0.0
        self.was_moving = self.was_moving if is_unsent else bool(self.motion)
        if self.unsent_for > GLITCH and (self.was_moving or self._motion_at_stop):
            self._lose_position()  # a contact has stayed on, or the device has gone safe
        if is_unsent:
            motion = 0
        elif STUCK in (opening.status, closing.status):  # the last write may not have arrived
            motion = self.motion
        self.since = self.since + dt if motion == self.motion else dt
        self.motion = motion
        if motion:
            self.pushed = self.pushed + motion * dt if self.pushed * motion > 0 else motion * dt
        value = self.out.value + motion * dt * _OPEN / self.settings.stroke_time
        if self.settings.position and self.position.good:
            value = self.position.value
        self.out.value = min(max(value, _SHUT), _OPEN)
        if self.homing * self.pushed >= _OVERRUN * self.settings.stroke_time:
            self.homing = 0

    def _lose_position(self) -> None:
        if not self.settings.position:
            self.homing, self.pushed = self._motion_at_stop or -1, 0.0

    def _wanted(self) -> int:
        settings, demand = self.settings, self.input.signal.value
        if self.input.signal.is_off:
            if self.out.value <= self._band and not (self.motion or self.homing):
                return 0
            demand = _SHUT
        if self.homing:
            demand = _OPEN if self.homing > 0 else _SHUT
        gap = min(max(demand, _SHUT), _OPEN) - self.out.value
        if not _SHUT < demand < _OPEN:
            way = 1 if demand > _SHUT else -1
            is_due = way * self.pushed < _OVERRUN * settings.stroke_time or abs(gap) > self._band
        else:
            way = 1 if gap > 0 else -1
            half_scan = _OPEN * self.wiring.period / settings.stroke_time / 2
            is_due = abs(gap) > (half_scan if way == self.motion else self._band)
        other = (self.close if way > 0 else self.open).bkcal
        return way if is_due and not (other.status & FORCED and other.readback) else 0

    @property
    def _band(self) -> float:
        shortest = max(self.wiring.period, self.settings.min_pulse)
        return max(self.settings.deadband, _OPEN * shortest / self.settings.stroke_time / 2)

    def passes_off(self, signal: Signal) -> bool:
        """Contacts that are both safe at 0 would leave the valve open, so it shuts first."""
        is_shutting = signal is self.close and self.close.value and not self._motion_at_stop
        return self.input.signal.is_off and not is_shutting

    def feed_back(self) -> None:
        opening, closing = self.open.bkcal, self.close.bkcal
        taken = [bkcal for bkcal in (opening, closing) if bkcal.status & UNUSED]
        demand, position = self.input.signal.value, self.out.value
        if self.input.signal.is_off:
            self.input.report(UNUSED | FORCED, position)
            return
        if len(taken) == 2 or any(bkcal.readback for bkcal in taken):
            self.input.report(taken[0].status, position)
            return
        lead = 2 * self._band + _OPEN * self.settings.min_pause / self.settings.stroke_time
        is_high = demand > min(position + lead, _OPEN) or opening in taken
        is_low = demand < max(position - lead, _SHUT) or closing in taken
        status = HIGH * is_high | LOW * is_low if self.out.good and not self.homing else STUCK
        self.input.report(status, demand if status == FREE else position)

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        self.homing *= not self.settings.position
        if not restart.is_stop:
            return
        self.motion, self.since, self.pushed = 0, -self.wiring.period, 0.0
        self.unsent_for, self.was_moving = 0.0, False
        if way := self._motion_at_stop:
            travel = way * restart.stopped_for * _OPEN / self.settings.stroke_time
            self.out.value = min(max(self.out.value + travel, _SHUT), _OPEN)
            if restart.unrecorded or math.isinf(travel):
                self._lose_position()

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from self.further_points()
