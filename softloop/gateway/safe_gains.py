"""The quickest gains that hold on a fitted model and on every other that the data allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from controller.blocks.pid.settings import Gains, PidSettings
from controller.errors import BadInput, Failure
from controller.model_reduction import half_rule
from controller.transfer_function import TransferFunction
from softloop.gateway.margins import tuned
from softloop.identification.model_text import factored
from softloop.stability.control_law import loop_margins
from softloop.tuning.bisection import least
from softloop.tuning.tune import tune

_SLACK = 1.6  # on the other models, Ms - 1 may be this many times what was asked for
_SLOWEST = 40  # dead times: a loop that must be slower than this is not under control
_PID_PAYS = 1.5  # times the PI's integral gain


@dataclass(frozen=True)
class TunedLoop:
    settings: PidSettings
    closed: TransferFunction  # the loop as an outer loop will see it


@dataclass(frozen=True)
class Designer:
    """`model` is what the rule works from; `others` are the plants that the gains must suit."""

    old: PidSettings
    model: TransferFunction
    others: Sequence[TransferFunction]
    sample_time: float
    ms: float

    def pi(self) -> TunedLoop:
        if (smith := self.old.smith) is None:
            return self._quickest("simc", self.model, 1)
        # The predictor stays as the file has it, so the gains must suit its model.
        rule = "smith" if smith.model.is_stable else "filtered-smith"
        try:
            return self._quickest(rule, smith.model, 1)
        except Failure:
            raise Failure(
                f"its predictor does not suit the plant. Put {factored(self.others[0])} in "
                "smith.model (for the filtered form, lengthen filter_time too), reload and repeat"
            ) from None

    def pid(self) -> TunedLoop:
        return self._quickest("simc-pid", self.model, 2)

    def pid_if_it_pays(self, pi: TunedLoop) -> TunedLoop | None:
        try:
            pid = self.pid()
        except Failure:
            return None
        gains = pid.settings.gains
        return pid if gains.kd and gains.ki / pi.settings.gains.ki > _PID_PAYS else None

    def peak(self, settings: PidSettings, plant: TransferFunction) -> float:
        margins = loop_margins(settings, plant, self.sample_time)
        return margins.ms if margins.stable else math.inf

    def _quickest(self, rule: str, model: TransferFunction, order: int) -> TunedLoop:
        delay = half_rule(model, order=order, sample_time=self.sample_time).dead_time
        limits = [(self.model, self.ms), *((m, 1 + _SLACK * (self.ms - 1)) for m in self.others)]
        failing: list[TransferFunction] = []

        def design(tau_c: float) -> PidSettings:
            block = tune(model, rule, tau_c=tau_c, sample_time=self.sample_time).block
            gains = Gains.from_ideal(block["kc"], block.get("ti"), block.get("td"))
            values: dict[str, float] = gains._asdict()
            if gains.kd and (self.old.derivative_filter or "derivative_filter" in block):
                values["derivative_filter"] = block.get("derivative_filter", block["td"] / 10)
            return tuned(self.old, values)

        def holds(tau_c: float, count: int) -> bool:
            try:
                settings = design(tau_c)
                failing[:] = (m for m, limit in limits[:count] if self.peak(settings, m) > limit)
            except BadInput:
                return False
            return not failing

        # First for the model alone, which is quick and mostly decides.
        tau_c: float | None = delay / 4
        slowest = _SLOWEST * delay
        for count in (1, len(limits)):
            if tau_c is not None:
                tau_c = least(partial(holds, count=count), tau_c, slowest, step=1.6, within=1.01)
        if tau_c is None:
            raise Failure(
                f"no {'PID' if order == 2 else 'PI'} of any use keeps Ms near {self.ms:g} on "
                f"{factored((failing or [model])[0])}, {self._obstacle(failing)}"
            )
        return TunedLoop(design(tau_c), TransferFunction([1], [tau_c, 1], delay))

    def _obstacle(self, failing: Sequence[TransferFunction]) -> str:
        if failing and failing[0] is not self.model:
            return "which the data also allow. Repeat the test with a larger amplitude"
        return "which is too slow to answer, or rings, for such a margin. Allow a higher Ms"
