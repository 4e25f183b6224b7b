"""What no tuning can change: controllability of one loop, and the interaction of several."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from controller.errors import BadInput
from controller.model_reduction import half_rule
from controller.transfer_function import TransferFunction
from softloop.stability.quasipolynomial import Complexes, Floats
from softloop.tuning.arguments import Model, as_model, positive

MAX_RGA_SIZE = 12


@dataclass(frozen=True)
class Controllability:
    """Whether a disturbance can be held within the allowed error. Frequencies are in rad/s.

    `disturbance_bandwidth` is the frequency up to which the disturbance needs control, and
    `saturation_frequency` the one from which the input is too weak for it, if there is one.
    """

    feedback: bool
    feedforward: bool
    input_suffices: bool
    scaled_gain: float
    scaled_disturbance_gain: float
    disturbance_bandwidth: float
    effective_dead_time: float
    feedforward_dead_time_limit: float
    saturation_frequency: float | None


@dataclass(frozen=True)
class RelativeGains:
    """The steady-state relative gain array, a row per output.

    `pairing` gives each output's input, counted from 1, or is None if every pairing has a
    relative gain that is not positive.
    """

    rga: tuple[tuple[float, ...], ...]
    pairing: tuple[int, ...] | None


def controllability(
    model: Model,
    disturbance: Model,
    *,
    max_error: float = 1.0,
    max_input: float = 1.0,
    max_disturbance: float = 1.0,
) -> Controllability:
    """Skogestad's checks, on models scaled so that each limit is 1."""
    error = positive(max_error, "the allowed error")
    plant = as_model(model) * (positive(max_input, "the input's range") / error)
    load = as_model(disturbance) * (positive(max_disturbance, "the largest disturbance") / error)
    dead_time = half_rule(plant).dead_time
    corners = np.abs([*plant.poles, *plant.zeros, *load.poles, *load.zeros, load.gain])
    corners = np.append(corners[corners > 0], 1.0)
    sweep = 1j * np.geomspace(corners.min() / 1e6, corners.max() * 1e6, 6000)

    def excess(s: Complexes) -> Floats:
        return np.abs(load(s)) - 1

    def shortfall(s: Complexes) -> Floats:
        return np.abs(load(s)) - np.abs(plant(s))

    needed = excess(sweep) > 0
    bandwidth = math.inf if needed[-1] else 0.0
    if needed.any() and not needed[-1]:
        bandwidth = _crossing(excess, sweep, int(np.flatnonzero(needed)[-1]))
    weak = np.flatnonzero(needed & (shortfall(sweep) > 0))
    saturation = None
    if len(weak):
        saturation = _crossing(shortfall, sweep, int(weak[0]) - 1) if weak[0] else 0.0
    response_time = 1 / bandwidth if bandwidth else math.inf
    return Controllability(
        feedback=dead_time < response_time,
        feedforward=dead_time <= load.delay + response_time,
        input_suffices=saturation is None,
        scaled_gain=plant.gain,
        scaled_disturbance_gain=load.gain,
        disturbance_bandwidth=bandwidth,
        effective_dead_time=dead_time,
        feedforward_dead_time_limit=load.delay + response_time,
        saturation_frequency=saturation,
    )


def relative_gains(plant: Sequence[Sequence[Model | float]]) -> RelativeGains:
    """The RGA of a square matrix of gains or models, a row per output and a column per input."""
    from scipy.optimize import linear_sum_assignment

    size = len(plant)
    if not 2 <= size <= MAX_RGA_SIZE or any(len(row) != size for row in plant):
        raise BadInput(
            f"the relative gain array needs a square matrix of 2 to {MAX_RGA_SIZE} rows, "
            'as in "12.8 -18.9; 6.6 -19.4"'
        )
    gains = _steady_gains(
        [
            [TransferFunction([e]) if isinstance(e, int | float) else as_model(e) for e in row]
            for row in plant
        ]
    )
    for axis in (0, 1):
        gains = gains / np.maximum(np.abs(gains).max(axis=axis, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(gains) < size:
        raise BadInput("the gain matrix is singular: these inputs cannot set the outputs apart")
    array = gains * np.linalg.inv(gains).T + 0.0
    distance = np.where(array > 0, np.abs(np.log(np.maximum(array, 1e-300))), 1e9)
    rows, inputs = linear_sum_assignment(distance)
    pairing = tuple(int(i) + 1 for i in inputs) if (array[rows, inputs] > 0).all() else None
    return RelativeGains(tuple(map(tuple, array.tolist())), pairing)


def _steady_gains(models: list[list[TransferFunction]]) -> Floats:
    """G(0), once integrators are divided out of rows and columns, which the RGA ignores."""
    gains = np.array([[model.gain for model in row] for row in models])
    orders = np.where(gains == 0, -99, [[model.integrators for model in row] for row in models])
    for first in (1, 0):
        left = orders - orders.max(axis=first, keepdims=True)
        left = left - left.max(axis=1 - first, keepdims=True)
        leading = np.where(left == 0, gains, 0.0)
        if np.linalg.det(leading) != 0:
            break
    return leading


def _crossing(measure: Callable[[Complexes], Floats], sweep: Complexes, before: int) -> float:
    fine = np.linspace(sweep[before], sweep[before + 1], 1000)
    return float(fine[np.abs(measure(fine)).argmin()].imag)
