"""The PID's control law.

    output = proportional + integral + derivative + feedforward + balance bias

The integral is what the loop has learnt, and the balance bias is what makes a switch bumpless. The
weight `b` moves the integral with each change of setpoint, so that `integral` is always the output
that zero error would give, and can be compared with the limits.
"""

import math
from typing import TYPE_CHECKING

from controller.blocks.loops.modes import Mode
from controller.blocks.loops.output_stage import OutputStage
from controller.blocks.loops.setpoint_stage import SetpointStage
from controller.blocks.loops.starts import Cause, Start
from controller.blocks.pid.anti_windup import AntiWindup, Terms
from controller.blocks.pid.derivative import Derivative
from controller.blocks.pid.settings import Gains, PidSettings
from controller.signals import FREE, HIGH, HUGE, LOW, STUCK, Signal
from controller.state import State, Stateful
from controller.wiring import Wiring

if TYPE_CHECKING:
    from controller.blocks.pid.smith import SmithPredictor


class PidLaw(Stateful):
    STATE = (
        *("integral", "slope", "anti_windup", "predictor"),
        *("last_r", "last_y", "added", "pending", "unseen", "scheduled_at"),
    )

    def __init__(
        self,
        settings: PidSettings,
        setpoint: SetpointStage,
        output: OutputStage,
        feedforward: Signal,
        wiring: Wiring,
    ) -> None:
        self.settings, self.setpoint, self.output = settings, setpoint, output
        self.pv, self.out, self.feedforward = setpoint.pv, output.out, feedforward
        self.reset_signal = wiring.signal(settings.reset_signal or 0.0)
        self.schedule = schedule = settings.schedule
        self.scheduler = wiring.signal(schedule.by if schedule else 0.0)
        self._period = wiring.period
        self.predictor: SmithPredictor | None = None
        if settings.smith:
            from controller.blocks.pid import smith  # it needs numpy, and a plain loop does not

            self.predictor = smith.SmithPredictor(output.name, settings.smith, wiring)
        self.slope = Derivative(self.pv, wiring.inputs_behind(settings.pv))
        self.anti_windup = AntiWindup()
        self.integral = self.out.value
        self.last_r = self.last_y = self.added = self.scheduled_at = 0.0
        self.pending = 0.0  # integral action that the next step adds
        self.unseen = 0.0  # of the measurement, because of the deadband
        self.kp = self.ki = self.kd = self.deadband = 0.0

    def control(self, gap: float, dt: float) -> None:
        output, balance = self.output, self.output.balance
        if gap:
            # One sample may stand for a gap only as far as the loop stays stable by it.
            self.pending = self.ki * (self.last_r - self.last_y) * min(gap, self.ti / 2)
            self.slope.unsampled_for += gap
        r, y = self.setpoint.working, self.pv.value
        if self.schedule or self.predictor or self.deadband:
            r, y = self._compared(r, y, dt)
        self.added = feedforward = self.feedforward.value
        if output.start:
            self._begin(r, y, dt)
            return
        error, setpoint_rise = r - y, r - self.last_r
        if setpoint_rise:
            self._learn(self._unweighted * setpoint_rise)
        proportional = self.kp * error
        derivative = self.slope.step(self._c * setpoint_rise, y, dt) if self.kd else 0.0
        change, self.pending = self.ki * error * dt + self.pending, 0.0
        if balance.value:
            balance.yield_to_selector(self.out.bkcal.status)
        if balance.value:
            # The error that the balance bias still allows is no load to be learnt.
            self.integral += balance.value * (dt / max(output.reset_time, dt))
            balance.fade(dt)
        action = proportional + derivative + feedforward + balance.value
        watch = self.anti_windup
        if y != self.last_y:
            watch.last_rise, watch.rise = watch.rise, y - self.last_y
        self.last_r, self.last_y = r, y
        integral = self.integral + change
        wanted = action + integral
        is_restrained = output.rate or self.settings.reset_signal or self.out.bkcal.status
        if is_restrained or not output.low <= wanted <= output.high:
            self._limit(Terms(proportional, feedforward, action, change, error), dt)
        else:
            self.integral, self.out.value = integral, wanted
            output.limit = watch.limited_for = watch.overridden_for = FREE

    def _compared(self, r: float, y: float, dt: float) -> tuple[float, float]:
        """Setpoint and measurement as the law sees them, through a predictor and the deadband."""
        if self.schedule:
            self.scheduled_at = self.scheduler.value
            self._use_gains(self._wanted_gains())
        if predictor := self.predictor:
            r, y = self._predict(predictor, self.feedforward.value, dt)
            if (settled := predictor.watch(self.out.value, self.pv, r, dt)) is not None:
                self.output.approach(settled, dt)
                self.fall_back(True)
                r, y = self.setpoint.working, self.pv.value
        if band := self.deadband:
            # Each moves only by what it changes of the error beyond the band.
            seen_r = self.last_y + _beyond(r - self.last_y - self.unseen, band)
            seen_y = seen_r - _beyond(r - y, band)
            self.unseen, r, y = y - seen_y, seen_r, seen_y
        return r, y

    def _predict(self, predictor: "SmithPredictor", added: float, dt: float) -> tuple[float, float]:
        # Feedforward answers a load that the model does not know, so both are left out.
        return predictor.step(self.setpoint.working, self.pv, self.output.readback - added, dt)

    def _limit(self, terms: Terms, dt: float) -> None:
        """End a step in which a limit, here or downstream, may have a say."""
        bkcal, watch = self.out.bkcal, self.anti_windup
        wanted = terms.action + self.integral + terms.change
        if not abs(wanted) <= HUGE:
            self._give_up()
            return
        low, high = reach = self.output.reach(dt)
        if self.ki and self.settings.reset_signal:
            share = -math.expm1(-dt / self.ti) if self.ti else 1.0
            self.integral += share * (self.reset_signal.value - terms.feedforward - self.integral)
        elif self.ki:
            self.integral = watch.advance(self.integral, terms, bkcal, reach, dt)
        self.out.value = min(max(terms.action + self.integral, low), high)
        limit = (HIGH if wanted > high else LOW if wanted < low else FREE) | bkcal.status & STUCK
        self.output.limit = FREE if watch.is_noise(terms.error) and limit != STUCK else limit
        watch.limited_for = watch.limited_for + 1 if limit else 0

    def _begin(self, r: float, y: float, dt: float) -> None:
        """The first automatic step: what the integral learns, and what the balance bias hides."""
        output, balance = self.output, self.output.balance
        present, was_displaced = self.out.value, bool(output.unused)
        start = output.take_control()
        is_brief = start is Start.INTERRUPTED and not was_displaced
        if is_brief and output.interrupted_for <= self.td:
            self.slope.unsampled_for += output.interrupted_for + dt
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
            balance.clear()
            self.integral = present - action
        elif start is Start.EDITED and self.ki:
            self.integral += self._shortfall(present, action + balance.value)
        else:
            # A setpoint that only followed the plant meanwhile is no change to be weighted.
            if is_brief or not self.ki or (output.mode is Mode.AUTO and not self.setpoint.ramp):
                self._learn(self._unweighted * (r - self.last_r))
            fade = output.fade_time(start)
            # At its slowest it is the lag ti, and the output then moves by integral action alone.
            is_lag = fade == output.reset_time and output.balance_time is None
            balance.begin(self._shortfall(present, action), fade, fade * is_lag)
        # Left out, the first error would spoil the cancelling of the plant's lag by ti.
        self.pending = self.ki * (r - y) * dt if start is Start.COLD else 0.0
        self.last_r, self.last_y = r, y
        wanted = action + self.integral + balance.value
        output.approach(wanted, dt)
        output.limit = HIGH if wanted > self.out.value else LOW if wanted < self.out.value else FREE

    def follow(self, dt: float) -> None:
        if self.ki:
            self.integral += self.output.drift(dt) * (self.out.value - self.added - self.integral)
        if self.feedforward.good and self.output.start is not Start.WARM:
            self.added = self.feedforward.value
        if self.predictor:
            self._predict(self.predictor, self.added, dt)

    def _learn(self, shift: float) -> None:
        """Move the integral. A bias that the user gave stays, so there the shift fades."""
        if self._fixed_bias is None:
            self.integral += shift
        else:
            self._hide(shift)

    def _hide(self, step: float) -> None:
        self.output.balance.add(step, self.output.fade_time(Start.EDITED), self._period)

    def _shortfall(self, value: float, action: float) -> float:
        """What must be added to the law for it to give `value`. At a limit, no more than that."""
        gap = value - action - self.integral
        if value >= self.output.high:
            return max(gap, 0.0)
        return min(gap, 0.0) if value <= self.output.low else gap

    def _give_up(self) -> None:
        """The arithmetic has overflowed: that counts as a bad input."""
        self.out.good = False
        self.slope.restart(self.last_y)
        self.output.balance.clear()
        self.output.note(Cause.FAULT)
        self.output.interrupted_for = HUGE

    # Gains

    def configure(self, settings: PidSettings) -> None:
        self.settings = settings
        if self.predictor and self.predictor.design(settings.feedback_law()):
            self.output.note(Cause.EDITED)
        if settings.deadband != self.deadband:
            self.deadband = settings.deadband
            self._leave_the_deadband()
            self.output.note(Cause.EDITED)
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
        if self.output.start:
            self.output.note(Cause.EDITED)
            return
        if not self.kd:
            self._hide(self.slope.value)
        if not (self.kd and before[1]):
            self.slope.restart(self.last_y)
        action = self.kp * (self.last_r - self.last_y) + self.slope.value + self.added
        shortfall = self._shortfall(self.out.value, action + self.output.balance.value)
        if self.ki:
            self.integral += shortfall
        else:
            self._hide(shortfall)

    def _wanted_gains(self) -> Gains:
        if self.predictor and self.predictor.fallback:
            return Gains.from_ideal(*self.predictor.robust_pi, None)
        return self.settings.gains_at(self.scheduled_at)

    def _use_gains(self, gains: Gains) -> None:
        settings, output = self.settings, self.output
        if gains.kd and not self.kd:
            self.slope.restart(self.last_y)
        self.kp, self.ki, self.kd = gains
        self.is_reverse_acting = (gains.kp or gains.ki) < 0
        self._unweighted, self._c = gains.kp * (settings.b - 1), settings.c
        self._fixed_bias = None if gains.ki else settings.bias
        output.reset_time = self.ti if self.ki else math.inf
        self.slope.tune(gains.kd, settings.filter_time(gains))
        self.anti_windup.tune(settings, gains, (output.low, output.high))

    def fall_back(self, active: bool) -> None:
        assert self.predictor is not None
        self.predictor.set_fallback(active)
        self.output.note(Cause.EDITED)
        self._use_gains(self._wanted_gains())

    @property
    def ti(self) -> float:
        return self.kp / self.ki if self.ki else 0.0

    @property
    def td(self) -> float:
        return self.kd / self.kp if self.kp else 0.0

    def load_state(self, state: State) -> None:
        super().load_state(state)
        if self.settings.feedforward is None:
            self.added = 0.0
        self._leave_the_deadband()
        slope = self.slope.state()
        self._use_gains(self._wanted_gains())  # the saved integral already fits them
        self.slope.load_state(slope if self.kd else {"value": 0.0})


def _beyond(error: float, band: float) -> float:
    return error - min(max(error, -band), band)
