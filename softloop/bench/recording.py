"""What a test looks at: the course of some paths over a scenario."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from controller.points import Point
from controller.scenario import Expectation
from softloop.metrics import Array
from softloop.simulation import Simulation

LOOP_KEYS = ("setpoint", "pv", "output")


@dataclass(frozen=True)
class Recording:
    """A column per path, with choices as their index. `time` counts from the scenario's start."""

    time: Array
    points: Mapping[str, Point]
    values: Mapping[str, Array]
    good: Mapping[str, NDArray[np.bool_]]
    assumed: frozenset[str] = frozenset()  # not seen, but filled in so that a metric has its paths

    def unseen(self, line: Expectation) -> list[str]:
        """The paths for want of which a line cannot be judged."""
        subject = f"{line.path}.output" if line.metric == "output_variation" else line.path
        missing = [path for path in paths_needed([line]) if path not in self.values]
        is_assumed = subject in self.assumed
        return [*missing, subject] if is_assumed else missing

    @classmethod
    def of(cls, result: Simulation, paths: Iterable[str], until: float = np.inf) -> Self:
        rows = result.time <= until + 1e-9
        points = {path: result.point(path) for path in paths}
        values = {path: result.numbers(path)[rows] for path in points}
        return cls(result.time[rows], points, values, {p: result.good(p)[rows] for p in points})

    def rows(self, start: float, end: float) -> slice:
        """Those from `start` to `end`. If none lies there, the last one before `start`."""
        first = int(np.searchsorted(self.time, start - 1e-9))
        last = int(np.searchsorted(self.time, end + 1e-9))
        return slice(first, last) if first < last else slice(max(last - 1, 0), max(last, 1))


def paths_needed(expectations: Iterable[Expectation]) -> list[str]:
    paths: list[str] = []
    for line in expectations:
        paths += [f"{line.path}.{key}" for key in LOOP_KEYS] if line.metric else [line.path]
    return list(dict.fromkeys(paths))
