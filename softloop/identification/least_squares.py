"""Output-error fit of one kind of model.

Gain, offset and initial state enter linearly and are solved for directly, so the search is only
over the shape and the dead time: first on a grid, because the error has many minima in the dead
time, then by least squares from the best few.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from softloop.identification.cells import Floats
from softloop.identification.kinds import Kind, Response
from softloop.identification.record import Record

LONGEST_LAG = 100.0

_GRID_SAMPLES = 300
_STARTS = 3
_EARLIER_LEVELS = 3


@dataclass(frozen=True)
class Candidate:
    """A fitted model in the record's units. Its error is a share of the output's deviation."""

    kind: Kind
    at_rest: bool
    shape: Floats
    dead_time: float
    weights: Floats
    error: float

    @property
    def gain(self) -> float:
        return float(self.weights[0])

    def predict(self, record: Record, time: Floats) -> Floats:
        point = np.append(np.log(self.shape), self.dead_time)
        terms = _terms(replace(record, time=time), self.kind, self.at_rest, point)
        return terms @ self.weights


def fit_kind(record: Record, kind: Kind, at_rest: bool) -> Candidate:
    """The best model of one kind, starting at rest or from a fitted state."""
    longest_delay = 0.9 * (record.time[-1] - record.first_move)
    if not at_rest:
        # The first dead time of such a log is explained by unknown inputs, so it must be short.
        longest_delay = min(longest_delay, 0.2)
    longest_delay = max(longest_delay, record.step)

    def solve(point: Floats) -> tuple[Floats, Floats]:
        terms = _terms(record, kind, at_rest, point)
        weights = np.linalg.lstsq(terms, record.output, rcond=1e-9)[0]
        return np.asarray(weights, dtype=float), terms @ weights - record.output

    def residuals(point: Floats) -> Floats:
        return solve(point)[1]

    ratios = len(kind.starts[0])
    lower = np.append(np.log([record.step / 20] * kind.has_lag + [0.01] * ratios), 0.0)
    upper = np.append(np.log([LONGEST_LAG] * kind.has_lag + [100.0] * ratios), longest_delay)
    found = []
    for start in _grid_starts(record, kind, at_rest, longest_delay):
        scale = np.append(np.ones(len(start) - 1), max(start[-1], 5 * record.step))
        point = least_squares(
            residuals,
            np.clip(start, lower + 1e-9, upper - 1e-9),
            bounds=(lower, upper),
            x_scale=scale,
            ftol=1e-6,
            max_nfev=40,
        ).x
        weights, residual = solve(point)
        error = float(np.sqrt(np.mean(residual**2)))
        found.append(Candidate(kind, at_rest, np.exp(point[:-1]), point[-1], weights, error))
    # An oscillating input fits as well half a period later with the opposite gain.
    least = min(candidate.error for candidate in found)
    equals = [candidate for candidate in found if candidate.error <= 1.01 * least + 1e-5]
    return min(equals, key=lambda candidate: candidate.dead_time)


def distinctness(record: Record, candidate: Candidate) -> float:
    """The share of the forced response that no initial state could imitate."""
    late = record.levels[max(int(np.searchsorted(record.changes, 0.25)) - 1, 0) :]
    if np.ptp(late) > 0.2:
        return 1.0
    response = _response(record, candidate.kind, candidate.shape)
    forced = response(record.time)
    others = _start_terms(response, record.time, at_rest=False)
    rest = forced - others @ np.linalg.lstsq(others, forced)[0]
    return float(rest.std() / (forced.std() or 1.0))


def covariance(record: Record, candidate: Candidate) -> Floats:
    """Of (log shape..., dead time, gain), widened for residuals that are not independent."""
    point = np.append(np.log(candidate.shape), candidate.dead_time)
    terms = _terms(record, candidate.kind, candidate.at_rest, point)
    slopes = []
    for index, step in enumerate([1e-4] * len(candidate.shape) + [record.step / 2]):
        nudge = step * np.eye(len(point))[index]
        above, below = (
            _terms(record, candidate.kind, candidate.at_rest, point + sign * nudge)
            for sign in (1, -1)
        )
        # The other terms move with the shape too, but have no delay to shift.
        moved = slice(None if index < len(candidate.shape) else 1)
        slopes.append((above - below)[:, moved] @ candidate.weights[moved] / (2 * step))
    jacobian = np.column_stack([*slopes, terms])
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-150
    scaled = jacobian / sizes
    inverse = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(sizes)))
    residual = terms @ candidate.weights - record.output
    variance = residual @ residual / max(len(residual) - len(sizes), 1)
    full = inverse / np.outer(sizes, sizes) * variance * _samples_per_independent(residual)
    return np.asarray(full[: len(point) + 1, : len(point) + 1])


def _samples_per_independent(residual: Floats) -> float:
    """1 + 2 * the sum of the autocorrelation up to its first zero."""
    correlation = np.fft.irfft(np.abs(np.fft.rfft(residual, 2 * len(residual))) ** 2)
    if correlation[0] <= 0:
        return 1.0
    end = max(int(np.argmax(correlation <= 0)), 1)
    return float(1 + 2 * correlation[1:end].sum() / correlation[0])


def _response(record: Record, kind: Kind, shape: Floats) -> Response:
    return Response(kind.model(shape), record.changes, record.levels)


def _start_terms(response: Response, time: Floats, at_rest: bool) -> Floats:
    return np.column_stack([np.ones(len(time)), *([] if at_rest else response.free_motions(time))])


def _terms(record: Record, kind: Kind, at_rest: bool, point: Floats) -> Floats:
    response = _response(record, kind, np.exp(point[:-1]))
    time, dead_time = record.time, point[-1]
    terms = [response(time - dead_time), _start_terms(response, time, at_rest)]
    if not at_rest:
        # Inputs from before the log are still on their way through the dead time.
        step = Response(kind.model(np.exp(point[:-1])), np.zeros(1), np.ones(1))
        edges = np.linspace(0, dead_time, _EARLIER_LEVELS + 1)
        terms.append(np.diff(step(time[:, None] - edges)))
    return np.column_stack(terms)


def _grid_starts(record: Record, kind: Kind, at_rest: bool, longest_delay: float) -> list[Floats]:
    # Irregular picks, so that a periodic test cannot alias.
    count = len(record.time)
    picks = np.unique((np.arange(_GRID_SAMPLES) * (5**0.5 - 1) / 2 % 1 * count).astype(int))
    picks = picks if count > _GRID_SAMPLES else np.arange(count)
    time, output = record.time[picks], record.output[picks]
    short = np.geomspace(record.step / 2, longest_delay, 40)
    delays = np.unique(np.concatenate([short, np.linspace(0, longest_delay, 30)]))
    lags = [(lag,) for lag in np.geomspace(record.step, 3, 14)] if kind.has_lag else [()]
    shapes = [np.array(lag + ratios) for lag in lags for ratios in kind.starts]
    explained = np.empty((len(shapes), len(delays)))
    for row, shape in zip(explained, shapes, strict=True):
        response = _response(record, kind, shape)
        basis = np.linalg.qr(_start_terms(response, time, at_rest))[0]
        forced = response(time - delays[:, None])
        forced -= forced @ basis @ basis.T
        row[:] = (forced @ output) ** 2 / (np.sum(forced**2, axis=1) + 1e-18)
        row += np.sum((output @ basis) ** 2)
    best = np.pad(explained.max(axis=0), 1, constant_values=-1)
    peaks = np.flatnonzero((best[1:-1] > best[:-2]) & (best[1:-1] >= best[2:]))
    chosen = {*sorted(peaks, key=lambda peak: -best[peak + 1])[: _STARTS - 1], peaks[0]}
    return [
        np.append(np.log(shapes[explained[:, peak].argmax()]), max(delays[peak], record.step / 4))
        for peak in chosen
    ]
