"""The posterior over the gain, dead time and lag of an integrating plant.

It gives the probability that a PI is not sound. See docs/fitting.md#the-posterior.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.special import ndtri

from softloop.identification.cells import Floats
from softloop.identification.fitting.candidate import Load, Path, longest_delay
from softloop.identification.fitting.kinds import KINDS
from softloop.identification.fitting.least_squares import Fit, with_gain
from softloop.identification.fitting.models import SOUND_MS, SOUND_SHARE

PURE, LAGGED = KINDS["integrating"], KINDS["integrating-lag"]
RAMPS = (PURE, LAGGED)

_DRAWS = 300
_WAITS, _LAGS, _ZOOMS = 24, 14, 3
_LOAD_TIMES = 80
_LOAD_LAGS = (None, 0.005, 0.025, 0.08)  # through the plant, or through a lag of its own
_LOAD_SIZE = 0.5  # in deviations of the output
_RINGING_WEIGHT = 3.0  # how much worse a PI that rings is than one that is slack
_USUAL_WAIT = 0.04  # of the test
_UNKNOWN = 1e9  # a prior variance that leaves a weight free
_SLOW_COSINES = 7
_TRENDS = ((0.0, 0.6), (0.5, 0.35), (5.0, 0.05))  # in deviations of the output, and their chances
_FREQUENCIES = np.geomspace(0.1, 3, 24)  # times the dead time that the PI is tuned for


class Posterior:
    """`gains`, `waits` and `lags` are equally likely plants. A wait is dead time plus lag."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self._record = fit, fit.record
        self._prepare_disturbances()
        longest = longest_delay(fit.record, fit.record.first_move, fit.candidate.at_rest)
        reach = min(3 * _plant(fit)[1] + 0.1, max(longest, _plant(fit)[1]))
        waits, lags = (reach * np.linspace(0, 1, count + 1) ** 1.5 for count in (_WAITS, _LAGS))
        for _ in range(_ZOOMS):
            wait, lag, weights, gain, spread = self._weigh(waits, lags)
            mass = weights.sum(axis=1)
            waits, lags = _zoomed(waits, wait, mass), _zoomed(lags, lag[lag > 0], mass[lag > 0])
        quantiles = (np.arange(_DRAWS) + 0.5) / _DRAWS
        picks = np.searchsorted(np.cumsum(weights), quantiles)
        rows = picks // weights.shape[1]
        scatter = ndtri((np.arange(1, _DRAWS + 1) * (5**0.5 - 1) / 2) % 1)
        self.gains = gain.flat[picks] + scatter * spread.flat[picks]
        self.waits, self.lags = wait[rows], lag[rows]
        # One plant for each point of the grid that was drawn, the likeliest first.
        rows = np.unique(rows)
        rows = rows[np.argsort(-mass[rows])]
        means = np.sum(weights * gain, axis=1)[rows] / mass[rows]
        self._offers = np.column_stack([means, wait[rows], lag[rows]])

    def risk(self, fit: Fit) -> float:
        """The chance that SIMC's PI for an integrating fit is not sound."""
        return float(self._fails(*_plant(fit)).mean())

    def loss(self, fit: Fit) -> float:
        """The risk, in which a PI that rings counts for more."""
        return self._loss(*_plant(fit))

    def safest(self, *, may_lag: bool, may_be_pure: bool) -> Fit:
        """The likeliest plant among those whose PI has about the least loss."""
        offers = [o for o in self._offers if (may_lag if o[2] else may_be_pure)]
        offers = [offer for offer in offers if offer[0] * self.fit.gain > 0]
        if not offers:
            return self.fit
        losses = np.array([self._loss(*offer) for offer in offers])
        return self.as_fit(*offers[int(np.argmax(losses <= losses.min() + 0.002))])

    def counterexample(self, fit: Fit) -> Fit:
        """A typical plant among those that the fit's PI does not suit."""
        failed = np.flatnonzero(self._fails(*_plant(fit)))
        index = failed[np.argsort(self.waits[failed])[len(failed) // 2]]
        return self.as_fit(self.gains[index], self.waits[index], self.lags[index])

    def as_fit(self, gain: float, wait: float, lag: float) -> Fit:
        return with_gain(self._record, self.fit.candidate.with_path(0, _path(wait, lag)), gain)

    def _loss(self, gain: float, wait: float, lag: float) -> float:
        rings, is_slack = self._faults(gain, wait, lag)
        # Under a drift the plants spread so far that caution would leave most of them slack.
        weight = 1.0 if self.fit.candidate.drift.order else _RINGING_WEIGHT
        return float(np.where(rings, weight, is_slack).mean())

    def _fails(self, gain: float, wait: float, lag: float) -> NDArray[np.bool_]:
        return np.asarray(np.any(self._faults(gain, wait, lag), axis=0))

    def _faults(self, gain: float, wait: float, lag: float) -> tuple[NDArray[np.bool_], ...]:
        """Where the PI oscillates, and where it is too slow: `ReferencePI` in closed form."""
        least = self._record.step
        tuned, due = max(wait - lag / 2, least), np.maximum(self.waits - self.lags / 2, least)
        ratios, speeds = self.gains / (gain or 1e-30), _FREQUENCIES[:, None]
        turn = speeds * self.lags / tuned
        size = np.abs(ratios) * np.hypot(1, 8 * speeds) / (16 * speeds**2 * np.hypot(1, turn))
        margin = np.arctan(8 * speeds) - np.arctan(turn) - speeds * (due - self.lags / 2) / tuned
        nearest = np.min(1 + size**2 - 2 * size * np.cos(margin), axis=0)
        is_stable = margin[np.argmax(size < 1, axis=0), np.arange(len(due))] > 0
        is_slack = ratios * (due / tuned) ** 2 < SOUND_SHARE
        return ~is_stable | (nearest * SOUND_MS**2 < 1), is_slack

    def _prepare_disturbances(self) -> None:
        """Each row of `priors` is one guess. Variances are in units of the noise's."""
        fit, time = self.fit, self._record.time
        first, loads = len(fit.candidate.paths), len(fit.candidate.loads)
        steady = fit.terms[1 : len(fit.terms) - fit.candidate.has_trend]
        known = dct(np.vstack([steady, time, time, (time - 0.5) ** 2]), norm="ortho")
        known[-2:, :_SLOW_COSINES] = 0  # what is left is a slope at the ends, which cosines lack
        drifts, chances = _drifts(len(time), fit.variance)
        slopes = drifts @ np.minimum(np.arange(len(time)), 12) ** 2 * np.pi**2 / len(time)
        free = np.full(len(steady), _UNKNOWN)
        loaded, unloaded, own = free.copy(), free.copy(), slice(first - 1, first - 1 + loads)
        loaded[own] = 1 / (fit.variance * np.ptp(steady[own], axis=1) ** 2 + 1 / _UNKNOWN)
        unloaded[own] = 0
        # The time of a load was picked from many.
        cases = [(unloaded, 1.0), (loaded, 0.02**loads)][: 1 + bool(loads)]
        guesses = [
            ([*terms, trend**2 / fit.variance, slope, slope], chance * share * part)
            for terms, share in cases
            for trend, part in _TRENDS
            for slope, chance in zip(slopes, chances, strict=True)
        ]
        repeats = len(guesses) // len(drifts)
        priors = np.array([variances for variances, _ in guesses]) + 1 / _UNKNOWN
        chances = np.array([chance for _, chance in guesses])
        self._known, self._output = known, dct(self._record.output, norm="ortho")
        self._precision = 1 / (1 + drifts)
        products = np.einsum("mn,in,jn->mij", self._precision, known, known, optimize=True)
        products = np.tile(products, (repeats, 1, 1)) + np.eye(len(known)) / priors[:, None]
        self._inverse = np.linalg.inv(products)
        self._cost = np.tile(np.log1p(drifts).sum(axis=1), repeats) + np.linalg.slogdet(products)[1]
        self._cost += np.log(priors).sum(axis=1) - 2 * np.log(chances)
        self._calm = np.arange(len(_TRENDS)) * len(drifts)  # guesses with no drift and no load
        self._loads = dct(_loads(fit), norm="ortho") * _LOAD_SIZE / fit.variance**0.5

    def _weigh(self, waits: Floats, lags: Floats) -> tuple[Floats, ...]:
        """For the cells between these edges: wait, lag, and by guess chance, gain and its error."""
        record, candidate = self._record, self.fit.candidate
        wait_grid, lag_grid = _middles(waits), _middles(lags)
        wait, lag, rows = [], [], []
        for value in [0.0, *lag_grid[lag_grid < wait_grid[-1]]]:
            longer = wait_grid[wait_grid >= value]
            response = replace(candidate, paths=(_path(value, value),)).response(record)
            rows.append(response(record.time - (longer - value)[:, None]))
            wait += list(longer)
            lag += [value] * len(longer)
        trials = np.vstack([dct(np.vstack(rows), norm="ortho"), self._output])
        shared = np.array([(trials * term) @ self._precision.T for term in self._known]).T
        shared = np.tile(shared, (repeats := len(self._cost) // len(shared), 1, 1))
        solved = shared @ self._inverse
        own, joint = (
            np.tile(self._precision @ (trials * other).T, (repeats, 1))
            - np.einsum("mrk,mrk->mr", solved, np.broadcast_to(part, solved.shape))
            for other, part in ((trials, shared), (self._output, shared[:, -1:]))
        )
        own, joint, cost = self._with_a_load(trials, own, joint)
        size, joint, total = np.maximum(own[:, :-1], 1e-12).T, joint[:, :-1].T, own[:, -1]
        count = len(record.time)
        variance = np.maximum((total - joint**2 / size) / count, record.least_variance)
        cost = cost + count * np.log(variance) + (total - joint**2 / size) / variance + np.log(size)
        each_wait, each_lag = np.array(wait), np.array(lag)
        prior = _prior(each_wait, each_lag, _widths(lags, each_lag)) * _widths(waits, each_wait)
        weights = np.exp((cost.min() - cost) / 2) * prior[:, None]
        return each_wait, each_lag, weights / weights.sum(), joint / size, (variance / size) ** 0.5

    def _with_a_load(self, trials: Floats, own: Floats, joint: Floats) -> tuple[Floats, ...]:
        """Adds a guess for each load that may have come, to the trials' products and the costs."""
        loads, known = self._loads, self._known
        sizes, with_trials, with_known = np.sum(loads**2, axis=1), loads @ trials.T, loads @ known.T
        owns, joints, costs = [own], [joint], [self._cost]
        for guess in self._calm:
            explained = with_known @ self._inverse[guess]
            size = 1 + np.maximum(sizes - np.sum(explained * with_known, axis=1), 0)[:, None]
            shared = with_trials - explained @ (known @ trials.T)
            owns.append(own[guess] - shared**2 / size)
            joints.append(joint[guess] - shared * shared[:, -1:] / size)
            costs.append(self._cost[guess] + np.log(size[:, 0]) + 2 * np.log(len(loads)))
        return np.vstack(owns), np.vstack(joints), np.concatenate(costs)


def _prior(wait: Floats, lag: Floats, lag_width: Floats) -> Floats:
    """How likely each plant is before the test, for a unit of wait."""
    # Half of all plants have no lag to speak of. The rest have both a lag and a dead time.
    share = lag / wait
    split = np.where(lag, np.minimum(6 * share * (1 - share) * lag_width / wait, 1), 1.0)
    # Two tests in three last 10 to 60 waits. The tails are heavy, so that any data prevail.
    return np.asarray(split / wait / (1 + (np.log(wait / _USUAL_WAIT) / 1.6) ** 2) ** 2.5)


def _loads(fit: Fit) -> Floats:
    """What a load of each form and at each time adds to the output, up to 1."""
    time, plant = fit.record.time, fit.candidate.response(fit.record)
    since = time - _middles(np.linspace(time[0], time[-1], _LOAD_TIMES + 1))[:, None]
    effects = np.vstack([Load(0, lag).effect(plant, since) for lag in _LOAD_LAGS])
    return np.asarray(effects / (np.ptp(effects, axis=1, keepdims=True) + 1e-30))


def _drifts(count: int, noise: float) -> tuple[Floats, Floats]:
    """Spectra over the cosines of a log, from rough walks to smooth swings, and their chances."""
    index = np.arange(count)
    shapes = [1 / (1 + index**2) / (1 + (index / cutoff) ** 2) for cutoff in (5, 15, 40, np.inf)]
    shapes += [1 / (1 + (index / cutoff) ** 12) for cutoff in (2.5, 4, 6, 10)]
    sizes = np.geomspace(min(0.3 * noise**0.5, 0.1), 1, 9)
    spectra = [count * size**2 / noise * shape / shape.sum() for shape in shapes for size in sizes]
    # Whoever tests a plant makes moves that stand out from its drift.
    chances = np.tile(1 / (1 + (sizes / 0.25) ** 4), len(shapes))
    return np.array([0 * index, *spectra]), np.append(1.0, chances / chances.sum())


def _plant(fit: Fit) -> tuple[float, float, float]:
    path = fit.candidate.plant
    lag = float(path.shape.sum())
    return fit.gain, path.dead_time + lag, lag


def _path(wait: float, lag: float) -> Path:
    return Path(LAGGED, np.array([lag]), wait - lag) if lag else Path(PURE, np.array([]), wait)


def _middles(edges: Floats) -> Floats:
    return (edges[:-1] + edges[1:]) / 2


def _widths(edges: Floats, values: Floats) -> Floats:
    """Of the cells that hold the values."""
    return np.asarray(np.diff(edges)[np.searchsorted(edges, values) - 1])


def _zoomed(edges: Floats, values: Floats, mass: Floats) -> Floats:
    """As many cells, narrow where the mass lies, so that a sharp peak and its tails both count."""
    held = np.histogram(values, edges, weights=mass)[0]
    # A peak may lie anywhere between the middles of two cells.
    held = np.convolve(held, [0.1, 1, 0.1], "same") + 1e-6 * held.sum() + 1e-300
    claims = np.append(0, np.cumsum((held * np.diff(edges)) ** 0.5))
    return np.interp(np.linspace(0, claims[-1], len(edges)), claims, edges)
