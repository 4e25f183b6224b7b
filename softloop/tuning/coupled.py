"""Stability, sensitivity and margins of loops that act on each other, from frequency responses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from softloop.stability.margins import Margins
from softloop.stability.quasipolynomial import Complexes, Floats

_POINTS_PER_DECADE = 60
_MOST_EVEN_POINTS = 2000


@dataclass(frozen=True)
class Sensitivity:
    """Peaks of the largest singular values of S and T, at the measurements.

    `ms` and `mt` depend on the measurements' scales. `balanced_ms` takes at each frequency the
    scales that balance S, so it is the same in any units.
    """

    stable: bool
    ms: float
    mt: float
    balanced_ms: float


def contour(slowest: float, delay: float, sample_time: float) -> Complexes:
    """Up to the sampling's limit, and a hair right of the axis, so that integrators are stable."""
    shift, top = 1e-4 / slowest, math.pi / sample_time
    count = round(_POINTS_PER_DECADE * math.log10(10 * top / shift))
    even = np.arange(_MOST_EVEN_POINTS) * 0.1 / (delay + sample_time)
    frequency = np.union1d(np.geomspace(shift / 10, top, max(count, 50)), even[even < top])
    return shift + 1j * frequency


class SignalFlowGraph:
    """Signals that are each a sum of others, through responses along a `contour`."""

    def __init__(self, s: Complexes) -> None:
        self.s = s
        self.links: dict[tuple[str, str], Complexes] = {}
        self.unstable_poles = 0  # of the links, each by itself

    def link(self, signal: str, source: str, response: Complexes) -> None:
        self.links[signal, source] = self.links.get((signal, source), 0) + response

    def add_poles(self, poles: ArrayLike) -> None:
        self.unstable_poles += int(np.sum(np.real(poles) > self.s[0].real))

    def closed(self, cuts: Sequence[str]) -> tuple[bool, Complexes]:
        """Whether all is stable, and by frequency the sensitivity matrix at these signals."""
        names = list(dict.fromkeys([*cuts, *(name for pair in self.links for name in pair)]))
        rows, columns = np.array([[names.index(n) for n in pair] for pair in self.links]).T
        responses, phases, parts = np.array(list(self.links.values())).T, [], []
        for chunk in np.array_split(responses, len(responses) // 100 + 1):
            matrix = np.tile(np.eye(len(names), dtype=complex), (len(chunk), 1, 1))
            matrix[:, rows, columns] -= chunk
            phases.append(np.angle(np.linalg.slogdet(matrix)[0]))
            parts.append(np.linalg.solve(matrix, np.eye(len(names), len(cuts)))[:, : len(cuts)])
        # The generalised Nyquist criterion, on the upper half of the contour.
        phase = np.concatenate(phases)
        turned = np.unwrap(phase)[-1] - phase[0] - phase[-1]
        return round(turned / math.pi) == self.unstable_poles, np.concatenate(parts)

    def sensitivity(self, measurements: Sequence[str], spans: Sequence[float] = ()) -> Sensitivity:
        stable, matrix = self.closed(measurements)
        scales = np.array(spans or [1.0] * len(measurements))
        matrix *= scales / scales[:, None]
        complement = np.eye(len(measurements)) - matrix
        return Sensitivity(stable, _peak(matrix), _peak(complement), _peak(_balanced(matrix)))

    def margins(self, cuts: Sequence[str], delay: float) -> list[Margins]:
        """Of the loop opened at each of these signals, while the others stay closed.

        `delay` is the most that a path can lose.
        """
        stable, matrix = self.closed(cuts)
        return [
            _margins(self.s.imag[1:], matrix[1:, i, i], stable, delay) for i in range(len(cuts))
        ]


def _peak(matrices: Complexes) -> float:
    return float(np.linalg.svd(matrices, compute_uv=False).max())


def _balanced(matrices: Complexes) -> Complexes:
    """Osborne's iteration: scale each signal until its row and its column are equally large."""
    matrices, size = matrices.copy(), matrices.shape[1]
    for index in list(range(size)) * 8:
        others = np.arange(size) != index
        row = np.linalg.norm(matrices[:, index, others], axis=1) + 1e-30
        column = np.linalg.norm(matrices[:, others, index], axis=1) + 1e-30
        factor = np.sqrt(column / row)[:, None]
        matrices[:, index, others] *= factor
        matrices[:, others, index] /= factor
    return matrices


def _margins(frequency: Floats, sensitivity: Complexes, stable: bool, delay: float) -> Margins:
    loop = 1 / sensitivity - 1

    def crossings(measure: Floats) -> tuple[Floats, Complexes]:
        at = np.flatnonzero(measure[:-1] * measure[1:] < 0)
        share = measure[at] / (measure[at] - measure[at + 1])
        between = loop[at] * (loop[at + 1] / loop[at]) ** share
        return frequency[at] + share * np.diff(frequency)[at], between

    on_axis = np.append(crossings(loop.imag)[1], loop[0] if abs(loop[0]) < 100 else 0)
    sizes = np.abs(on_axis[(on_axis.real < 0) & (np.abs(on_axis) < 1e3)])
    upper = sizes[sizes < 1 if stable else sizes > 0].max(initial=0)
    crossovers, at_one = crossings(np.log(np.abs(loop) + 1e-300))
    phases = np.angle(-at_one)
    nearest = int(np.abs(phases).argmin()) if len(phases) else None
    longer = float((phases % math.tau / crossovers).min(initial=math.inf))
    shorter = float((-phases % math.tau / crossovers).min(initial=math.inf))
    shorter = shorter if shorter <= delay else math.inf
    return Margins(
        stable=stable,
        gain_margin=1 / float(upper) if upper else math.inf,
        phase_margin=math.inf if nearest is None else math.degrees(phases[nearest]),
        delay_margin=longer if stable else 0.0,
        ms=float(np.abs(sensitivity).max()),
        mt=float(np.abs(1 - sensitivity).max()),
        lower_gain_margin=1 / float(sizes[sizes > 1].min(initial=math.inf)) * stable,
        lower_delay_margin=shorter if stable else 0.0,
        crossover=None if nearest is None else float(crossovers[nearest]),
    )
