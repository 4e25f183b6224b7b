"""A family of mismatched cascades, and the test that each of them is put through."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.errors import BadInput
from controller.transfer_function import TransferFunction
from softloop.tuning.open_loop import OpenLoop
from softloop.tuning.quasipolynomial import Floats, Quasipolynomial

PI = tuple[float, float]

# In the experiment's unit of time.
STEP_TIMES = (1.0, 500.0, 1000.0)
DURATION = 1500.0
USUAL_STEP = 0.05

MAX_STEPS = 3_000_000


@dataclass(frozen=True)
class Mismatch:
    """One plant of the family: its gains as factors on the models', its delays in seconds."""

    outer_gain: float
    inner_gain: float
    outer_delay: float
    inner_delay: float


class Experiment:
    """A setpoint step, a load on the outer plant, then one on the inner plant, under two PIs."""

    def __init__(
        self,
        inner: TransferFunction,
        outer: TransferFunction,
        sizes: tuple[float, float, float],
        unit: float = 1.0,
        step: float = USUAL_STEP,
    ) -> None:
        self.inner, self.outer, self.sizes, self.unit = inner, outer, sizes, unit
        self.steps = math.ceil(DURATION * unit / step - 1e-6)
        if self.steps > MAX_STEPS:
            raise BadInput(
                f"the inner loop is so much faster than the outer that the test would take over "
                f'{MAX_STEPS:,} steps. They cannot interact: use "softloop tune" on each'
            )
        self.step = DURATION * unit / self.steps
        self.systems = [_sampled(model, self.step) for model in (outer, inner)]
        self.nominal = Mismatch(1.0, 1.0, outer.delay, inner.delay)

    def run(
        self, family: Sequence[Mismatch], inner: PI, outer: PI, trace: Floats | None = None
    ) -> Floats:
        """IAE and total variation: two rows, a column per member."""
        from softloop.tuning.cascade_kernel import simulate_family

        gains = [[m.outer_gain for m in family], [m.inner_gain for m in family]]
        delays = [[m.outer_delay for m in family], [m.inner_delay for m in family]]
        return simulate_family(
            self.systems[0],
            self.systems[1],
            np.array(gains, dtype=float),
            np.minimum(np.array(delays) / self.step, self.steps),
            np.array([outer, inner], dtype=float),
            np.array(self.sizes, dtype=float),
            np.array([round(time * self.unit / self.step) for time in STEP_TIMES], dtype=np.int64),
            self.step,
            self.steps,
            np.empty((0, len(family))) if trace is None else trace,
        )

    def responses(self, family: Sequence[Mismatch], inner: PI, outer: PI) -> tuple[Floats, Floats]:
        """Times, and the outer measurement with a column per member."""
        trace = np.zeros((3000, len(family)))
        self.run(family, inner, outer, trace)
        return np.linspace(0, DURATION * self.unit, len(trace), endpoint=False), trace

    def inner_loop(self, member: Mismatch, inner: PI) -> OpenLoop:
        return _loop(self.inner, member.inner_gain, member.inner_delay, inner)

    def outer_loop(self, member: Mismatch, inner: PI, outer: PI) -> OpenLoop:
        """The outer loop, with the inner one closed."""
        inside = self.inner_loop(member, inner)
        alone = _loop(self.outer, member.outer_gain, member.outer_delay, outer)
        return OpenLoop(
            alone.numerator * inside.numerator, alone.denominator * inside.characteristic
        )


def _loop(model: TransferFunction, gain: float, delay: float, controller: PI) -> OpenLoop:
    kc, ti = controller
    return OpenLoop(
        Quasipolynomial.of(gain * kc * np.convolve(model.numerator, [ti, 1]), delay),
        Quasipolynomial.of(np.convolve(model.denominator, [ti, 0])),
    )


def _sampled(model: TransferFunction, step: float) -> Floats:
    """The matrix that takes (state, held input) to the (state, output) one step later."""
    from scipy.linalg import expm

    scaled, order = model.slowed(1 / step), model.order
    bottom = np.array(scaled.denominator) / scaled.denominator[0]
    top = np.pad(scaled.numerator, (order + 1 - len(scaled.numerator), 0)) / scaled.denominator[0]
    # The controllable canonical form, with the input as one more, constant, state.
    dynamics = np.zeros((order + 1, order + 1))
    if order:
        dynamics[:order, :order] = np.eye(order, k=-1)
        dynamics[0] = [*-bottom[1:], 1.0]
    system = np.array(expm(dynamics), dtype=float)
    system[order] = np.append(top[1:] - top[0] * bottom[1:], top[0]) @ system
    return system
