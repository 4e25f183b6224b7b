"""The equations of docs/fitting.md, worked out with dense matrices, give what the code gives."""

import numpy as np
import pytest
from scipy import stats
from scipy.fft import dct

from controller.model_text import parse_model
from softloop.identification.fitting.candidate import Candidate, Path
from softloop.identification.fitting.drift import Drift
from softloop.identification.fitting.kinds import KINDS
from softloop.identification.fitting.least_squares import solve
from softloop.identification.fitting.posterior import Posterior
from softloop.identification.fitting.record import prepare
from softloop.identification.fitting.search import Search
from softloop.identification.model_text import factored

N = 60
NOISE = np.random.default_rng(3).normal(0, 0.02, N)
EVEN = np.linspace(0, 1, N)
UNEVEN = np.sort([0, 1, *np.random.default_rng(3).uniform(0, 1, N - 2)])


def lagged(since, lag):
    return 1 - np.exp(-np.maximum(since, 0) / lag)


def ramp(since, lag):
    return np.maximum(since, 0) - (lag * lagged(since, lag) if lag else 0)


@pytest.mark.parametrize("order", [1, 2])
def test_deviance_drift_and_score_on_uneven_samples(order):
    t, step = UNEVEN, np.median(np.diff(UNEVEN))
    response = lagged(t - t[9] - 0.05, 0.1)
    record = prepare(t, t >= t[9], response + 0.5 * t + 0.1 * np.sin(9 * t) + NOISE, None, {})
    gaps, sums = np.maximum(np.diff(t, prepend=0) / step, 0.25), np.tril(np.ones((N, N)))
    walk = (sums if order == 1 else sums * gaps @ sums) * gaps**0.5 * (9 * step) ** order
    inverse = np.linalg.inv(np.eye(N) + walk @ walk.T)
    x = np.column_stack([response, np.ones(N)])
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ record.output)
    e = record.output - x @ beta
    deviance = N * np.log(e @ inverse @ e / N) + N - np.linalg.slogdet(inverse)[1]
    drift = e - inverse @ e
    prior = 10 * np.log(max(1, 2 * np.ptp(drift) / np.ptp(beta[0] * response))) + 10 * 0.05

    path = Path(KINDS["fopdt"], np.array([0.1]), 0.05)
    fit = solve(record, Candidate((path,), Drift(record, order, 9)))
    search = Search(record, [KINDS["fopdt"]], "rest")
    assert (fit.gain, fit.deviance) == pytest.approx((beta[0], deviance))
    np.testing.assert_allclose(fit.candidate.drift.estimate(e), drift, atol=1e-8)
    # Gain, offset, lag and drift.
    assert search.score(fit) == pytest.approx(deviance / search._inflation + 8 * (4 + prior))


def hypotheses(noise):
    """The prior weight of each disturbance, and its covariance C over the cosines."""
    t, j = EVEN, np.arange(N)

    def term(values, variance, first=0):
        cosines = dct(values, norm="ortho") * (j >= first)
        return np.outer(cosines, cosines) * variance

    shapes = [1 / (1 + j**2) / (1 + (j / c) ** 2) for c in (5, 15, 40, np.inf)]
    shapes += [1 / (1 + (j / c) ** 12) for c in (2.5, 4, 6, 10)]
    sizes = np.geomspace(min(0.3 * noise**0.5, 0.1), 1, 9)
    weights = 1 / (1 + (4 * sizes) ** 4)
    for slope, chance in ((0, 0.6), (0.5, 0.35), (5, 0.05)):
        calm = np.eye(N) + term(np.ones(N), 1e9) + term(t, slope**2 / noise)
        yield chance, calm
        for f in shapes:
            for a, weight in zip(sizes, weights / weights.sum() / 8, strict=True):
                s = N * a**2 * f / f.sum() / noise
                ends = np.pi**2 / N * s @ np.minimum(j, 12) ** 2
                drift = np.diag(s) + term(t, ends, 7) + term((t - 0.5) ** 2, ends, 7)
                yield chance * weight, calm + drift
        for at in (np.arange(80) + 0.5) / 80:
            for load in (ramp(t - at, 0), *(lagged(t - at, lag) for lag in (0.005, 0.025, 0.08))):
                yield chance / 320, calm + term(load / np.ptp(load), 0.5**2 / noise)


def test_the_posterior_over_an_integrating_plant():
    t = EVEN
    record = prepare(t, t >= t[12], ramp(t - t[12] - 0.06, 0) + NOISE, None, {})
    fit = solve(record, Candidate((Path(KINDS["integrating"], np.array([]), 0.06),), Drift(record)))
    edges = np.linspace(0, 0.2, 11), np.linspace(0, 0.105, 8)
    waits, lags, weights, gains, errors = Posterior(fit)._weigh(*edges)

    plants = [ramp(t - t[12] - (wait - lag), lag) for wait, lag in zip(waits, lags, strict=True)]
    g, y = dct(plants, norm="ortho"), dct(record.output, norm="ortho")
    cells = []
    for chance, c in hypotheses(fit.variance):
        inverse = np.linalg.inv(c)
        size = np.sum(g @ inverse * g, axis=1)
        gain = g @ inverse @ y / size
        variance = (y @ inverse @ y - gain**2 * size) / N
        cost = N * np.log(variance) + np.linalg.slogdet(c)[1] + np.log(size)
        cells.append([chance * np.exp(-cost / 2), gain, gain**2 + variance / size])
    mass, gain, square = np.transpose(cells, (1, 2, 0))
    split = np.where(lags, stats.beta.pdf(lags / waits, 2, 2) * 0.015 / waits, 1).clip(max=1)
    mass *= (split * stats.t.pdf(np.log(waits), 4, np.log(0.04), 0.8) / waits)[:, None]
    mass /= mass.sum()
    np.testing.assert_allclose(weights.sum(axis=1), mass.sum(axis=1), rtol=1e-4)
    assert np.sum(weights * gains) == pytest.approx(np.sum(mass * gain))
    assert np.sum(weights * (gains**2 + errors**2)) == pytest.approx(np.sum(mass * square))


@pytest.mark.parametrize(
    ("model", "text"),
    [
        ("0.910913*exp(-1.92843s)/(797503s^2+6655.78s+1)", "0.911*exp(-1.93s)/((6530s+1)(122s+1))"),
        ("-4(1-3s)/(10s^2+2s)", "-2*(-3s+1)/(s(5s+1))"),
        ("2e-7exp(-s)/s", "2e-07*exp(-1s)/s"),
        ("1/(4s^2+s+1)", "1/(4s^2+1s+1)"),
        ("1/(2e6s+1)^2", "1/((2e+06s+1)(2e+06s+1))"),
        ("3/(5s-1)", "-3/(-5s+1)"),
    ],
)
def test_a_model_is_shown_in_factors_that_read_back(model, text):
    assert factored(parse_model(model)) == text
    assert parse_model(text)(0.3j) == pytest.approx(parse_model(model)(0.3j), rel=0.01)
