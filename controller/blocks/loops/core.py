"""One scan of a PID or MPC: who has the output, the setpoint, and the limits."""

import math
from abc import abstractmethod
from typing import ClassVar

from controller.blocks.base import Block
from controller.blocks.loops.experiment import Experiment
from controller.blocks.loops.modes import FIRST_STEPS, TRANSITIONS, Event, Mode, Start
from controller.blocks.loops.options import CarryOn, LoopBreak, Track
from controller.blocks.loops.settings import LoopSettings
from controller.blocks.loops.transfer import Transfer
from controller.component import Alarm
from controller.errors import SettingsError
from controller.signals import (
    FORCED,
    FREE,
    GLITCH,
    HIGH,
    HUGE,
    KEPT,
    LOW,
    OVERRIDDEN,
    STUCK,
    UNUSED,
    Signal,
    mirrored,
)
from controller.wiring import Wiring

LONGEST_FADE = 300.0  # for a loop that has no time scale of its own
EDIT_FADE = 5.0
_WATCHED_LIMITS = {"both": {HIGH: 1, LOW: -1}, "high": {HIGH: 1}, "low": {LOW: -1}}


class LoopCore(Block):
    """A controller with a measurement, a setpoint and one output. A subclass gives the law."""

    # Python gives an object with over 30 attributes a large table of its own, which a scan of
    # many loops would have to fetch from memory. So what each scan uses lies in slots.
    __slots__ = (
        *("_has_options", "pv", "target", "needed", "start", "last_start", "out", "automatic"),
        *("shapes_setpoint", "working_setpoint", "loop_break", "low", "high", "limit", "mode"),
        *("transfer", "remote", "not_in_use", "setpoint_limit", "reversed", "rate"),
    )
    ABSORBS_CHANGES = True
    COMMITTED = ("latched",)
    STATE: ClassVar[tuple[str, ...]] = (
        *("start", "transfer", "interrupted_for", "resume_for", "limit", "is_off"),
        *("not_in_use", "manual", "manual_is_new", "taken_away", "tracking", "experiment"),
        *("working_setpoint", "setpoint_limit", "needs_setpoint", "ramp_restarts"),
        *("last_start", "gap", "status_before_gap", "carry_on", "loop_break", "is_manual"),
    )
    REMOVABLE: ClassVar[tuple[str, ...]] = ("rate_limit", "setpoint_ramp")

    def __init__(self, name: str, settings: LoopSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.track = Track(settings.track, wiring) if settings.track else None
        self.carry_on = CarryOn(name) if settings.carry_on else None
        self.loop_break = LoopBreak(name, settings.loop_break) if settings.loop_break else None
        self.experiment = Experiment(wiring.signals)
        self.latched = Alarm(f"{name} went to manual after a fault")
        self.latches = (self.latched,) if settings.on_fault == "manual" else ()
        self.committed = self.committed if self.latches else ()

        self.pv = self.observed("pv")
        self.needed = [self.track.when] if self.track else []  # by the law, beside pv and setpoint
        wired = isinstance(settings.setpoint, str)
        self.remote = self.driven("setpoint", like=self.pv) if wired else None
        self.local = Signal(0.0 if isinstance(settings.setpoint, str) else settings.setpoint, True)
        self._cascaded = self.held("setpoint", settings.setpoint) if wired else self.local
        self.needs_setpoint = wired  # a local one, which then starts at the measurement
        self.working_setpoint = self.local.value
        self.ramp_restarts = self.reversed = False

        self.start = self.last_start = Start.COLD
        self.transfer = Transfer()
        self.interrupted_for = self.resume_for = 0.0
        self.gap = HUGE  # the time without good inputs, if nothing else has happened in it
        self.limit = self.setpoint_limit = self.not_in_use = self.status_before_gap = FREE
        self.low, self.high = settings.limits or (-HUGE, HUGE)
        self.manual = self.out.value = self.clamp(settings.initial_output)
        self.manual_is_new = self.taken_away = self.tracking = self.is_off = False
        self._has_options = bool(self.track or self.carry_on or name in wiring.graph.may_be_off)
        self._enter(Mode[(settings.mode or ("cascade" if wired else "auto")).upper()])

    def held(self, role: str, source: str | float) -> Signal:
        """The signal, or its stand-in if the loop is to carry on without it."""
        signal = self.wiring.signal(source)
        if self.carry_on and role in self.settings.carry_on:
            return self.carry_on.stand_in(str(source), signal)
        return signal

    def configure(self) -> None:
        super().configure()
        settings = self.settings
        self.low, self.high = settings.limits or (-HUGE, HUGE)
        self.rate: float = settings.rate_limit or 0.0
        self.ramp: float = settings.setpoint_ramp or 0.0
        self.shapes_setpoint = bool(settings.setpoint_limits or self.ramp)
        self.out.value = self.clamp(self.out.value)
        if not self.shapes_setpoint:
            self.setpoint_limit = FREE

    def passes_off(self, signal: Signal) -> bool:
        return self.is_off and not (self.tracking and self.track and self.track.is_good)

    def _is_told_off(self) -> bool:
        return self.mode is Mode.CASCADE and self.remote is not None and self.remote.signal.is_off

    def describe(self) -> None:
        self.out.range = self.settings.limits
        self.inherit(self.out.use.like)
        if self.remote is None and (allowed := self._setpoint_range()):
            low, high = allowed
            if not low <= self.local.value <= high:
                raise SettingsError(
                    ("blocks", self.name, "setpoint"),
                    f"{self.local.value:g} is outside the setpoint's range, {low:g} to {high:g}",
                )

    def step(self, dt: float) -> None:
        if self._has_options:
            self._look_around(dt)
        is_fed = self.pv.good and self.target.good
        for signal in self.needed:
            is_fed = is_fed and signal.good
        is_unused = (self.start or self.out.use.status) and self._why_unused()
        if is_fed and self.automatic and not is_unused:
            start = self.start
            is_plain = not (start or self.shapes_setpoint)
            self.working_setpoint = self.target.value if is_plain else self._shaped_setpoint(dt)
            if start and self._is_only_a_gap:
                self.out.use.status = self.status_before_gap  # it has only been held since
                self.catch_up(self.gap)
                self.take_control()
            self.control(dt)
            self.last_start = start
        else:
            self._stand_by(is_fed, dt)
            self.follow(dt)
        if self.loop_break:
            self._watch_for_a_break(self.loop_break, dt)

    @abstractmethod
    def control(self, dt: float) -> None:
        """Set `out` and `limit` by the law. While `start` is set, call `take_control` first."""

    @abstractmethod
    def follow(self, dt: float) -> None:
        """Keep the law's memory up with a scan in which something else had the output."""

    @abstractmethod
    def catch_up(self, gap: float) -> None:
        """Let the next step of the law also cover this time, which had no sample."""

    @property
    @abstractmethod
    def reset_time(self) -> float:
        """The pace at which the loop learns; infinite if it does not."""

    def take_control(self) -> Start:
        """Begin to run, and return how."""
        if self.rate and self.not_in_use & KEPT:
            self.interrupted_for = 0.0  # the rate limit alone leads back to what was kept
        start, self.start, self.not_in_use = self.start, Start.RUNNING, FREE
        self.out.good, self.gap = True, HUGE
        if start is Start.WARM:
            self._restart_rate_limit()
        return start

    def fade_time(self, start: Start) -> float:
        """How long the transfer lasts after such a start."""
        if self.settings.balance_time is not None:
            return float(self.settings.balance_time)
        if start not in (Start.INTERRUPTED, Start.WARM):
            return max(EDIT_FADE, 5 * self.wiring.period, self.transfer.time_left)
        slowest = self.reset_time if self.reset_time < math.inf else LONGEST_FADE
        # One bad scan is no interruption: the law simply goes on.
        return min(self.interrupted_for, slowest) * (self.interrupted_for > self.wiring.period)

    def drift(self, dt: float) -> float:
        """The share of the way to the standing output that the loop's memory goes in this scan."""
        if self.start is Start.CHOSEN:
            return 1.0
        is_forced = self.not_in_use & (FORCED | KEPT) == FORCED
        if self.start is not Start.INTERRUPTED or not (is_forced or self.mode is Mode.MANUAL):
            return 0.0
        return -math.expm1(-dt / self.reset_time) if self.reset_time else 1.0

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

    def note(self, event: Event) -> None:
        start = TRANSITIONS[self.start][event]
        if start is not self.start and self.start not in (Start.INTERRUPTED, Start.WARM):
            self.interrupted_for = self.transfer.time_left  # the last one is not yet made good
        self.start = start
        if event is not Event.FAULT:
            self.gap = HUGE

    def _why_unused(self) -> int:
        status = self.out.use.status
        if self.start in FIRST_STEPS:
            return FREE
        if status == STUCK and not self.out.good:
            return self.not_in_use  # the consumer holds whatever stood there before
        return status if status & UNUSED else FREE

    @property
    def _is_only_a_gap(self) -> bool:
        """Whether the law can just go on. A fresh start at each of many gaps would freeze it."""
        if self.last_start is Start.RUNNING:
            return self.gap <= max(GLITCH, self.wiring.period)
        return self.last_start is Start.INTERRUPTED and self.gap < HUGE

    def _look_around(self, dt: float) -> None:
        if self.carry_on and (away_for := self.carry_on.step(dt)) > GLITCH and self.automatic:
            self.note(Event.FAULT)  # what changed unseen must not come as a step
            self.interrupted_for = max(self.interrupted_for, away_for)
        self.is_off = self._is_told_off()
        if track := self.track:
            track.look()
            self.tracking = bool(track.when.value) and self.mode is not Mode.MANUAL
        if self.tracking or self.is_off:
            self.experiment.abort("aborted: interlock or override")
        self._enter(self.mode)

    def _shaped_setpoint(self, dt: float) -> float:
        """The setpoint after its limits and ramp. A ramp starts from the measurement."""
        if self.needs_setpoint and self.mode is Mode.AUTO:
            self.local.value, self.needs_setpoint = self.pv.value, False
        wanted = value = self.target.value
        if limits := self.settings.setpoint_limits:
            value = min(max(value, limits[0]), limits[1])
        if self.ramp:
            restarts = self.ramp_restarts or self.start in FIRST_STEPS
            origin = self.pv.value if restarts else self.working_setpoint
            value = min(max(value, origin - self.ramp * dt), origin + self.ramp * dt)
        self.ramp_restarts = False
        self.setpoint_limit = HIGH if value < wanted else LOW if value > wanted else FREE
        return value

    def _stand_by(self, is_fed: bool, dt: float) -> None:
        """A scan without the law: not in use, under test, in manual, tracking, or not fed."""
        out, use = self.out, self.out.use
        if not self.start:
            self.gap, self.status_before_gap = 0.0, use.status
        self.not_in_use = self._why_unused()
        self.limit = self.not_in_use & UNUSED
        if self.not_in_use:
            self._give_way(is_fed)
        elif self.start is Start.WARM and not self.automatic:
            self._restart_rate_limit()
        self.taken_away = self.taken_away and not is_fed

        if self.experiment.running:
            wanted = self.experiment.step(use.status, out.value, dt)
            self.approach(out.value if self.not_in_use else wanted, dt)
            self._enter(self.mode)
            event = Event.CHOSEN
        elif self.mode is Mode.MANUAL:
            self.approach(self.manual, dt)
            out.good = not self.taken_away
            event = Event.CHOSEN if self.manual_is_new else Event.HELD
            self.manual_is_new = False
        elif self.tracking and self.track and self.track.is_good:
            self.approach(self.track.value.value, dt)
            event = Event.CHOSEN
        elif self.is_off:
            out.set(self.clamp(use.applied) if use.status & UNUSED else 0.0)
            self.not_in_use, self.limit, event = UNUSED | FORCED, UNUSED, Event.FAULT
        else:
            out.good = is_fed and not self.tracking
            event = Event.CHOSEN if self.not_in_use else Event.FAULT
        self.note(Event.FAULT if self.not_in_use & (FORCED | KEPT) else event)

        self.interrupted_for += dt
        self.gap = HUGE if self.not_in_use else self.gap + dt
        if self.start is Start.WARM:
            self.resume_for -= dt
            if self.resume_for <= 0:
                self.note(Event.OUTDATED)
        if self.not_in_use or not self.automatic:
            self._let_the_setpoint_wait()

    def _give_way(self, is_fed: bool) -> None:
        """Stand where the consumer does, unless it asks that the output be kept."""
        is_kept = self.not_in_use & KEPT
        if not self.manual_is_new and (self.rate or not is_kept):
            self.out.value = self.clamp(self.out.use.applied)
            self.manual = self.manual if is_kept else self.out.value
        if self.latches and self.automatic and not is_fed and self.not_in_use & FORCED:
            self.manual = self.out.value = self.clamp(self.out.use.applied)
            self.taken_away = True  # until its inputs are back, what it drives stays safe
            self._latch()

    def _latch(self) -> None:
        self.latched.update(True)
        self._switch(Mode.MANUAL)

    def _let_the_setpoint_wait(self) -> None:
        if self.settings.setpoint_follows and self.mode is Mode.MANUAL and self.pv.good:
            low, high = self._setpoint_range() or (-HUGE, HUGE)
            self.local.value, self.needs_setpoint = min(max(self.pv.value, low), high), False
        self.ramp_restarts = True
        self.working_setpoint = self.pv.value if self.ramp and self.pv.good else self.target.value

    def _restart_rate_limit(self) -> None:
        """After a stop the actuator is at its safe value, and may not jump from there."""
        if self.rate and self.out.at_stop is not None:
            self.out.value = self.clamp(self.out.at_stop)

    def _watch_for_a_break(self, watch: LoopBreak, dt: float) -> None:
        if self.not_in_use or not self.automatic:
            watch.rest(dt)
        elif self.out.good:
            status, value = self.out.use.status, self.out.value
            status = self.status_before_gap if status == STUCK and self.last_start else status
            at = FREE if status & OVERRIDDEN else status
            near = 1e-6 * (abs(value) + 1)
            at |= HIGH * (value >= self.high - near) | LOW * (value <= self.low + near)
            direction = _WATCHED_LIMITS[self.settings.loop_break_at].get(at, 0)
            direction *= -1 if self.reversed else 1
            span = self.pv.range[1] - self.pv.range[0] if self.pv.range else self.working_setpoint
            band = self.settings.loop_break_band or 0.01 * abs(span)
            watch.step(direction, self.working_setpoint, self.pv.value, band, dt)

    def feed_back(self) -> None:
        link = self.remote
        assert link is not None
        measured = self.pv.value if self.pv.good else link.signal.value
        if self.mode is Mode.AUTO and not self.needs_setpoint:
            link.report(UNUSED, self.local.value)
        elif self.mode is not Mode.CASCADE or not self.automatic:
            link.report(UNUSED | FORCED * (self.start is Start.INTERRUPTED), measured)
        elif self.not_in_use:
            link.report(self.not_in_use, measured)
        elif self.start in FIRST_STEPS and self.interrupted_for:  # it still waits for its inputs
            link.report(UNUSED | FORCED | KEPT, measured)
        elif not (self.out.good and link.signal.good):
            link.report(STUCK, link.signal.value)
        elif status := self.limit | (self.out.use.status & STUCK):
            # While the output is limited, the measurement is all the setpoint achieves.
            status = mirrored(status) if self.reversed else status
            link.report(status | self.setpoint_limit, self.pv.value)
        else:
            link.status, link.applied = self.setpoint_limit, self.working_setpoint

    def _setpoint_range(self) -> tuple[float, float] | None:
        allowed: tuple[float, float] | None = self.settings.setpoint_limits or self.pv.range
        return allowed

    def _switch(self, mode: Mode) -> None:
        """Change mode from where output and setpoint stand now."""
        if mode is self.mode:
            return
        if self.mode is Mode.CASCADE and self.start is not Start.COLD:
            self.local.value, self.needs_setpoint = self.working_setpoint, False
        if mode is Mode.MANUAL:
            if self.out.use.status & (UNUSED | KEPT) == UNUSED:
                self.out.value = self.clamp(self.out.use.applied)
            self.manual = self.experiment.origin if self.experiment.running else self.out.value
        else:
            self.latched.update(False)
            self.taken_away = False
        self.note(Event.EDITED)
        self._enter(mode)

    def _enter(self, mode: Mode) -> None:
        self.mode, self.is_manual = mode, mode is Mode.MANUAL
        is_taken = self.experiment.running or self.tracking or self.is_off
        self.automatic = not (mode is Mode.MANUAL or is_taken)
        self.target = self._cascaded if mode is Mode.CASCADE else self.local
