"""A model as a person reads it."""

import numpy as np

from controller.transfer_function import Polynomial, TransferFunction


def factored(model: TransferFunction) -> str:
    """Gain, dead time and time constants, to three digits. `parse_model` reads it back."""
    text = _rounded(model.gain) + "".join(f"*{factor}" for factor in _factors(model.numerator))
    if model.delay:
        text += f"*exp(-{_rounded(model.delay)}s)"
    below = ["s"] * model.integrators + _factors(model.denominator)
    if len(below) > 1:
        return f"{text}/({''.join(below)})"
    return "/".join([text, *below])


def _factors(polynomial: Polynomial) -> list[str]:
    """The slowest first, and none for a root at 0. A complex pair stays a quadratic."""
    factors = []
    for time in sorted((-1 / root for root in np.roots(polynomial) if root), key=abs, reverse=True):
        if abs(time.imag) < 0.01 * abs(time):  # it does not show in three digits
            factors.append(f"({_rounded(time.real)}s+1)")
        elif time.imag > 0:
            factors.append(f"({_rounded(abs(time) ** 2)}s^2{_rounded(2 * time.real, '+')}s+1)")
    return factors


def _rounded(value: float, sign: str = "") -> str:
    """6530, where the format .3g gives 6.53e+03."""
    return f"{float(f'{value:.3g}'):{sign}g}"
