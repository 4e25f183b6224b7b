"""Platinum resistance thermometers, by the equation of IEC 60751."""

from controller.sensors.inversion import invert

# The standard's -200 to 850 degrees, and the rounding of its table.
LOWEST, HIGHEST = -200.5, 850.5

_A, _B, _C = 3.9083e-3, -5.775e-7, -4.183e-12


def platinum_ratio(celsius: float) -> float:
    """The resistance, over that at 0 degrees."""
    below_zero = _C * (celsius - 100) * celsius**3 if celsius < 0 else 0.0
    return 1 + _A * celsius + _B * celsius**2 + below_zero


def platinum_celsius(ratio: float) -> float:
    """NaN outside the standard's range, where an open or shorted sensor is."""
    return invert(platinum_ratio, ratio, LOWEST, HIGHEST)
