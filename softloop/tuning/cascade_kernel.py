"""The compiled simulation of many cascades at once. Importing this module loads numba.

Each plant is stepped exactly for an input held at its value in the middle of the step, which is
read from the input's history, so the error is of second order and any lag is stable. The family
members lie along the last axis of every array, so the inner loops use vector instructions.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from softloop.tuning.quasipolynomial import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "inline": "always", "error_model": "numpy"}


def _compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(**_OPTIONS)(function))


@_compiled
def _advance(
    system: Floats,
    gains: Floats,
    whole: NDArray[np.int64],
    fraction: Floats,
    history: Floats,
    now: int,
    state: Floats,
    following: Floats,
) -> None:
    """One step of one plant per member. The last row of `state` is input first, then output."""
    order, members, mask = len(system) - 1, len(gains), len(history) - 1
    for m in range(members):
        # Unsigned indices spare numba its check for negative ones.
        newer = history[np.uint64((now - whole[m]) & mask), m]
        older = history[np.uint64((now - whole[m] - 1) & mask), m]
        state[order, m] = gains[m] * (newer + fraction[m] * (older - newer))
    for i in range(order + 1):
        weight = system[i, order]
        for m in range(members):
            following[i, m] = weight * state[order, m]
        for j in range(order):
            weight = system[i, j]
            for m in range(members):
                following[i, m] += weight * state[j, m]
    for i in range(order + 1):
        for m in range(members):
            state[i, m] = following[i, m]


@_compiled
def simulate_family(
    outer_system: Floats,
    inner_system: Floats,
    gains: Floats,
    delays: Floats,
    controllers: Floats,
    sizes: Floats,
    starts: NDArray[np.int64],
    step: float,
    steps: int,
    trace: Floats,
) -> Floats:
    """IAE and total variation of the outer measurement: two rows, a column per member.

    `gains` and `delays` (in steps) have the rows outer, inner; so has `controllers`, with the
    columns kc, ti. `sizes` and `starts` give the setpoint step, the outer and the inner load.
    `trace` receives evenly spaced samples of the outer measurement.
    """
    members = gains.shape[1]
    # Under half a step of delay the fraction is negative, and extrapolates.
    whole = np.maximum(delays - 0.5, 0.0).astype(np.int64)
    fraction = delays - 0.5 - whole
    length = 4
    while length < whole.max() + 3:
        length *= 2
    outer_history, inner_history = np.zeros((length, members)), np.zeros((length, members))
    outer, outer_next = np.zeros((2, len(outer_system), members))
    inner, inner_next = np.zeros((2, len(inner_system), members))
    y1, y2 = outer[len(outer) - 1], inner[len(inner) - 1]
    sum1, sum2, previous = np.zeros(members), np.zeros(members), np.zeros(members)
    absolute, variation = np.zeros(members), np.zeros(members)
    kc1, share1 = controllers[0, 0], step / controllers[0, 1]
    kc2, share2 = controllers[1, 0], step / controllers[1, 1]
    gains1, whole1, fraction1 = gains[0], whole[0], fraction[0]
    gains2, whole2, fraction2 = gains[1], whole[1], fraction[1]
    traced = 0
    for now in range(steps):
        setpoint = sizes[0] if now >= starts[0] else 0.0
        outer_load = sizes[1] if now >= starts[1] else 0.0
        inner_load = sizes[2] if now >= starts[2] else 0.0
        slot = now & (length - 1)
        for m in range(members):
            absolute[m] += abs(setpoint - y1[m])
            variation[m] += abs(y1[m] - previous[m])
            previous[m] = y1[m]
        for m in range(members):
            # The trapezoid rule: the newest error counts half.
            error1 = setpoint - y1[m]
            error2 = kc1 * (error1 + share1 * (sum1[m] + 0.5 * error1)) - y2[m]
            valve = kc2 * (error2 + share2 * (sum2[m] + 0.5 * error2))
            sum1[m] += error1
            sum2[m] += error2
            inner_history[slot, m] = valve + inner_load
            outer_history[slot, m] = y2[m] + outer_load
        if now * len(trace) >= traced * steps and traced < len(trace):
            for m in range(members):
                trace[traced, m] = y1[m]
            traced += 1
        _advance(outer_system, gains1, whole1, fraction1, outer_history, now, outer, outer_next)
        _advance(inner_system, gains2, whole2, fraction2, inner_history, now, inner, inner_next)
    result = np.empty((2, members))
    for m in range(members):
        result[0, m], result[1, m] = absolute[m] * step, variation[m]
    return result
