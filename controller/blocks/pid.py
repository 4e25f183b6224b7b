"""The PID block.

    output = proportional + integral + derivative + feedforward + transfer

The integral is what the loop has learnt, and the transfer is what makes a switch stepless. The
weight `b` moves the integral with each change of setpoint, so that `integral` is always the output
that zero error would give, and can be compared with the limits.
"""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from controller.blocks.loop import Loop
from controller.blocks.loops.anti_windup import AntiWindup, Terms
from controller.blocks.loops.derivative import Derivative
from controller.blocks.loops.modes import FIRST_STEPS, Event, Mode, Start
from controller.blocks.pid_settings import IDEAL_KEYS, PARALLEL_KEYS, Gains, PidSettings
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.signals import FREE, HIGH, HUGE, LOW, STUCK
from controller.state import Restart, State
from controller.wiring import Wiring

if TYPE_CHECKING:
    from controller.blocks.loops.smith import SmithPredictor


class Pid(Loop):
    __slots__ = (
        *("_is_indirect", "_is_restrained", "feedforward", "added", "last_r", "last_y", "owed"),
        *("kp", "ki", "kd", "_c", "_unweighted", "slope", "anti_windup", "integral", "unseen"),
        *("deadband", "predictor", "schedule", "scheduler", "reset_signal", "_fixed_bias"),
    )
    Settings = PidSettings
    STATE = (
        *("integral", "slope", "anti_windup", "predictor"),
        *("last_r", "last_y", "added", "owed", "unseen", "scheduled_at"),
    )
    REMOVABLE = (*Loop.REMOVABLE, "ti", "td", "derivative_filter", "tracking_time")
    settings: PidSettings

    def __init__(self, name: str, settings: PidSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.feedforward = self.observed("feedforward")
        if isinstance(settings.feedforward, str):
            self.feedforward = self.held("feedforward", settings.feedforward)
        self.reset_signal = self.observed("reset_signal")
        self.schedule = schedule = settings.schedule
        self.scheduler = wiring.signal(schedule.by if schedule else 0.0)
        optional = self.feedforward, self.reset_signal, self.scheduler
        self.needed += [signal for signal in optional if not signal.good]  # a number is good
        self.predictor: SmithPredictor | None = None
        if settings.smith:
            from controller.blocks.loops import smith  # it needs numpy, and a plain loop does not

            self.predictor = smith.SmithPredictor(name, settings.smith, wiring)
        self.slope = Derivative(self.pv, wiring.inputs_behind(settings.pv))
        self.anti_windup = AntiWindup()
        self.integral = self.out.value
        self.last_r = self.last_y = self.added = 0.0
        self.owed = 0.0  # integral action that the next step adds
        self.unseen = 0.0  # of the measurement, because of the deadband
        self.kp = self.ki = self.kd = self.deadband = 0.0

    def control(self, dt: float) -> None:
        r, y = self._compared(dt) if self._is_indirect else (self.working_setpoint, self.pv.value)
        self.added = feedforward = self.feedforward.value
        if self.start:
            self._begin(r, y, dt)
            return
        error, setpoint_rise = r - y, r - self.last_r
        if setpoint_rise:
            self._learn(self._unweighted * setpoint_rise)

        proportional = self.kp * error
        derivative = self.slope.step(self._c * setpoint_rise, y, dt) if self.kd else 0.0
        change, self.owed = self.ki * error * dt + self.owed, 0.0
        if self.transfer.value:
            self.transfer.yield_to_selector(self.out.use.status)
        if self.transfer.value:
            # The error that the transfer still allows is no load to be learnt.
            self.integral += self.transfer.value * (dt / max(self.reset_time, dt))
            self.transfer.fade(dt)
        action = proportional + derivative + feedforward + self.transfer.value

        watch = self.anti_windup
        if y != self.last_y:
            watch.last_rise, watch.rise = watch.rise, y - self.last_y
        self.last_r, self.last_y = r, y
        integral = self.integral + change
        wanted = action + integral
        if self._is_restrained or self.out.use.status or not self.low <= wanted <= self.high:
            self._limit(Terms(proportional, feedforward, action, change, error), dt)
        else:
            self.integral, self.out.value = integral, wanted
            self.limit = watch.limited_for = watch.overridden_for = FREE

    def _compared(self, dt: float) -> tuple[float, float]:
        """Setpoint and measurement as the law sees them, through a predictor and the deadband."""
        if self.schedule:
            self._use_gains(self._wanted_gains())
        r, y = self.working_setpoint, self.pv.value
        if predictor := self.predictor:
            r, y = self._predict(predictor, self.feedforward.value, dt)
            if (settled := predictor.watch(self.out.value, self.pv, r, dt)) is not None:
                self.approach(settled, dt)
                self._fall_back(True)
                r, y = self.working_setpoint, self.pv.value
        if band := self.deadband:
            # Each moves only by what it changes of the error beyond the band.
            seen_r = self.last_y + _beyond(r - self.last_y - self.unseen, band)
            seen_y = seen_r - _beyond(r - y, band)
            self.unseen, r, y = y - seen_y, seen_r, seen_y
        return r, y

    def _predict(self, predictor: "SmithPredictor", added: float, dt: float) -> tuple[float, float]:
        # Feedforward answers a load that the model does not know, so both are left out.
        applied = self.out.value if self.start in FIRST_STEPS else self.out.use.applied
        return predictor.step(self.working_setpoint, self.pv, applied - added, dt)

    def _limit(self, terms: Terms, dt: float) -> None:
        """End a step in which a limit, here or downstream, may have a say."""
        use, watch = self.out.use, self.anti_windup
        wanted = terms.action + self.integral + terms.change
        if not abs(wanted) <= HUGE:
            self._give_up()
            return
        low, high = reach = self.reach(dt)
        if self.ki and self.settings.reset_signal:
            share = -math.expm1(-dt / self.ti) if self.ti else 1.0
            self.integral += share * (self.reset_signal.value - terms.feedforward - self.integral)
        elif self.ki:
            self.integral = watch.advance(self.integral, terms, use, reach, dt)
        self.out.value = min(max(terms.action + self.integral, low), high)
        limit = (HIGH if wanted > high else LOW if wanted < low else FREE) | use.status & STUCK
        self.limit = FREE if watch.is_noise(terms.error) and limit != STUCK else limit
        watch.limited_for = watch.limited_for + 1 if limit else 0

    def _begin(self, r: float, y: float, dt: float) -> None:
        """The first automatic step: what the integral learns, and what the transfer hides."""
        standing, was_displaced = self.out.value, bool(self.not_in_use)
        start = self.take_control()
        is_brief = start is Start.INTERRUPTED and not was_displaced
        if is_brief and self.interrupted_for <= self.td:
            self.slope.unsampled_for += self.interrupted_for + dt
        else:
            self.slope.restart(y)
        if self._fixed_bias is not None:
            self.integral = self._fixed_bias
        action = self.kp * (r - y) + self.slope.value + self.added
        if not abs(action) <= HUGE:
            self._give_up()
            return
        if start is Start.COLD:
            self._learn(self._unweighted * (r - y))
        elif start is Start.CHOSEN and self._fixed_bias is None:
            self.transfer.clear()
            self.integral = standing - action
        elif start is Start.EDITED and self.ki:
            self.integral += self._gap(standing, action + self.transfer.value)
        else:
            # A setpoint that only followed the plant meanwhile is no change to be weighted.
            if is_brief or not self.ki or (self.mode is Mode.AUTO and not self.ramp):
                self._learn(self._unweighted * (r - self.last_r))
            fade = self.fade_time(start)
            # At its slowest it is the lag ti, and the output then moves by integral action alone.
            is_lag = fade == self.reset_time and self.settings.balance_time is None
            self.transfer.begin(self._gap(standing, action), fade, fade * is_lag)
        # Left out, the first error would spoil the cancelling of the plant's lag by ti.
        self.owed = self.ki * (r - y) * dt if start is Start.COLD else 0.0
        self.last_r, self.last_y = r, y
        wanted = action + self.integral + self.transfer.value
        self.approach(wanted, dt)
        self.limit = HIGH if wanted > self.out.value else LOW if wanted < self.out.value else FREE

    def follow(self, dt: float) -> None:
        if self.ki:
            self.integral += self.drift(dt) * (self.out.value - self.added - self.integral)
        if self.feedforward.good and self.start is not Start.WARM:
            self.added = self.feedforward.value
        if self.predictor:
            self._predict(self.predictor, self.added, dt)

    def catch_up(self, gap: float) -> None:
        # One sample may stand for a gap only as far as the loop stays stable by it.
        self.owed = self.ki * (self.last_r - self.last_y) * min(gap, self.ti / 2)
        self.slope.unsampled_for += gap

    @property
    def reset_time(self) -> float:
        return self.ti if self.ki else math.inf

    def _learn(self, shift: float) -> None:
        """Move the integral. A bias that the user gave stays, so there the shift fades."""
        if self._fixed_bias is None:
            self.integral += shift
        else:
            self._hide(shift)

    def _hide(self, step: float) -> None:
        self.transfer.add(step, self.fade_time(Start.EDITED), self.wiring.period)

    def _gap(self, value: float, action: float) -> float:
        """What must be added to the law for it to give `value`. At a limit, no more than that."""
        gap = value - action - self.integral
        return max(gap, 0.0) if value >= self.high else min(gap, 0.0) if value <= self.low else gap

    def _give_up(self) -> None:
        """The arithmetic has overflowed: that counts as a bad input."""
        self.out.good = False
        self.slope.restart(self.last_y)
        self.transfer.clear()
        self.note(Event.FAULT)
        self.interrupted_for = HUGE

    # Gains

    def configure(self) -> None:
        super().configure()
        settings, predictor = self.settings, self.predictor
        if predictor and predictor.design(settings.feedback_law()):
            self.note(Event.EDITED)
        if settings.deadband != self.deadband:
            self.deadband = settings.deadband
            self._leave_the_deadband()
            self.note(Event.EDITED)
        self._is_indirect = bool(predictor or self.schedule or self.deadband)
        self._is_restrained = bool(self.rate or settings.reset_signal)
        self._retune()

    def _leave_the_deadband(self) -> None:
        if self.unseen and not self.deadband:
            self.last_r, self.last_y = self.last_r + self.unseen, self.last_y + self.unseen
            self.unseen = 0.0

    def _retune(self) -> None:
        """Take the settings' gains and bias, with no step in the output."""
        before = self.kp, self.kd, self.integral
        self._use_gains(self._wanted_gains())
        if self._fixed_bias is not None:
            self.integral = self._fixed_bias
        if before == (self.kp, self.kd, self.integral):
            return
        if self.start:
            self.note(Event.EDITED)
            return
        if not self.kd:
            self._hide(self.slope.value)
        if not (self.kd and before[1]):
            self.slope.restart(self.last_y)
        action = self.kp * (self.last_r - self.last_y) + self.slope.value + self.added
        gap = self._gap(self.out.value, action + self.transfer.value)
        if self.ki:
            self.integral += gap
        else:
            self._hide(gap)

    def _wanted_gains(self) -> Gains:
        if self.predictor and self.predictor.fallback:
            return Gains.from_ideal(*self.predictor.robust_pi, None)
        return self.settings.gains_at(self.scheduler.value)

    def _use_gains(self, gains: Gains) -> None:
        settings = self.settings
        if gains.kd and not self.kd:
            self.slope.restart(self.last_y)
        self.kp, self.ki, self.kd = gains
        self.reversed = (gains.kp or gains.ki) < 0
        self._unweighted, self._c = gains.kp * (settings.b - 1), settings.c
        self._fixed_bias = None if gains.ki else settings.bias
        self.slope.tune(gains.kd, settings.filter_time(gains))
        self.anti_windup.tune(settings, gains, (self.low, self.high))

    def _fall_back(self, active: bool) -> None:
        assert self.predictor is not None
        self.predictor.set_fallback(active)
        self.note(Event.EDITED)
        self._use_gains(self._wanted_gains())

    @property
    def ti(self) -> float:
        return self.kp / self.ki if self.ki else 0.0

    @property
    def td(self) -> float:
        return self.kd / self.kp if self.kp else 0.0

    # State and paths

    @property
    def scheduled_at(self) -> float:
        return self.scheduler.value

    @scheduled_at.setter
    def scheduled_at(self, value: float) -> None:
        if self.schedule:
            self.scheduler.value = value

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if self.settings.feedforward is None:
            self.added = 0.0
        self._leave_the_deadband()
        slope = self.slope.state()
        self._use_gains(self._wanted_gains())  # the saved integral already fits them
        self.slope.load_state(slope if self.kd else {"value": 0.0})

    def read(self, key: str) -> Value:
        if key in IDEAL_KEYS or key in PARALLEL_KEYS:
            return self.settings.gain_values()[key]
        if key == "bias" and self.settings.bias is None:
            return self.settings.initial_output
        return super().read(key)

    def write(self, key: str, value: Value) -> None:
        if key == "fallback":
            self._fall_back(bool(value))
            return
        if key == "bias" and self.ki:
            raise Refused("state", f"{self.name} has integral action, which finds its own bias")
        flips = key in ("kc", "kp", "ki") and float(value) * (self.kp or self.ki) < 0
        if flips and self.mode is not Mode.MANUAL:
            raise Refused(
                "range", f"this would reverse the action of {self.name}: put it in manual first"
            )
        super().write(key, value)

    def tune(self, values: Mapping[str, Value]) -> None:
        try:
            super().tune(self.settings.in_own_form(dict(values)))
        except SettingsError as error:
            raise Refused("range", f"{self.name}: {error}") from None

    def points(self) -> Iterator[Point]:
        yield from super().points()
        settings = self.settings
        yield self.point("integral", unit=self.out.unit)
        yield self.point("transfer", "transfer.value", unit=self.out.unit)
        if settings.schedule:
            yield self.point("kc", "kp")
            yield from (self.point(key, unit="s") for key in ("ti", "td"))
        else:
            for key in IDEAL_KEYS + PARALLEL_KEYS:
                own = (key in PARALLEL_KEYS) == settings.is_parallel
                unit, note = ("s", "0 for none") if key in ("ti", "td") else ("", "")
                yield self.parameter(key, retained=own, unit=unit, description=note)
        yield from (self.parameter(key) for key in ("b", "c"))
        yield self.parameter("bias", unit=self.out.unit, description="without integral action")
        yield self.parameter("deadband", unit=self.pv.unit)
        yield self.parameter("derivative_filter", unit="s", description="0 for td/10")
        if settings.anti_windup == "back_calculation":
            yield self.parameter("tracking_time", unit="s", description="0 for the default")
        if settings.plant_model:
            yield self.parameter("guard", kind="bool", description="refuse unstable tuning")
        if self.predictor:
            yield self.point("predicted", "predictor.predicted", unit=self.pv.unit)
            yield from self.alarm_points("mismatch", "predictor.alarm")
            if settings.smith and settings.smith.on_mismatch == "fallback":
                yield self.point("fallback", "predictor.fallback", kind="bool", access="engineer")


def _beyond(error: float, band: float) -> float:
    return error - min(max(error, -band), band)
