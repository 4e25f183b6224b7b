"""The Smith predictor as it runs inside a PID block."""

import numpy as np

from controller.blocks.pid.oscillation import OscillationWatch
from controller.blocks.pid.smith_design import (
    ONE,
    design_filters,
    split,
    unstable_factor,
)
from controller.blocks.pid.smith_settings import SmithSettings
from controller.component import Alarm
from controller.errors import BadInput, SettingsError
from controller.linear_system import LinearSystem, check_delay
from controller.model_reduction import half_rule, simc_pi
from controller.signals import HUGE, Signal
from controller.state import State, Stateful
from controller.transfer_function import TransferFunction
from controller.wiring import Wiring


class Prediction(Stateful):
    """Fr y + Gm (1 - Fr exp(-theta s)) u, from stable parts only. It starts at rest.

    By the design of Fr, the unstable parts of the two terms in u cancel for any input older than
    the delay. Run for ever they would still diverge from rounding, so two copies take turns: one
    that has run for a delay's length is exact, and the other is then started afresh.
    """

    STATE = ("origin", "last_y", "systems", "copies", "turn", "age")

    def __init__(self, model: TransferFunction, predictor_filter: TransferFunction) -> None:
        factor = unstable_factor(model)
        early_part, early = split(model.with_delay(0), factor)
        late_part, late = split(model * predictor_filter, factor)
        # The residual y - G u, through a high-pass that takes out what would run away.
        lags = np.atleast_1d(np.poly([-1 / model.delay] * (len(factor) - 1)))
        high_pass = TransferFunction(factor.tolist(), lags.tolist())
        stable_poles = np.convolve(np.polydiv(model.denominator, factor)[0], lags)
        expected = TransferFunction(model.numerator, stable_poles.tolist(), model.delay)
        parts = (predictor_filter, high_pass, early, late, expected)
        self.systems = [LinearSystem(part) for part in parts]
        runaway = (early_part, late_part) * 2 if len(factor) > 1 else ()
        self.copies = [LinearSystem(part) for part in runaway]
        self.delay = model.delay
        self.origin: list[float] = []
        self.turn = 0
        self.last_y = self.age = self.residual = 0.0

    def step(self, y: float, u: float, dt: float) -> float:
        """The predicted measurement. `u` was applied during the `dt` that has just ended."""
        if not self.origin:
            self.origin = [y, u]
            return y
        y, u = y - self.origin[0], u - self.origin[1]
        filtered, high_pass, early, late, expected = self.systems
        midway, self.last_y = (y + self.last_y) / 2, y
        filtered.advance(midway, dt)
        high_pass.advance(midway, dt)
        self.residual = high_pass.output_if(y) - expected.advance(u, dt)
        total = filtered.output_if(y) + early.advance(u, dt) - late.advance(u, dt)
        if self.copies:
            outputs = [copy.advance(u, dt) for copy in self.copies]
            total += outputs[self.turn] - outputs[self.turn + 1]
            self.age += dt
            if self.age > self.delay:
                for copy in self.copies[self.turn : self.turn + 2]:
                    copy.reset()
                self.turn, self.age = 2 - self.turn, 0.0
        return self.origin[0] + total

    def load_state(self, state: State) -> None:
        saved = state.get("systems", ())
        if len(saved) == len(self.systems) and all(map(LinearSystem.matches, self.systems, saved)):
            super().load_state(state)


class SmithPredictor(Stateful):
    """Turns setpoint and measurement into what the PID should see, and watches for mismatch."""

    STATE = (
        *("prediction", "reference", "reference_origin", "last_reference", "predicted"),
        *("oscillation", "alarm", "fallback", "mean_output", "last_output", "waited"),
    )

    def __init__(self, name: str, settings: SmithSettings, wiring: Wiring) -> None:
        self.settings = settings
        model = settings.model
        check_delay(model, wiring.period, "smith", "model")
        self.robust_pi = (0.0, 0.0)
        if settings.on_mismatch == "fallback":
            try:
                reduced = half_rule(model, sample_time=wiring.period)
                self.robust_pi = simc_pi(reduced, reduced.dead_time)
            except BadInput:
                raise SettingsError(
                    ("smith", "on_mismatch"), 'no robust PI exists for this model: use "alarm"'
                ) from None
        self.oscillation = OscillationWatch(model.delay + wiring.period)
        self.alarm = Alarm(
            f"{name} oscillates: its predictor's model does not fit the plant", "low"
        )
        self.fallback = False
        self._filters: tuple[TransferFunction | None, ...] = (None, None)
        self.reference = LinearSystem(ONE)
        self.reference_origin: float | None = None
        self.last_reference = self.predicted = 0.0
        self.mean_output = self.last_output = self.waited = 0.0

    def design(self, law: TransferFunction) -> bool:
        """Fit the filters to the controller. True if they changed, and so start again at rest."""
        reference, predictor_filter = filters = design_filters(self.settings, law)
        if predictor_filter != self._filters[1]:
            self.prediction = Prediction(self.settings.model, predictor_filter)
        if reference != self._filters[0]:
            if self.reference_origin is not None:
                self.reference_origin += self.reference.output
            self.reference, self.last_reference = LinearSystem(reference), 0.0
        changed, self._filters = filters != self._filters, filters
        return changed

    def step(self, r: float, pv: Signal, applied: float, dt: float) -> tuple[float, float]:
        """The setpoint and measurement for the PID. The model runs on in every mode."""
        if not (pv.good or self.prediction.origin):
            return r, pv.value
        if self.reference_origin is None:
            self.reference_origin, self.mean_output = pv.value, applied
        predicted = self.prediction.step(pv.value, applied, dt)
        if not abs(predicted) <= HUGE:
            self.prediction = Prediction(self.settings.model, self._filters[1] or ONE)
            predicted = pv.value
        self.predicted = predicted
        self.reference.advance(self.last_reference, dt)
        self.last_reference = r - self.reference_origin
        if self.fallback:
            return r, pv.value
        return self.reference_origin + self.reference.output_if(self.last_reference), predicted

    def watch(self, output: float, pv: Signal, r: float, dt: float) -> float | None:
        """Raise the alarm on a lasting oscillation. Returns the output at which to fall back."""
        if self.fallback:
            return None
        span = ends[1] - ends[0] if (ends := pv.given_range) else abs(r)
        band = self.settings.mismatch_band or 0.01 * span
        self.alarm.update(self.oscillation.step(self.prediction.residual, pv.value, band, dt))
        delay, mean = self.settings.model.delay, self.mean_output
        crossed = (output - mean) * (self.last_output - mean) <= 0
        self.last_output = output
        self.mean_output += (output - mean) * dt / (2 * delay + dt)
        if not (self.alarm.active and self.settings.on_mismatch == "fallback"):
            self.waited = 0.0
            return None
        # Switching as the output passes its mean is bumpless, and starts the PI near balance.
        self.waited += dt
        return mean if crossed else output if self.waited > 2 * delay else None

    def set_fallback(self, active: bool) -> None:
        self.fallback, self.waited = active, 0.0
        self.alarm.update(active)
        self.oscillation = OscillationWatch(self.oscillation.delay)

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self.fallback = self.fallback and self.settings.on_mismatch == "fallback"
        if not self.reference.matches(state.get("reference")) and self.reference_origin is not None:
            self.reference_origin += self.last_reference
            self.last_reference = 0.0
