"""What the samples show without a fitted model. See docs/fitting.md#the-verdict."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from softloop.identification.cells import Floats
from softloop.identification.fitting.candidate import Candidate
from softloop.identification.fitting.drift import Drift
from softloop.identification.fitting.kinds import KINDS
from softloop.identification.fitting.least_squares import grid_starts, refine
from softloop.identification.fitting.record import Moves, Record
from softloop.identification.table import MIN_ROWS


def lone_waveform(record: Record) -> str | None:
    """The name of the input's form, if it is one that cannot fix a model."""
    moves = record.inputs[0]
    time = np.linspace(moves.first, record.time[-1], 2000)
    levels = moves.at(time)
    if len(moves.changes) < 12 or levels.std() < 0.15:
        return None
    if _unexplained(levels, [time]) < 0.08:
        return "ramp"

    def misfit(cycles: float) -> float:
        angle = 2 * np.pi * cycles * np.arange(len(time)) / len(time)
        return _unexplained(levels, [np.sin(angle), np.cos(angle)])

    peak = np.abs(np.fft.rfft(levels - levels.mean(), 8 * len(time))).argmax() / 8
    found = minimize_scalar(misfit, bounds=(max(peak - 0.4, 0.3), peak + 0.4), method="bounded")
    # Holding each of n samples a cycle adds 1.8/n to the misfit.
    allowed = 0.08 + min(1.8 * found.x / len(moves.changes), 0.2)
    return "sine" if found.x > 1 and found.fun < allowed else None


def follows_output(record: Record, is_setpoint_flat: bool) -> bool:
    """Whether the input is what a PID with a constant setpoint would make of the output."""
    time, output = record.time, record.output
    levels = record.inputs[0].at(time)
    free = (levels > levels.min()) & (levels < levels.max())  # a limit suspends the law
    if free.sum() < 20 or min(np.mean(np.diff(v) != 0) for v in (levels, output)) < 0.1:
        return False
    integral = np.cumsum(output * np.diff(time, prepend=time[0]))
    earlier = [np.append(output[:back], output[:-back]) for back in (1, 2)]
    # The integral starts afresh after each stay at a limit.
    runs = np.cumsum(~free)[free]

    def within_runs(values: Floats) -> Floats:
        means = np.bincount(runs, values[free]) / np.maximum(np.bincount(runs), 1)
        return np.asarray(values[free] - means[runs])

    law = [output, *earlier, integral, time]
    slow = _unexplained(within_runs(levels), [within_runs(term) for term in law])
    if is_setpoint_flat:
        return slow < 0.15
    # A quick plant also ties the two together, but only a controller passes the noise on.
    inside = free[1:] & free[:-1]
    quick = _unexplained(np.diff(levels)[inside], [np.diff(term)[inside] for term in law])
    return slow < 0.05 and quick < 0.5


def swapped_error(record: Record) -> float:
    """The error of a first-order model from the output to the input."""
    levels, output = record.inputs[0].at(record.time), record.output - record.output[0]
    if not levels.std():
        return 1.0
    moves = Moves(record.time, output / np.abs(output).max(), 1.0)
    swapped = replace(record, inputs=(moves,), output=(levels - levels.mean()) / levels.std())
    seed = Candidate((), Drift(swapped), has_trend=True)
    return min(
        refine(swapped, start).error
        for name in ("fopdt", "integrating")
        for start in grid_starts(swapped, seed, 0, KINDS[name])[:2]
    )


def plateau(record: Record) -> NDArray[np.bool_] | None:
    """The samples at the output's highest or lowest value, if that may be an end stop."""
    output = record.output
    for extreme in (output.max(), output.min()):
        flat = output == extreme
        arrivals = np.flatnonzero(flat[5:] & ~flat[4:-1]) + 5
        stays = np.count_nonzero(flat[1:] & flat[:-1])
        if stays < max(5, 0.02 * len(output)) or not len(arrivals) or sum(~flat) < 2 * MIN_ROWS:
            continue
        approach = np.abs(extreme - output[arrivals - 5]).max()
        is_abrupt = approach > max(0.02 * np.ptp(output), 3 * record.quantum)
        if is_abrupt or record.only(~flat).noise > max(record.quantum, 0.003):
            return np.asarray(flat & (np.arange(len(flat)) >= arrivals[0]))
    return None


def _unexplained(target: Floats, terms: list[Floats]) -> float:
    """The share of a signal's deviation that no sum of the terms and a constant gives."""
    if len(target) <= 2 * len(terms) or not target.std():
        return 1.0
    matrix = np.column_stack([np.ones(len(target)), *terms])
    return float((target - matrix @ np.linalg.lstsq(matrix, target)[0]).std() / target.std())
