"""The part of a loop's output that makes a switch bumpless."""

from controller.signals import HIGH, OVERRIDDEN
from controller.state import Stateful

_NOTHING = 1e-12


class BalanceBias(Stateful):
    """Starts at the step that it hides, and goes to zero in a straight line, or like a lag."""

    STATE = ("value", "time_left", "lag")

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.value = self.lag = 0.0
        self.time_left = 0.0  # of its duration, it shrinks in step with the value

    def begin(self, value: float, duration: float, lag: float = 0.0) -> None:
        if abs(value) > _NOTHING and duration > 0:
            self.value, self.time_left, self.lag = value, duration, lag
        else:
            self.clear()

    def add(self, value: float, duration: float, dt: float) -> None:
        """Hide a further step, which comes between two scans, whole in the next one."""
        if value and duration > 0:
            duration = max(duration, self.time_left)
            self.begin((self.value + value) * (duration + dt) / duration, duration + dt)

    def yield_to_selector(self, status: int) -> None:
        """An overridden loop makes no step. Held near the selected value, it would cut in."""
        if status & OVERRIDDEN and (self.value < 0) == bool(status & HIGH):
            self.clear()

    def fade(self, dt: float) -> None:
        share = min(dt / (self.lag or self.time_left), 1.0)
        self.begin(self.value - self.value * share, self.time_left * (1 - share), self.lag)
