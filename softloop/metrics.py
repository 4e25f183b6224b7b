"""How well a loop did: IAE, total variation and the figures of a step response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SETTLING_BAND = 0.02


@dataclass(frozen=True)
class Metrics:
    """The last three describe the first setpoint step, and are None where they do not apply."""

    iae: float
    total_variation: float  # of the measurement
    output_variation: float
    overshoot_percent: float | None = None
    rise_time: float | None = None  # from 10 to 90 % of the step
    settling_time: float | None = None  # until it stays within 2 % of the step


def loop_metrics(
    time: Array, setpoint: Array, pv: Array, output: Array, *, events: Sequence[float] | None = ()
) -> Metrics:
    """A step is judged until the next of `events`. None is for a setpoint that never stands."""
    error = np.abs(setpoint[:-1] - pv[:-1]) + np.abs(setpoint[:-1] - pv[1:])
    whole = (float(error @ np.diff(time) / 2), _variation(pv), _variation(output))
    changes = np.flatnonzero(np.diff(setpoint)) + 1
    first_change = abs(setpoint[changes[0]] - setpoint[0]) if len(changes) else 0.0
    offset = abs(setpoint[0] - pv[0])
    starts_away = offset > max(0.05 * first_change, 1e-9 * abs(setpoint[0]))
    if events is None or not (starts_away or len(changes)):
        return Metrics(*whole)
    start = 0 if starts_away else int(changes[0])
    later = [*changes.tolist(), *np.searchsorted(time, np.array(events) - 1e-9).tolist(), len(time)]
    end = min(index for index in later if index > start)
    size = setpoint[start] - pv[start]
    if not size:
        return Metrics(*whole)
    since, done = time[start:end] - time[start], (pv[start:end] - pv[start]) / size
    if not done.max() >= 0.9:
        return Metrics(*whole)
    last_outside = np.flatnonzero(np.abs(done - 1) > SETTLING_BAND)[-1]
    return Metrics(
        *whole,
        overshoot_percent=max(0.0, 100 * float(done.max() - 1)),
        rise_time=_reaches(since, done, 0.9) - _reaches(since, done, 0.1),
        settling_time=float(since[last_outside + 1]) if last_outside + 1 < len(since) else None,
    )


def _variation(values: Array) -> float:
    return float(np.abs(np.diff(values)).sum())


def _reaches(time: Array, done: Array, level: float) -> float:
    index = int(np.argmax(done >= level))
    return float(np.interp(level, done[index - 1 : index + 1], time[index - 1 : index + 1]))
