"""Finds oscillations that last, of any period, in a signal with noise, drift and steps.

Windows of every length, halving from the whole record, are searched for 6 to 13 cycles of a period
that stands far above its neighbours in the spectrum and keeps its size.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from softloop.identification.cells import Floats

SAME_PERIOD = 0.05

_POINTS, _HOP = 128, 32  # of a window, and between windows
_FEWEST_ROWS = 48
_CYCLES = range(6, 14)
_STANDS_OUT = 0.85  # its share of the power from a third of its frequency to three times it
_KEEPS_SIZE = 0.5  # from any quarter of the window to a later one
_LASTING_SHARE, _LASTING_CYCLES = 0.2, 30
_PERIOD_SPREAD = 1.2  # the periods of one oscillation, from window to window
_BATCH = 2000


@dataclass(frozen=True)
class Swing:
    period: float
    amplitude: float  # of the sine with that period
    rows: NDArray[np.bool_]  # where it was seen


def lasting_swings(lasts: Floats, values: Floats, smallest: float) -> list[Swing]:
    """The largest first. Each row stands for `lasts` seconds."""
    edges = np.append(0.0, np.cumsum(lasts))
    time, known = edges[:-1], np.isfinite(values)
    if known.sum() < _FEWEST_ROWS or not edges[-1]:
        return []
    values = np.interp(time, time[known], values[known] - np.median(values[known]))
    hits = np.concatenate([np.empty((0, 4)), *_windows(edges, values, int(known.sum()))])
    hits = hits[hits[:, 3] > smallest]
    swings = []
    while len(hits):
        start, end, period, amplitude = hits.T
        # Around the period that was seen for the most time.
        order = np.argsort(period)
        total = np.append(0.0, np.cumsum((end - start)[order]))
        low, high = (np.searchsorted(period[order], period * f) for f in (1 / 1.1, 1.1))
        own = np.abs(np.log(period / period[np.argmax(total[high] - total[low])])) < np.log(
            _PERIOD_SPREAD
        )
        begun, ended = (np.searchsorted(np.sort(t[own]), time, "right") for t in (start, end))
        swing = Swing(
            float(np.median(period[own])), float(np.median(amplitude[own])), begun > ended
        )
        if _is_lasting(swing, edges):
            swings.append(swing)
        hits = hits[~own]
    return sorted(swings, key=lambda swing: -swing.amplitude)


def is_shared(one: Swing, other: Swing, lasts: Floats) -> bool:
    """Whether two have the same period, for at least half the time of the shorter."""
    shorter = min(lasts[one.rows].sum(), lasts[other.rows].sum())
    together = lasts[one.rows & other.rows].sum()
    return bool(abs(np.log(one.period / other.period)) <= SAME_PERIOD and together >= shorter / 2)


def _is_lasting(swing: Swing, edges: Floats) -> bool:
    turns = edges[np.flatnonzero(np.diff(swing.rows, prepend=False, append=False))]
    stretches = turns[1::2] - turns[::2]
    return bool(
        stretches.sum() >= _LASTING_SHARE * edges[-1]
        or stretches.max(initial=0) >= _LASTING_CYCLES * swing.period
    )


def _windows(edges: Floats, values: Floats, rows: int) -> Iterator[Floats]:
    """Start, end, period and amplitude of each window that oscillates."""
    area = np.append(0.0, np.cumsum(values * np.diff(edges)))
    between = (1.5 * 2**n for n in range(3))  # long periods have few windows to miss a step with
    for parts in (*(2**n for n in range(40)), *between):
        if rows < parts * _FEWEST_ROWS:
            continue
        width = edges[-1] / parts / _POINTS
        means = np.diff(np.interp(np.arange(parts * _POINTS + 1) * width, edges, area)) / width
        windows = sliding_window_view(means, _POINTS)[::_HOP]
        for first in range(0, len(windows), _BATCH):
            places, cycles, amplitude = _oscillating(windows[first : first + _BATCH])
            start, length = (first + places) * _HOP * width, _POINTS * width
            yield np.column_stack([start, start + length, length / cycles, amplitude])


def _oscillating(windows: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Which windows oscillate, with how many cycles and what amplitude."""
    taper = np.hanning(_POINTS + 1)[:-1]
    size = np.abs(np.fft.rfft(_without_trend(windows) * taper))
    bins = np.arange(size.shape[1])
    peak = _CYCLES[0] + np.argmax(size[:, _CYCLES], axis=1)
    below, top, above = (size[np.arange(len(size)), peak + side] for side in (-1, 0, 1))
    # This is exact for a sine under a Hann window.
    cycles = (peak + 2 * (above - below) / (below + 2 * top + above + 1e-300))[:, None]
    power = np.sum(size**2, axis=1, where=np.abs(bins - cycles) < 1.75)
    # A square or a sawtooth is no less regular for its harmonics.
    is_near = (bins >= cycles / 3) & (bins < 3 * cycles - 2) & (np.abs(bins - 2 * cycles) > 1.5)
    stands_out = power > _STANDS_OUT * np.sum(size**2, axis=1, where=is_near)
    places = np.flatnonzero(stands_out & (top >= below) & (top >= above))

    wave = np.exp(2j * np.pi * cycles[places] * np.arange(_POINTS) / _POINTS)
    quarters = _without_trend(windows[places].reshape(-1, _POINTS // 4))
    sizes = np.abs((quarters * wave.reshape(quarters.shape)).sum(axis=1)).reshape(-1, 4)
    lasts_on = (sizes > _KEEPS_SIZE * np.maximum.accumulate(sizes, axis=1)).all(axis=1)
    places = places[lasts_on & (sizes[:, 0] > _KEEPS_SIZE**2 * sizes.max(axis=1))]
    amplitude = np.sqrt(4 * power[places] / _POINTS / np.sum(taper**2))
    return places, cycles[places, 0], amplitude


def _without_trend(rows: Floats) -> Floats:
    line = np.arange(rows.shape[1]) - (rows.shape[1] - 1) / 2
    slopes = rows @ line / (line @ line)
    return np.asarray(rows - rows.mean(axis=1, keepdims=True) - np.outer(slopes, line))
