"""Steps a transfer function exactly, for an input that is constant over each step."""

import math
from bisect import bisect_right
from operator import mul

import numpy as np
from numpy.typing import NDArray

from controller.durations import NANOSECONDS
from controller.errors import SettingsError
from controller.state import State, Stateful
from controller.transfer_function import TransferFunction

Matrix = NDArray[np.float64]

MAX_DELAY_STEPS = 100_000

_NEVER = 2**62
_CACHED_SPANS = 64
_TRIM_EVERY = 512


class LinearSystem(Stateful):
    """Starts at rest at zero. Steps may have any length and the delay may change.

    The delay line holds the times at which the input changed, in whole nanoseconds. A step is cut
    at each of them and every piece is integrated in closed form, so a delay that is a fraction of
    the step is as exact as any other.
    """

    STATE = ("x", "now", "output", "mean")

    def __init__(self, model: TransferFunction, memory: float = 0.0) -> None:
        """`memory` is how much longer than the model's the delay may later become."""
        self.model = model
        self._a, self._b, c, self.feedthrough = state_space(model)
        self._c: list[float] = c.tolist()
        self._delay = round(model.delay * NANOSECONDS)
        self._kept = self._delay + round(memory * NANOSECONDS)
        self._transitions: dict[int, list[list[float]]] = {}
        self._identity = [*model.numerator, *model.denominator, model.delay]
        self.reset()

    def reset(self) -> None:
        self.x = [0.0] * len(self._c)
        self.now = 0
        self.output = 0.0
        self.mean = 0.0
        self._times, self._values, self._cursor = [-_NEVER, _NEVER], [0.0], 0

    def advance(self, u: float, dt: float) -> float:
        """Hold `u` for `dt` and return the output at the end. `mean` is its average meanwhile."""
        times, values, cursor = self._times, self._values, self._cursor
        span = round(dt * NANOSECONDS)
        if u != values[-1]:
            times[-1] = self.now
            times.append(_NEVER)
            values.append(u)
            if not len(values) % _TRIM_EVERY:
                self._forget()
                cursor = self._cursor
        start = self.now - self._delay
        end = start + span
        self.now += span
        area = 0.0
        while times[cursor + 1] <= end:
            cursor += 1
            if times[cursor] > start:
                area += self._evolve(values[cursor - 1], times[cursor] - start)
                start = times[cursor]
        if end > start:
            area += self._evolve(values[cursor], end - start)
        self._cursor = cursor
        self.output = output = sum(map(mul, self._c, self.x), self.feedthrough * values[cursor])
        self.mean = area / dt if span else output
        return output

    def output_if(self, u: float) -> float:
        """The output just after the input moves to `u`."""
        if self._delay:
            return self.output
        return self.output + self.feedthrough * (u - self._values[self._cursor])

    def set_delay(self, delay: float) -> None:
        """From now on the output answers the input of `delay` ago."""
        self._delay = round(delay * NANOSECONDS)
        self._cursor = bisect_right(self._times, self.now - self._delay) - 1

    def bookmark(self) -> tuple[int, list[float]]:
        """How far along its input the system is, and its state there."""
        return self.now - self._delay, self.x.copy()

    def shift(self, delay: float, bookmarks: list[tuple[int, list[float]]]) -> None:
        """Change the delay as if it lay behind the dynamics, so that the output moves in time.

        The state is worked out again from the latest bookmark (the list's last) before it.
        """
        reached = self.now - round(delay * NANOSECONDS)
        while len(bookmarks) > 1 and bookmarks[-1][0] > reached:
            bookmarks.pop()
        start, x = bookmarks[-1]
        self.x, start = x.copy(), min(start, reached)
        self.now -= reached - start
        self.set_delay(delay)
        self.advance(self._values[-1], (reached - start) / NANOSECONDS)

    def confine(self, output: float) -> None:
        """Stop a runaway state at a limit, as a full tank stops rising."""
        if self.model.integrators == 1:
            self.x[0] += (output - self.output) / self._c[0]
        elif self.output:
            self.x = [x * output / self.output for x in self.x]
        self.output = self.mean = output

    def state(self) -> State:
        first = self._oldest_needed()
        line = {"times": self._times[first + 1 : -1], "values": self._values[first:]}
        return super().state() | line | {"model": self._identity}

    def load_state(self, state: State) -> None:
        if self.matches(state):
            super().load_state(state)
            self._times, self._values = [-_NEVER, *state["times"], _NEVER], list(state["values"])
            self.set_delay(self._delay / NANOSECONDS)

    def matches(self, state: State | None) -> bool:
        """Whether a saved state is that of this very model."""
        return state is not None and state.get("model") == self._identity

    def _oldest_needed(self) -> int:
        return min(self._cursor, bisect_right(self._times, self.now - self._kept) - 1)

    def _forget(self) -> None:
        count = self._oldest_needed()
        del self._times[1 : count + 1], self._values[:count]
        self._cursor -= count

    def _evolve(self, u: float, span: int) -> float:
        """Move the state over `span` nanoseconds and return the integral of the output."""
        rows = self._transitions.get(span) or self._transition(span)
        x = self.x
        if len(x) == 1:
            (a, b), (c, d) = rows
            before = x[0]
            x[0] = a * before + b * u
            return c * before + d * u
        x.append(u)
        self.x = [sum(map(mul, row, x)) for row in rows]
        return self.x.pop()

    def _transition(self, span: int) -> list[list[float]]:
        # The exponential of [[A, B, 0], [0, 0, 0], [C, D, 0]] moves the state and integrates y.
        n = len(self._c)
        joint = np.zeros((n + 2, n + 2))
        joint[:n, :n], joint[:n, n] = self._a, self._b
        joint[n + 1, : n + 1] = [*self._c, self.feedthrough]
        moved = exponential(joint * (span / NANOSECONDS))
        if len(self._transitions) >= _CACHED_SPANS:
            self._transitions.clear()
        rows: list[list[float]] = np.delete(moved, n, axis=0)[:, : n + 1].tolist()
        self._transitions[span] = rows
        return rows


def check_delay(model: TransferFunction, period: float, *key: str | int) -> None:
    """Refuse a delay line too long to carry in a scan."""
    if model.delay > MAX_DELAY_STEPS * period:
        raise SettingsError(
            key, f"the delay is over the limit of {MAX_DELAY_STEPS} periods: lengthen the period"
        )


def state_space(model: TransferFunction) -> tuple[Matrix, Matrix, Matrix, float]:
    """A, B, C and D of the rational part, in companion form scaled by the poles' mean size."""
    n = model.order
    bottom = np.array(model.denominator[::-1]) / model.denominator[0]
    top = np.zeros(n + 1)
    top[: len(model.numerator)] = np.array(model.numerator[::-1]) / model.denominator[0]
    moving = n - model.integrators
    speed = abs(bottom[model.integrators]) ** (1 / moving) if moving else 1.0
    scale = speed ** (np.arange(n) - float(n))
    a, b = np.eye(n, k=1) * speed, np.zeros(n)
    if n:
        a[-1], b[-1] = -bottom[:n] * scale * speed, speed
    return a, b, (top[:n] - top[n] * bottom[:n]) * scale, float(top[n])


def exponential(matrix: Matrix) -> Matrix:
    """The matrix exponential by scaling and squaring, since the scan does without scipy."""
    size = float(np.abs(matrix).sum(axis=1).max(initial=0.0))
    halvings = max(0, math.frexp(size)[1] + 2)
    small = matrix / 2.0**halvings
    identity = np.eye(len(matrix))
    # Carrying exp(M) - I keeps the digits of slow modes that adding I would round away.
    change = small / 12
    for term in range(11, 0, -1):
        change = small @ (identity + change) / term
    with np.errstate(all="ignore"):
        for _ in range(halvings):
            change = change @ change + 2 * change
    return np.asarray(identity + change)
