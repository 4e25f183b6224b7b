"""The PID block.

    output = kp (r - y) + integral + derivative + feedforward

The weight `b` is applied by moving the integral with each change of setpoint, so `integral` is
always the output that zero error would give, and can be compared with the limits.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping

from controller.blocks.loop import COLD, MANUAL, RECOVER, RESUME, RUNNING, TRANSFER, Loop
from controller.blocks.pid_settings import IDEAL_KEYS, PARALLEL_KEYS, Gains, PidSettings
from controller.blocks.smith import SmithPredictor
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.signals import FREE, HIGH, HUGE, LOW, OVERRIDDEN, STUCK, UNUSED
from controller.state import State
from controller.wiring import Wiring


class Pid(Loop):
    Settings = PidSettings
    STATE = (
        *Loop.STATE,
        "integral",
        "derivative",
        "last_r",
        "last_y",
        "added",
        "owed",
        "predictor",
    )
    REMOVABLE = (*Loop.REMOVABLE, "ti", "td", "derivative_filter", "tracking_time")
    settings: PidSettings

    def __init__(self, name: str, settings: PidSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.feedforward = self.observed("feedforward")
        self.reset_signal = self.observed("reset_signal")
        schedule = settings.schedule
        self.scheduler = wiring.observe(schedule.by if schedule else 0.0, "schedule", "by")
        self.predictor = SmithPredictor(name, settings.smith, wiring) if settings.smith else None
        self.integral = self.out.value
        self.derivative = self.last_r = self.last_y = self.added = self.owed = 0.0
        self.kp = self.ki = self.kd = 0.0

    def configure(self) -> None:
        super().configure()
        settings, predictor = self.settings, self.predictor
        self.has_extras = bool(
            self.shapes_setpoint
            or predictor
            or settings.schedule
            or settings.feedforward is not None
            or settings.reset_signal
        )
        self._owe(self.owed)
        if predictor and predictor.design(settings.feedback_law()):
            self.pending = self.pending or TRANSFER
        self._use_gains(self._wanted_gains())

    def step(self, dt: float) -> None:
        pv, target, out = self.pv, self.target, self.out
        r, y = target.value, pv.value
        if self.has_extras:
            if (prepared := self._prepare(dt)) is None:
                return
            r, y = prepared
        elif not (self.automatic and pv.good and target.good):
            self.stand_by(dt)
            return
        else:
            self.working_setpoint = r
        if self.pending:
            self._take_control(r, y, dt)
            return
        error = r - y
        action = self.kp * error + self.added
        integral = self.integral
        if self.kd:
            if dt != self._filtered_dt:
                self._discretise_derivative(dt)
            self.derivative = derivative = self._decay * self.derivative + self._slope_gain * (
                self._c * (r - self.last_r) - y + self.last_y
            )
            action += derivative
        if r != self.last_r:
            integral += self._unweighted * (r - self.last_r)
            self.last_r = r
        self.last_y = y
        change = self.ki * error * dt
        wanted = action + integral + change
        if out.use.status or self.restrained or not self.low <= wanted <= self.high:
            self._restrain(action, integral, change, dt)
        else:
            self.integral = integral + change
            self.limit = FREE
            out.value = wanted

    def _prepare(self, dt: float) -> tuple[float, float] | None:
        """Everything optional that precedes the law. None if the law is not to run."""
        signals = (self.pv, self.target, self.feedforward, self.scheduler, self.reset_signal)
        runs = self.automatic and all(signal.good for signal in signals)
        runs = runs and (not self.pending or self.begin())
        applied = self.out.use.applied if self.pending < RESUME else self.out.value
        if runs:
            shaped = self.shaped_setpoint(dt) if self.shapes_setpoint else self.target.value
            self.working_setpoint = shaped
            self.added = self.feedforward.value
            if self.settings.schedule:
                self._use_gains(self._wanted_gains())
        else:
            self.stand_by(dt)
        r, y = self.working_setpoint, self.pv.value
        if predictor := self.predictor:
            # Feedforward answers a load that the model does not know, so both are left out.
            r, y = predictor.step(r, self.pv, applied - self.added, dt)
            if runs and (settled := predictor.watch(self.out.value, self.pv, r, dt)) is not None:
                self.approach(settled, dt)
                self._fall_back(True)
                r, y = self.working_setpoint, self.pv.value
        return (r, y) if runs else None

    def _take_control(self, r: float, y: float, dt: float) -> None:
        """The first automatic step: set the integral so that the output does not jump."""
        if not self.has_extras:
            if not self.begin():
                self.stand_by(dt)
                return
            r = self.working_setpoint = self.target.value
        out, pending = self.out, self.pending
        self.pending, self.derivative, self.last_r, self.last_y = RUNNING, 0.0, r, y
        action = self.kp * (r - y) + self.added
        if pending == COLD:
            integral = out.value + self._unweighted * (r - y)
        elif pending == RECOVER and not self.ki:
            integral = self.integral  # without integral action a shifted bias would stay for good
        elif pending == RESUME:
            integral = self._balanced(action)
        else:
            integral = out.value - action
        self._owe(0.0)
        self._restrain(action, integral, 0.0, dt, first=pending)
        if pending == COLD and self.out.good:
            # Left out, the first error would spoil the cancelling of the plant's lag by ti.
            self._owe(self.ki * (r - y) * dt)

    def _owe(self, change: float) -> None:
        """Note a change of the integral for the next step, which knows the limits downstream."""
        self.owed = change
        self.restrained = bool(change or self.rate or self.settings.reset_signal)

    def _restrain(
        self, action: float, integral: float, change: float, dt: float, first: int = RUNNING
    ) -> None:
        """The step when a limit, here or downstream, has a say. `first` is how it began."""
        out, use = self.out, self.out.use
        status = use.status if first < RESUME else FREE
        if self.owed:
            change += self.owed
            self._owe(0.0)
        if not abs(action + integral + change) <= HUGE:
            out.good, self.derivative, self.pending = False, 0.0, TRANSFER
            return
        out.good = True
        if status & UNUSED:
            out.value = self.clamp(use.applied)
            # It balances once more when it is back in use: an outer loop may still be moving then.
            self.integral, self.limit, self.pending = out.value - action, UNUSED, TRANSFER
            return
        low, high = self.reach(dt)
        free = action + integral + change
        if self.ki and self.settings.anti_windup != "clamping" and not first:
            integral = self._tracked(action, integral, change, status, (low, high), dt)
        elif self.ki and status & OVERRIDDEN:
            # Stay no further from the selected value than the error asks, ready to take over.
            proportional = self.kp * (self.last_r - self.last_y)
            integral += change
            if status & HIGH:
                integral = min(integral, use.applied + max(proportional, 0.0) - action)
            if status & LOW:
                integral = max(integral, use.applied + min(proportional, 0.0) - action)
        elif change > 0:
            if not status & HIGH:
                integral = min(integral + change, max(integral, high - action))
            # An integral left beyond the limit that the error is leaving would only cost time.
            integral = max(integral, min(low - action, self.low - self.added))
        elif change < 0:
            if not status & LOW:
                integral = max(integral + change, min(integral, low - action))
            integral = min(integral, max(high - action, self.high - self.added))
        self.integral = integral
        out.value = min(max(action + integral, low), high)
        self.limit = (HIGH if free > high else LOW if free < low else FREE) | (status & STUCK)

    def _tracked(
        self,
        action: float,
        integral: float,
        change: float,
        status: int,
        reach: tuple[float, float],
        dt: float,
    ) -> float:
        """The integral under back-calculation or external reset."""
        settings, applied = self.settings, self.out.use.applied
        wanted = action + integral + change
        achieved = min(max(wanted, reach[0]), reach[1])
        if status & HIGH:
            achieved = min(achieved, applied)
        if status & LOW:
            achieved = max(achieved, applied)
        ti, td = self.ti, self.td
        if settings.anti_windup == "back_calculation":
            lag = settings.tracking_time or (math.sqrt(ti * td) if td else ti)
        elif settings.reset_signal:
            share = -math.expm1(-dt / ti) if ti else 1.0
            return integral + share * (self.reset_signal.value - self.added - integral)
        else:
            lag = ti
        return integral + change + (achieved - wanted) * dt / (lag + dt)

    def _balanced(self, action: float) -> float:
        """The integral that keeps the output where it is, moved no more than that needs."""
        value = self.out.value
        if value >= self.high:
            return max(value - action, self.integral)
        return min(value - action, self.integral) if value <= self.low else value - action

    def _wanted_gains(self) -> Gains:
        if self.predictor and self.predictor.fallback:
            return Gains.from_ideal(*self.predictor.robust_pi, None)
        if not self.settings.schedule:
            return self.settings.gains
        points, at = self.settings.schedule.points, self.scheduler.value
        index = min(max(bisect_right([point.at for point in points], at), 1), len(points) - 1)
        first, second = points[index - 1], points[index]
        share = min(max((at - first.at) / (second.at - first.at), 0.0), 1.0)
        ends = (Gains.from_ideal(point.kc, point.ti, point.td) for point in (first, second))
        return Gains(*(a + share * (b - a) for a, b in zip(*ends, strict=True)))

    def _use_gains(self, gains: Gains) -> None:
        """Change gains with no step in the output."""
        if self.pending == RUNNING and (gains.kp, gains.kd) != (self.kp, self.kd):
            if not gains.kd:
                self.derivative = 0.0
            action = gains.kp * (self.last_r - self.last_y) + self.derivative + self.added
            self.integral = self._balanced(action)
        self.kp, self.ki, self.kd = gains
        self.reversed = (gains.kp or gains.ki) < 0
        self._unweighted = gains.kp * (self.settings.b - 1)
        self._c = self.settings.c
        self._filtered_dt = -1.0

    def _discretise_derivative(self, dt: float) -> None:
        # Exact for an input that moves in a straight line between two scans.
        lag = self.settings.filter_time(Gains(self.kp, self.ki, self.kd))
        self._decay = math.exp(-dt / lag) if lag else 0.0
        self._slope_gain = self.kd * (1 - self._decay) / dt
        self._filtered_dt = dt

    def _fall_back(self, active: bool) -> None:
        assert self.predictor is not None
        self.predictor.set_fallback(active)
        self.pending = self.pending or TRANSFER
        self._use_gains(self._wanted_gains())

    def state(self) -> State:
        return super().state() | {"scheduled_at": self.scheduler.value}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._owe(self.owed)
        if self.settings.schedule:
            self.scheduler.value = state.get("scheduled_at", 0.0)
        if self.settings.feedforward is None:
            self.added = 0.0
        pending, self.pending = self.pending, COLD  # the saved integral already fits the gains
        self._use_gains(self._wanted_gains())
        self.pending = pending
        if not self.kd:
            self.derivative = 0.0

    @property
    def ti(self) -> float:
        return self.kp / self.ki if self.ki else 0.0

    @property
    def td(self) -> float:
        return self.kd / self.kp if self.kp else 0.0

    def read(self, key: str) -> Value:
        if key in IDEAL_KEYS or key in PARALLEL_KEYS:
            return self.settings.gain_values()[key]
        return super().read(key)

    def write(self, key: str, value: Value) -> None:
        if key == "fallback":
            self._fall_back(bool(value))
            return
        flips = key in ("kc", "kp", "ki") and float(value) * (self.kp or self.ki) < 0
        if flips and self.mode != MANUAL:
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
        if settings.schedule:
            yield self.point("kc", "kp")
            yield from (self.point(key, unit="s") for key in ("ti", "td"))
        else:
            for key in IDEAL_KEYS + PARALLEL_KEYS:
                own = (key in PARALLEL_KEYS) == settings.is_parallel
                unit, note = ("s", "0 for none") if key in ("ti", "td") else ("", "")
                yield self.parameter(key, retained=own, unit=unit, description=note)
        yield from (self.parameter(key) for key in ("b", "c"))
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
