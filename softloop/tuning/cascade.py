"""Tunes a cascade by SIMC, choosing the speeds that serve a family of mismatched plants."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from controller.errors import BadInput
from controller.model_reduction import half_rule
from softloop.stability.margins import margins_of
from softloop.tuning.arguments import Duration, Model, as_plant, positive, seconds
from softloop.tuning.bisection import least
from softloop.tuning.cascade_design import CascadeDesign
from softloop.tuning.cascade_experiment import Mismatch, inner_loop
from softloop.tuning.cascade_search import CascadeSearch, Progress
from softloop.tuning.design import Block, pid_block

MAX_FAMILY = 400
STEPS = (1.0, 1 / 30, 1.0)
TV_WEIGHT = 0.564
WORST_MS = 3.0

# The thesis's defaults suit an inner lag of up to about this many dead times.
_LAG_DOMINANT = 6.0


@dataclass(frozen=True)
class CascadeTuning:
    """`inner` and `outer` hold the keys of the two blocks. Times are in seconds.

    The family is stable for every outer time constant above `stability_limit`. `worst_case` is
    the member of highest cost, with its `cost` and the outer loop's `ms`. `worst_ms` has the
    highest Ms of the `outer` and of the `inner` loop over the whole family.
    """

    tau_c1: float
    tau_c2: float
    cost: float
    all_stable: bool
    inner: Block
    outer: Block
    separation: float
    stability_limit: float
    worst_case: dict[str, float]
    warnings: tuple[str, ...]
    worst_ms: dict[str, float] = field(default_factory=dict)


def tune_cascade(
    inner: Model,
    outer: Model,
    *,
    inner_tau_c: Duration | None = None,
    search_both: bool = False,
    inner_p_only: bool = False,
    inner_gains: Sequence[float] = (0.25, 1.0, 2.0),
    outer_gains: Sequence[float] = (0.5, 1.0, 2.0),
    inner_delays: Sequence[Duration] | None = None,
    outer_delays: Sequence[Duration] | None = None,
    steps: Sequence[float] = STEPS,
    tv_weight: float = TV_WEIGHT,
    plot: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> CascadeTuning:
    """`inner` leads from the valve to the inner measurement, `outer` from there to the outer one.

    `search_both` chooses the inner tau_c too, for inner delays scaled to the model's own.
    The family combines the gain factors with the delays. `steps` are the sizes of the setpoint
    step, the outer load and the inner load. `progress` is called with (done, total).
    """
    inner_plant, outer_plant = as_plant(inner), as_plant(outer)
    inner_low = half_rule(inner_plant)
    if len(steps) != 3 or not any(steps) or not all(abs(size) < 1e12 for size in steps):
        raise BadInput("the steps are three sizes, not all 0: setpoint, outer load, inner load")
    if not 0 <= tv_weight < 1e12:
        raise BadInput("the weight on total variation cannot be negative")
    if search_both and inner_tau_c is not None:
        raise BadInput("--search-both chooses the inner tau_c: leave out --inner-tau-c")
    tau_c2 = max(inner_low.lag, inner_low.dead_time)
    if inner_tau_c is not None:
        tau_c2 = seconds(inner_tau_c, "the inner tau_c")
    if not tau_c2:
        raise BadInput("the inner loop needs a time constant above 0: give --inner-tau-c")
    design = CascadeDesign(inner_plant, outer_plant, tau_c2, inner_p_only)
    if outer_delays is None:
        outer_delays = (outer_plant.delay, 2 * outer_plant.delay)
    notes: list[str] = []
    if inner_delays is None:
        inner_delays = _inner_delays(design, inner_gains, search_both, notes)
    family = _family(outer_gains, inner_gains, outer_delays, inner_delays)
    sizes, most_gain = (steps[0], steps[1], steps[2]), max(inner_gains)

    if search_both:
        fastest = _fastest_inner(design, family)
        usual = replace(design, tau_c2=max(tau_c2, fastest))
        baseline = usual.baseline(usual.experiment(sizes, most_gain, rough=True))

        def least_cost(candidate: CascadeDesign) -> float:
            trial = candidate.experiment(sizes, most_gain, rough=True)
            rough = CascadeSearch(
                trial, family, candidate.inner_pi, candidate.outer_pi, baseline, tv_weight
            )
            return rough.rough_least_cost(candidate.seen.dead_time)

        design = _best_inner(usual, fastest, least_cost)
    _check_inner_loop(design, family)
    experiment = design.experiment(sizes, most_gain)
    if not search_both:
        baseline = design.baseline(experiment)
    search = CascadeSearch(
        experiment, family, design.inner_pi, design.outer_pi, baseline, tv_weight
    )
    reference = design.plain_tau_c1(experiment)
    tau_c1, limit, longest = search.stable_minimum(reference, progress)

    costs, outer_pi = search.member_costs(tau_c1), design.outer_pi(tau_c1)
    worst = family[int(costs.argmax())]
    ms = {m: margins_of(experiment.outer_loop(m, design.inner_pi, outer_pi)).ms for m in family}
    worst_ms = {"outer": max(ms.values()), "inner": _worst_inner_ms(design, family)}
    if inner_tau_c is None and not search_both:
        notes += _poor_fit_of_defaults(design, tau_c1)
    notes += _warnings(design, tau_c1, limit if limit > reference / 20 else 0.0, longest, worst_ms)
    if plot is not None:
        from softloop.tuning.plots import plot_cascade

        plot_cascade(search, tau_c1, limit, worst, plot)
    return CascadeTuning(
        tau_c1=tau_c1,
        tau_c2=design.tau_c2,
        cost=search.cost(tau_c1),
        all_stable=search.is_stable(tau_c1),
        inner=pid_block(*design.inner_pi),
        outer=pid_block(*outer_pi),
        separation=tau_c1 / design.tau_c2,
        stability_limit=limit,
        worst_case=vars(worst) | {"cost": float(costs.max()), "ms": ms[worst]},
        warnings=tuple(notes),
        worst_ms=worst_ms,
    )


def _inner_delays(
    design: CascadeDesign, gains: Sequence[float], search_both: bool, notes: list[str]
) -> tuple[float, float]:
    """The thesis's, unless they are out of scale with a dead time that the model has."""
    delay, low = design.inner_plant.delay, design.inner_low
    scaled, usual = (delay, delay + low.dead_time / 4), (delay, max(1.25 * delay, low.lag / 2))
    if search_both:
        if not low.dead_time:
            notes.append(
                "The inner model has no dead time to limit its speed, so its gain may be more "
                "than a real plant allows. Give the model its dead time, or set --inner-delays."
            )
        return scaled
    if usual[1] <= scaled[1] or not _unstable_inner(design, _family([1], gains, [0], usual)):
        return usual
    if not low.dead_time:
        raise BadInput(
            f"the inner loop itself is unstable at a delay of {usual[1]:g} s, half its lag, which "
            "the family assumes by default. Give the model its dead time, set --inner-delays, or "
            "lengthen --inner-tau-c"
        )
    notes.append(
        f"The inner loop is unstable at the default delay of {usual[1]:g} s, half its lag, "
        f"so the longest is {scaled[1]:g} s instead. Set it with --inner-delays."
    )
    return scaled


def _family(
    outer_gains: Sequence[float],
    inner_gains: Sequence[float],
    outer_delays: Sequence[Duration],
    inner_delays: Sequence[Duration],
) -> list[Mismatch]:
    gains = [[positive(g, "a gain factor") for g in part] for part in (outer_gains, inner_gains)]
    delays = [[seconds(d, "a delay") for d in part] for part in (outer_delays, inner_delays)]
    size = math.prod(map(len, gains + delays))
    if not 1 <= size <= MAX_FAMILY:
        raise BadInput(f"the family has {size} members; it needs 1 to {MAX_FAMILY}")
    return [Mismatch(*member) for member in itertools.product(*gains, *delays)]


def _inner_cases(family: Sequence[Mismatch]) -> list[Mismatch]:
    return list({(member.inner_gain, member.inner_delay): member for member in family}.values())


def _unstable_inner(design: CascadeDesign, family: Sequence[Mismatch]) -> Mismatch | None:
    loops = ((m, inner_loop(design.inner_plant, m, design.inner_pi)) for m in _inner_cases(family))
    return next((member for member, loop in loops if not loop.is_stable), None)


def _worst_inner_ms(design: CascadeDesign, family: Sequence[Mismatch]) -> float:
    loops = (inner_loop(design.inner_plant, m, design.inner_pi) for m in _inner_cases(family))
    return max(margins.ms if margins.stable else math.inf for margins in map(margins_of, loops))


def _check_inner_loop(design: CascadeDesign, family: Sequence[Mismatch]) -> None:
    nominal = Mismatch(1.0, 1.0, design.outer_plant.delay, design.inner_plant.delay)
    if member := _unstable_inner(design, [nominal, *family]):
        raise BadInput(
            f"the inner loop itself is unstable at {member.inner_gain:g} times the gain and a "
            f"delay of {member.inner_delay:g} s. Lengthen --inner-tau-c, narrow the family, "
            "or let --search-both choose"
        )


def _fastest_inner(design: CascadeDesign, family: Sequence[Mismatch]) -> float:
    """The shortest inner tau_c that is worth having and keeps the inner Ms within WORST_MS."""
    # An inner loop this much faster than the outer dead time is as good as instant.
    instant = half_rule(design.outer_plant).dead_time / 50 or design.tau_c2 / 50
    low = max(design.inner_low.dead_time / 2, min(instant, design.tau_c2), instant / 10)

    def is_robust(tau_c2: float) -> bool:
        return _worst_inner_ms(replace(design, tau_c2=tau_c2), family) <= WORST_MS

    if (fastest := least(is_robust, low, 1e4 * design.tau_c2, step=2, within=1.02)) is None:
        raise BadInput("no inner tuning is robust for the whole family. Narrow the family")
    return fastest


def _best_inner(
    usual: CascadeDesign, fastest: float, least_cost: Callable[[CascadeDesign], float]
) -> CascadeDesign:
    """Scan from the fastest inner loop to past the usual one, then look between the best."""
    cost = cache(lambda tau_c2: least_cost(replace(usual, tau_c2=tau_c2)))
    points: list[float] = np.geomspace(fastest, max(usual.tau_c2, 3 * fastest), 4).tolist()
    factor = points[1] / points[0]
    for _ in range(2):
        best, factor = min(points, key=cost), math.sqrt(factor)
        points += [tau_c2 for tau_c2 in (best / factor, best * factor) if tau_c2 > fastest]
    return replace(usual, tau_c2=min(points, key=cost))


def _poor_fit_of_defaults(design: CascadeDesign, tau_c1: float) -> list[str]:
    low = design.inner_low
    holds_back_the_outer = design.tau_c2 / 2 > design.seen.dead_time / 4
    if not (0 < _LAG_DOMINANT * low.dead_time < low.lag and holds_back_the_outer):
        return []
    times = design.load_error_beside_one_loop(tau_c1)
    loss = f" An outer load leaves {times:.2g} times the error of one SIMC loop." * (times > 1.5)
    return [
        f"The defaults leave the inner loop at its open-loop speed of {low.lag:.3g} s, though its "
        f"dead time is only {low.dead_time:.3g} s.{loss} Use --search-both."
    ]


def _warnings(
    design: CascadeDesign, tau_c1: float, limit: float, longest: float, worst_ms: dict[str, float]
) -> list[str]:
    warnings = []
    if tau_c1 < 1.1 * limit:
        warnings.append("The least cost lies at the edge of stability: the worst plant will ring.")
    if tau_c1 > 0.99 * longest:
        warnings.append("The cost still falls at the slowest tuning tried. Check the step sizes.")
    if tau_c1 < 2 * design.tau_c2:
        warnings.append("The outer loop is nearly as fast as the inner, so they will interact.")
    cures = {"outer": "Raise --tv-weight", "inner": "Lengthen --inner-tau-c"}
    warnings += [
        f"The {loop} loop's Ms reaches {ms:.3g} in the family, above {WORST_MS:g}: that plant will "
        f"oscillate. {cures[loop]}, or narrow the family if it is too wide."
        for loop, ms in worst_ms.items()
        if ms > WORST_MS
    ]
    if design.inner_share < 0.5:
        warnings.append(
            f"Under P alone the inner loop removes only {100 * design.inner_share:.0f} % of an "
            "inner load. Shorten --inner-tau-c, or give it integral action."
        )
    return warnings
