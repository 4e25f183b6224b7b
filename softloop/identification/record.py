"""Checks and scales the samples of a test before they are fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from controller.durations import format_duration
from controller.errors import BadInput
from softloop.identification.cells import Floats
from softloop.identification.table import MIN_ROWS

MAX_FITTED_SAMPLES = 5000


@dataclass(frozen=True)
class Record:
    """A test in units of its length, its input's range and its output's standard deviation."""

    changes: Floats
    levels: Floats
    time: Floats
    output: Floats
    start: float
    length: float
    input_scale: float
    output_mean: float
    output_scale: float
    warnings: tuple[str, ...]

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.time)))

    @property
    def first_move(self) -> float:
        return float(
            self.changes[np.argmax(np.abs(self.levels) >= 0.1 * np.abs(self.levels).max())]
        )


def prepare(
    time: ArrayLike, input: ArrayLike, output: ArrayLike, input_before: float | None
) -> Record:
    """NaN marks a missing sample: the input then holds, and the output is not compared."""
    t, u, y = _arrays(time, input, output)
    start, length = float(t[0]), float(t[-1] - t[0])
    t = (t - start) / length
    input_time, u = t[np.isfinite(u)], u[np.isfinite(u)]
    t, y = t[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) < MIN_ROWS or not len(u):
        raise BadInput(f"a fit needs an input and at least {MIN_ROWS} readings of the output")
    u = u - (u[0] if input_before is None else input_before)
    if not u[input_time < t[-3]].any():
        raise BadInput(
            "the input never moves, so the test says nothing about the plant. If it was stepped "
            "at the first row, give its earlier value with --input-before"
        )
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
    moved = np.concatenate([[True], np.diff(u) != 0])
    changes, levels = _thinned(input_time[moved], u[moved])
    if len(y) > MAX_FITTED_SAMPLES:
        edges = np.arange(0, len(y), -(-len(y) // MAX_FITTED_SAMPLES))
        t, y = (np.add.reduceat(v, edges) / np.diff(edges, append=len(v)) for v in (t, y))
    input_scale, mean, scale = float(np.abs(u).max()), float(y.mean()), float(y.std())
    if scale == 0:
        raise BadInput("the output has no trend to fit. Check the column")
    return Record(
        changes,
        levels / input_scale,
        t,
        (y - mean) / scale,
        start,
        length,
        input_scale,
        mean,
        scale,
        tuple(warnings),
    )


def _arrays(time: ArrayLike, input: ArrayLike, output: ArrayLike) -> tuple[Floats, Floats, Floats]:
    try:
        t, u, y = (np.asarray(values, dtype=float) for values in (time, input, output))
    except (TypeError, ValueError):
        raise BadInput("time, input and output must be sequences of numbers") from None
    if t.ndim != 1 or not t.shape == u.shape == y.shape or len(t) < MIN_ROWS:
        raise BadInput(f"time, input and output need the same length, at least {MIN_ROWS}")
    if not np.isfinite(t).all() or np.any(np.diff(t) <= 0):
        raise BadInput("the time must rise from each sample to the next")
    return t, u, y


def _spikes(values: Floats) -> np.typing.NDArray[np.bool_]:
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
