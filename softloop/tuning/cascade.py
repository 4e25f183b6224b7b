"""Tunes a cascade by SIMC, choosing the outer speed that serves a family of mismatched plants."""

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from controller.errors import BadInput
from controller.model_reduction import LowOrder, half_rule, simc_pi
from softloop.tuning.arguments import Duration, Model, as_plant, positive, seconds
from softloop.tuning.cascade_experiment import PI, USUAL_STEP, Experiment, Mismatch
from softloop.tuning.cascade_search import Progress, Search
from softloop.tuning.design import Block, pid_block
from softloop.tuning.margins import margins_of

MAX_FAMILY = 400
STEPS = (1.0, 1 / 30, 1.0)
TV_WEIGHT = 0.564

# An outer dead time of more units than this would leave the responses unsettled between steps.
_MOST_OUTER_DEAD_TIME = 6.0


@dataclass(frozen=True)
class CascadeTuning:
    """`inner` and `outer` hold the keys of the two blocks. Times are in seconds.

    The family is stable for every outer time constant above `stability_limit`. `worst_case` is
    the member of highest cost, with its `cost` and the outer loop's `ms`.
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


def tune_cascade(
    inner: Model,
    outer: Model,
    *,
    inner_tau_c: Duration | None = None,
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

    The family combines the gain factors with the delays. `steps` are the sizes of the setpoint
    step, the outer load and the inner load. `progress` is called with (done, total).
    """
    inner_plant, outer_plant = as_plant(inner), as_plant(outer)
    inner_low, outer_low = half_rule(inner_plant), half_rule(outer_plant)
    if len(steps) != 3 or not any(steps) or not all(abs(size) < 1e12 for size in steps):
        raise BadInput("the steps are three sizes, not all 0: setpoint, outer load, inner load")
    if not 0 <= tv_weight < 1e12:
        raise BadInput("the weight on total variation cannot be negative")
    tau_c2 = max(inner_low.lag, inner_low.dead_time)
    if inner_tau_c is not None:
        tau_c2 = seconds(inner_tau_c, "the inner tau_c")
    if not tau_c2:
        raise BadInput("the inner loop needs a time constant above 0: give --inner-tau-c")
    inner_pi = simc_pi(inner_low, tau_c2)
    seen = _seen_by_outer_loop(outer_low, inner_low.dead_time, tau_c2)

    if inner_delays is None:
        inner_delays = (inner_plant.delay, max(1.25 * inner_plant.delay, inner_low.lag / 2))
    if outer_delays is None:
        outer_delays = (outer_plant.delay, 2 * outer_plant.delay)
    family = _family(outer_gains, inner_gains, outer_delays, inner_delays)
    unit = max(inner_low.lag, seen.dead_time / _MOST_OUTER_DEAD_TIME)
    step = min(USUAL_STEP * unit, 0.2 * (tau_c2 + inner_low.dead_time) / max(1, *inner_gains))
    experiment = Experiment(inner_plant, outer_plant, (steps[0], steps[1], steps[2]), unit, step)
    _check_inner_loop(experiment, family, inner_pi)

    def outer_pi(tau_c: float) -> PI:
        return simc_pi(seen, tau_c)

    reference = seen.dead_time
    while not experiment.outer_loop(experiment.nominal, inner_pi, outer_pi(reference)).is_stable:
        reference *= 2
        if reference > 1e4 * seen.dead_time:
            raise BadInput("SIMC finds no stable outer loop for these models")
    baseline = experiment.run([experiment.nominal], inner_pi, outer_pi(reference))[:, 0]
    search = Search(experiment, family, inner_pi, outer_pi, baseline, tv_weight)
    limit = search.stability_limit(reference)
    longest = 12 * max(limit, reference)
    tau_c1 = search.minimum(1.02 * limit, longest, progress)
    while not search.is_stable(tau_c1):
        # A pocket of instability above the limit found so far.
        limit = search.stability_limit(tau_c1)
        longest = 12 * max(limit, tau_c1)
        tau_c1 = search.minimum(1.02 * max(limit, tau_c1), longest, progress)

    costs = search.member_costs(tau_c1)
    worst = family[int(costs.argmax())]
    worst_ms = margins_of(experiment.outer_loop(worst, inner_pi, outer_pi(tau_c1))).ms
    if plot is not None:
        from softloop.tuning.plots import plot_cascade

        plot_cascade(search, tau_c1, limit, worst, plot)
    return CascadeTuning(
        tau_c1=tau_c1,
        tau_c2=tau_c2,
        cost=search.cost(tau_c1),
        all_stable=search.is_stable(tau_c1),
        inner=pid_block(*inner_pi),
        outer=pid_block(*outer_pi(tau_c1)),
        separation=tau_c1 / tau_c2,
        stability_limit=limit,
        worst_case=vars(worst) | {"cost": float(costs.max()), "ms": worst_ms},
        warnings=_warnings(tau_c1, tau_c2, limit if limit > reference / 20 else 0.0, longest),
    )


def _seen_by_outer_loop(outer: LowOrder, inner_dead_time: float, tau_c2: float) -> LowOrder:
    """The closed inner loop is a delay and a lag of tau_c2, which the half rule shares out."""
    return replace(
        outer,
        lag=0.0 if outer.integrators else outer.lag + tau_c2 / 2,
        dead_time=outer.dead_time + inner_dead_time + tau_c2 / 2,
    )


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


def _check_inner_loop(experiment: Experiment, family: list[Mismatch], inner_pi: PI) -> None:
    cases = {(m.inner_gain, m.inner_delay): m for m in (experiment.nominal, *family)}
    for (gain, delay), member in cases.items():
        if not experiment.inner_loop(member, inner_pi).is_stable:
            raise BadInput(
                f"the inner loop itself is unstable at {gain:g} times the gain and a delay of "
                f"{delay:g} s. Lengthen --inner-tau-c, or narrow the family"
            )


def _warnings(tau_c1: float, tau_c2: float, limit: float, longest: float) -> tuple[str, ...]:
    warnings = []
    if tau_c1 < 1.1 * limit:
        warnings.append("The least cost lies at the edge of stability: the worst plant will ring.")
    if tau_c1 > 0.99 * longest:
        warnings.append("The cost still falls at the slowest tuning tried. Check the step sizes.")
    if tau_c1 < 2 * tau_c2:
        warnings.append("The outer loop is nearly as fast as the inner, so they will interact.")
    return tuple(warnings)
