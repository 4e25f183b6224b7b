"""The quadratic program that an MPC solves at each sample."""

import daqp
import numpy as np

from controller.linear_system import Matrix

_SLACK_WEIGHT = 1e4
_UNBOUNDED = 1e30


class Problem:
    """Minimise  sum(error^2) + weight sum(move^2) + a heavy price on passing the soft limits.

    Moves are measured by their effect on the output (`scale`), so weights need no units. They are
    spread over the first half of the horizon, which lets a few moves shape all of it.
    """

    def __init__(self, step: Matrix, moves: int, weight: float, scale: float, soft: bool) -> None:
        horizon = len(step)
        starts = [max(i, round(horizon / 2 * (i / moves) ** 2)) for i in range(moves)]
        self.gaps = np.diff(starts, prepend=-1)
        self.scale, self.soft, self.moves = scale, soft, moves
        self.effect = np.zeros((horizon, moves))
        for column, start in enumerate(starts):
            self.effect[start:, column] = step[: horizon - start] / scale
        # The last unknown is the slack.
        self.hessian = np.eye(moves + 1) * _SLACK_WEIGHT * horizon
        self.hessian[:-1, :-1] = self.effect.T @ self.effect + weight * np.eye(moves)
        self.first_move = np.linalg.solve(self.hessian[:-1, :-1], self.effect.T)[0] / scale
        """The unconstrained first move is this times the errors of the free response."""
        rows = [np.column_stack([np.tri(moves), np.zeros(moves)])]
        if soft:
            rows += [np.column_stack([self.effect, np.full(horizon, sign)]) for sign in (-1.0, 1.0)]
        self.rows = np.vstack(rows)

    def solve(
        self,
        errors: Matrix,
        room: tuple[float, float],
        first_room: tuple[float, float],
        largest_move: float,
        soft_room: tuple[Matrix, Matrix] | None,
        iterations: int,
    ) -> float | None:
        """The first move, or None. Rooms are counted from the present input and free response."""
        reach = np.minimum(self.gaps * largest_move * self.scale, _UNBOUNDED)
        sums = np.clip(
            np.array([first_room, *[room] * (self.moves - 1)]) * self.scale, -_UNBOUNDED, _UNBOUNDED
        )
        lower, upper = (
            [-reach, np.zeros(1), sums[:, 0]],
            [reach, np.full(1, _UNBOUNDED), sums[:, 1]],
        )
        if soft_room is not None:
            free = np.full(len(errors), _UNBOUNDED)
            lower += [-free, soft_room[0]]
            upper += [soft_room[1], free]
        linear = np.append(-self.effect.T @ errors, 0.0)
        bounds = np.concatenate(upper), np.concatenate(lower)
        # A limit on iterations bounds the time, and unlike a clock it replays exactly.
        solution, _, status, _ = daqp.solve(
            self.hessian, linear, self.rows, *bounds, iter_limit=iterations, primal_tol=1e-9
        )
        move = float(solution[0]) / self.scale
        return move if status == 1 and abs(move) < _UNBOUNDED else None
