"""Searches, on a logarithmic scale, for the least value at which a condition holds."""

import math
from collections.abc import Callable

Condition = Callable[[float], bool]


def bisect(holds: Condition, low: float, high: float, within: float) -> float:
    """It fails at `low` and holds at `high`. The result is too high by at most this factor."""
    while high > within * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def least(holds: Condition, low: float, limit: float, step: float, within: float) -> float | None:
    """Rises from `low` by factors of `step`, then bisects. None if nothing up to `limit` holds."""
    high = low
    while not holds(high):
        low, high = high, step * high
        if high > limit:
            return None
    return bisect(holds, low, high, within)
