"""Thins a range of history to what a screen can show, keeping every minimum and maximum."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from softloop.history.reader import History, Piece
from softloop.history.schema import Rows

_BLOCK_ROWS = 4000
_MOST_CHUNKS = 1800  # beyond half an hour, the ten-second spans are fine enough


def trend(
    history: History, paths: Sequence[str], start: float, end: float, buckets: int
) -> tuple[Rows, Rows]:
    """Times, and a column per path. A row of NaN marks a gap."""
    is_long = history.count_chunks(start, end, _MOST_CHUNKS) >= _MOST_CHUNKS
    recent = history.spans if is_long else history.pieces
    pieces = chain(history.summaries(paths, start, end), recent(paths, start, end))
    times, values = [np.zeros(0)], [np.zeros((0, len(paths)))]
    for joined, block_times, block_values in _blocks(pieces):
        if len(times) > 1 and not joined:
            times.append((times[-1][-1:] + block_times[:1]) / 2)
            values.append(np.full((1, len(paths)), np.nan))
        thinned = _thinned(block_times, block_values, (end - start) / buckets)
        times.append(thinned[0])
        values.append(thinned[1])
    all_times = np.concatenate(times)
    order = np.argsort(all_times, kind="stable")  # the wall clock may have stepped back
    return all_times[order], np.concatenate(values)[order]


def _blocks(pieces: Iterable[Piece]) -> Iterator[tuple[bool, Rows, Rows]]:
    """Pieces put together, up to a gap or a size that keeps the memory small."""
    block: list[Piece] = []
    joined, size = True, 0
    for piece in chain(pieces, [None]):
        if block and (piece is None or not piece.joined or size >= _BLOCK_ROWS):
            times = np.concatenate([part.times for part in block])
            yield joined, times, np.concatenate([part.values for part in block])
            block, joined, size = [], True, 0
        if piece is not None:
            joined, size = joined and piece.joined, size + len(piece.times)
            block += [piece] if len(piece.times) else []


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
