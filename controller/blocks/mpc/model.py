"""The sampled model of an MPC, its predictions, and its disturbance observer."""

import math
from collections.abc import Sequence

import numpy as np

from controller.errors import BadInput
from controller.linear_system import Matrix, exponential, state_space
from controller.model_reduction import half_rule
from controller.transfer_function import TransferFunction

ModelMatrix = Sequence[Sequence[TransferFunction | None]]


def pace(model: TransferFunction, period: float) -> float:
    """The time within which control can be expected to act. Every default follows from it."""
    try:
        low = half_rule(model)
        return max(low.dead_time or low.lag / 10, 10 * period)
    except BadInput:
        inverse = sum(1 / abs(zero) for zero in model.zeros if zero.real > 0)
        fastest = max(abs(pole) for pole in model.poles if pole.real > -1e-9 * abs(pole))
        return float(max(model.delay + inverse, 0.2 / fastest, 10 * period))


def reset_time(model: TransferFunction, period: float) -> float:
    """The integral time that SIMC would give a PI: the plant's lag, and eight paces at most."""
    lags = [1 / abs(pole) if pole else math.inf for pole in model.poles]
    return float(min(max(lags, default=0.0), 8 * pace(model, period)))


class SampledModel:
    """z' = A z + B v and y = C z, for inputs v that hold over each sample.

    `models` has a row per output and a column per input, with None for no effect. The state is a
    constant load for each output, then for each input its models' states and its past values,
    which make the delays exact. An output's load enters the model in the column that `loaded`
    names, so each output has an observer of its own, and can do without the others' readings.
    """

    def __init__(self, models: ModelMatrix, sample: float, loaded: Sequence[int]) -> None:
        self.models, self.sample, self.loaded = models, sample, loaded
        size = state_count(models, sample)
        self.a, self.b = np.zeros((size, size)), np.zeros((size, len(models[0])))
        self.c = np.zeros((len(models), size))
        self.observed = [[row] for row in range(len(models))]
        self.last_inputs: list[int] = []  # where each input of a sample ago is; older ones follow
        self.ends: list[int] = []  # of each input's part of the state
        start = len(models)
        self.a[:start, :start] = np.eye(start)
        for column, own in enumerate(zip(*models, strict=True)):
            past = start + sum(model.order for model in own if model)
            for row, model in enumerate(own):
                if model:
                    self._add(model, row, column, slice(start, start + model.order), past)
                    start += model.order
            delay = max(whole_samples(model, sample) for model in own)
            self.b[past, column] = 1.0
            self.a[past + 1 : past + delay + 1, past : past + delay] = np.eye(delay)
            start = past + delay + 1
            self.last_inputs.append(past)
            self.ends.append(start)

    def _add(
        self, model: TransferFunction, row: int, column: int, states: slice, past: int
    ) -> None:
        a, b, c, d = state_space(model)
        delay = whole_samples(model, self.sample)

        def over(span: float) -> tuple[Matrix, Matrix]:
            joint = np.zeros((model.order + 1, model.order + 1))
            joint[:-1, :-1], joint[:-1, -1] = a, b
            moved = exponential(joint * span)
            return moved[:-1, :-1], moved[:-1, -1]

        transition, whole = over(self.sample)
        newer = over(self.sample - max(model.delay - delay * self.sample, 0.0))[1]
        self.a[states, states] = transition
        self.a[states, past + delay] = whole - newer
        if delay:
            self.a[states, past + delay - 1] = newer
        else:
            self.b[states, column] = newer
        self.c[row, states], self.c[row, past + delay] = c, d
        if column == self.loaded[row]:
            self.a[states, row], self.c[row, row] = whole, d
            self.observed[row] += range(states.start, states.stop)

    def predictions(self, horizon: int, moved: int = 1) -> tuple[Matrix, Matrix]:
        """By output and sample: the answer to the state, and to each held input.

        An output's samples count from its shortest delay from the first `moved` inputs.
        """
        firsts = [
            min(whole_samples(model, self.sample) for model in row[:moved] if model)
            for row in self.models
        ]
        rows, step = self.c, np.zeros((len(self.c), self.b.shape[1]))
        from_state, from_input = [], []
        for _ in range(max(firsts) + horizon):
            step = step + rows @ self.b
            rows = rows @ self.a
            from_state.append(rows)
            from_input.append(step)
        chosen = np.add.outer(firsts, np.arange(horizon)), np.arange(len(firsts))[:, None]
        return np.array(from_state)[chosen], np.array(from_input)[chosen]

    def observer_gain(self, response_time: float, row: int = 0) -> Matrix:
        """One output's steady Kalman gain, with the load noise that gives this response time."""
        observed, plant = self.observed[row], self.models[row][self.loaded[row]]
        assert plant is not None
        a, c = self.a[np.ix_(observed, observed)], self.c[row : row + 1, observed]
        frequencies = 1j / response_time * np.array([0.8, 1.0, 1.25])
        size = float(np.median(np.abs(plant(frequencies) / frequencies)))
        covariance = np.zeros_like(a)
        covariance[0, 0] = (self.sample / size) ** 2
        # The doubling algorithm: each pass doubles the number of Riccati steps taken.
        moved, information, identity = a.T, c.T @ c, np.eye(len(a))
        for _ in range(40):
            inverse = np.linalg.inv(identity + information @ covariance)
            moved, information, covariance = (
                moved @ inverse @ moved,
                information + moved @ inverse @ information @ moved.T,
                covariance + moved.T @ covariance @ inverse @ moved,
            )
            if np.abs(moved).max() < 1e-12:
                break
        gain = np.zeros(len(self.a))
        gain[observed] = (covariance @ c.T / (c @ covariance @ c.T + 1))[:, 0]
        return gain

    def law(self, from_state: Matrix, from_input: Matrix, first_moves: Matrix) -> Matrix:
        """The outputs as a multiple of the state, while no limit acts and setpoints are zero."""
        count = len(first_moves)
        law: Matrix = -first_moves @ from_state.reshape(-1, len(self.a))
        held = first_moves @ from_input[..., :count].reshape(-1, count)
        law[:, self.last_inputs[:count]] += np.eye(count) - held
        return law

    def growth(self, law: Matrix) -> float:
        """The largest factor by which a deviation changes in a sample, under this law."""
        own = slice(len(self.c), self.ends[len(law) - 1])
        closed = (self.a + self.b[:, : len(law)] @ law)[own, own]
        return float(np.abs(np.linalg.eigvals(closed)).max())


def whole_samples(model: TransferFunction | None, sample: float) -> int:
    """Of the model's delay."""
    return math.floor(model.delay / sample + 1e-9) if model else 0


def state_count(models: ModelMatrix, sample: float) -> int:
    return len(models) + sum(
        sum(model.order for model in own if model) + max(whole_samples(m, sample) for m in own) + 1
        for own in zip(*models, strict=True)
    )
