"""What an MPC's models imply: sample time, horizon, scales, observers and the problem."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from controller.blocks.mpc.model import ModelMatrix, SampledModel, pace, state_count
from controller.blocks.mpc.multivariable_settings import MultivariableSettings
from controller.blocks.mpc.problem import Problem
from controller.blocks.mpc.variables import Goal
from controller.errors import SettingsError
from controller.linear_system import Matrix
from controller.transfer_function import TransferFunction

MAX_STATES = 1000
MAX_DELAY_SAMPLES = 300  # of a single loop
_USUAL_HORIZON = 120
_WEAK = 0.2  # of the strongest effect on a measurement: too little to control it with


class MpcDesign:
    """All that no live change alters. A measurement is counted in units of its `reach`."""

    identity: str  # an observer's state fits only a design with the same
    move_scales: Matrix  # by output, the effect of a unit move

    def __init__(
        self, model: SampledModel, outputs: int, horizon: int, paces: Matrix, reach: Matrix
    ) -> None:
        self.model, self.sample_time, self.horizon = model, model.sample, horizon
        self.paces, self.pace, self.reach = paces, float(paces.max()), reach
        from_state, from_input = model.predictions(horizon, outputs)
        self.from_state: Matrix = from_state / reach[:, None, None]
        self.from_input: Matrix = from_input / reach[:, None, None]

    def observers(self, robustness: float) -> Matrix:
        """A column of gains per measurement."""
        times = robustness * np.sqrt(self.paces * self.pace)
        return np.column_stack([self.model.observer_gain(t, row) for row, t in enumerate(times)])

    def problem(
        self, moves: int, goals: Mapping[int, Goal], move_weights: Mapping[int, float]
    ) -> Problem:
        """For these rows and columns alone."""
        columns = list(move_weights)
        # Scaled so that a weight means the same at any sample time.
        per_sample = (self.pace / self.sample_time / 10) ** 2
        return Problem(
            self.from_input[list(goals)][:, :, columns],
            moves,
            [weight * per_sample for weight in move_weights.values()],
            self.move_scales[columns].tolist(),
            soft=[row for row, goal in enumerate(goals.values()) if goal.pv_limits],
            zoned=[row for row, goal in enumerate(goals.values()) if goal.zone],
            error_weights=[goal.weight for goal in goals.values()],
        )


def single_design(
    models: Sequence[TransferFunction], given: float | None, horizon: int | None, period: float
) -> MpcDesign:
    """`models` are the output's and then the disturbances'. `given` is the file's sample time."""
    own_pace = pace(models[0], period)
    sample = _sample_time(given, own_pace / 10, period)
    if sum(model.delay for model in models) > MAX_DELAY_SAMPLES * sample:
        cause = f"the delays span over {MAX_DELAY_SAMPLES} samples: lengthen it"
        raise SettingsError(("sample_time",), cause)
    model = SampledModel([models], sample, loaded=[0])
    horizon = horizon or _horizon(6 * own_pace, sample)
    design = MpcDesign(model, 1, horizon, np.array([own_pace]), np.ones(1))
    step = np.abs(design.from_input[0, :, 0])
    scale = step[: max(round(own_pace / sample), 1)].max()
    if not step.max() < 1e6 * scale:
        raise SettingsError(("horizon",), "the model runs away over this horizon: shorten it")
    design.move_scales, design.identity = np.array([scale]), repr((list(models), sample))
    return design


def matrix_design(settings: MultivariableSettings, period: float) -> MpcDesign:
    matrix, count = settings.matrix, len(settings.manipulated)
    moved = [row[:count] for row in matrix]
    paces = np.array([[pace(m, period) if m else math.inf for m in row] for row in moved])
    sizes = _sizes(moved, float(paces.min(axis=1).max()))
    limits = [own.limits for own in settings.manipulated.values()]
    spans = [pair[1] - pair[0] for pair in limits if pair]
    strength = sizes * (spans if len(spans) == count else _balancing_spans(sizes))
    reach = np.linalg.norm(strength, axis=1)
    is_strong = strength >= _WEAK * strength.max(axis=1, keepdims=True)
    paces = np.where(is_strong, paces, math.inf).min(axis=1) + _inverse_time(moved)

    models = [model for row in moved for model in row if model]
    slowest = max((-1 / p.real for m in models for p in m.poles if p.real < 0), default=0.0)
    delays = [[model.delay for model in row if model] for row in moved]
    span = max(map(np.ptp, delays)) + min(max(2 * slowest, 6 * paces.max()), 20 * paces.max())
    sample = _sample_time(
        settings.sample_time, max(paces.min() / 10, span / _USUAL_HORIZON), period
    )
    if state_count(matrix, sample) > MAX_STATES:
        cause = f"the models and their delays need over {MAX_STATES} states: lengthen it"
        raise SettingsError(("sample_time",), cause)

    def rank(row: int, column: int) -> tuple[int, bool, float]:
        model = moved[row][column]
        if model is None or not model.numerator[-1]:
            return -1, False, 0.0
        # Rounded, so that a change of units cannot decide between equals.
        share = round(strength[row, column] / reach[row], 9)
        return model.integrators, is_strong[row, column], share

    loaded = [max(range(count), key=lambda j: rank(i, j)) for i in range(len(moved))]
    horizon = settings.horizon or _horizon(span, sample)
    design = MpcDesign(SampledModel(matrix, sample, loaded), count, horizon, paces, reach)
    design.move_scales = np.linalg.norm(sizes / reach[:, None], axis=0)
    design.identity = repr((list(settings.controlled), matrix, sample, loaded))
    design.identity += repr([*settings.manipulated, *settings.disturbances.items()])
    design.identity += repr([own.pv for own in settings.controlled.values()])
    return design


def _sample_time(given: float | None, usual: float, period: float) -> float:
    sample = max(round((given or usual) / period), 1) * period
    if given and not math.isclose(sample, given):
        raise SettingsError(("sample_time",), f"it must be a multiple of the period, {period:g} s")
    return float(sample)


def _horizon(span: float, sample_time: float) -> int:
    return min(max(round(span / sample_time), 20), 300)


def _sizes(models: ModelMatrix, time: float) -> Matrix:
    """About how far a unit step moves each measurement in this time, once it has begun to."""
    at = 1j / time * np.array([0.8, 1.0, 1.25])
    return np.array([[np.median(np.abs(m(at))) if m else 0.0 for m in row] for row in models])


def _balancing_spans(sizes: Matrix) -> Matrix:
    """Spans for outputs without limits, which bring all effects as near to each other as can be."""
    rows, columns = np.nonzero(sizes)
    terms = np.hstack([np.eye(len(sizes))[rows], np.eye(sizes.shape[1])[columns]])
    logarithms = np.linalg.lstsq(terms, -np.log(sizes[rows, columns]))[0]
    return np.asarray(np.exp(logarithms[len(sizes) :]))


def _inverse_time(models: ModelMatrix) -> float:
    """The time for which a square plant as a whole first answers the wrong way, though no
    single model need: one over its slowest real zero in the right half-plane, without delays."""
    poles = [abs(p) for row in models for m in row if m for p in m.poles if p]
    if len(models) != len(models[0]) or len(models) < 2 or not poles:
        return 0.0
    s = np.geomspace(min(poles) / 10, max(poles) * 10, 200)
    values = [[m.with_delay(0)(s).real if m else 0 * s for m in row] for row in models]
    stack = np.moveaxis(np.array(values), 2, 0)
    for axis in (1, 2):
        stack /= np.maximum(np.abs(stack).max(axis=axis, keepdims=True), 1e-300)
    determinant = np.linalg.det(stack)
    is_clear = np.abs(determinant) > 1e-9
    turned = s[is_clear][determinant[is_clear] * determinant[0] < 0]
    return float(1 / turned[0]) if len(turned) else 0.0
