"""From a model to a block: picks the rule, sets its one free time constant, checks the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.errors import BadInput
from softloop.stability.control_law import loop_margins
from softloop.stability.margins import Margins
from softloop.tuning.arguments import Duration, Model, as_plant, rule_named, seconds
from softloop.tuning.bisection import bisect
from softloop.tuning.design import Block, Design, Problem, block_settings
from softloop.tuning.rules import smith, synthesis, textbook
from softloop.tuning.rules.optimal import DEFAULT_MS, optimal

FRAGILE_MS = 2.0


@dataclass(frozen=True)
class Tuning:
    """`block` holds the keys for `[blocks.X]`; `details` the figures that the rule worked from."""

    rule: str
    block: Block
    margins: Margins
    details: dict[str, float]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Adjustable:
    """A rule with a free time constant. Without a `default`, it is set to meet an Ms."""

    design: Callable[[Problem, float], Design]
    default: Callable[[Problem], float] | None = None
    # The filtered predictor's free time is its filter's; tau_c is a separate choice.
    is_tau_c: bool = True


RULES: dict[str, _Adjustable | Callable[[Problem], Design]] = {
    "simc": _Adjustable(textbook.simc, lambda p: p.first_order.dead_time),
    "simc-pid": _Adjustable(textbook.simc_pid, lambda p: p.second_order.dead_time),
    "lambda": _Adjustable(
        textbook.lambda_pi, lambda p: max(p.first_order.lag, 3 * p.first_order.dead_time)
    ),
    "zn": partial(textbook.ziegler_nichols, derivative=False),
    "zn-pid": partial(textbook.ziegler_nichols, derivative=True),
    "zn-ultimate": partial(textbook.ziegler_nichols_ultimate, derivative=False),
    "zn-ultimate-pid": partial(textbook.ziegler_nichols_ultimate, derivative=True),
    "cohen-coon": partial(textbook.cohen_coon, derivative=False),
    "cohen-coon-pid": partial(textbook.cohen_coon, derivative=True),
    "taguchi-araki": textbook.taguchi_araki,
    "hiroi-terauchi": partial(textbook.hiroi_terauchi, overshoot=False),
    "hiroi-terauchi-20": partial(textbook.hiroi_terauchi, overshoot=True),
    "direct-synthesis": _Adjustable(synthesis.direct_synthesis),
    "imc": _Adjustable(synthesis.imc),
    "smith": _Adjustable(partial(smith.smith, form="plain"), smith.expected_delay_error),
    "two-dof-smith": _Adjustable(
        partial(smith.smith, form="two-dof"),
        lambda p: 1.7 * smith.expected_delay_error(p),
    ),
    "filtered-smith": _Adjustable(smith.filtered_smith, is_tau_c=False),
    "optimal": partial(optimal, derivative=False),
    "optimal-pid": partial(optimal, derivative=True),
}
# Apart from the others, since they alone leave an offset.
P_RULES = {
    "zn-p": textbook.ziegler_nichols_p,
    "zn-ultimate-p": textbook.ziegler_nichols_ultimate_p,
}


def tune(
    model: Model,
    rule: str = "simc",
    *,
    tau_c: Duration | None = None,
    ms: float | None = None,
    delay_error: Duration | None = None,
    sample_time: Duration = 0.0,
) -> Tuning:
    """Tune one loop. A rule that can meets `ms` and `delay_error`; any other warns of a miss."""
    rule = rule_named(rule, [*RULES, *P_RULES])
    if ms is not None and not 1 < ms < math.inf:
        raise BadInput("Ms must be above 1; 1.4 to 2 is usual")
    problem = Problem(
        as_plant(model),
        None if tau_c is None else seconds(tau_c, "tau_c"),
        ms,
        None if delay_error is None else seconds(delay_error, "the delay error"),
        seconds(sample_time, "the sample time"),
    )
    method, notes = RULES.get(rule) or P_RULES[rule], list[str]()
    if isinstance(method, _Adjustable):
        design = method.design(problem, _free_time(method, problem, notes))
    elif tau_c is not None:
        raise BadInput(f'the rule "{rule}" has no closed-loop time constant: leave out --tau-c')
    else:
        design = method(problem)
    margins = _margins(problem, design)
    if (margins.crossover or 0.0) * problem.sample_time > 1:
        notes.append("The loop is about as fast as its sampling, so the margins are only rough.")
    warnings = (*notes, *design.warnings, *_warnings(margins, ms, problem.delay_error))
    return Tuning(rule, design.block, margins, design.details, warnings)


def _warnings(margins: Margins, ms: float | None, delay_error: float | None) -> list[str]:
    if not margins.stable:
        return ["The loop is unstable. Do not use these settings."]
    warnings = []
    if ms is not None and margins.ms > 1.001 * ms:
        warnings.append(f"Ms is {margins.ms:.3g}, above the {ms:g} asked for.")
    elif ms is None and margins.ms > FRAGILE_MS:
        warnings.append(f"Ms is {margins.ms:.3g}: the loop is fragile and will oscillate.")
    if delay_error and not margins.tolerates(delay_error):
        least = min(margins.delay_margin, margins.lower_delay_margin)
        warnings.append(
            f"A delay error of {delay_error:g} s destabilises the loop: it allows {least:.3g} s."
        )
    return warnings


def _margins(problem: Problem, design: Design) -> Margins:
    return loop_margins(block_settings(design.block), problem.plant, problem.sample_time)


def _free_time(rule: _Adjustable, problem: Problem, notes: list[str]) -> float:
    if problem.tau_c is not None and rule.is_tau_c:
        if not problem.tau_c and not rule.default:
            raise BadInput("this rule needs a --tau-c above 0")
        return problem.tau_c
    plant = problem.plant
    times = [1 / abs(root) for root in (*plant.poles, *plant.zeros) if root]
    scale = plant.delay + problem.sample_time / 2 or min(times, default=0.0)
    if not scale:
        raise BadInput("the model has no dead time or lag to set the speed: give --tau-c")
    if rule.default is None or problem.ms is not None:
        candidates = np.geomspace(scale / 30, max(300 * scale, 3 * max(times, default=0)), 36)
        found = _shortest(rule, problem, candidates.tolist(), problem.ms or DEFAULT_MS, notes)
        if found > candidates[0] or plant.delay or problem.sample_time:
            return found
        usual = 0.0
    else:
        usual = rule.default(problem)
    if not usual:
        usual = scale / 4
        notes.append(
            f"The model has no dead time to limit the speed, so tau_c is set to {usual:.3g} s. "
            "Choose it with --tau-c, or give --sample-time."
        )
    target = math.inf
    if not _margins(problem, rule.design(problem, usual)).stable:
        target = FRAGILE_MS
        notes.append(f"The usual tau_c of {usual:.3g} s is unstable here, so it is lengthened.")
    return _shortest(rule, problem, [usual * 1.4**n for n in range(30)], target, notes)


def _shortest(
    rule: _Adjustable, problem: Problem, candidates: list[float], target: float, notes: list[str]
) -> float:
    """The shortest time constant that meets the Ms target and tolerates the delay error."""
    refusals: list[BadInput] = []
    # With a little to spare, or the loop would ring for ever at exactly that error.
    delay_error = 1.05 * (problem.delay_error or 0.0)

    def ms_at(time: float) -> float:
        try:
            margins = _margins(problem, rule.design(problem, time))
        except BadInput as refusal:
            refusals.append(refusal)
            return math.nan
        return margins.ms if margins.tolerates(delay_error) else math.nan

    peaks = []
    for time in candidates:
        peaks.append(ms_at(time))
        if peaks[-1] <= target:
            break
    else:
        if len(refusals) == len(candidates):
            raise refusals[0]
        least = min((peak for peak in peaks if not math.isnan(peak)), default=None)
        if least is None:
            under = " under that delay error" if problem.delay_error else ""
            raise BadInput(f"this rule finds no stable loop{under}. Try --rule optimal-pid")
        if problem.ms is not None:
            raise BadInput(f"Ms {target:g} is out of this rule's reach: its least is {least:.3g}")
        notes.append(f"Ms {target:g} is out of reach, so the target is {1.2 * least:.3g}.")
        target = 1.2 * least
    index = next(i for i, peak in enumerate(peaks) if peak <= target)
    low, high = candidates[max(index - 1, 0)], candidates[index]
    return bisect(lambda time: ms_at(time) <= target, low, high, within=1.0001)
