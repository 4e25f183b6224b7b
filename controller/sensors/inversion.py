"""The inverse of a rising curve, so that a standard's one function serves both ways."""

import math
from collections.abc import Callable

_TOLERANCE = 1e-9
_MOST_STEPS = 60


def invert(curve: Callable[[float], float], y: float, low: float, high: float) -> float:
    """The x between `low` and `high` at which the curve is `y`, or NaN if there is none."""
    x0, miss0, x1, miss1 = low, curve(low) - y, high, curve(high) - y
    if not miss0 <= 0 <= miss1:
        return math.nan
    for _ in range(_MOST_STEPS):
        if miss1 == 0 or abs(x1 - x0) < _TOLERANCE:
            break
        # The secant's zero, unless it leaves the interval that is known to hold the answer.
        x = x1 - miss1 * (x1 - x0) / (miss1 - miss0) if miss1 != miss0 else math.nan
        if not low <= x <= high:
            x = (low + high) / 2
        x0, miss0, x1, miss1 = x1, miss1, x, curve(x) - y
        low, high = (x, high) if miss1 < 0 else (low, x)
    return x1
