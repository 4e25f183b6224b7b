"""Checks and scales the samples of a test. See docs/fitting.md#scaling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from controller.durations import format_duration
from controller.errors import BadInput
from softloop.identification.cells import Floats
from softloop.identification.table import MIN_ROWS

MAX_FITTED_SAMPLES = 5000
MAX_DISTURBANCES = 6

_LEAST_NOISE = 1e-3  # of the output's deviation: exact data must not make a trifle look certain


@dataclass(frozen=True)
class Moves:
    """An input as the times of its changes and its levels from then on, the largest being 1."""

    changes: Floats
    levels: Floats
    scale: float

    @cached_property
    def first(self) -> float:
        """The time of the first move that counts."""
        return float(self.changes[np.argmax(np.abs(self.levels) >= 0.1)])

    @cached_property
    def sizes(self) -> Floats:
        return np.diff(self.levels, prepend=0.0)

    def at(self, time: Floats) -> Floats:
        return np.append(0.0, self.levels)[np.searchsorted(self.changes, time, side="right")]


@dataclass(frozen=True)
class Record:
    """A test in units of its length, its inputs' ranges and its output's standard deviation.

    The plant's input is the first of `inputs`; measured disturbances follow. `quantum` is the
    sensor's resolution.
    """

    inputs: tuple[Moves, ...]
    time: Floats
    output: Floats
    start: float
    length: float
    output_mean: float
    output_scale: float
    quantum: float
    warnings: tuple[str, ...]

    @cached_property
    def step(self) -> float:
        return float(np.median(np.diff(self.time)))

    @property
    def first_move(self) -> float:
        return self.inputs[0].first

    @cached_property
    def noise(self) -> float:
        """The deviation of the fast noise, from second differences, which a trend hardly moves."""
        return float(np.median(np.abs(np.diff(self.output, 2)))) / (0.6745 * 6**0.5)

    @property
    def least_variance(self) -> float:
        return max(self.quantum**2 / 12, _LEAST_NOISE**2)

    @cached_property
    def moves_late(self) -> bool:
        """Whether the input still moves after the first quarter of the log."""
        moves = self.inputs[0]
        late = moves.levels[max(int(np.searchsorted(moves.changes, 0.25)) - 1, 0) :]
        return bool(np.ptp(late) > 0.2)

    @cached_property
    def moves_once(self) -> bool:
        """Whether the input makes one move, and after that nothing worth speaking of."""
        moves = self.inputs[0]
        after = np.searchsorted(moves.changes, moves.first + 0.02, side="right") - 1
        return bool(np.ptp(moves.levels[after:]) < 0.2)

    @cached_property
    def moves_often(self) -> bool:
        """Whether the input does more than go there and back."""
        return bool(np.abs(self.inputs[0].sizes).sum() > 2.5)

    def only(self, rows: NDArray[np.bool_] | NDArray[np.intp]) -> "Record":
        return replace(self, time=self.time[rows], output=self.output[rows])


def prepare(
    time: ArrayLike,
    input: ArrayLike,
    output: ArrayLike,
    input_before: float | None,
    disturbances: Mapping[str, ArrayLike],
) -> Record:
    """NaN marks a missing sample: an input then holds, and the output is not compared."""
    rows, u, y = checked_arrays(time, input, output)
    start, length = float(rows[0]), float(rows[-1] - rows[0])
    rows = (rows - start) / length
    t, y = rows[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) < MIN_ROWS or not np.isfinite(u).any():
        raise BadInput(f"a fit needs an input and at least {MIN_ROWS} readings of the output")
    if (moves := _moves(rows, u, input_before, t[-3])) is None:
        raise BadInput(
            "the input never moves, so the test says nothing about the plant. If it was stepped "
            "at the first row, give its earlier value with --input-before"
        )
    if len(disturbances) > MAX_DISTURBANCES:
        raise BadInput(f"a fit takes at most {MAX_DISTURBANCES} measured disturbances")
    inputs = [moves]
    for name, values in disturbances.items():
        if (moves := _moves(rows, checked_arrays(time, values, output)[1], None, t[-3])) is None:
            raise BadInput(
                f'the disturbance "{name}" never moves, so it has no model. Leave it out'
            )
        inputs.append(moves)
    warnings = []
    if (spikes := _spikes(y)).any():
        first = format_duration(t[spikes][0] * length)
        warnings.append(f"Spikes in the output are left out: {spikes.sum()}, the first at {first}.")
        t, y = t[~spikes], y[~spikes]
    if np.ptp(y) <= 1e-12 * np.abs(y).max():
        raise BadInput("the output never moves. Check the column, or test with a larger step")
    gaps = np.diff(t)
    if gaps.max() > max(20 * np.median(gaps), 0.05):
        at, gap = (format_duration(v * length) for v in (t[gaps.argmax()], gaps.max()))
        warnings.append(f"The output has a gap of {gap} at {at}; the input is taken as held.")
    values = np.unique(y)
    # A signal of a few levels may as well be exact: the answer of a quick plant to steps.
    quantum = float(np.diff(values).min()) if len(values) > 5 else 0.0
    if len(y) > MAX_FITTED_SAMPLES:
        edges = np.arange(0, len(y), -(-len(y) // MAX_FITTED_SAMPLES))
        t, y = (np.add.reduceat(v, edges) / np.diff(edges, append=len(v)) for v in (t, y))
    mean, scale = float(y.mean()), float(y.std())
    if scale == 0:
        raise BadInput("the output has no trend to fit. Check the column")
    y = (y - mean) / scale
    return Record(tuple(inputs), t, y, start, length, mean, scale, quantum / scale, tuple(warnings))


def _moves(time: Floats, values: Floats, before: float | None, end: float) -> Moves | None:
    """None for an input that stands still until `end`."""
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    values = values - (values[:1] if before is None else before)
    if not values[time < end].any():
        return None
    moved = np.concatenate([[True], np.diff(values) != 0])
    changes, levels = _thinned(time[moved], values[moved])
    scale = float(np.abs(values).max())
    return Moves(changes, levels / scale, scale)


def checked_arrays(
    time: ArrayLike, input: ArrayLike, output: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    try:
        t, u, y = (np.asarray(values, dtype=float) for values in (time, input, output))
    except (TypeError, ValueError):
        raise BadInput("time, input and output must be sequences of numbers") from None
    if t.ndim != 1 or not t.shape == u.shape == y.shape or len(t) < MIN_ROWS:
        raise BadInput(f"time, input and output need the same length, at least {MIN_ROWS}")
    if not np.isfinite(t).all() or np.any(np.diff(t) <= 0):
        raise BadInput("the time must rise from each sample to the next")
    return t, u, y


def _spikes(values: Floats) -> NDArray[np.bool_]:
    """Short runs far outside the range of the rest, as when a sensor drops to zero."""
    smooth = np.median(sliding_window_view(np.pad(values, 4, mode="reflect"), 9), axis=1)
    margin = max(0.5 * float(np.ptp(smooth)), 10 * float(np.median(np.abs(values - smooth))))
    outside = (values < smooth.min() - margin) | (values > smooth.max() + margin)
    return np.asarray(outside & (0 < outside.mean() < 0.1) & (margin > 0))


def _thinned(changes: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """A busy input as its means over equal spans, which keeps its integral."""
    if len(changes) <= MAX_FITTED_SAMPLES:
        return changes, levels
    edges = np.linspace(changes[0], changes[-1], MAX_FITTED_SAMPLES)
    integral = np.concatenate([[0.0], np.cumsum(levels[:-1] * np.diff(changes))])
    means = np.diff(np.interp(edges, changes, integral)) / np.diff(edges)
    return edges, np.append(means, levels[-1])
