"""One explanation of a test, as a sum of terms. See docs/fitting.md#the-regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from softloop.identification.cells import Floats
from softloop.identification.fitting.drift import Drift
from softloop.identification.fitting.flaws import Flaw
from softloop.identification.fitting.kinds import Kind, Response
from softloop.identification.fitting.record import Record

LONGEST_LAG = 100.0

_EARLIER_LEVELS = 3


@dataclass(frozen=True)
class Path:
    """From one input to the output, without its gain."""

    kind: Kind
    shape: Floats
    dead_time: float


@dataclass(frozen=True)
class Load:
    """A step that nobody logged. It passes through a lag of its own, or else through the plant."""

    time: float
    lag: float | None = None

    def effect(self, plant: Response, time: Floats) -> Floats:
        if self.lag is None:
            return plant.to_step(time - self.time)
        return -np.expm1(-np.maximum(time - self.time, 0.0) / self.lag)


@dataclass(frozen=True)
class Candidate:
    """In the record's units. The paths are in the order of its inputs."""

    paths: tuple[Path, ...]
    drift: Drift
    at_rest: bool = True
    has_trend: bool = False
    loads: tuple[Load, ...] = ()
    flaw: Flaw | None = None

    @property
    def plant(self) -> Path:
        return self.paths[0]

    def with_path(self, index: int, path: Path) -> "Candidate":
        return replace(self, paths=(*self.paths[:index], path, *self.paths[index + 1 :]))

    def response(self, record: Record, index: int = 0) -> Response:
        path, moves = self.paths[index], record.inputs[index]
        levels = self.flaw.levels(moves) if self.flaw and not index else moves.levels
        return Response(path.kind, path.shape, moves.changes, levels)

    def terms(self, record: Record, time: Floats) -> Floats:
        """The signals that add up to the output: paths, loads, start, offset and trend."""
        responses = [self.response(record, index) for index in range(len(self.paths))]
        rows = [r(time - path.dead_time) for r, path in zip(responses, self.paths, strict=True)]
        plant = responses[0]
        rows += [load.effect(plant, time) for load in self.loads]
        if not self.at_rest:
            rows += plant.free_motions(time)
            # Inputs from before the log are still on their way through the dead time.
            edges = np.linspace(0, self.plant.dead_time, _EARLIER_LEVELS + 1)
            rows += list(np.diff(plant.to_step(time - edges[:, None]), axis=0))
        return np.array([*rows, np.ones(len(time)), *([time] if self.has_trend else [])])

    def parameters(self, record: Record) -> Floats:
        """A row for each that enters nonlinearly: value, least, most, and a telling change."""
        return np.array(list(self._parameters(record))).T

    def _parameters(self, record: Record) -> Iterator[tuple[float, float, float, float]]:
        step = record.step
        for path, moves in zip(self.paths, record.inputs, strict=False):
            for index, value in enumerate(np.log(path.shape)):
                least = 0.01 if index else max(step / 20, path.kind.shortest_lag)
                yield value, np.log(least), np.log(100.0 if index else LONGEST_LAG), 1.0
            longest = longest_delay(record, moves.first, self.at_rest)
            yield path.dead_time, 0.0, longest, max(path.dead_time, 5 * step)
        for load in self.loads:
            yield load.time, 0.0, 1.0, 10 * step
            if load.lag is not None:
                yield np.log(load.lag), np.log(step / 20), np.log(max(0.2, step)), 1.0
        if self.flaw:
            for value, (least, most) in zip(self.flaw.values, self.flaw.bounds, strict=False):
                yield value, least, most, 0.5

    def at(self, point: Floats) -> "Candidate":
        """With other values for those of `parameters`."""
        values, flaw = iter(point.tolist()), self.flaw
        paths = tuple(
            Path(path.kind, np.exp([next(values) for _ in path.shape]), next(values))
            for path in self.paths
        )
        loads = tuple(
            Load(next(values), None if load.lag is None else float(np.exp(next(values))))
            for load in self.loads
        )
        if flaw and flaw.bounds:
            flaw = Flaw(flaw.name, tuple(values))
        return Candidate(paths, self.drift, self.at_rest, self.has_trend, loads, flaw)


def longest_delay(record: Record, first_move: float, at_rest: bool) -> float:
    longest = 0.9 * (float(record.time[-1]) - first_move)
    # The first dead time of a moving start is explained by unknown inputs, so it must be short.
    return max(longest if at_rest else min(longest, 0.2), record.step)
