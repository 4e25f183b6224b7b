"""Holds a recording against a scenario's `expect` lines."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.errors import BadInput, SettingsError
from controller.scenario import Expectation, expected_value
from softloop.bench.recording import LOOP_KEYS, Recording
from softloop.config.model import Config
from softloop.config.text import line_of
from softloop.metrics import loop_metrics
from softloop.simulation import scenario_duration

Outcome = Literal["passed", "failed", "skipped"]

_EQUAL_WITHIN = 1e-6  # of the value: a float32 on the wire keeps about as much


@dataclass(frozen=True)
class Verdict:
    name: str
    outcome: Outcome
    message: str = ""
    line: int | None = None
    time: float | None = None  # of the first miss
    value: float | str | bool | None = None  # at the worst miss, or of a metric
    by: float | None = None
    scenario: str | None = None  # that repeats it


def require_expectations(config: Config) -> float:
    """The scenario's duration, if there is anything to check."""
    if not config.scenario.expect:
        example = 'expect = [{ path = "plant.level", from = "2min", between = [49, 51] }]'
        cause = f"there is nothing to check. Add lines such as {example}"
        raise BadInput(config.locate(SettingsError(("scenario",), cause)))
    duration = scenario_duration(config)
    for index, line in enumerate(config.scenario.expect):
        if max(line.window(duration)) > duration:
            error = SettingsError(("scenario", "expect", index), "this is after the scenario's end")
            raise BadInput(config.locate(error))
    return duration


def judge(config: Config, recording: Recording) -> list[Verdict]:
    return [
        judge_line(config, recording, line, line_of(config.text, ("scenario", "expect", index)))
        for index, line in enumerate(config.scenario.expect)
    ]


def judge_line(
    config: Config, recording: Recording, line: Expectation, number: int | None = None
) -> Verdict:
    name = describe(line)
    if missing := recording.unseen(line):
        return Verdict(name, "skipped", f"{missing[0]} cannot be seen from the plant", number)
    start, end = line.window(config.scenario.duration or math.inf)
    if recording.time[-1] < end - max(2 * config.period, 0.01 * end):
        return Verdict(name, "failed", f"the run ended at {recording.time[-1]:.6g} s", number)
    rows = recording.rows(start, end)
    if line.metric:
        return _judge_metric(config, recording, line, rows, number)

    point, time = recording.points[line.path], recording.time[rows]
    values = recording.values[line.path][rows]
    low, high = allowed_band(line, recording)
    misses = np.nan_to_num(np.maximum(low - values, values - high), nan=math.inf)
    # An output at its safe value is bad, but really has that value.
    is_bad = ~recording.good[line.path][rows] & (line.path not in config.outputs)
    if not (wrong := (misses > 0) | is_bad).any():
        return Verdict(name, "passed", line=number)
    first = int(wrong.argmax())
    when = float(time[first])
    if is_bad[first] or math.isnan(values[first]):
        return Verdict(name, "failed", f"it was bad at {when:.6g} s", number, when)
    if point.kind in ("bool", "choice"):
        value = point.decode(values[first])
        return Verdict(
            name, "failed", f"it was {shown(value)} at {when:.6g} s", number, when, value
        )
    worst = int(np.where(is_bad, 0, misses).argmax())
    value, by = float(values[worst]), float(misses[worst])
    since = f", and out from {when:.6g} s" if worst != first else ""
    message = f"it was {value:.6g} at {time[worst]:.6g} s: {_by(value, by, high)}{since}"
    return Verdict(name, "failed", message, number, when, value, by)


def allowed_band(line: Expectation, recording: Recording) -> tuple[float, float]:
    if line.between:
        return line.between
    point = recording.points[line.path]
    value = point.encode(expected_value(line, point))
    margin = _EQUAL_WITHIN * abs(value) + 1e-12 if point.kind == "number" else 0.0
    return value - margin, value + margin


def _judge_metric(
    config: Config, recording: Recording, line: Expectation, rows: slice, number: int | None
) -> Verdict:
    assert line.between
    assert line.metric
    setpoint, pv, output = (recording.values[f"{line.path}.{key}"][rows] for key in LOOP_KEYS)
    is_cascaded = isinstance(config.loops[line.path].setpoint, str)
    events = None if is_cascaded else sorted({event.at for event in config.scenario.events})
    figures = loop_metrics(recording.time[rows], setpoint, pv, output, events=events)
    name, (low, high), value = describe(line), line.between, getattr(figures, line.metric)
    if not (good := recording.good[f"{line.path}.pv"][rows]).all():
        when = float(recording.time[rows][good.argmin()])
        return Verdict(name, "failed", f"its pv was bad at {when:.6g} s", number, when)
    if value is None:
        cause = "it has no value: there is no setpoint step that ends before the next event"
        return Verdict(name, "failed", cause, number)
    if low <= value <= high:
        return Verdict(name, "passed", f"it was {value:.4g}", number, value=value)
    by = max(low - value, value - high)
    message = f"it was {value:.6g}: {_by(value, by, high)}"
    return Verdict(name, "failed", message, number, float(recording.time[rows][-1]), value, by)


def describe(line: Expectation) -> str:
    subject = f"{line.metric} of {line.path}" if line.metric else line.path
    wanted = "between {:g} and {:g}".format(*line.between) if line.between else shown(line.equals)
    times = {"at": line.at, "from": line.start, "until": line.until}
    when = "".join(f" {word} {time:g} s" for word, time in times.items() if time is not None)
    return f"{subject} is {wanted}{when}"


def shown(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value}"


def _by(value: float, by: float, high: float) -> str:
    return f"{by:.4g} too {'high' if value > high else 'low'}"
