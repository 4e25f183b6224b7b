"""Thins a range of history to what a screen can show, keeping every minimum and maximum."""

from collections.abc import Iterable, Sequence

import numpy as np

from softloop.history.reader import History, Piece
from softloop.history.schema import Rows

_MOST_CHUNKS = 1800  # beyond half an hour, the ten-second spans are fine enough


def trend(
    history: History, paths: Sequence[str], start: float, end: float, buckets: int
) -> tuple[Rows, Rows]:
    """Times, and a column per path. A row of NaN marks a gap."""
    is_long = history.count_chunks(start, end, _MOST_CHUNKS) >= _MOST_CHUNKS
    pieces = history.spans(paths, start, end) if is_long else history.pieces(paths, start, end)
    times, values = [np.zeros(0)], [np.zeros((0, len(paths)))]
    for run_times, run_values in _unbroken(pieces):
        if len(times) > 1:
            times.append((times[-1][-1:] + run_times[:1]) / 2)
            values.append(np.full((1, len(paths)), np.nan))
        thinned = _thinned(run_times, run_values, (end - start) / buckets)
        times.append(thinned[0])
        values.append(thinned[1])
    all_times = np.concatenate(times)
    order = np.argsort(all_times, kind="stable")  # the wall clock may have stepped back
    return all_times[order], np.concatenate(values)[order]


def _unbroken(pieces: Iterable[Piece]) -> list[tuple[Rows, Rows]]:
    runs: list[list[Piece]] = [[]]
    for piece in pieces:
        if not piece.joined:
            runs.append([])
        if len(piece.times):
            runs[-1].append(piece)
    return [
        (np.concatenate([p.times for p in run]), np.concatenate([p.values for p in run]))
        for run in runs
        if run
    ]


def _thinned(times: Rows, values: Rows, width: float) -> tuple[Rows, Rows]:
    firsts = np.flatnonzero(np.diff(np.floor(times / width), prepend=-np.inf))
    if 2 * len(firsts) >= len(times):
        return times, values
    lasts = np.append(firsts[1:], len(times)) - 1
    lowest, highest = np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)
    falls = values[lasts] < values[firsts]
    pairs = np.stack([np.where(falls, highest, lowest), np.where(falls, lowest, highest)], axis=1)
    return np.column_stack([times[firsts], times[lasts]]).ravel(), pairs.reshape(
        -1, values.shape[1]
    )
