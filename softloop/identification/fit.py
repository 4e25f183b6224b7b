"""From the samples of a test to a model and a verdict on it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from controller.durations import format_duration
from controller.errors import BadInput, did_you_mean
from controller.transfer_function import TransferFunction
from softloop.identification.cells import Floats
from softloop.identification.fitting.choice import Choice
from softloop.identification.fitting.data_checks import plateau
from softloop.identification.fitting.kinds import KINDS, LEAD, USUAL_KINDS, Kind
from softloop.identification.fitting.least_squares import Fit
from softloop.identification.fitting.models import longest_lag, model_of, uncertainty
from softloop.identification.fitting.record import Record, prepare
from softloop.identification.fitting.search import Search
from softloop.identification.fitting.verdict import GOOD, Finding, Judge, Trust

STARTS = ("auto", "rest", "moving")


@dataclass(frozen=True)
class Identification:
    """A fitted model, in seconds.

    `gain` is the slope if the model integrates. `time_constant` is the longest lag, 1/w0 for an
    oscillation, and None for a pure integrator. `uncertainty` holds one standard error for each of
    the three. `fitted` is the models' output at the test's times, and `disturbance` what trend,
    loads and drift add to it. `loads` holds the times at which unlogged steps show in the output,
    `allowed` the models that the data cannot rule out, and `noise` the output's fast scatter.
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
    trust: Trust
    reason: str
    advice: str
    disturbance_models: dict[str, TransferFunction]
    loads: tuple[float, ...]
    noise: float
    disturbance: Floats = field(repr=False, compare=False)
    allowed: tuple[TransferFunction, ...] = field(repr=False, compare=False)


def fit_model(
    time: ArrayLike,
    input: ArrayLike,
    output: ArrayLike,
    *,
    kind: str = "auto",
    start: str = "auto",
    input_before: float | None = None,
    disturbances: Mapping[str, ArrayLike] | None = None,
    setpoint: ArrayLike | None = None,
    for_feedback: bool = False,
) -> Identification:
    """Fit samples in which each input holds until the next one. NaN marks a missing value.

    `disturbances` are further inputs, by name. `setpoint` only informs the verdict. With
    `for_feedback`, the verdict asks for no more than tuning needs, so not for the final level.
    """
    for word, known, what in ((kind, ["auto", *KINDS], "kind of model"), (start, STARTS, "start")):
        if word not in known:
            raise BadInput(f'no {what} named "{word}".{did_you_mean(word, known)}')
    names = list(disturbances or {})
    record = prepare(time, input, output, input_before, disturbances or {})
    kinds = USUAL_KINDS if kind == "auto" else (KINDS[kind],)
    search, end_stop = _search(record, kinds, start)
    if kind == "auto" and search.calls_for_lead():
        kinds = (LEAD,)
        search, end_stop = _search(record, kinds, start)
    choice = Choice(search, kinds)
    fit = choice.fit
    findings = Judge(choice, for_feedback, _is_flat(setpoint), end_stop).findings()
    verdict: Finding = findings[0] if findings else GOOD

    model, plant = model_of(fit), fit.candidate.plant
    lag = longest_lag(plant.shape, plant.kind.integrates) if plant.kind.has_lag else None
    imbalance = _imbalance(fit) if search.starts_moving else 0.0
    scaled_time = (np.asarray(time, float) - record.start) / record.length
    fitted, disturbance = _split(fit, np.maximum(scaled_time, record.time[0]), imbalance)
    missed = fit.record.output - _split(fit, fit.record.time, imbalance)[0]
    is_resting = fit.candidate.at_rest and not imbalance
    return Identification(
        model=model,
        kind=next(name for name in KINDS if KINDS[name] is plant.kind),
        gain=model.gain,
        time_constant=None if lag is None else lag * record.length,
        dead_time=model.delay,
        fit_percent=100 * float(1 - missed.std() / fit.record.output.std()),
        uncertainty=uncertainty(fit),
        warnings=(
            *record.warnings,
            *(f"{finding.reason} {finding.advice}" for finding in findings),
            *(_remarks(search.best, names) if verdict.trust != "unusable" else ()),
        ),
        notes=(
            "Start: at rest." if is_resting else "Start: not at rest, so the state is fitted.",
            *_describe_disturbance(fit, imbalance),
        ),
        fitted=fitted * record.output_scale + record.output_mean,
        trust=verdict.trust,
        reason=verdict.reason,
        advice=verdict.advice,
        disturbance_models={name: model_of(fit, index) for index, name in enumerate(names, 1)},
        loads=tuple(sorted(load.time * record.length for load in fit.candidate.loads)),
        noise=search.best.variance**0.5 * record.output_scale,
        disturbance=disturbance * record.output_scale,
        allowed=(model, *choice.allowed),
    )


def _imbalance(fit: Fit) -> float:
    """The slope of an integrator that drifts from the first row on. That is its state."""
    record, candidate = fit.record, fit.candidate
    if not (candidate.plant.kind.integrates and candidate.has_trend):
        return 0.0
    if candidate.drift.order < 2:
        return float(fit.weights[-1])
    # Of a drifting slope, only a trend counts that outweighs the drift and shows before any move.
    rest = record.output - fit.weights[:-1] @ fit.terms[:-1]
    before = max(int(np.searchsorted(record.time, record.first_move)), 8)
    trend, early = (np.polyfit(record.time[:end], rest[:end], 1)[0] for end in (None, before))
    return float(trend) if abs(trend) > np.ptp(fit.residual) and early / trend > 0.25 else 0.0


def _is_flat(setpoint: ArrayLike | None) -> bool | None:
    values = np.asarray([] if setpoint is None else setpoint, dtype=float)
    values = values[np.isfinite(values)]
    return not np.ptp(values) if len(values) else None


def _search(record: Record, kinds: Sequence[Kind], start: str) -> tuple[Search, float | None]:
    """Also the sensor's end stop, if the rest of the log says that the plant went past one."""
    if (flat := plateau(record)) is not None:
        search, stop = Search(record.only(~flat), kinds, start), record.output[flat][0]
        beyond = np.sign(stop) * (sum(_split(search.best, record.time[flat], 0.0)) - stop)
        if np.max(beyond) > max(0.05 * np.ptp(record.output), 3 * search.best.error):
            return search, float(stop * record.output_scale + record.output_mean)
    return Search(record, kinds, start), None


def _split(fit: Fit, time: Floats, imbalance: float) -> tuple[Floats, Floats]:
    """The output that inputs and start explain, and the disturbance, which averages zero."""
    record, candidate = fit.record, fit.candidate
    foreign = np.zeros(len(fit.weights), bool)
    foreign[len(candidate.paths) :][: len(candidate.loads)] = True
    own = np.where(foreign, 0, fit.weights)
    if candidate.has_trend:
        own[-1] = imbalance
    added = fit.weights - own
    offset = np.mean(record.output - own @ fit.terms)
    drift = candidate.drift.estimate(record.output - fit.weights @ fit.terms)
    terms = candidate.terms(record, time)
    disturbance = added @ terms + np.interp(time, record.time, drift)
    return own @ terms + offset, disturbance - np.mean(added @ fit.terms + drift)


def _describe_disturbance(fit: Fit, imbalance: float) -> Iterator[str]:
    record, candidate = fit.record, fit.candidate
    times = sorted(load.time * record.length for load in candidate.loads)
    parts = [f"a load at {format_duration(float(f'{time:.3g}'))}" for time in times]
    if candidate.drift.order:
        parts.append("a random drift")
    elif candidate.has_trend and not imbalance:
        parts.append("a steady drift")
    if parts:
        size = np.ptp(_split(fit, record.time, imbalance)[1]) * record.output_scale
        yield (
            f"Disturbance: {' and '.join(parts)}, moving the output by {size:.3g}. "
            "The model and its fit leave that out."
        )


def _remarks(fit: Fit, names: Sequence[str]) -> Iterator[str]:
    """Warnings that do not lower the verdict."""
    flaw, scale = fit.candidate.flaw, fit.record.inputs[0].scale
    if flaw and flaw.name == "backlash":
        yield (
            f"The actuator shows backlash: each reversal loses {flaw.values[0] * scale:.2g} of the "
            "input. The model is of the plant behind it. Repair it, or the loop may cycle slowly."
        )
    if flaw and flaw.name == "stiction":
        yield (
            f"The actuator shows stiction: it ignored moves of up to {flaw.values[0] * scale:.2g}. "
            "No tuning cures the cycle that this causes. Repair it."
        )
    for index, name in enumerate(names, 1):
        if fit.weight_error(index) > 0.15 * abs(fit.weights[index]):
            yield (
                f'The data do not determine the effect of "{name}", so do not use its model for '
                "feedforward. Log a time in which it moves more, and apart from the input."
            )
