"""The prediction-error fit of one candidate. See docs/fitting.md#the-likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from softloop.identification.cells import Floats
from softloop.identification.fitting.candidate import Candidate, Load, Path, longest_delay
from softloop.identification.fitting.drift import Drift
from softloop.identification.fitting.kinds import Kind
from softloop.identification.fitting.record import Record

_GRID_SAMPLES = 300
_STARTS = 2
_LOAD_TIMES = 70
_HIDING_NOISE = 0.006  # of the output's deviation


@dataclass(frozen=True)
class Fit:
    """A candidate with the best weights for its terms, and its prediction errors."""

    record: Record
    candidate: Candidate
    terms: Floats
    weights: Floats
    errors: Floats

    @property
    def gain(self) -> float:
        return float(self.weights[0])

    @cached_property
    def residual(self) -> Floats:
        """Noise and drift. A walk leaves offset and trend loose, so they are fitted afresh."""
        residual = self.record.output - self.weights @ self.terms
        trend = self.terms[-1 - self.candidate.has_trend :]
        return np.asarray(residual - _weights(trend, residual) @ trend)

    @cached_property
    def error(self) -> float:
        """As a share of the output's deviation."""
        return float(self.residual.std())

    @cached_property
    def variance(self) -> float:
        return max(float(np.mean(self.errors**2)), self.record.least_variance)

    @cached_property
    def deviance(self) -> float:
        """Twice the negative logarithm of the likelihood."""
        misfit = len(self.errors) * np.log(self.variance) + np.sum(self.errors**2) / self.variance
        return float(misfit + self.candidate.drift.log_determinant)

    @cached_property
    def inflation(self) -> float:
        """Samples for each independent one: 1 + 2 * the autocorrelation up to its first zero."""
        correlation = np.fft.irfft(np.abs(np.fft.rfft(self.errors, 2 * len(self.errors))) ** 2)
        end = max(int(np.argmax(correlation <= 0)), 1)
        return float(1 + 2 * correlation[1:end].sum() / (self.variance * len(self.errors)))

    @cached_property
    def jacobian(self) -> Floats:
        """How the prediction errors change with each parameter, and then with each weight."""
        record, candidate = self.record, self.candidate
        point, _, _, scale = candidate.parameters(record)
        rows = []
        for index, nudge in enumerate(np.diag(np.where(scale == 1, 1e-4, record.step / 2))):
            above, below = (
                self.weights @ candidate.at(point + side * nudge).terms(record, record.time)
                for side in (1, -1)
            )
            rows.append((above - below) / (2 * nudge[index]))
        return candidate.drift.whiten(np.vstack([*rows, self.terms]))

    @cached_property
    def covariance(self) -> Floats:
        """In the order of `jacobian`, widened for errors that are not independent."""
        sizes = np.linalg.norm(self.jacobian, axis=1) + 1e-50
        scaled = self.jacobian / sizes[:, None]
        inverse = np.linalg.inv(scaled @ scaled.T + 1e-12 * np.eye(len(sizes)))
        variance = np.sum(self.errors**2) / max(len(self.errors) - len(sizes), 1)
        return np.asarray(inverse / np.outer(sizes, sizes) * variance * self.inflation)

    @cached_property
    def disturbance(self) -> float:
        """How far loads, drift and trend move the output. An integrator may ramp by itself."""
        candidate, first = self.candidate, len(self.candidate.paths)
        loads = slice(first, first + len(candidate.loads))
        total = candidate.drift.estimate(self.record.output - self.weights @ self.terms)
        total += self.weights[loads] @ self.terms[loads]
        if candidate.has_trend and not (
            candidate.plant.kind.integrates and candidate.drift.order < 2
        ):
            total += self.weights[-1] * self.terms[-1]
        return float(np.ptp(total))

    @cached_property
    def shows_sign(self) -> bool:
        """False for an inverse response that would turn only about when the test ends, or later."""
        observed = self.record.time[-1:] - self.record.first_move - self.candidate.plant.dead_time
        return bool(self.candidate.response(self.record).to_step(0.6 * observed)[0] >= 0)

    @property
    def hides_corners(self) -> bool:
        """Whether there is noise enough to blur when and how a response begins."""
        return self.variance > _HIDING_NOISE**2

    def effect(self, index: int) -> float:
        """How far one term moves the output."""
        return abs(float(self.weights[index] * np.ptp(self.terms[index])))

    def weight_error(self, index: int) -> float:
        return float(np.sqrt(abs(np.diag(self.covariance)[index - len(self.weights)])))


def solve(
    record: Record, candidate: Candidate, rows: slice = slice(None), terms: Floats | None = None
) -> Fit:
    """Only the prediction errors of `rows` count."""
    if terms is None:
        terms = candidate.terms(record, record.time)
    white = candidate.drift.whiten(np.vstack([terms, record.output]))[:, rows]
    weights = _weights(white[:-1], white[-1])
    return Fit(record, candidate, terms, weights, white[-1] - weights @ white[:-1])


def with_gain(record: Record, candidate: Candidate, gain: float) -> Fit:
    """The best fit in which the plant has this gain."""
    terms = candidate.terms(record, record.time)
    white = candidate.drift.whiten(np.vstack([terms[1:], record.output - gain * terms[0]]))
    weights = _weights(white[:-1], white[-1])
    return Fit(record, candidate, terms, np.append(gain, weights), white[-1] - weights @ white[:-1])


def refine(
    record: Record, candidate: Candidate, rows: slice = slice(None), held: int | None = None
) -> Fit:
    """The nearest minimum. The parameter at the index `held` stays as it is."""
    point, lower, upper, scale = candidate.parameters(record)
    free = np.arange(len(point)) != held
    # The search starts at 1, as the solver takes the size of its first step from that point.
    origin = (np.clip(point, lower + 1e-3 * scale, upper - 1e-3 * scale) - scale)[free]

    def fit_at(moves: Floats) -> Fit:
        point[free] = origin + moves * scale[free]
        return solve(record, candidate.at(point), rows)

    def errors(moves: Floats) -> Floats:
        return fit_at(moves).errors

    found = least_squares(
        errors,
        np.ones(len(origin)),
        bounds=((lower[free] - origin) / scale[free], (upper[free] - origin) / scale[free]),
        ftol=0.02 / len(record.time),
        xtol=1e-5,
        max_nfev=25,
    )
    return fit_at(found.x)


def grid_starts(record: Record, candidate: Candidate, index: int, kind: Kind) -> list[Candidate]:
    """The candidate with a path of this kind from one input, at its most promising dead times."""
    # Irregular picks, so that a periodic test cannot alias.
    count, step = len(record.time), record.step
    picks = np.unique((np.arange(_GRID_SAMPLES) * (5**0.5 - 1) / 2 % 1 * count).astype(int))
    few = record.only(picks) if count > _GRID_SAMPLES else record
    drift = Drift(few, candidate.drift.order, candidate.drift.corner)
    longest = longest_delay(record, record.inputs[index].first, candidate.at_rest)
    delays = np.unique([*np.geomspace(step / 2, longest, 25), *np.linspace(0, longest, 25)])
    lags = np.geomspace(max(step, kind.shortest_lag), 3, 10)[:, None] if kind.has_lag else [()]
    trials = [
        candidate.with_path(index, Path(kind, np.array([*lag, *ratios]), 0.0))
        for lag in lags
        for ratios in kind.starts
    ]
    left = np.empty((len(trials), len(delays)))
    for row, trial in zip(left, trials, strict=True):
        others = drift.whiten(np.delete(trial.terms(few, few.time), index, axis=0))
        forced = trial.response(few, index)(few.time - delays[:, None])
        row[:] = _left_over(others, drift.whiten(np.vstack([forced, few.output])))
    best = np.pad(left.min(axis=0), 1, constant_values=np.inf)
    dips = np.flatnonzero((best[1:-1] < best[:-2]) & (best[1:-1] <= best[2:]))
    starts = []
    for dip in sorted({*sorted(dips, key=lambda dip: best[dip + 1])[:_STARTS], dips[0]}):
        if best[dip + 1] < 3 * best.min() or dip == dips[0]:
            trial = trials[int(left[:, dip].argmin())]
            path = replace(trial.paths[index], dead_time=max(delays[dip], step / 4))
            starts.append(trial.with_path(index, path))
    return starts


def likely_loads(fit: Fit) -> list[Load]:
    """The best load through the plant and the best through a lag, if they explain anything."""
    record, candidate = fit.record, fit.candidate
    plant, found = candidate.response(record), []
    times = np.linspace(record.time[0], record.time[-1], _LOAD_TIMES + 2)[1:-1]
    for lags in ([None], [record.step / 2, 0.02, 0.08]):
        loads = [Load(time, lag) for lag in lags for time in times.tolist()]
        effects = np.vstack(
            [Load(0, lag).effect(plant, record.time - times[:, None]) for lag in lags]
        )
        left = _left_over(fit.jacobian, np.vstack([candidate.drift.whiten(effects), fit.errors]))
        if np.sum(fit.errors**2) - left.min() > 6 * fit.variance:
            found.append(loads[int(left.argmin())])
    return found


def _left_over(known: Floats, rows: Floats) -> Floats:
    """The squared error of the last row when explained by `known` and each other row in turn."""
    sizes = np.sum(rows[:-1] ** 2, axis=1)
    rows = rows - _weights(known, rows.T).T @ known
    trials, target = rows[:-1], rows[-1]
    explained = (trials @ target) ** 2 / (np.sum(trials**2, axis=1) + 1e-9 * sizes + 1e-50)
    return np.asarray(np.maximum(target @ target - explained, 0.0))


def _weights(terms: Floats, target: Floats) -> Floats:
    """Linear least squares. A slight ridge settles terms that repeat each other or are zero."""
    products = terms @ terms.T
    products.flat[:: len(products) + 1] = products.diagonal() * (1 + 1e-11) + 1e-40
    return np.asarray(np.linalg.solve(products, terms @ target), dtype=float)
