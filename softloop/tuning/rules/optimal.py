"""The PI or PID with the least integrated error after a load step, at a given Ms."""

import contextlib
import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

from controller.errors import BadInput
from controller.transfer_function import TransferFunction
from softloop.stability.margins import margins_of
from softloop.stability.open_loop import OpenLoop
from softloop.stability.quasipolynomial import Floats, Quasipolynomial
from softloop.tuning.design import Design, Problem, pid_block

DEFAULT_MS = 1.59

_SAMPLES = 8192
_DERIVATIVE_FILTER_SHARE = 0.1


def load_iae(plant: TransferFunction, loop: OpenLoop, horizon: float) -> float:
    """IAE after a unit step on the plant's input, by inverting G/((1 + L) s) with an FFT."""
    # The shift to the right keeps the tail of the response from wrapping round.
    shift, step = 3 / horizon, 2 * horizon / _SAMPLES
    s = np.asarray(shift + 1j * math.tau * np.fft.rfftfreq(_SAMPLES, step), dtype=complex)
    damped = np.fft.irfft(plant(s) * loop.denominator(s) / loop.characteristic(s) / s) / step
    response = damped[: _SAMPLES // 2] * np.exp(shift * step * np.arange(_SAMPLES // 2))
    return float(np.abs(response).sum() * step)


def optimal(problem: Problem, derivative: bool) -> Design:
    search = _Search(problem, derivative)
    starts = search.starts()
    if derivative:
        # With the best PI among its starts, the PID cannot end up worse.
        with contextlib.suppress(BadInput):
            pi = optimal(problem, derivative=False).block
            # Rounding may have taken the gain just past the limit.
            starts.append(search.point_of(pi["kc"] * (1 - 1e-5), pi["ti"]))
    point = max(starts, key=search.promise)
    target = problem.ms or DEFAULT_MS
    warnings = []
    if search.distance(point) < 1 / target:
        point = search.most_robust(point)
    if (distance := search.distance(point)) <= 0:
        kind, other = ("PID", "imc") if derivative else ("PI", "optimal-pid")
        raise BadInput(f"no {kind} was found that gives a stable loop. Try --rule {other}")
    if distance < 1 / target:
        if problem.ms:
            raise BadInput(f"Ms {target:g} is out of reach: the least found is {1 / distance:.3g}")
        target = 1.2 / distance
        warnings.append(f"Ms {DEFAULT_MS} is out of reach, so the target is {target:.3g}.")
    candidates = [point, *search.best_of_each_td(starts, target)] if derivative else [point]
    point = min(
        (search.least_iae(start, target) for start in dict.fromkeys(candidates)), key=search.iae
    )
    details = {"ms_target": target, "load_iae": search.iae(point)}
    return Design(pid_block(*search.gains(point)), details, tuple(warnings))


Point = tuple[float, ...]


class _Search:
    """A point is log(kc), log(ti) and perhaps td, each relative to the plant's own scale."""

    def __init__(self, problem: Problem, derivative: bool) -> None:
        self.plant = problem.plant.with_delay(problem.plant.delay + problem.sample_time / 2)
        self.derivative, self.target = derivative, problem.ms or DEFAULT_MS
        order = max(1 + derivative, len(problem.unstable_poles) + self.plant.integrators)
        self.time = problem.reduced(min(order, 2)).delay + problem.sample_time / 2
        if not self.time:
            raise BadInput(
                "without a dead time nothing limits the gain, so there is no optimum. "
                "Add the dead time to the model, or give --sample-time"
            )
        sign = math.copysign(1, self.plant.gain) * (-1) ** len(problem.unstable_poles)
        self.gain = sign / abs(complex(self.plant((0.05 + 1j) / self.time)))
        self.bounds = [(-12.0, 4.0), (-5.0, 9.0), (0.0, 1000.0)][: 2 + derivative]
        self.loop = lru_cache(maxsize=16)(self._loop)
        self.distance = lru_cache(maxsize=None)(self._distance)

    def gains(self, point: Point) -> tuple[float, float, float]:
        td = point[2] * self.time if self.derivative else 0.0
        return self.gain * math.exp(point[0]), self.time * math.exp(point[1]), td

    def point_of(self, kc: float, ti: float) -> Point:
        return math.log(abs(kc / self.gain)), math.log(ti / self.time), 0.0

    def best_of_each_td(self, starts: list[Point], target: float) -> list[Point]:
        """The IAE has a valley for little derivative action and others for much."""
        robust = [point for point in starts if self.distance(point) >= 1 / target]
        by_td = {point[2]: point for point in sorted(robust, key=self.iae, reverse=True)}
        best = sorted(by_td.values(), key=self.iae)
        return best[:2] + [point for point in best[2:] if not point[2]]

    def starts(self) -> list[Point]:
        gains, integrals = (-7, -5, -3.5, -2.5, -1.7, -1.1, -0.6, -0.2), (-1, 1, 2.5, 4)
        return list(itertools.product(gains, integrals, *[(0.3, 2, 8, 30)] * self.derivative))

    def promise(self, point: Point) -> tuple[float, float]:
        """Robust enough comes first, then the strongest integral action."""
        return min(self.distance(point), 1 / self.target), point[0] - point[1]

    def _loop(self, point: Point) -> OpenLoop:
        kc, ti, td = self.gains(point)
        lag = td * _DERIVATIVE_FILTER_SHARE
        top = kc * np.array([ti * (td + lag), ti + lag, 1])
        return OpenLoop(
            Quasipolynomial.of(np.convolve(top, self.plant.numerator), self.plant.delay),
            Quasipolynomial.of(np.convolve([ti * lag, ti, 0], self.plant.denominator)),
        )

    def _distance(self, point: Point) -> float:
        """1/Ms, negative if the loop is unstable, so that it is continuous across the boundary."""
        margins = margins_of(self.loop(point))
        return (1 if margins.stable else -1) / margins.ms

    def iae(self, point: Point) -> float:
        kc, ti, td = self.gains(point)
        static = 0.0 if self.plant.integrators else ti / abs(kc * self.plant.gain)
        return load_iae(self.plant, self.loop(point), 12 * (ti + td + static + 2 * self.time))

    def most_robust(self, start: Point) -> Point:
        from scipy.optimize import minimize

        def fragility(x: Floats) -> float:
            return -min(self.distance(tuple(x.tolist())), 1.02 / self.target)

        simplex = np.array(start) + 0.25 * np.eye(len(start) + 1, len(start), k=-1)
        options: Any = {"maxfev": 150, "initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-3}
        found = minimize(
            fragility,
            np.array(start, dtype=float),
            method="Nelder-Mead",
            bounds=self.bounds,
            options=options,
        )
        return tuple(found.x.tolist())

    def least_iae(self, start: Point, target: float) -> Point:
        from scipy.optimize import minimize

        feasible = {start: self.iae(start)}

        def cost(x: Floats) -> float:
            iae = self.iae(point := tuple(x.tolist()))
            if self.distance(point) >= 1 / target:
                feasible[point] = iae
            return math.log(iae)

        def slack(x: Floats) -> float:
            # Aiming just inside the limit makes the last iterates feasible.
            return 5 * (self.distance(tuple(x.tolist())) - 1.0002 / target)

        # Short legs keep the search from leaping across the stability boundary.
        for _ in range(8):
            centre = min(feasible, key=feasible.__getitem__)
            reach = [0.8, 0.8, 0.3 + centre[-1]]
            box = [
                (min(max(low, at - width), at), max(min(high, at + width), at))
                for (low, high), at, width in zip(self.bounds, centre, reach, strict=False)
            ]
            minimize(
                cost,
                np.array(centre, dtype=float),
                method="SLSQP",
                bounds=box,
                constraints={"type": "ineq", "fun": slack},
                options={"maxiter": 20, "ftol": 1e-4, "eps": 1e-4},
            )
            if min(feasible.values()) > 0.995 * feasible[centre]:
                break
        return min(feasible, key=feasible.__getitem__)
