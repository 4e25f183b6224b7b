"""What a PID's integral does while a limit or a selector has a say."""

import math
from typing import NamedTuple

from controller.blocks.pid.settings import Gains, PidSettings
from controller.signals import HIGH, LOW, OVERRIDDEN, BackCalculation
from controller.state import Stateful

_RECENT_SCANS = 25  # an output that was free within these is only clipped by noise
_SURE_SCANS = 5  # an override that lasts for these is more than noise
_NOISE_SAMPLES = 40
_NOISE_BAND = 7  # times the mean zigzag, which for white noise makes about 4 standard deviations


class Terms(NamedTuple):
    proportional: float
    feedforward: float
    action: float  # the whole output, but for the integral
    change: float  # what integral action would add in this scan
    error: float


class AntiWindup(Stateful):
    """A limit stops the integral, and a lasting override leads it. No momentary term drags it.

    Noise that touches a limit must not stop it either: stopped one way only, it leaves an offset.
    """

    STATE = ("zigzag", "rise", "last_rise", "limited_for", "overridden_for", "selected")

    def __init__(self) -> None:
        self.zigzag = 0.0
        self.rise = self.last_rise = 0.0  # the measurement's last two changes, which the PID notes
        self.limited_for = self.overridden_for = 0  # in scans
        self.selected = 0.0

    def tune(self, settings: PidSettings, gains: Gains, limits: tuple[float, float]) -> None:
        _, ti, td = gains.ideal()
        self._limits, self._gains, self._filter = limits, gains, settings.filter_time(gains)
        self._lag = {
            "clamping": None,
            "back_calculation": settings.tracking_time or (math.sqrt(ti * td) if td else ti),
            "external_reset": ti,
        }[settings.anti_windup]

    def _listen(self) -> None:
        """Learn the noise from how far the measurement turns back from one sample to the next."""
        turn = min(abs(self.rise), abs(self.last_rise)) if self.rise * self.last_rise < 0 else 0.0
        self.zigzag += (turn - self.zigzag) / _NOISE_SAMPLES

    def is_noise(self, error: float) -> bool:
        return self.limited_for < _RECENT_SCANS and abs(error) < _NOISE_BAND * self.zigzag

    def advance(
        self,
        integral: float,
        terms: Terms,
        bkcal: BackCalculation,
        reach: tuple[float, float],
        dt: float,
    ) -> float:
        """The integral after a scan in which the output is, or may be, limited."""
        status = bkcal.status
        self._listen()
        self.overridden_for = self.overridden_for + 1 if status & OVERRIDDEN else 0
        self.selected += (bkcal.readback - self.selected) / min(
            self.overridden_for or 1, _SURE_SCANS
        )
        if self.overridden_for >= _SURE_SCANS:
            return self._ready_to_take_over(integral, terms, status)
        if self.is_noise(terms.error):
            return integral + terms.change
        if self._lag is None or status & OVERRIDDEN:
            return self._clamped(integral, terms, status, reach)
        wanted = terms.action + integral + terms.change
        achieved = min(max(wanted, reach[0]), reach[1])
        if status & HIGH:
            achieved = min(achieved, bkcal.readback)
        if status & LOW:
            achieved = max(achieved, bkcal.readback)
        noise_gain = self._gains.kp + self._gains.kd / (self._filter + dt)
        if noise_gain and self.is_noise((wanted - achieved) / noise_gain):
            return self._clamped(integral, terms, status, reach)
        return integral + terms.change + (achieved - wanted) * dt / (self._lag + dt)

    def _ready_to_take_over(self, integral: float, terms: Terms, status: int) -> float:
        """Stay no further from the selected value than the error asks."""
        level = self.selected - terms.feedforward
        if status & HIGH:
            return min(integral + terms.change, level - min(terms.proportional, 0.0))
        return max(integral + terms.change, level - max(terms.proportional, 0.0))

    def _clamped(
        self, integral: float, terms: Terms, status: int, reach: tuple[float, float]
    ) -> float:
        """Integrate as far as the limit. An integral left beyond the other would only cost time."""
        _, feedforward, action, change, _ = terms
        low, high = reach[0] - action, reach[1] - action
        if change > 0:
            if not status & HIGH:
                integral = min(integral + change, max(integral, high))
            return max(integral, min(low, self._limits[0] - max(feedforward, 0.0)))
        if change < 0:
            if not status & LOW:
                integral = max(integral + change, min(integral, low))
            return min(integral, max(high, self._limits[1] - min(feedforward, 0.0)))
        return integral
