"""The tuner's arithmetic: a model from recorded data, and gains with their predicted responses."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.blocks.loops.modes import Mode
from controller.blocks.pid.settings import PidSettings
from controller.errors import BadInput, Failure
from controller.model_reduction import half_rule
from controller.transfer_function import TransferFunction
from softloop.config.model import Config
from softloop.gateway.proposal import (
    Proposal,
    designer_for,
    fit_for_tuning,
    gains,
    law_keys,
    writes_between,
)
from softloop.gateway.safe_gains import Designer
from softloop.history.reader import History
from softloop.identification.fit import Identification
from softloop.identification.table import MIN_ROWS
from softloop.stability.control_law import loop_margins
from softloop.tuning.trial import StepTest

__all__ = ["LoopHistory", "Offer", "Study", "offer", "study_of_range", "writes_between"]

MOST_SCANS = 500_000
_SHOWN_POINTS = 600
_PREDICTED_SCANS = 800
_PREDICTED_DELAYS = 40  # the same for every design, so that the slider moves only the curves


@dataclass(frozen=True)
class LoopHistory:
    """Where a loop's past is. `inner_loops` take their setpoint from it."""

    path: Path
    emulated: bool
    loop: str
    plant_input: str
    feedforward: str | None
    inner_loops: Sequence[str]
    overrulers: Sequence[str]  # paths that are true while the plant does not get `plant_input`


@dataclass(frozen=True)
class Study:
    fit: Identification
    designer: Designer
    period: float
    report: dict[str, Any]


@dataclass(frozen=True)
class Offer:
    settings: PidSettings
    report: dict[str, Any]


def study_of_range(
    recording: LoopHistory, start: float, end: float, settings: PidSettings, config: Config
) -> Study:
    loop, period = recording.loop, config.period
    modes = [f"{name}.mode" for name in recording.inner_loops]
    loads = [recording.feedforward] if recording.feedforward else []
    paths = [recording.plant_input, f"{loop}.pv", f"{loop}.working_setpoint", *modes, *loads]
    time, columns = _recorded(recording, [*paths, *recording.overrulers], start, end, period)
    for path in recording.overrulers:
        if np.any(columns[path] == 1):
            cause = f"{path} was on in this range, so the plant did not follow {loop}"
            raise BadInput(f"{cause}: mark one side of that")
    for name, path in zip(recording.inner_loops, modes, strict=True):
        if np.any(columns[path] != Mode.CASCADE):
            raise BadInput(f"{name} was not in cascade for all of this range, so {loop} was idle")
    samples = np.column_stack([time, columns[paths[0]], columns[paths[1]]])
    if not _moves(samples[:, 1]):
        raise BadInput("the output never moves in this range: mark one with a step and its answer")
    moving = {name: columns[name] for name in loads if _moves(columns[name])}
    fit = fit_for_tuning(samples, setpoint=columns[paths[2]], disturbances=moving)
    sample_time = config.sample_time(settings.pv)
    designer = designer_for(fit, settings, TransferFunction([1]), period, sample_time, 1.55)
    return Study(fit, designer, period, _report(fit, samples, "range"))


def study_of_test(proposal: Proposal, period: float) -> Study:
    report = _report(proposal.fit, proposal.samples, "autotune")
    return Study(proposal.fit, proposal.designer, period, report)


def offer(study: Study, now: PidSettings, ms: float, controller: str) -> Offer:
    """The quickest gains with this Ms, beside those in use."""
    fit = study.fit
    if fit.trust == "unusable":
        raise Failure(f"an unusable model gives no gains. {fit.reason} {fit.advice}")
    if fit.gain * sum(now.gains) < 0:
        raise Failure(
            f"in this model the measurement {'rises' if fit.gain > 0 else 'falls'} as the output "
            "rises, so its gains would reverse the loop's action. Check the range and the wiring"
        )
    if now.smith and controller == "pid":
        raise Failure("a loop with a predictor is tuned as a PI")
    designer = replace(study.designer, old=now, ms=ms)
    new = _rounded((designer.pid() if controller == "pid" else designer.pi()).settings)
    report = {
        "ms": ms,
        "controller": controller,
        "worst_ms": max(designer.peak(new, model) for model in designer.others),
        "present": _prediction(study, now),
        "proposed": _prediction(study, new),
    }
    return Offer(new, report)


def _rounded(settings: PidSettings) -> PidSettings:
    """To the four digits that the page shows, which are then what the file gets."""
    given = {key: getattr(settings, key) for key in (*settings.gain_values(), "derivative_filter")}
    return settings.changed(**{key: float(f"{v:.4g}") for key, v in given.items() if v})


def _prediction(study: Study, settings: PidSettings) -> dict[str, Any]:
    """Margins, and the answers to a unit step of the setpoint and of a load on the output."""
    designer, law = study.designer, settings.gains
    plant = designer.others[0]
    margins = loop_margins(settings, plant, designer.sample_time)
    high_gain = law.kp + (law.kd / max(settings.filter_time(law), study.period) if law.kd else 0)
    prediction: dict[str, Any] = {
        "gains": gains(settings),
        "margins": asdict(margins),
        "output_noise": study.fit.noise * abs(high_gain),
    }
    if not margins.stable:
        return prediction
    delay = half_rule(designer.model, sample_time=designer.sample_time).dead_time
    duration = _PREDICTED_DELAYS * delay
    period = max(study.period, duration / _PREDICTED_SCANS)
    block = {"type": "pid", **law_keys(settings)}
    for name, setpoint, load in (("setpoint", 1.0, 0.0), ("load", 0.0, 1.0)):
        response = StepTest(plant, period, 2 * duration, setpoint, load, None).run(block)
        count = len(response.time) // 2
        rows = slice(0, count - 1) if setpoint else slice(count - 1, 2 * count - 2)
        pv, output = response.pv[rows], response.output[rows]
        prediction[name] = {
            "time": (period * np.arange(len(pv))).tolist(),
            "pv": pv.tolist(),
            "output": output.tolist(),
            "peak": float(np.abs(pv).max()),
            "iae": float(np.abs(pv - setpoint).sum() * period),
            "travel": float(np.abs(np.diff(output, prepend=0)).sum()),
        }
    return prediction


def _recorded(
    recording: LoopHistory, paths: Sequence[str], start: float, end: float, period: float
) -> tuple[NDArray[np.float64], dict[str, NDArray[np.float64]]]:
    times, rows, count = [], [], 0
    with History(recording.path, recording.emulated) as history:
        for piece in history.pieces(paths, start, end):
            if (count := count + len(piece.times)) > MOST_SCANS:
                raise BadInput(f"this range has over {MOST_SCANS:,} scans: mark a shorter one")
            times.append(piece.times)
            rows.append(piece.values)
    if count < MIN_ROWS:
        raise BadInput(f"the history has {count} scans in this range, and a fit needs {MIN_ROWS}")
    time = np.concatenate(times)
    steps = np.diff(time)
    if steps.min() <= 0 or steps.max() > max(3.0, 20 * period):
        raise BadInput("this range holds a stop or a step of the clock: mark one side of it")
    return time, dict(zip(paths, np.concatenate(rows).T, strict=True))


def _moves(values: NDArray[np.float64]) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def _report(fit: Identification, samples: NDArray[np.float64], source: str) -> dict[str, Any]:
    every = -(-len(samples) // _SHOWN_POINTS)
    time, moves, readings = samples[::every].T
    fitted, percent = fit.fitted, fit.fit_percent
    if fit.model.integrators:  # the input that holds it level is unknown, and no miss of the model
        is_read, elapsed = np.isfinite(samples[:, 2]), samples[:, 0] - time[0]
        measured = samples[is_read, 2]
        line = np.polyfit(elapsed[is_read], measured - fitted[is_read], 1)
        fitted = fitted + np.polyval(line, elapsed)
        percent = 100 * float(1 - (measured - fitted[is_read]).std() / measured.std())
    return {
        "source": source,
        "model": str(fit.model),
        **{key: getattr(fit, key) for key in ("trust", "reason", "advice", "notes")},
        "fit_percent": percent,
        "warnings": [text for text in fit.warnings if not text.startswith(fit.reason)],
        "time": (time - time[0]).tolist(),
        "input": moves.tolist(),
        "measured": readings.tolist(),
        "fitted": fitted[::every].tolist(),
    }
