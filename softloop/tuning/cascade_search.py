"""Finds the outer time constant of least cost among those that keep a whole family stable."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from controller.errors import BadInput
from softloop.stability.quasipolynomial import Floats
from softloop.tuning.cascade_experiment import PI, Experiment, Mismatch

Progress = Callable[[int, int], None]

_SCAN_POINTS = 20
_REFINING_ROUNDS = 5
_POINTS_PER_ROUND = 4


class CascadeSearch:
    """J(tau_c1) = mean(IAE/IAE0 + weight * TV/TV0) over a family, and its stable minimum."""

    def __init__(
        self,
        experiment: Experiment,
        family: Sequence[Mismatch],
        inner: PI,
        outer: Callable[[float], PI],
        baseline: Floats,
        weight: float,
    ) -> None:
        self.experiment, self.family, self.inner, self.outer = experiment, family, inner, outer
        self.weights = np.array([1.0, weight]) / baseline
        self.costs: dict[float, float] = {}
        self._suspects = list(dict.fromkeys(family))

    def member_costs(self, tau_c: float) -> Floats:
        results = self.experiment.run(self.family, self.inner, self.outer(tau_c))
        return np.asarray(self.weights @ np.fmin(results, 1e200))

    def cost(self, tau_c: float) -> float:
        if tau_c not in self.costs:
            self.costs[tau_c] = float(self.member_costs(tau_c).mean())
        return self.costs[tau_c]

    def is_stable(self, tau_c: float, members: Sequence[Mismatch] | None = None) -> bool:
        outer = self.outer(tau_c)
        for member in members or self._suspects:
            if not self.experiment.outer_loop(member, self.inner, outer).is_stable:
                self._suspects.remove(member)
                self._suspects.insert(0, member)
                return False
        return True

    def stability_limit(self, scale: float) -> float:
        """The smallest tau_c1 down to which the family is stable, but at least scale / 20."""
        high = 4 * scale
        while not self.is_stable(high):
            high *= 2
            if high > 1e4 * scale:
                raise BadInput("no outer tuning keeps the whole family stable. Narrow the family")
        low = high
        while self.is_stable(low := low / 2):
            if low < scale / 20:
                return low
            high = low
        while True:
            # Bisect on the one member known to fail, then see whether the others agree.
            culprit, found = self._suspects[:1], high
            while found > 1.001 * low:
                middle = math.sqrt(low * found)
                low, found = (low, middle) if self.is_stable(middle, culprit) else (middle, found)
            if self.is_stable(found):
                return found
            low = found

    def stable_minimum(
        self, scale: float, progress: Progress | None = None
    ) -> tuple[float, float, float]:
        """The best tau_c1, the stability limit below it, and the longest that was tried."""
        limit = self.stability_limit(scale)
        longest = 12 * max(limit, scale)
        tau_c = self.minimum(1.02 * limit, longest, progress)
        while not self.is_stable(tau_c):
            # A pocket of instability above the limit found so far.
            limit = self.stability_limit(tau_c)
            longest = 12 * max(limit, tau_c)
            tau_c = self.minimum(1.02 * max(limit, tau_c), longest, progress)
        return tau_c, limit, longest

    def rough_least_cost(self, scale: float) -> float:
        """For a third of the work of `stable_minimum`. Infinite if nothing tried is stable."""
        points = np.geomspace(scale / 2, 64 * scale, 8).tolist()
        for factor in (2**0.5, 2**0.25, 2**0.125):
            best = min(points, key=self.cost)
            points += [best / factor, best * factor]
        stable = (tau_c for tau_c in sorted(points, key=self.cost) if self.is_stable(tau_c))
        return next(map(self.cost, stable), math.inf)

    def minimum(self, low: float, high: float, progress: Progress | None = None) -> float:
        """Scan first, because the cost can have two minima, then narrow in on the lowest."""
        total = _SCAN_POINTS + _REFINING_ROUNDS * _POINTS_PER_ROUND
        points, done = np.geomspace(low, high, _SCAN_POINTS).tolist(), 0
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for _ in range(_REFINING_ROUNDS + 1):
                for _ in pool.map(self.cost, points):
                    done += 1
                    if progress:
                        progress(done, total)
                known = sorted(tau_c for tau_c in self.costs if low <= tau_c <= high)
                index = known.index(best := min(known, key=self.cost))
                around = known[max(index - 1, 0)], known[min(index + 1, len(known) - 1)]
                points = np.geomspace(*around, _POINTS_PER_ROUND + 2)[1:-1].tolist()
        return best
