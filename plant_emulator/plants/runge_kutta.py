"""Solves differential equations in steps of its own choice, since the scan does without scipy."""

import math
from collections.abc import Callable, Sequence

from controller.errors import Failure
from controller.signals import HUGE
from controller.state import Stateful

Rates = Callable[[float, Sequence[float]], list[float]]

MAX_TRIES = 10_000  # within one call

_TOLERANCE = 1e-7  # of one step, as a share of the largest size that the state has had
_NEGLIGIBLE = 1e-12


class RungeKutta(Stateful):
    """Bogacki and Shampine's pair of orders 3 and 2. A state stops at its limits."""

    STATE = ("x", "largest", "step")

    def __init__(self, x: list[float], limits: Sequence[tuple[float, float]]) -> None:
        self._limits = [(float(low), float(high)) for low, high in limits]
        if self._within_limits(x) != x or not all(abs(value) <= HUGE for value in x):
            raise Failure("the initial state must be finite and within its limits")
        self.x = x
        self.largest = [abs(value) for value in x]
        self.step = HUGE

    def advance(self, rates: Rates, t: float, dt: float) -> None:
        """Cover `dt`. If that fails, the state stays as it was."""
        x, largest, step, left = self.x, self.largest, self.step, dt
        first = rates(t, x)
        if not all(map(math.isfinite, first)):
            raise Failure(f"the derivatives are {first!r:.200}")
        for _ in range(MAX_TRIES):
            h = min(step, left)
            try:
                moved, last, errors = self._try(rates, t + dt - left, x, first, h)
            except (ArithmeticError, ValueError):
                # Too long a step can leave the equations' domain, as with the root of a level.
                if h < 1e-9 * dt:
                    raise
                step = h / 5
                continue
            sizes = [max(size, abs(value)) for size, value in zip(largest, moved, strict=True)]
            excess = math.hypot(
                *(e / (_TOLERANCE * s + _NEGLIGIBLE) for e, s in zip(errors, sizes, strict=True))
            )
            if not (excess < math.inf and all(abs(value) <= HUGE for value in moved)):
                if h < 1e-9 * dt:
                    raise Failure("a state is no longer finite")
                step = h / 5
                continue
            if excess > 1 or h == step:
                step = h * min(max(0.9 / (excess + 1e-9) ** (1 / 3), 0.2), 5.0)
            if excess <= 1:
                x, first, largest, left = moved, last, sizes, left - h
                if left <= 0:
                    self.x, self.largest, self.step = x, largest, step
                    return
        raise Failure(
            f"{MAX_TRIES} steps did not cover {dt:g} s: the equations are stiff, switch without "
            "end or run away. Shorten the period, or make the fastest state algebraic"
        )

    def _try(
        self, rates: Rates, t: float, x: list[float], a: list[float], h: float
    ) -> tuple[list[float], list[float], list[float]]:
        """The state after `h`, its rates there, and the estimate of its error."""
        within, places = self._within_limits, range(len(x))
        b = rates(t + h / 2, within([x[i] + h / 2 * a[i] for i in places]))
        c = rates(t + 0.75 * h, within([x[i] + 0.75 * h * b[i] for i in places]))
        moved = within([x[i] + h * (2 * a[i] + 3 * b[i] + 4 * c[i]) / 9 for i in places])
        d = rates(t + h, moved)
        errors = [h * (-5 * a[i] + 6 * b[i] + 8 * c[i] - 9 * d[i]) / 72 for i in places]
        return moved, d, errors

    def _within_limits(self, x: list[float]) -> list[float]:
        return [
            low if value < low else high if value > high else value
            for value, (low, high) in zip(x, self._limits, strict=True)
        ]
