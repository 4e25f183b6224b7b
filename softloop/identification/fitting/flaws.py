"""Nonlinearities, as changes to the plant's input. See docs/fitting.md#nonlinearities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from softloop.identification.cells import Floats
from softloop.identification.fitting.record import Moves

_MOST_MOVES = 150  # the flaws are followed move by move, which a busy input makes slow
_BOUNDS = {
    "backlash": [(0.0, 1.8), (-1.0, 1.0)],
    "direction": [(-3.0, 3.0)],
    "curve": [(-0.5, 0.5)],
}


@dataclass(frozen=True)
class Flaw:
    """Sizes are in units of the largest level.

    backlash: its width, and where in the slack the test starts, from -1 to 1.
    stiction: the largest move that is ignored.
    direction: the logarithm of the gain downward over the gain upward.
    curve: the weight of the level's square.
    """

    name: Literal["backlash", "stiction", "direction", "curve"]
    values: tuple[float, ...]

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Of the values that least squares can refine. Stiction acts in jumps, so it has none."""
        return _BOUNDS.get(self.name, [])

    def levels(self, moves: Moves) -> Floats:
        """The input as the plant feels it."""
        size = self.values[0]
        if self.name == "curve":
            return moves.levels + size * moves.levels**2
        if self.name == "direction":
            return np.cumsum(moves.sizes * np.exp(-np.sign(moves.sizes) * size / 2))
        start = position = self.values[-1] * size / 2 if self.name == "backlash" else 0.0
        felt = []
        for level in moves.levels.tolist():
            if self.name == "backlash":
                position = min(max(position, level - size / 2), level + size / 2)
            elif abs(level - position) > size:
                position = level
            felt.append(position - start)
        return np.array(felt)

    def gain_factors(self, moves: Moves) -> tuple[float, float]:
        """Upward and downward, or else at the highest and the lowest level."""
        size = self.values[0]
        if self.name == "direction":
            return float(np.exp(-size / 2)), float(np.exp(size / 2))
        if self.name == "curve":
            # Over the upper and the lower half of the levels, as the ends are extrapolated.
            high, low = max(moves.levels.max(), 0.0), min(moves.levels.min(), 0.0)
            return 1 + size * (3 * high + low) / 2, 1 + size * (high + 3 * low) / 2
        return 1.0, 1.0


def possible_flaws(moves: Moves) -> Iterator[list[Flaw]]:
    """For each flaw that these moves could show, the values to start from."""
    sizes = moves.sizes[moves.sizes != 0]
    if not 2 <= len(sizes) <= _MOST_MOVES:
        return
    reversals = np.count_nonzero(np.diff(np.sign(sizes)))
    if reversals:
        yield [Flaw("direction", (size,)) for size in (-1.0, -0.3, 0.3, 1.0)]
    levels = np.append(moves.levels, 0.0)
    if np.any(np.abs(levels - (levels.min() + levels.max()) / 2) < 0.3 * np.ptp(levels)):
        yield [Flaw("curve", (size,)) for size in (-0.3, -0.1, 0.1, 0.3)]
    # Among moves of one size, what slack takes away looks like a lower gain.
    distinct = np.unique(np.abs(sizes[1:]).round(6))
    if reversals >= 2 and distinct[-1] > 1.3 * distinct[0]:
        widths = (0.05, 0.15, 0.4, 0.7, 1.1, 1.5)
        yield [Flaw("backlash", (width, seat)) for width in widths for seat in (-0.9, 0.0, 0.9)]
        if small := distinct[distinct < 0.4 * distinct[-1]].tolist():
            yield [Flaw("stiction", (size + 1e-5,)) for size in small[:: 1 + len(small) // 10]]
