"""What PID and MPC share: who has the output in each scan, the setpoint, and the limits."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from controller.blocks.base import Block
from controller.blocks.experiment import STATES, Experiment
from controller.blocks.loop_modes import FIRST_STEPS, MODE_NAMES, TRANSITIONS, Event, Mode, Start
from controller.blocks.loop_options import CarryOn, LoopBreak, Track
from controller.blocks.loop_settings import LoopSettings
from controller.blocks.transfer import Transfer
from controller.component import Alarm
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.signals import (
    FORCED,
    FREE,
    HIGH,
    HUGE,
    KEPT,
    LIMIT_TEXTS,
    LOW,
    OVERRIDDEN,
    STUCK,
    UNUSED,
    Signal,
    mirrored,
)
from controller.state import State
from controller.wiring import Wiring

__all__ = ["Loop", "LoopSettings"]

RESUME_WITHIN = 60.0  # without good inputs by then, the restored output is out of date
LONGEST_FADE = 300.0  # for a loop that has no time scale of its own
EDIT_FADE = 5.0


class Loop(Block):
    """A controller with a measurement, a setpoint and one output. A subclass gives the law."""

    LASTING = ("latched",)
    STATE: ClassVar[tuple[str, ...]] = (
        *(*Block.STATE, *LASTING, "start", "transfer", "interrupted_for", "resume_for", "limit"),
        *("not_in_use", "manual", "manual_is_new", "taken_away", "tracking", "experiment"),
        *("working_setpoint", "setpoint_limit", "needs_setpoint", "ramp_restarts"),
        *("carry_on", "loop_break"),
    )
    REMOVABLE: ClassVar[tuple[str, ...]] = ("rate_limit", "setpoint_ramp")
    CONTROLS = True

    def __init__(self, name: str, settings: LoopSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.track = Track(settings.track, wiring) if settings.track else None
        self.carry_on = CarryOn(name) if settings.carry_on else None
        self.loop_break = LoopBreak(name, settings.loop_break) if settings.loop_break else None
        self.experiment = Experiment(wiring.signals)
        self.latched = Alarm(f"{name} went to manual after a fault")
        self.latches = (self.latched,) if settings.on_fault == "manual" else ()

        self.pv = self.observed("pv")
        self.needed = [self.track.when] if self.track else []  # by the law, beside pv and setpoint
        wired = isinstance(settings.setpoint, str)
        self.remote = self.driven("setpoint", like=self.pv) if wired else None
        self.local = Signal(0.0 if isinstance(settings.setpoint, str) else settings.setpoint, True)
        self._cascaded = self.held("setpoint", self.remote.signal) if self.remote else self.local
        self.needs_setpoint = wired  # a local one, which then starts at the measurement
        self.working_setpoint = self.local.value
        self.ramp_restarts = self.reversed = False

        self.start = Start.COLD
        self.transfer = Transfer()
        self.interrupted_for = self.resume_for = 0.0
        self.limit = self.setpoint_limit = self.not_in_use = FREE
        self.low, self.high = settings.limits or (-HUGE, HUGE)
        self.manual = self.out.value = self.clamp(settings.initial_output)
        self.manual_is_new = self.taken_away = self.tracking = False
        self._enter(Mode[(settings.mode or ("cascade" if wired else "auto")).upper()])

    def held(self, role: str, signal: Signal) -> Signal:
        """The signal, or its stand-in if the loop is to carry on without it."""
        if self.carry_on and role in self.settings.carry_on:
            return self.carry_on.stand_in(signal)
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

    # One scan

    def step(self, dt: float) -> None:
        if self.track or self.carry_on:
            self._look_around(dt)
        is_fed = self.pv.good and self.target.good
        for signal in self.needed:
            is_fed = is_fed and signal.good
        is_unused = self.out.use.status & UNUSED and self.start not in FIRST_STEPS
        if is_fed and self.automatic and not is_unused:
            is_plain = not (self.shapes_setpoint or self.start)
            self.working_setpoint = self.target.value if is_plain else self._shaped_setpoint(dt)
            self.control(dt)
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

    @property
    @abstractmethod
    def reset_time(self) -> float:
        """The pace at which the loop learns; infinite if it does not."""

    def take_control(self) -> Start:
        """Begin to run, and return how."""
        start, self.start, self.not_in_use = self.start, Start.RUNNING, FREE
        self.out.good = True
        if start is Start.WARM:
            self._restart_rate_limit()
        return start

    def fade_time(self, start: Start) -> float:
        """How long the transfer lasts after such a start."""
        if self.settings.balance_time is not None:
            return float(self.settings.balance_time)
        if start not in (Start.INTERRUPTED, Start.WARM):
            return max(EDIT_FADE, 5 * self.wiring.period)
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

    def _look_around(self, dt: float) -> None:
        if self.carry_on and (away_for := self.carry_on.step(dt)) and self.automatic:
            self.note(Event.FAULT)  # what changed unseen must not come as a step
            self.interrupted_for = max(self.interrupted_for, away_for)
        if track := self.track:
            track.look()
            self.tracking = bool(track.when.value) and self.mode is not Mode.MANUAL
            if self.tracking:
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
        self.not_in_use = use.status if use.status & UNUSED and self.start not in FIRST_STEPS else 0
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
        elif self.tracking and self.track and self.track.when.good and self.track.value.good:
            self.approach(self.track.value.value, dt)
            event = Event.CHOSEN
        else:
            out.good = is_fed and not self.tracking
            event = Event.CHOSEN if self.not_in_use else Event.FAULT
        self.note(Event.FAULT if self.not_in_use & (FORCED | KEPT) else event)

        self.interrupted_for += dt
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
        if self.rate and self.safe_output is not None:
            self.out.value = self.clamp(self.safe_output)

    def _watch_for_a_break(self, watch: LoopBreak, dt: float) -> None:
        if self.not_in_use or not self.automatic:
            watch.rest()
        elif self.out.good:
            status, value = self.out.use.status, self.out.value
            at = FREE if status & OVERRIDDEN else status
            at |= HIGH * (value >= self.high) | LOW * (value <= self.low)
            direction = {HIGH: 1, LOW: -1}.get(mirrored(at) if self.reversed else at, 0)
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
        elif not (self.out.good and link.signal.good):
            link.report(STUCK, link.signal.value)
        elif status := self.limit | (self.out.use.status & STUCK):
            # While the output is limited, the measurement is all the setpoint achieves.
            status = mirrored(status) if self.reversed else status
            link.report(status | self.setpoint_limit, self.pv.value)
        else:
            link.status, link.applied = self.setpoint_limit, self.working_setpoint

    # Restarts and reloads

    def resume(self) -> None:
        self._end_test()
        self.note(Event.EDITED)

    def restart(self, stopped_for: float) -> None:
        self._end_test()
        self.note(Event.STOPPED)
        self.interrupted_for += stopped_for
        self.resume_for = RESUME_WITHIN

    def take_over(self, value: float) -> None:
        self.manual = self.out.value = self.clamp(value)
        self.ramp_restarts = self.ramp_restarts or self.start is Start.COLD
        self.out.good = True  # else its outer loop would be told that it is held
        self.note(Event.CHOSEN)

    def restore(self, state: State) -> None:
        super().restore({"start": state.get("pending", self.start), **state})  # as 0.1 named it
        self.tracking = self.tracking and self.track is not None
        self.taken_away = self.taken_away and bool(self.latches)
        if self.start is Start.COLD and self.latched.active:  # after a long stop
            self.take_over(self.out.value if self.safe_output is None else self.safe_output)
            self.start = Start.INTERRUPTED
        if self.taken_away or self.latched.active:
            self._latch()
        self._enter(self.mode)

    def _end_test(self) -> None:
        if self.experiment.running:
            self.out.value = self.experiment.origin
            self.experiment.cancel("aborted: restart")
            self._enter(self.mode)

    # Orders and paths

    @property
    def setpoint(self) -> float:
        return self.target.value

    @property
    def has_setpoint(self) -> bool:
        return self.remote.signal.good if self.remote and self.mode is Mode.CASCADE else True

    def command(self, order: Mapping[str, Any]) -> None:
        """Start or stop a test."""
        if order.get("stop"):
            self.experiment.abort(order["stop"])
            return
        is_taken = self.experiment.running or self.tracking or self.not_in_use
        if is_taken or not (self.pv.good and self.out.good):
            raise Refused("state", f"{self.name} is under test, has a bad input or is not in use")
        self.experiment.start(order, self.out.value, (self.low, self.high))
        self._enter(self.mode)

    def write(self, key: str, value: Value) -> None:
        if key == "output":
            if self.mode is not Mode.MANUAL:
                raise Refused("state", f"{self.name}.output can be written only in manual")
            _check_within(self.path(key), float(value), self.settings.limits)
            self.manual, self.manual_is_new, self.taken_away = float(value), True, False
        elif key == "mode":
            self._switch(self._mode_named(value))
        elif key == "setpoint":
            if self.mode is Mode.CASCADE:
                source = self.settings.setpoint
                raise Refused("state", f"{self.name} is in cascade: {source} sets its setpoint")
            if self.mode is Mode.MANUAL and self.settings.setpoint_follows:
                raise Refused("state", f"in manual, the setpoint of {self.name} follows its pv")
            _check_within(self.path(key), float(value), self._setpoint_range())
            self.tune({key: value})
        else:
            super().write(key, value)
        self.experiment.abort("aborted: operator")

    def tune(self, values: Mapping[str, Value]) -> None:
        rest = dict(values)
        mode = self._mode_named(rest.pop("mode")) if "mode" in rest else self.mode
        if "setpoint" in rest:
            _check_within(self.path("setpoint"), float(rest["setpoint"]), self.pv.range)
        setpoint = rest.pop("setpoint", rest.pop("local_setpoint", None))
        if rest:
            super().tune(rest)
        if setpoint is not None:
            self.local.value, self.needs_setpoint = float(setpoint), False
        self._enter(mode)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        unit, wired = self.pv.unit, self.remote is not None
        yield self.signal_point("pv", "pv")
        # Live limits are checked by the write itself; only the fixed range goes on the point.
        yield self.point(
            "setpoint",
            "setpoint" if wired else "local.value",
            quality="has_setpoint" if wired else "",
            unit=unit,
            range=self.pv.range,
            access="operator",
            retained=not wired,
        )
        if wired:
            yield self.point("local_setpoint", "local.value", unit=unit, retained=True)
        yield self.point("working_setpoint", unit=unit, description="after limits and ramp")
        like = self.out.use.like
        span = like.range if like else None
        yield self.signal_point("output", "out", access="operator", range=span or self.out.range)
        yield self.point(
            "mode", kind="choice", choices=MODE_NAMES, access="operator", retained=True
        )
        yield self.point("limit", kind="choice", choices=LIMIT_TEXTS)
        yield self.point("test", "experiment.status", kind="choice", choices=STATES)
        yield from self.pair("limits", self.out.unit)
        yield from self.pair("setpoint_limits", unit)
        yield self.parameter("rate_limit", unit=f"{self.out.unit or 1}/s", description="0 for none")
        yield self.parameter("setpoint_ramp", unit=f"{unit or 1}/s", description="0 for none")
        if self.settings.balance_time is not None:
            yield self.parameter("balance_time", unit="s", description="0 for at once")
        if self.track:
            yield self.point("tracking", kind="bool")
        if self.latches:
            yield from self.alarm_points("latched", "latched")
        if self.carry_on:
            yield from self.alarm_points("carrying_on", "carry_on.alarm")
        if self.loop_break:
            yield from self.alarm_points("loop_break", "loop_break.alarm")

    def _setpoint_range(self) -> tuple[float, float] | None:
        allowed: tuple[float, float] | None = self.settings.setpoint_limits or self.pv.range
        return allowed

    def _mode_named(self, name: Value) -> Mode:
        if name == "cascade" and self.remote is None:
            raise Refused("range", f"{self.name} cannot cascade: its setpoint names no signal")
        return Mode[str(name).upper()]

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
        self.mode = mode
        self.automatic = not (mode is Mode.MANUAL or self.experiment.running or self.tracking)
        self.target = self._cascaded if mode is Mode.CASCADE else self.local


def _check_within(path: str, value: float, limits: tuple[float, float] | None) -> None:
    if limits and not limits[0] <= value <= limits[1]:
        raise Refused("range", f"{path} must be from {limits[0]:g} to {limits[1]:g}, not {value:g}")
