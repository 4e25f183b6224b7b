"""The quadratic program that an MPC solves at each sample."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from controller.errors import SettingsError
from controller.linear_system import Matrix

_SLACK_WEIGHT = 1e4
_UNBOUNDED = 1e30


def _solver() -> Callable[..., Any]:
    """Not every system has it, and `softloop safe` must read a file with an MPC there too."""
    try:
        import daqp
    except ImportError as error:
        raise SettingsError(
            ("type",),
            f'MPC needs the solver daqp ({error}). Run "pip install daqp". If that asks for a '
            "compiler, use Python 3.11 to 3.14, and on Windows for ARM its x64 build",
        ) from None
    solve: Callable[..., Any] = daqp.solve
    return solve


class Room(NamedTuple):
    """The move bounds of an input: how far it may go from where it stands, and in one sample."""

    low: float
    high: float
    largest_move: float


class Problem:
    """Minimise  sum(error^2) + weight sum(move^2) + a heavy price on passing the soft limits.

    `step` holds the step responses, by output, sample and input. Moves are measured by their effect
    on the outputs (`scales`), so weights need no units. They are spread over the first half of the
    horizon, which lets a few moves shape all of it. The outputs listed in `soft` have soft limits,
    and for those in `zoned` the solver picks the setpoint, within a zone.
    """

    def __init__(
        self,
        step: Matrix,
        moves: int,
        weights: Sequence[float],
        scales: Sequence[float],
        soft: Sequence[int],
        zoned: Sequence[int] = (),
        error_weights: Sequence[float] = (1.0,),
    ) -> None:
        self._solver = _solver()
        outputs, horizon, inputs = step.shape
        starts = [max(i, round(horizon / 2 * (i / moves) ** 2)) for i in range(moves)]
        self.gaps = np.diff(starts, prepend=-1)
        self.scales, self.moves = np.array(scales), moves
        # The unknowns are each input's moves, then the zones' setpoints, then the slacks.
        count = inputs * moves
        priced, size = count + len(zoned), count + len(zoned) + max(len(soft), 1)
        effect = np.zeros((outputs, horizon, priced))
        for move, start in enumerate(starts):
            effect[:, start:, move:count:moves] = step[:, : horizon - start] / self.scales
        for index, output in enumerate(zoned, count):
            effect[output, :, index] = -1.0
        self.effect = effect.reshape(-1, priced)
        self.pull = self.effect.T * np.repeat(error_weights, horizon)
        self.hessian = np.eye(size) * _SLACK_WEIGHT * horizon
        self.hessian[:priced, :priced] = self.pull @ self.effect
        self.hessian[:count, :count] += np.diag(np.repeat(weights, moves))
        gains = np.linalg.solve(self.hessian[:count, :count], self.pull[:count])
        self.first_moves: Matrix = gains[::moves] / self.scales[:, None]
        """The unconstrained first moves are this times the errors of the free response."""
        self.rows = np.zeros((count + 2 * horizon * len(soft), size))
        self.rows[:count, :count] = np.kron(np.eye(inputs), np.tri(moves))
        limits = self.rows[count:].reshape(len(soft), 2, horizon, size)
        for index, output in enumerate(soft):
            limits[index, :, :, :count] = effect[output, :, :count]
            limits[index, :, :, priced + index] = [[-1.0], [1.0]]
        self._slacks = size - priced

    def solve(
        self,
        errors: Matrix,
        rooms: Sequence[Room],
        soft_rooms: Sequence[tuple[Matrix, Matrix]],
        iterations: int,
        zones: Sequence[tuple[float, float]] = (),
    ) -> list[float] | None:
        """The first moves, or None.

        Soft limits count from the free response, and zones from the setpoint in `errors`.
        """
        scales, slacks = self.scales[:, None], self._slacks
        reach = (np.outer([room.largest_move for room in rooms], self.gaps) * scales).ravel()
        sums = np.array([[(room.low, room.high)] * self.moves for room in rooms])
        sums = (sums * scales[:, None]).reshape(-1, 2)
        ends = np.reshape(zones, (-1, 2))
        lower = [-reach, ends[:, 0], np.zeros(slacks), sums[:, 0]]
        upper = [reach, ends[:, 1], np.full(slacks, _UNBOUNDED), sums[:, 1]]
        for low, high in soft_rooms:
            free = np.full(len(low), _UNBOUNDED)
            lower += [-free, low]
            upper += [high, free]
        linear = np.append(-self.pull @ errors, np.zeros(slacks))
        bounds = [np.concatenate(side).clip(-_UNBOUNDED, _UNBOUNDED) for side in (upper, lower)]
        # A limit on iterations bounds the time, and unlike a clock it replays exactly.
        solution, _, status, _ = self._solver(
            self.hessian, linear, self.rows, *bounds, iter_limit=iterations, primal_tol=1e-9
        )
        first: list[float] = (solution[: len(reach) : self.moves] / self.scales).tolist()
        return first if status == 1 and all(abs(move) < _UNBOUNDED for move in first) else None
