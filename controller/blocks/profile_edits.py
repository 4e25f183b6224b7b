"""Finds the segment that a profile is in again, after its list was edited."""

from collections.abc import Hashable, Sequence
from difflib import SequenceMatcher

Row = Sequence[float]
"""A segment as the state holds it: to, ramp, rate (0 for none) and soak."""


def place_after_edit(old: Sequence[Row], new: Sequence[Row], index: int) -> int | None:
    """Where `old[index]` is in `new`. None if it is gone, or if the edit can be read two ways."""
    before, after = [tuple(row) for row in old], [tuple(row) for row in new]
    is_only_change = len(old) == len(new) and sum(map(tuple.__ne__, before, after)) == 1
    if before[: index + 1] == after[: index + 1] or is_only_change:
        return index
    targets = [row[0] for row in old], [row[0] for row in new]
    for first, second in ((before, after), targets):
        forward = _matched(first, second, index)
        backward = _matched(first[::-1], second[::-1], len(first) - 1 - index)
        if forward is not None and backward == len(second) - 1 - forward:
            return forward
    return None


def _matched(old: Sequence[Hashable], new: Sequence[Hashable], index: int) -> int | None:
    for start, new_start, size in SequenceMatcher(None, old, new, False).get_matching_blocks():
        if start <= index < start + size:
            return new_start + index - start
    return None
