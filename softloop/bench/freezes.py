"""When to freeze a sensor: while each output that depends on it is away from its safe value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softloop.bench.baseline import Baseline

_LEAST_ERROR = 0.05  # of a sensor's range: a reading frozen at the setpoint would show nothing

Scans = NDArray[np.bool_]


class Freeze(NamedTuple):
    at: float
    shift: float = 0.0  # of the reading, as it freezes


def freezes_of(baseline: Baseline, sensor: str) -> list[Freeze]:
    """One for each situation of each output, and those that push a controller each way."""
    loops, outputs = baseline.loops_reading(sensor), baseline.outputs_after(sensor)
    errors = np.zeros(baseline.scenario_scans)
    furthest = [int(baseline.from_safe(output)[: len(errors)].argmax()) for output in outputs]
    # Each is a row, and the sign that the loop's error is to have.
    pushes = [(row, way) for row in furthest[:1] for way in (0, 1, -1)]
    if loops:  # of a cascade's inner sensor, only the inner loop is here
        errors = baseline.errors(loops[-1])[: len(errors)]
        pushes = [(int(errors.argmax()), 1), (int(errors.argmin()), -1)]
    for output, peak in zip(outputs, furthest, strict=True):
        driving = int(np.sign(errors[peak])) or int(bool(loops))
        for scans in _situations(baseline, output):
            if scans.any() and not any(scans[row] and way == driving for row, way in pushes):
                pushes.append((int(scans.argmax()), driving))
    low, high = baseline.config.inputs[sensor].range or (-np.inf, np.inf)
    readings, least, freezes = baseline.run[sensor], _least_error(baseline, sensor), []
    for row, way in pushes:
        shifted = np.clip(readings[row] - way * max(least - way * errors[row], 0.0), low, high)
        shift = float(f"{shifted - readings[row]:.3g}")
        # A sensor that freezes keeps the reading of the scan before.
        freezes.append(Freeze(float(baseline.run.time[row + 1]), shift))
    return list(dict.fromkeys(freezes))


def _situations(baseline: Baseline, output: str) -> Iterator[Scans]:
    """The scans away from safe: the furthest, the first and last spell, and by step and mode."""
    distance = baseline.from_safe(output)[: baseline.scenario_scans]
    away = distance > 0
    spell = np.cumsum(np.diff(away, prepend=False) & away)
    yield away & (distance == distance.max())
    yield away & (spell == 1)
    yield away & (spell == spell[-1])
    for path in baseline.paths_before(output):
        if baseline.run.point(path).kind == "choice":
            choices = baseline.run.numbers(path)[: len(away)]
            yield from (away & (choices == choice) for choice in np.unique(choices))


def _least_error(baseline: Baseline, sensor: str) -> float:
    tag = baseline.config.inputs[sensor]
    bands = [_proportional_band(baseline, loop) for loop in baseline.loops_reading(sensor)[-1:]]
    return 0.0 if tag.type == "bool" else max([_LEAST_ERROR * baseline.span(sensor), *bands])


def _proportional_band(baseline: Baseline, loop: str) -> float:
    """The error that takes a loop without an integral to its limit."""
    paths = (f"{loop}.{key}" for key in ("kc", "ti", "limits.low", "limits.high"))
    kc, ti, low, high = (baseline.run[p][-1] if p in baseline.points else 0.0 for p in paths)
    band = float((high - low) / abs(kc)) if kc and not ti else 0.0
    return band if band < 1e3 * baseline.loop_reach(loop) else 0.0
