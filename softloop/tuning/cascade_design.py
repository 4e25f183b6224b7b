"""SIMC for both loops of a cascade, once the speed of the inner one is chosen."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from controller.errors import BadInput
from controller.model_reduction import LowOrder, half_rule, simc_pi
from controller.transfer_function import TransferFunction
from softloop.stability.quasipolynomial import Floats
from softloop.tuning.cascade_experiment import PI, USUAL_STEP, Experiment

# With an outer dead time of more units than this, the responses would not settle between steps.
# With less, the experiment's step would be too long for them.
_OUTER_DEAD_TIME_IN_UNITS = (0.5, 6.0)


@dataclass(frozen=True)
class CascadeDesign:
    """The plants, and an inner loop closed at `tau_c2`. A P-only one has an endless ti."""

    inner_plant: TransferFunction
    outer_plant: TransferFunction
    tau_c2: float
    p_only: bool = False

    @cached_property
    def inner_low(self) -> LowOrder:
        return half_rule(self.inner_plant)

    @cached_property
    def inner_pi(self) -> PI:
        kc, ti = simc_pi(self.inner_low, self.tau_c2)
        return kc, math.inf if self.p_only else ti

    @property
    def inner_share(self) -> float:
        """Of a change in its setpoint, that the inner loop settles at."""
        if not self.p_only or self.inner_low.integrators:
            return 1.0
        loop_gain = self.inner_pi[0] * self.inner_low.gain
        return loop_gain / (1 + loop_gain)

    @cached_property
    def seen(self) -> LowOrder:
        """The outer plant with the closed inner loop, whose lag the half rule shares out."""
        inner, outer, lag = self.inner_low, half_rule(self.outer_plant), self.tau_c2
        if self.inner_share < 1:
            # P control shortens the sum of lag and dead time by 1 + its loop gain.
            total = (inner.lag + inner.dead_time) * (1 - self.inner_share)
            lag = max(total - inner.dead_time, 0.0)
        return replace(
            outer,
            gain=outer.gain * self.inner_share,
            lag=0.0 if outer.integrators else outer.lag + lag / 2,
            dead_time=outer.dead_time + inner.dead_time + lag / 2,
        )

    def outer_pi(self, tau_c1: float) -> PI:
        return simc_pi(self.seen, tau_c1)

    def experiment(
        self, sizes: tuple[float, float, float], most_inner_gain: float, rough: bool = False
    ) -> Experiment:
        """A rough one takes a third of the samples, which is enough to rank inner tunings."""
        least, most = _OUTER_DEAD_TIME_IN_UNITS
        dead_time = self.seen.dead_time
        unit = min(max(self.inner_low.lag, dead_time / most), dead_time / least)
        unit, step = (dead_time / 3, 3 * USUAL_STEP) if rough else (unit, USUAL_STEP)
        inner_step = 0.2 * (self.tau_c2 + self.inner_low.dead_time) / max(1, most_inner_gain)
        return Experiment(self.inner_plant, self.outer_plant, sizes, unit, step * unit, inner_step)

    def plain_tau_c1(self, experiment: Experiment) -> float:
        """SIMC's usual choice, lengthened if the nominal plant needs it to be stable."""
        tau_c1 = self.seen.dead_time
        nominal, inner = experiment.nominal, self.inner_pi
        while not experiment.outer_loop(nominal, inner, self.outer_pi(tau_c1)).is_stable:
            tau_c1 *= 2
            if tau_c1 > 1e4 * self.seen.dead_time:
                raise BadInput("SIMC finds no stable outer loop for these models")
        return tau_c1

    def baseline(self, experiment: Experiment) -> Floats:
        """IAE and total variation of the nominal plant under plain SIMC."""
        outer = self.outer_pi(self.plain_tau_c1(experiment))
        return experiment.run([experiment.nominal], self.inner_pi, outer)[:, 0]

    def load_error_beside_one_loop(self, tau_c1: float) -> float:
        """The integrated error after an outer load, as a multiple of one SIMC loop's."""
        whole = half_rule(self.inner_plant * self.outer_plant)
        (kc, ti), (single_kc, single_ti) = self.outer_pi(tau_c1), simc_pi(whole, whole.dead_time)
        return abs(ti / (kc * self.inner_share) * single_kc * self.inner_low.gain / single_ti)
