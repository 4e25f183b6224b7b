"""The sampled model of an MPC, its predictions, and its disturbance observer."""

import math
from collections.abc import Sequence

import numpy as np

from controller.errors import BadInput
from controller.linear_system import Matrix, exponential, state_space
from controller.model_reduction import half_rule
from controller.transfer_function import TransferFunction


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

    The state is a constant load on the first input, then for each input its plant's states and its
    past values, which make its delay exact. A further input adds a column to B; a further output
    would add a row to C and a load, with no change to the observer or the predictions.
    """

    def __init__(self, models: Sequence[TransferFunction], sample: float) -> None:
        self.delays = [math.floor(model.delay / sample + 1e-9) for model in models]
        size = 1 + sum(m.order + delay + 1 for m, delay in zip(models, self.delays, strict=True))
        self.a, self.b = np.zeros((size, size)), np.zeros((size, len(models)))
        self.c = np.zeros((1, size))
        self.a[0, 0] = 1.0
        self.sample, self.plant = sample, models[0]
        self.observed = slice(0, 1 + models[0].order)
        self.last_input = self.observed.stop
        start = 1
        for column, model in enumerate(models):
            start = self._add_input(model, column, start)

    def _add_input(self, model: TransferFunction, column: int, start: int) -> int:
        a, b, c, d = state_space(model)
        delay, states = self.delays[column], slice(start, start + model.order)
        past = states.stop  # past + j holds the input of j + 1 samples ago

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
        self.b[past, column] = 1.0
        self.a[past + 1 : past + delay + 1, past : past + delay] = np.eye(delay)
        self.c[0, states], self.c[0, past + delay] = c, d
        if not column:
            self.a[states, 0], self.c[0, 0] = whole, d
        return past + delay + 1

    def predictions(self, horizon: int) -> tuple[Matrix, Matrix]:
        """The output's answer to the state, and to each held input, from the end of the delay."""
        row, step = self.c[0], np.zeros(self.b.shape[1])
        from_state, from_input = [], []
        for _ in range(self.delays[0] + horizon):
            step = step + row @ self.b
            row = row @ self.a
            from_state.append(row)
            from_input.append(step)
        return np.array(from_state[-horizon:]), np.array(from_input[-horizon:])

    def observer_gain(self, response_time: float) -> Matrix:
        """A steady Kalman gain, with just the load noise that gives this response time."""
        a, c = self.a[self.observed, self.observed], self.c[:, self.observed]
        frequencies = 1j / response_time * np.array([0.8, 1.0, 1.25])
        size = float(np.median(np.abs(self.plant(frequencies) / frequencies)))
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
        gain = np.zeros((len(self.a), 1))
        gain[self.observed] = covariance @ c.T / (c @ covariance @ c.T + 1)
        return gain
