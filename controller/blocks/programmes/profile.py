"""A ramp-and-soak setpoint programme."""

import math
from collections.abc import Iterator, Mapping

from controller.blocks.base import Block
from controller.blocks.programmes.profile_plan import Plan, Row, place_after_edit, ramp_time
from controller.blocks.programmes.profile_settings import AfterLongStop, ProfileSettings, Segment
from controller.component import Alarm
from controller.declarations import Doubt
from controller.errors import BadInput
from controller.points import Point, Refused, Value
from controller.signals import UNUSED
from controller.state import Restart, State
from controller.wiring import Wiring

STATES = ("idle", "running", "held", "done")
_IDLE, _RUNNING, _HELD, _DONE = range(4)
_CAUSES = _LONG_STOP, _OUT_OF_BAND, _EDITED, _UNCLEAN_END = (
    "a long stop",
    "after a long stop, the measurement is outside resume_band",
    "its segment was edited away during a stop",
    "a crash or power cut, before which its segment may have ended",
)


class Profile(Block):
    """Its clock stands while it is held, while nothing follows it, or while pv lags too far.

    While nothing follows it, its output follows the measurement. Then it ramps back to its place.
    That keeps a planned rate, so it does not apply after a step, nor once the programme is over.
    """

    Settings = ProfileSettings
    STATE = ("further", "waiting", "restarting")
    RETAINED = (
        *("out", "elapsed", "origin", "planned", "rate", "starts_in", "held_back_for"),
        *("is_fresh", "is_parked", "mode_within_band", "programme", "segments"),
    )
    COMMITTED = (
        "mode",
        "done_segments",
        "is_in_a_segment",
        "was_stopped",
        "stalled",
        "interrupted",
    )
    settings: ProfileSettings
    origin: float | None  # where the present ramp began; None until the programme has begun
    elapsed: float
    done_segments: int
    rate: float  # of the latest ramp
    restarting: bool
    is_fresh: bool  # it has neither run nor been skipped, so it may still begin anew
    starts_in: float
    held_back_for: float

    def __init__(self, name: str, settings: ProfileSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv = self.observed("pv")
        self.zones = [wiring.signal(zone) for zone in settings.zones]
        self.plans = {
            name: Plan(given.segments, given.repeat or settings.repeat)
            for name, given in settings.by_name.items()
        }
        self.stalled = Alarm(f"{name} has waited too long for its measurement")
        self.interrupted = Alarm(f"{name} was interrupted", causes=_CAUSES)
        self.was_stopped = False  # by an operator or an abort, so that autostart does not follow
        self.out.value = self.planned = settings.start
        self.mode = _RUNNING if settings.autostart else _IDLE
        self.waiting = False
        self._rewind()

    def configure(self) -> None:
        self.programme = self.settings.programme or next(iter(self.plans))
        self.plan = self.plans[self.programme]
        self.segments = self.plan.rows

    def describe(self) -> None:
        self.out.inherit(self.out.bkcal.like)

    def doubts(self) -> Iterator[Doubt]:
        for key, _, segment in self.settings.keyed_segments():
            measured = self.pv if self.settings.pv else self.out.bkcal.like
            if measured and (why := measured.why_unreachable(segment.to)):
                yield key, f"the measurement {why}"

    @property
    def is_under_way(self) -> bool:
        return self.mode in (_RUNNING, _HELD)

    @property
    def has_begun(self) -> bool:
        return self.is_under_way and self.origin is not None

    @property
    def segment(self) -> int:
        return self.done_segments % len(self.plan.rows) + 1 if self.is_under_way else 0

    @property
    def ramp_origin(self) -> float:
        return self.settings.start if self.origin is None else self.origin

    @property
    def time_left(self) -> float:
        if not self.is_under_way:
            return 0.0
        planned = self.plan.time_from(self.done_segments, self.ramp_origin)
        return self.starts_in + max(planned - self.elapsed, 0.0)

    def step(self, dt: float) -> None:
        settings, out = self.settings, self.out
        out.good, self.waiting = self.pv.good, False
        if self.mode_within_band and out.good:
            self._check_band()
        if self.mode == _RUNNING and self.origin is None:
            self._count_down(dt)
        elif out.good and self.has_begun:
            self._follow_the_plan(dt)
        if not self.has_begun:
            if self.mode != _DONE or settings.at_end != "hold":
                self.planned = settings.start
            out.value = self.planned
        is_active = self.has_begun and not self.is_parked
        out.is_off = settings.at_end == "off" and not is_active
        for name, signal in self.further.items():
            signal.value = float(is_active and name in self._present_segment.on)
            signal.good = out.good or not signal.value  # the segment cannot end meanwhile

    @property
    def _present_segment(self) -> Segment:
        return self.plan.segments[self.segment - 1]

    def _count_down(self, dt: float) -> None:
        self.waiting = self.starts_in > 1e-9
        if self.waiting:
            self.starts_in = max(self.starts_in - dt, 0.0)
        elif self.out.good:
            self._begin(self.pv.value if self.settings.pv else self.settings.start)

    def _begin(self, value: float) -> None:
        self._enter(0, value)
        if self.settings.hot_start:
            self.done_segments, self.origin, self.elapsed = self.plan.entry(
                self.settings.start, value
            )
        self._advance(0.0)

    def _follow_the_plan(self, dt: float) -> None:
        out = self.out
        is_followed = not (out.bkcal.status & UNUSED or self.restarting)
        lags = is_followed and self._is_held_back(dt)
        self.waiting = self.mode == _RUNNING and (lags or not is_followed or self._is_off_course)
        if not is_followed:
            self._fall_back()
        elif self._is_off_course and not (lags or self.is_parked):
            gap, reach = self.planned - out.value, self.rate * dt
            is_far = 0 < reach < abs(gap)
            out.value = out.value + math.copysign(reach, gap) if is_far else self.planned
        elif self.mode == _RUNNING and not self.waiting:
            self._advance(dt)

    @property
    def _is_off_course(self) -> bool:
        return self.out.value != self.planned

    def _is_held_back(self, dt: float) -> bool:
        """Whether the worst zone is too far away. The time for that adds up within a segment."""
        settings, value = self.settings, self.out.value
        lags = settings.holdback is not None and not all(
            zone.good and abs(value - zone.value) <= settings.holdback
            for zone in (self.pv, *self.zones)
        )
        if not (lags and settings.holdback_limit and self.mode == _RUNNING):
            return lags
        self.held_back_for += dt
        if self.held_back_for < settings.holdback_limit:
            return True
        self.stalled.update(True)
        if settings.on_holdback_limit == "end":
            self.mode, self.was_stopped = _IDLE, True
        return settings.on_holdback_limit != "continue"

    def _fall_back(self) -> None:
        """Go to where the plant stands, unless the programme has no ramp to come back by."""
        standing = self.out.readback_after_stop() if self.restarting else self.out.bkcal.readback
        standing = self.pv.value if self.settings.pv else standing
        self.restarting = standing is None
        if standing is not None and self.settings.pv and self.is_fresh:
            self._begin(standing)
        elif standing is not None and self.rate:
            self.out.value = standing

    def _advance(self, dt: float) -> None:
        assert self.origin is not None
        rows = self.plan.rows
        self.elapsed += dt
        self.is_fresh = self.is_fresh and not dt
        for _ in rows:
            row = rows[self.done_segments % len(rows)]
            to, soak, ramp = row[0], row[3], ramp_time(row, self.origin)
            rise = to - self.origin
            if rise:
                self.rate = abs(rise) / ramp if ramp else 0.0
            else:
                self.rate = row[2] or self.rate
            self.planned = self.origin + rise * self.elapsed / ramp if self.elapsed < ramp else to
            self.out.value = self.planned
            if self.elapsed + 1e-9 < ramp + soak:
                return
            self._enter(self.done_segments + 1, to, max(self.elapsed - ramp - soak, 0.0))
            passes, rest = divmod(self.done_segments, len(rows))
            if passes >= self.plan.repeat and not rest:
                self.mode, self.is_fresh = _DONE, False
                return

    def _enter(self, done_segments: int, origin: float | None, elapsed: float = 0.0) -> None:
        self.done_segments, self.origin, self.elapsed = done_segments, origin, elapsed
        self.is_in_a_segment = origin is not None  # so that the start of the first is stored too
        self.held_back_for = 0.0
        self.stalled.update(False)

    def _rewind(self) -> None:
        self._enter(0, None)
        self.rate, self.restarting, self.is_fresh = 0.0, False, True
        self.starts_in = self.settings.start_delay
        self.is_parked = False  # held by a long stop, and so keeping nothing on
        self.mode_within_band = _IDLE  # if another, the next reading is held against resume_band

    def restore(self, state: State, restart: Restart) -> None:
        is_over = state["mode"] == _IDLE or (state["mode"] == _DONE and restart.after == "cold")
        if restart.is_long and is_over and not state["was_stopped"]:
            return
        index = self._place(state)
        if index is None and not restart.is_stop:
            raise BadInput(
                f"{self.name} is under way, and the segment that it is in cannot be told in the "
                f"edited list. Leave that segment as it is, or first set {self.name}.state to idle"
            )
        super().restore(state, restart)
        old = self.segments
        self.configure()
        if index is None:
            self._abandon(_EDITED)
        elif self.is_under_way and self.origin is not None:
            passes, old_index = divmod(self.done_segments, len(old))
            self.done_segments = passes * len(self.plan.rows) + index
            self._fit_in(old[old_index], self.plan.rows[index], self.origin)
            self.restarting |= restart.is_stop
            self._end_what_may_have_ended(restart.unrecorded)
        if restart.is_long and self.is_under_way:
            self._after_a_long_stop()

    def _end_what_may_have_ended(self, unrecorded: float) -> None:
        """After an unclean end, a segment's switches and the last segment must not run twice."""
        assert self.origin is not None
        row = self.plan.rows[self.segment - 1]
        length = ramp_time(row, self.origin) + row[3]
        left = length - self.elapsed if self._present_segment.on else self.time_left
        if self.mode == _RUNNING and unrecorded and left <= unrecorded:
            self.elapsed, self.is_fresh = self.elapsed + left, False
            self._advance(0.0)
            self.interrupted.update(True, _UNCLEAN_END)

    def _after_a_long_stop(self) -> None:
        if not self.settings.resume_band:
            self._interrupt(self.settings.after_long_stop, _LONG_STOP)
        elif self.has_begun and not self.is_parked:
            self.mode_within_band, self.mode, self.is_parked = self.mode, _HELD, True

    def _check_band(self) -> None:
        """With the first reading after a long stop."""
        settings = self.settings
        self.mode, self.mode_within_band, self.is_parked = self.mode_within_band, _IDLE, False
        if not abs(self.pv.value - self.out.value) <= (settings.resume_band or 0.0):
            choice = settings.after_long_stop
            self._interrupt("hold" if choice == "continue" else choice, _OUT_OF_BAND)

    def _interrupt(self, choice: AfterLongStop | None, cause: str) -> None:
        if choice == "hold" or (choice == "continue" and self.mode == _HELD):
            self.mode, self.is_parked = _HELD, True
            self.interrupted.update(True, cause)
        elif choice != "continue":
            starts_anew = self.settings.autostart and choice is None and self.mode == _RUNNING
            self._abandon(cause)
            if starts_anew:
                self.mode, self.was_stopped = _RUNNING, False

    def _abandon(self, cause: str) -> None:
        self._rewind()
        self.mode, self.was_stopped = _IDLE, True
        self.interrupted.update(False)  # an earlier one may have been acknowledged
        self.interrupted.update(True, cause)

    def _place(self, state: State) -> int | None:
        """The index in this list of the segment that a saved programme is in."""
        old = state.get("segments", self.plan.rows)
        if state.get("mode") not in (_RUNNING, _HELD):
            return 0
        if state.get("programme", self.programme) != self.programme and old != self.plan.rows:
            return None
        if state["origin"] is None:
            return 0
        return place_after_edit(old, self.plan.rows, state["done_segments"] % len(old))

    def _fit_in(self, old: Row, new: Row, origin: float) -> None:
        """Go on in a segment that may have been edited, from the present value."""
        old_ramp, ramp, to = ramp_time(old, origin), ramp_time(new, origin), new[0]
        if to != origin:
            self.rate = abs(to - origin) / ramp if ramp else 0.0
        if list(old[:3]) == list(new[:3]):
            self.elapsed = min(self.elapsed, ramp + new[3])
        elif self.planned == to:
            self.elapsed = ramp + min(max(self.elapsed - old_ramp, 0.0), new[3])
        elif min(origin, to) < self.planned < max(origin, to):
            self.elapsed = ramp * (self.planned - origin) / (to - origin)
        else:
            self.origin, self.elapsed = self.planned, 0.0

    def read(self, key: str) -> Value:
        return self.programme if key == "programme" else super().read(key)

    def write(self, key: str, value: Value) -> None:
        if key == "state":
            self._change_state(STATES.index(value))
        elif key == "segment":
            self._skip_to(int(value))
        elif key == "programme" and value != self.programme and self.is_under_way:
            raise Refused("state", f"{self.name} is under way: set its state to idle first")
        else:
            super().write(key, value)

    def tune(self, values: Mapping[str, Value]) -> None:
        before = self.settings.start_delay
        super().tune(values)
        if self.settings.start_delay != before and self.origin is None:
            self.starts_in = self.settings.start_delay

    def _change_state(self, mode: int) -> None:
        if mode == _DONE or (mode == _HELD and not self.is_under_way):
            cause = f"{self.name} cannot go from {STATES[self.mode]} to {STATES[mode]}"
            raise Refused("state", cause)
        if not self.is_under_way or mode == _IDLE:
            self._rewind()
        self.mode, self.was_stopped = mode, mode == _IDLE
        self.mode_within_band = _IDLE
        if mode != _HELD:
            self.is_parked = False
            self.interrupted.update(False)

    def _skip_to(self, segment: int) -> None:
        """Its ramp begins at the present value."""
        if not self.has_begun:
            raise Refused("state", f"{self.name} can skip to a segment only once it has begun")
        if not 1 <= segment <= len(self.plan.rows):
            raise Refused("range", f"{self.name}.segment must be from 1 to {len(self.plan.rows)}")
        self.planned, self.is_fresh = self.out.value, False
        self._enter(self.done_segments + segment - self.segment, self.out.value)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point(
            "state", "mode", kind="choice", choices=STATES, access="operator", is_event=True
        )
        yield self.point("segment", kind="integer", access="operator", is_event=True)
        yield self.point("elapsed", unit="s", description="in this segment")
        yield self.point("origin", "ramp_origin", description="where this segment's ramp began")
        yield self.point("waiting", kind="bool")
        yield self.point("time_left", unit="s", description="if nothing holds it up")
        yield self.point("starts_in", unit="s")
        if self.settings.programmes:
            yield self.parameter("programme", kind="choice", choices=tuple(self.plans))
        if self.settings.holdback_limit:
            yield from self.alarm_points("stalled", "stalled")
        yield from self.alarm_points(self.free_key("interrupted"), "interrupted")
        yield from self.further_points()
