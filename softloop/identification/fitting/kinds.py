"""The kinds of model, and their exact response. See docs/fitting.md#model-kinds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.transfer_function import TransferFunction
from softloop.identification.cells import Floats


@dataclass(frozen=True)
class Kind:
    """A family of models of unit gain. Its shape is a time constant, then ratios to it."""

    polynomials: Callable[..., tuple[Sequence[float], Sequence[float]]]
    starts: tuple[tuple[float, ...], ...]
    has_lag: bool = True
    integrates: bool = False
    shortest_lag: float = 0.0  # as a share of the test

    def model(self, shape: Floats) -> TransferFunction:
        return TransferFunction(*self.polynomials(*shape))


# Within each family, the simplest comes first.
KINDS = {
    "fopdt": Kind(lambda lag: ([1], [lag, 1]), ((),)),
    "sopdt": Kind(
        lambda lag, damping: ([1], [lag**2, 2 * damping * lag, 1]), ((0.15,), (0.5,), (1.3,))
    ),
    "inverse-response": Kind(
        lambda lag, damping, zero: ([-zero * lag, 1], [lag**2, 2 * damping * lag, 1]),
        ((1.2, 0.5), (1.2, 2.0)),
    ),
    "lead-lag": Kind(
        lambda lag, damping, zero: ([zero * lag, 1], [lag**2, 2 * damping * lag, 1]),
        ((1.3, 1.2), (1.3, 3.0)),
    ),
    "integrating": Kind(lambda: ([1], [1, 0]), ((),), has_lag=False, integrates=True),
    "integrating-lag": Kind(lambda lag: ([1], [lag, 1, 0]), ((),), integrates=True),
    "integrating-inverse": Kind(
        lambda lag, zero: ([-zero * lag, 1], [lag, 1, 0]), ((1.5,), (6.0,)), integrates=True
    ),
}
# A lead can mimic a trend or a load, so it does not compete with them on equal terms.
LEAD = KINDS["lead-lag"]
USUAL_KINDS = tuple(kind for kind in KINDS.values() if kind is not LEAD)
# Never handed out, only fitted to see that a plant runs away. A shorter lag would overflow.
UNSTABLE = Kind(lambda lag: ([1], [lag, -1]), ((),), shortest_lag=0.06)


class Response:
    """A delay-free model's output at any time, from rest, for an input held between changes."""

    def __init__(self, kind: Kind, shape: Floats, changes: Floats, levels: Floats) -> None:
        self.changes, self.levels = changes, levels
        numerator, denominator = kind.polynomials(*shape.tolist())
        poles = _distinct_poles(denominator)
        self.modes = []
        gaps = changes[1:] - changes[:-1]
        for pole in poles:
            if pole.imag >= 0:
                slope = denominator[0] * math.prod(pole - p for p in poles if p != pole)
                top = sum(c * pole**power for power, c in enumerate(numerator[::-1]))
                # A conjugate pair is twice the real part of one of its members.
                weight = top / slope * (2 if pole.imag else 1)
                states = _recur(np.exp(pole * gaps), _ramp(pole, gaps) * levels[:-1])
                self.modes.append((pole, weight, states))

    def __call__(self, time: Floats) -> Floats:
        time = np.maximum(time, self.changes[0])
        last = np.searchsorted(self.changes, time, side="right") - 1
        since, level = time - self.changes[last], self.levels[last]
        total = np.zeros(time.shape)
        for pole, weight, states in self.modes:
            state = states[last]
            total += (weight * (state + _ramp(pole, since) * (pole * state + level))).real
        return total

    def to_step(self, since: Floats) -> Floats:
        """The same model's answer to a unit step, this long after it."""
        since = np.maximum(since, 0.0)
        return np.asarray(sum((weight * _ramp(pole, since)).real for pole, weight, _ in self.modes))

    def free_motions(self, time: Floats) -> list[Floats]:
        """What a start away from rest can add to the output, besides a constant."""
        motions = []
        for pole, _, _ in self.modes:
            motion = _ramp(pole, time)
            motions += [motion.real, motion.imag] if pole.imag else [motion]
        return motions


def _distinct_poles(denominator: Sequence[float]) -> list[complex]:
    if len(denominator) == 2:
        return [-denominator[1] / denominator[0]]
    a, b, c = denominator
    discriminant = b * b - 4 * a * c
    # Partial fractions need distinct poles; parting a double one this little changes nothing.
    root = (discriminant if abs(discriminant) > 1e-10 * b * b else 1e-10 * b * b) ** 0.5
    fast = -(b + root) / (2 * a)
    return [fast, fast.conjugate() if fast.imag else c / (a * fast)]


def _ramp(pole: complex, time: Floats) -> NDArray[Any]:
    """The integral of exp(pole t) from 0 to `time`."""
    return np.expm1(pole * time) / pole if pole else time


def _recur(factors: NDArray[Any], terms: NDArray[Any]) -> NDArray[Any]:
    """x[0] = 0 and x[k+1] = factors[k] x[k] + terms[k], by doubling: log2(n) vector passes."""
    reach = 1
    while reach < len(terms):
        terms[reach:] += factors[reach:] * terms[:-reach]
        factors[reach:] = factors[reach:] * factors[:-reach]
        if len(terms) > 64:
            factors[np.abs(factors) < 1e-30] = 0  # subnormal numbers are slow
        reach *= 2
    return np.concatenate([[0.0], terms])
