"""Puts every rule, predictor and MPC through the same test, using the real blocks."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from controller.errors import BadInput
from controller.transfer_function import TransferFunction
from softloop.stability.control_law import loop_margins
from softloop.tuning.arguments import Duration, Model, as_plant, rule_named, seconds, share
from softloop.tuning.comparison import Comparison, Contender
from softloop.tuning.design import Block, Problem, block_settings
from softloop.tuning.report import html_report
from softloop.tuning.trial import Response, StepTest
from softloop.tuning.tune import P_RULES, RULES, tune

CONTROLLERS = (*RULES, *P_RULES, "mpc")
MAX_SCANS = 20_000

_USUAL_SCANS = 1200


def compare(
    model: Model,
    *,
    rules: Sequence[str] | None = None,
    gain_error: float | str = 0.2,
    lag_error: float | str = 0.0,
    delay_error: Duration | None = None,
    noise: float | None = None,
    setpoint_step: float = 1.0,
    load_step: float | None = None,
    limits: tuple[float, float] | None = None,
    sample_time: Duration | None = None,
    duration: Duration | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """A setpoint step and then a load: nominal, with each error of the model, and with noise."""
    plant = as_plant(model)
    names = list(dict.fromkeys(rule_named(name, CONTROLLERS) for name in rules or CONTROLLERS))
    gain_error, lag_error = share(gain_error), share(lag_error)
    noise = abs(setpoint_step) / 100 if noise is None else noise
    if not (-1 < gain_error < 100 and -1 < lag_error < 100):
        raise BadInput("an error of gain or lag is a share above -1, as in 0.2 or 20%")
    if not 0 <= noise < math.inf:
        raise BadInput("the noise cannot be negative")
    scale = _time_scale(plant)
    late = (plant.delay or scale) / 4 if delay_error is None else seconds(delay_error, "a delay")
    trial = _trial(plant, scale, setpoint_step, load_step, limits, sample_time, duration)
    cases = {
        "nominal": trial,
        "gain_error": replace(trial, plant=plant * (1 + gain_error)),
        "delay_error": replace(trial, plant=plant.with_delay(plant.delay + late)),
        "noise": replace(trial, noise=noise),
    }
    if lag_error:
        cases["lag_error"] = replace(trial, plant=_with_lags(plant, 1 + lag_error))
    contenders, skipped, responses = [], {}, {}
    for done, name in enumerate(names, 1):
        try:
            contender, responses[name] = _contend(name, cases, late)
            contenders.append(contender)
        except BadInput as reason:
            skipped[name] = str(reason)
        if progress:
            progress(done, len(names))
    if not contenders:
        raise BadInput("; ".join(f"{name}: {reason}" for name, reason in skipped.items()))
    conditions = {
        "sample_time": trial.period,
        "duration": trial.duration,
        "setpoint_step": trial.setpoint,
        "load_step": trial.load,
        "gain_error": gain_error,
        "lag_error": lag_error,
        "delay_error": late,
        "noise": noise,
    }
    warnings = tuple(
        f"The {what} error is {100 * error:+g} %. For {error:g} %, write {error / 100:g}."
        for what, error in (("gain", gain_error), ("lag", lag_error))
        if error > 1
    )
    result = Comparison(tuple(sorted(contenders, key=_rank)), skipped, conditions, warnings)
    if report is not None:
        Path(report).write_text(html_report(plant, result, responses), encoding="utf-8")
    return result


def _with_lags(plant: TransferFunction, factor: float) -> TransferFunction:
    """Every pole's time constant times `factor`. Gain, integrators, zeros and delay stay."""
    powers = range(plant.order - plant.integrators, -plant.integrators - 1, -1)
    bottom = [c * factor**power for c, power in zip(plant.denominator, powers, strict=True)]
    return TransferFunction(plant.numerator, bottom, plant.delay)


def _time_scale(plant: TransferFunction) -> float:
    """The time that limits control: the effective dead time, else a share of the fastest lag."""
    problem = Problem(plant)
    order = min(max(len(problem.unstable_poles) + plant.integrators, 1), 2)
    lags = [1 / abs(pole) for pole in plant.poles.tolist() if pole]
    return problem.reduced(order).delay or min(lags, default=10.0) / 10


def _trial(
    plant: TransferFunction,
    scale: float,
    setpoint: float,
    load: float | None,
    limits: tuple[float, float] | None,
    sample_time: Duration | None,
    duration: Duration | None,
) -> StepTest:
    if not 0 < abs(setpoint) < 1e12 or not abs(load or 0) < 1e12:
        raise BadInput("the setpoint step cannot be 0, and both steps must be below 1e12")
    if limits and not (limits[0] <= 0 <= limits[1] and limits[0] < limits[1]):
        raise BadInput("the limits are changes from rest, so they must rise and include 0")
    lag = Problem(plant).first_order.lag if plant.is_stable else math.inf
    length = float(f"{40 * scale + 8 * min(lag, 10 * scale):.2g}")
    if duration is not None:
        length = seconds(duration, "the duration")
    period = min(max(float(f"{min(length / _USUAL_SCANS, scale / 5):.1g}"), 1e-4), 3600.0)
    if sample_time is not None:
        period = seconds(sample_time, "the sample time")
        length = max(length, 100 * period) if duration is None else length
    if not period or not 20 <= length / period <= MAX_SCANS:
        raise BadInput(
            f"a test of {length:g} s at a period of {period:g} s is outside the limits of 20 to "
            f"{MAX_SCANS:,} scans. Change --sample-time or --duration"
        )
    if load is None:
        # Left alone, this load would undo about half of the setpoint step.
        load = float(f"{-setpoint / (2 * plant.gain * (4 * scale) ** plant.integrators):.2g}")
    return StepTest(plant, period, length, setpoint, load, limits)


def _contend(
    name: str, cases: dict[str, StepTest], delay_error: float
) -> tuple[Contender, dict[str, Response]]:
    nominal = cases["nominal"]
    block: Block = {"type": "mpc", "model": str(nominal.plant)}
    margins, stable = None, dict[str, bool]()
    if name != "mpc":
        # The predictors are designed for a delay error; the other rules keep their usual setting.
        expected = delay_error if name.endswith("smith") else None
        tuning = tune(nominal.plant, name, delay_error=expected, sample_time=nominal.period)
        block, margins = {"type": "pid"} | tuning.block, tuning.margins
        settings = block_settings(block)
        stable = {c: loop_margins(settings, t.plant, t.period).stable for c, t in cases.items()}
    responses = {case: trial.run(block) for case, trial in cases.items()}
    scores = {case: trial.score(responses[case], stable.get(case)) for case, trial in cases.items()}
    return Contender(name, block, margins, scores), responses


def _rank(contender: Contender) -> tuple[int, float]:
    scores = contender.scores.values()
    total = sum(score.setpoint_iae + score.load_iae for score in scores if score.stable)
    return sum(not score.stable for score in scores), total
