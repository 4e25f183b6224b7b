"""What a tuning rule is given, and what it hands back."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pydantic import ValidationError

from controller.blocks.pid.settings import PidSettings
from controller.errors import BadInput
from controller.model_reduction import LowOrder, half_rule
from controller.transfer_function import TransferFunction

Block = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    """A plant and the user's wishes, in seconds."""

    plant: TransferFunction
    tau_c: float | None = None
    ms: float | None = None
    delay_error: float | None = None
    sample_time: float = 0.0

    @cached_property
    def first_order(self) -> LowOrder:
        return half_rule(self.plant, sample_time=self.sample_time)

    @cached_property
    def second_order(self) -> LowOrder:
        return half_rule(self.plant, order=2, sample_time=self.sample_time)

    @cached_property
    def unstable_poles(self) -> list[complex]:
        """Without integrators."""
        return [p for p in self.plant.poles.tolist() if p and p.real >= -1e-9 * abs(p)]

    def reduced(self, order: int) -> TransferFunction:
        """The plant cut down to `order` by the half rule, its unstable poles kept as they are."""
        plant, count = self.plant, len(self.unstable_poles)
        if count + plant.integrators > order:
            raise BadInput(
                "the plant has too many unstable or integrating poles for this rule. "
                "imc and optimal-pid serve up to two"
            )
        stable = [p for p in plant.poles.tolist() if p and p not in self.unstable_poles]
        rest = TransferFunction(
            [c * plant.gain / plant.numerator[-1] for c in plant.numerator],
            _unit_polynomial(stable) + [0.0] * (count + plant.integrators),
            plant.delay,
        )
        # As integrators, the unstable poles hold their places among the retained lags.
        low = half_rule(rest, order=order)
        kept = [-1 / lag for lag in (low.lag, low.second_lag) if lag]
        bottom = _unit_polynomial(self.unstable_poles + kept)
        return TransferFunction(
            [low.gain], bottom + [0.0] * max(low.integrators - count, 0), low.dead_time
        )


@dataclass(frozen=True)
class Design:
    """The keys of a `pid` block, the rule's own figures, and its doubts."""

    block: Block
    details: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def pid_block(kc: float, ti: float, td: float = 0.0, **others: float) -> Block:
    """Keys rounded to six digits, as they are printed. An endless ti is no integral action."""
    keys = (
        {"kc": kc} | ({"ti": ti} if ti < math.inf else {}) | ({"td": td} if td > 0 else {}) | others
    )
    return {key: rounded(value) for key, value in keys.items()}


def block_settings(block: Block) -> PidSettings:
    """Settings from the keys of a block, which need not include its wiring."""
    keys = {key: value for key, value in block.items() if key != "type"}
    try:
        return PidSettings.model_validate({"type": "pid", "pv": "pv", "setpoint": 0.0} | keys)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        cause = str(problem.get("ctx", {}).get("error", problem["msg"]))
        raise BadInput(f"{where}: {cause}" if where else cause) from None


def rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _unit_polynomial(roots: list[complex]) -> list[float]:
    """The product of (1 - s/root), highest power first."""
    product = [1 + 0j]
    for root in roots:
        product = [b - a / root for a, b in zip([*product, 0], [0, *product], strict=True)]
    return [c.real for c in product]
