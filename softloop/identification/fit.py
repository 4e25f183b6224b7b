"""Fits a model to the samples of a test, chooses its kind, and judges the result."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from controller.durations import format_duration
from controller.errors import BadInput, did_you_mean
from controller.transfer_function import TransferFunction
from softloop.identification.cells import Floats
from softloop.identification.kinds import KINDS, Kind
from softloop.identification.least_squares import Candidate, covariance, distinctness, fit_kind
from softloop.identification.record import Record, prepare

STARTS = ("auto", "rest", "moving")


@dataclass(frozen=True)
class Identification:
    """A fitted model, in seconds.

    `gain` is the slope if the model integrates. `time_constant` is the longest lag, 1/w0 for an
    oscillation, and None for a pure integrator. `uncertainty` holds one standard error for each of
    the three. `fitted` is the model's output at the test's times.
    """

    model: TransferFunction
    kind: str
    gain: float
    time_constant: float | None
    dead_time: float
    fit_percent: float
    uncertainty: dict[str, float]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    fitted: Floats = field(repr=False, compare=False)


def fit_model(
    time: ArrayLike,
    input: ArrayLike,
    output: ArrayLike,
    *,
    kind: str = "auto",
    start: str = "auto",
    input_before: float | None = None,
) -> Identification:
    """Fit samples in which each input holds until the next one. NaN marks a missing value."""
    for word, known, what in ((kind, ["auto", *KINDS], "kind of model"), (start, STARTS, "start")):
        if word not in known:
            raise BadInput(f'no {what} named "{word}".{did_you_mean(word, known)}')
    record = prepare(time, input, output, input_before)
    names = list(KINDS) if kind == "auto" else [kind]
    candidates = {name: _fit_with_start(record, KINDS[name], start) for name in names}
    name = _simplest_adequate(candidates)
    best = candidates[name]

    gain = best.gain * record.output_scale / record.input_scale
    shape = best.kind.model(best.shape).slowed(record.length)
    if best.kind.integrates:
        gain /= record.length
        shape = TransferFunction(shape.numerator, [c / record.length for c in shape.denominator])
    dead_time = float(best.dead_time * record.length) if best.dead_time > record.step / 1e3 else 0.0
    lag = _longest_lag(best.shape) * record.length if best.kind.has_lag else None
    uncertainty = _uncertainty(record, best, gain)
    notes = ["Start: at rest." if best.at_rest else "Start: not at rest, so the state is fitted."]
    if len(candidates) > 1:
        fits = ", ".join(f"{n} {100 * (1 - c.error):.1f} %" for n, c in candidates.items())
        notes.append(f"Fit of each kind: {fits}.")
    scaled_time = np.maximum(
        (np.asarray(time, float) - record.start) / record.length, record.time[0]
    )
    return Identification(
        model=(shape * gain).with_delay(dead_time),
        kind=name,
        gain=gain,
        time_constant=lag,
        dead_time=dead_time,
        fit_percent=100 * (1 - best.error),
        uncertainty=uncertainty,
        warnings=(*record.warnings, *_doubts(record, best, gain, lag, uncertainty)),
        notes=tuple(notes),
        fitted=best.predict(record, scaled_time) * record.output_scale + record.output_mean,
    )


def _fit_with_start(record: Record, kind: Kind, start: str) -> Candidate:
    if start != "auto":
        return fit_kind(record, kind, at_rest=start == "rest")
    resting, moving = fit_kind(record, kind, at_rest=True), fit_kind(record, kind, at_rest=False)
    # After one early step, a decaying initial state looks just like the response, and fitting
    # both gives a better fit with a meaningless gain.
    share = distinctness(record, moving)
    ratio = moving.error / resting.error if resting.error > 1e-3 else 1.0
    is_evident = ratio < 0.3 and share > 0.01 and moving.gain * resting.gain > 0
    return moving if is_evident or (ratio < 0.85 and share > 0.1) else resting


def _simplest_adequate(candidates: dict[str, Candidate]) -> str:
    integrating = {name: c.error for name, c in candidates.items() if c.kind.integrates}
    settling = {name: c.error for name, c in candidates.items() if not c.kind.integrates}
    # A long enough lag imitates an integrator, so a tie goes to the integrator.
    rival = min(settling.values(), default=math.inf)
    is_tie = min(integrating.values(), default=math.inf) <= rival + 0.02 * min(rival, 0.5) + 1e-3
    errors = integrating if is_tie else settling
    least = min(errors.values())
    # More parameters always fit a little better. They must halve the error, or win 5 points.
    allowed = least + min(max(least, 0.005), 0.05)
    return next(name for name, error in errors.items() if error <= allowed)


def _longest_lag(shape: Floats) -> float:
    damping = max(shape[1], 1.0) if len(shape) > 1 else 1.0
    return float(shape[0] * (damping + math.sqrt(damping**2 - 1)))


def _uncertainty(record: Record, best: Candidate, gain: float) -> dict[str, float]:
    matrix = covariance(record, best)
    errors = np.sqrt(np.abs(np.diag(matrix)))
    result = {"gain": float(errors[-1] * abs(gain / best.gain)) if best.gain else math.inf}
    if count := len(best.shape):
        lag = _longest_lag(best.shape)
        slopes = np.array([_longest_lag(best.shape * (1 + 0.01 * e)) - lag for e in np.eye(count)])
        variance = slopes @ matrix[:count, :count] @ slopes / 0.01**2
        result["time_constant"] = math.sqrt(abs(variance)) * record.length
    return result | {"dead_time": float(errors[-2] * record.length)}


def _doubts(
    record: Record, best: Candidate, gain: float, lag: float | None, errors: dict[str, float]
) -> list[str]:
    doubts = []
    if best.error > 0.3:
        doubts.append(
            f"The model explains little of the output (fit {100 * (1 - best.error):.0f} %). "
            "Check the columns, or repeat the test with larger steps and no disturbances."
        )
    for name, value in (("gain", gain), ("time_constant", lag)):
        if value is not None and errors[name] > 0.15 * abs(value):
            doubts.append(
                f"The data do not pin down the {name.replace('_', ' ')}: {value:.3g} ± "
                f"{errors[name]:.2g}. Test for longer, with larger steps and no load changes."
            )
    observed = (record.time[-1] - record.first_move - best.dead_time) * record.length
    if lag is not None and not best.kind.integrates and observed < 2 * lag:
        doubts.append(
            f"The test follows the response for {format_duration(observed)}, less than twice the "
            "time constant, so the gain is extrapolated. Let the output settle."
        )
    if best.dead_time > 0.5 * (record.time[-1] - record.first_move):
        doubts.append(
            "The dead time is most of the test, so the model may be explaining a disturbance. "
            "Test for longer."
        )
    if lag is not None and lag < record.step * record.length:
        doubts.append("The time constant is shorter than the time between samples. Log faster.")
    if not best.at_rest and distinctness(record, best) < 0.01:
        doubts.append(
            "The input moves too early to tell the initial state from the response, so the gain "
            "means little. Start at rest, or add a later step."
        )
    return doubts
