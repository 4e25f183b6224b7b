"""A loop's output: who has it, its limits, and the bumpless way back to the control law."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from controller.blocks.loops.balance import BalanceBias
from controller.blocks.loops.experiment import Experiment
from controller.blocks.loops.modes import (
    ACTUAL_MODE_NAMES,
    AUTOMATIC,
    CONTROLLING,
    ActualMode,
    Mode,
    actual_mode,
)
from controller.blocks.loops.options import Track
from controller.blocks.loops.setpoint_stage import check_within
from controller.blocks.loops.starts import FIRST_STEPS, TRANSITIONS, Cause, Start
from controller.component import Alarm, Component
from controller.points import Point, Refused
from controller.signals import (
    FORCED,
    FREE,
    GLITCH,
    HIGH,
    HUGE,
    KEPT,
    LIMIT_TEXTS,
    LOW,
    OVERRIDDEN,
    STUCK,
    UNUSED,
)
from controller.state import Restart, Stateful
from controller.wiring import Wiring

LONGEST_FADE = 300.0  # for a loop that has no time scale of its own
EDIT_FADE = 5.0
RESUME_WITHIN = 60.0  # without good inputs by then, the restored output is out of date
_OVERRULED = "aborted: interlock or override"


class OutputStage(Stateful):
    """In each scan, `step` derives the actual mode. Outside auto and cascade it sets the output.

    `settings` is any table with the keys limits, rate_limit, initial_output and track.
    """

    STATE = (
        *("actual_mode", "is_fed", "is_off", "track", "experiment", "limit", "unused"),
        *("manual", "manual_is_new", "is_withheld"),
        *("start", "last_start", "balance", "interrupted_for", "resume_for"),
        *("gap", "status_before_gap"),
    )

    mode: Mode
    low: float
    high: float

    def __init__(self, name: str, settings: Any, mode: Mode, latches: bool, wiring: Wiring) -> None:
        self.name, self.out, self._period = name, wiring.signal(name), wiring.period
        self.start_in(mode)
        self.is_fed, self.is_off = True, False
        self.track = Track(settings.track, wiring) if settings.track else None
        self.experiment = Experiment(wiring.signal)
        self.latched = Alarm(f"{name} went to manual after a fault")
        self.latches = latches
        self.is_withheld = (
            False  # after a latch: what it drives stays safe until its inputs are back
        )
        self.before_a_switch: Callable[[], None] = lambda: None
        self.limit = FREE
        self.unused = FREE  # the back-calculation status, while that says that it is not followed
        self.start = self.last_start = Start.COLD
        self.balance = BalanceBias()
        self.reset_time = math.inf  # the pace at which the control law learns
        self.interrupted_for = self.resume_for = 0.0
        self.gap = HUGE  # the time without good inputs, if nothing else has happened in it
        self.status_before_gap = FREE
        self.out.value = settings.initial_output
        self.configure(settings, None)
        self.manual, self.manual_is_new = self.out.value, False

    def configure(self, settings: Any, balance_time: float | None) -> None:
        self.limits: tuple[float, float] | None = settings.limits
        self.balance_time = balance_time
        self.low, self.high = self.limits or (-HUGE, HUGE)
        self.rate: float = settings.rate_limit or 0.0
        self.out.value = self.clamp(self.out.value)
        if self.track:
            self.track.configure(settings.track)

    @property
    def is_automatic(self) -> bool:
        return self.actual_mode in AUTOMATIC

    @property
    def is_tracking(self) -> bool:
        return self.actual_mode is ActualMode.TRACKING

    def step(self, is_fed: bool, is_off: bool, dt: float) -> bool:
        """True if the control law is to set the output in this scan."""
        if track := self.track:
            track.look()
            is_fed = is_fed and track.when.good
            if track.when.value and self.mode is not Mode.MANUAL:
                self.experiment.abort(_OVERRULED)
        if is_off and self.experiment.running:
            self.experiment.cancel(_OVERRULED)
        self.is_fed, self.is_off = is_fed, is_off
        self.derive_mode()
        if self.actual_mode in CONTROLLING:
            return True
        self._stand_by(dt)
        return False

    def derive_mode(self) -> None:
        track, is_off = self.track, self.is_off
        is_tracking = track is not None and track.when.value != 0 and (track.is_good or not is_off)
        is_followed = not (self.out.bkcal.status and self._why_unused())
        self.actual_mode = actual_mode(
            self.mode, self.experiment.running, is_tracking, is_off, self.is_fed, is_followed
        )

    def _why_unused(self) -> int:
        status = self.out.bkcal.status
        if self.start in FIRST_STEPS:
            return FREE
        if status == STUCK and not self.out.good:
            return self.unused  # the consumer holds whatever stood there before
        return status if status & UNUSED else FREE

    def _stand_by(self, dt: float) -> None:
        if not self.start:
            self.gap, self.status_before_gap = 0.0, self.out.bkcal.status
        self.unused = self._why_unused()
        self.limit = self.unused & UNUSED
        if self.unused:
            self._track_the_readback()
        elif self.start is Start.WARM and not self.is_automatic:
            self._restart_rate_limit()
        self.is_withheld = self.is_withheld and not self.is_fed
        cause = self._set_output(dt)
        self.note(Cause.FAULT if self.unused & (FORCED | KEPT) else cause)
        self.interrupted_for += dt
        self.gap = HUGE if self.unused else self.gap + dt
        if self.start is Start.WARM:
            self.resume_for -= dt
            if self.resume_for <= 0:
                self.note(Cause.OUTDATED)

    def _set_output(self, dt: float) -> Cause:
        out, bkcal = self.out, self.out.bkcal
        match self.actual_mode:
            case ActualMode.TEST:
                wanted = self.experiment.step(bkcal.status, out.value, dt)
                self.approach(out.value if self.unused else wanted, dt)
                self.derive_mode()
                return Cause.CHOSEN
            case ActualMode.MANUAL:
                self.approach(self.manual, dt)
                is_new, self.manual_is_new = self.manual_is_new, False
                out.good = not self.is_withheld
                return Cause.CHOSEN if is_new else Cause.HELD
            case ActualMode.TRACKING if self.track and self.track.is_good:
                self.approach(self.track.value.value, dt)
                return Cause.CHOSEN
            case ActualMode.OFF:
                out.set(self.clamp(bkcal.readback) if bkcal.status & UNUSED else 0.0)
                self.unused, self.limit = UNUSED | FORCED, UNUSED
                return Cause.FAULT
        out.good = self.actual_mode is ActualMode.INITIALISING
        return Cause.CHOSEN if self.unused else Cause.FAULT

    def _track_the_readback(self) -> None:
        """Stand where the consumer does, unless it asks that the output be kept."""
        is_kept = self.unused & KEPT
        if not self.manual_is_new and (self.rate or not is_kept):
            self.out.value = self.clamp(self.out.bkcal.readback)
            self.manual = self.manual if is_kept else self.out.value
        if self.latches and self.actual_mode is ActualMode.BAD_INPUT and self.unused & FORCED:
            self.manual = self.out.value = self.clamp(self.out.bkcal.readback)
            self.is_withheld = True
            self._latch()

    def _latch(self) -> None:
        self.latched.update(True)
        self.switch(Mode.MANUAL)

    # For the control law

    def clamp(self, value: float) -> float:
        return self.high if value > self.high else self.low if value < self.low else value

    def reach(self, dt: float) -> tuple[float, float]:
        """The lowest and highest output that the limits allow in this step."""
        if not self.rate:
            return self.low, self.high
        move = self.rate * dt
        return self.clamp(self.out.value - move), self.clamp(self.out.value + move)

    def approach(self, value: float, dt: float) -> None:
        low, high = self.reach(dt)
        self.out.value = min(max(value, low), high)
        self.out.good = True

    @property
    def readback(self) -> float:
        """What the plant has had. The safe value before a first step is left out."""
        return self.out.value if self.start in FIRST_STEPS else self.out.bkcal.readback

    def bridge_gap(self) -> float:
        """Call before the law. Returns the length of a gap after which it can just go on, or 0.

        A fresh start at each of many short gaps in a signal would freeze it.
        """
        before, self.last_start, gap = self.last_start, self.start, self.gap
        if not self.start:
            return 0.0
        if before is Start.RUNNING:
            is_only_a_gap = gap <= max(GLITCH, self._period)
        else:
            is_only_a_gap = before is Start.INTERRUPTED and gap < HUGE
        if not is_only_a_gap:
            return 0.0
        self.out.bkcal.status = self.status_before_gap  # it has only been held since
        self.take_control()
        return gap

    def take_control(self) -> Start:
        """Begin to run, and return how."""
        if self.rate and self.unused & KEPT:
            self.interrupted_for = 0.0  # the rate limit alone leads back to what was kept
        start, self.start, self.unused = self.start, Start.RUNNING, FREE
        self.out.good, self.gap = True, HUGE
        if start is Start.WARM:
            self._restart_rate_limit()
        return start

    def _restart_rate_limit(self) -> None:
        """After a stop the actuator is at its safe value, and may not jump from there."""
        if self.rate and self.out.at_stop is not None:
            self.out.value = self.clamp(self.out.at_stop)

    def fade_time(self, start: Start) -> float:
        """How long the balance bias lasts after such a start."""
        if self.balance_time is not None:
            return self.balance_time
        if start not in (Start.INTERRUPTED, Start.WARM):
            return max(EDIT_FADE, 5 * self._period, self.balance.time_left)
        slowest = self.reset_time if self.reset_time < math.inf else LONGEST_FADE
        # One bad scan is no interruption: the law simply goes on.
        return min(self.interrupted_for, slowest) * (self.interrupted_for > self._period)

    def drift(self, dt: float) -> float:
        """The share of the way to the present output that the law's memory goes in this scan."""
        if self.start is Start.CHOSEN:
            return 1.0
        is_forced = self.unused & (FORCED | KEPT) == FORCED
        if self.start is not Start.INTERRUPTED or not (is_forced or self.mode is Mode.MANUAL):
            return 0.0
        return -math.expm1(-dt / self.reset_time) if self.reset_time else 1.0

    def note(self, cause: Cause) -> None:
        start = TRANSITIONS[self.start][cause]
        if start is not self.start and self.start not in (Start.INTERRUPTED, Start.WARM):
            self.interrupted_for = self.balance.time_left  # the last one is not yet made good
        self.start = start
        if cause is not Cause.FAULT:
            self.gap = HUGE

    def limit_reached(self) -> int:
        """The end at which the output stands, here or downstream."""
        status, value = self.out.bkcal.status, self.out.value
        status = self.status_before_gap if status == STUCK and self.last_start else status
        near = 1e-6 * (abs(value) + 1)
        own = HIGH * (value >= self.high - near) | LOW * (value <= self.low + near)
        return own | (FREE if status & OVERRIDDEN else status)

    # Between two scans

    def switch(self, mode: Mode) -> None:
        """Change the target mode, from where the output stands now."""
        if mode is self.mode:
            return
        self.before_a_switch()
        if mode is Mode.MANUAL:
            if self.out.bkcal.status & (UNUSED | KEPT) == UNUSED:
                self.out.value = self.clamp(self.out.bkcal.readback)
            self.manual = self.experiment.origin if self.experiment.running else self.out.value
        else:
            self.latched.update(False)
            self.is_withheld = False
        self.note(Cause.EDITED)
        self.mode = mode
        self.derive_mode()

    def start_in(self, mode: Mode) -> None:
        """For a retained mode, before the state is loaded."""
        self.mode, self.actual_mode = mode, ActualMode(mode)

    def set_manual(self, value: float) -> None:
        if self.mode is not Mode.MANUAL:
            raise Refused("state", f"{self.name}.output can be written only in manual")
        check_within(f"{self.name}.output", value, self.limits)
        is_settled = self.start is Start.CHOSEN or self.unused
        if value != self.manual or self.is_withheld or not is_settled:
            self.manual, self.manual_is_new, self.is_withheld = value, True, False

    def take_over(self, value: float) -> None:
        is_where_it_was = self.out.bkcal.status or math.isclose(value, self.out.value)
        if is_where_it_was and self.start is not Start.COLD:
            self.note(Cause.EDITED)  # there is nothing to learn
        else:
            self.manual = self.out.value = self.clamp(value)
            self.note(Cause.CHOSEN)

    def resume(self, restart: Restart) -> None:
        """Its state has been loaded."""
        self.is_withheld &= self.latches
        if self.mode is Mode.MANUAL and self.actual_mode not in (
            ActualMode.MANUAL,
            ActualMode.TEST,
        ):
            self.manual = self.out.value  # an edit of the file has put it there
        if restart.is_long and self.latched.active:
            self.take_over(self.out.value if self.out.at_stop is None else self.out.at_stop)
            self.start = Start.INTERRUPTED
        if self.is_withheld or self.latched.active:
            self._latch()
        if restart.after != "scan" and self.experiment.running:
            self.out.value = self.experiment.origin
            self.experiment.cancel("aborted: restart")
        if restart.after == "edit":
            self.note(Cause.EDITED)
        elif restart.after == "stop":
            if self.mode is Mode.MANUAL and self.start is Start.CHOSEN:
                self.manual_is_new = True  # it stays a chosen output, as a forced one stays forced
            self.note(Cause.STOPPED)
            self.interrupted_for += restart.stopped_for
            self.resume_for = RESUME_WITHIN
        self.derive_mode()

    def points(self, owner: Component, modes: tuple[str, ...]) -> Iterator[Point]:
        """`owner` holds this stage as `output`."""
        like = self.out.bkcal.like
        span = (like and like.range) or self.out.range
        yield owner.signal_point("output", "output.out", access="operator", range=span)
        yield owner.point(
            "mode", "output.mode", kind="choice", choices=modes, access="operator", retained=True
        )
        yield owner.point(
            "actual_mode", "output.actual_mode", kind="choice", choices=ACTUAL_MODE_NAMES
        )
        yield owner.point("limit", "output.limit", kind="choice", choices=LIMIT_TEXTS)
        if self.track:
            yield owner.point("tracking", "output.is_tracking", kind="bool")
