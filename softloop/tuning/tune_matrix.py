"""A set of PI loops for a square matrix of models: detuned for each other, or decoupled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from controller.errors import BadInput
from controller.model_reduction import LowOrder, half_rule, simc_pi
from controller.transfer_function import TransferFunction
from softloop.tuning.arguments import Duration, Model, as_model, rule_named, seconds
from softloop.tuning.bisection import least
from softloop.tuning.controllability import relative_gains
from softloop.tuning.coupled import Sensitivity, SignalFlowGraph, contour
from softloop.tuning.design import Block, rounded
from softloop.tuning.tune import tune

RULES = ("detuned", "decoupled", "blt")
MAX_SIZE = 8
DEFAULT_MS = 1.7

Gains = list[tuple[float, float]]


@dataclass(frozen=True)
class MatrixTuning:
    """`pairing` holds the input for each output, from 1. `factor` is how far it was detuned."""

    rule: str
    pairing: tuple[int, ...]
    blocks: dict[str, Block]
    factor: float
    sensitivity: Sensitivity


def tune_matrix(
    models: Sequence[Sequence[Model | float]],
    rule: str = "detuned",
    *,
    ms: float | None = None,
    sample_time: Duration = 0.0,
) -> MatrixTuning:
    """PI loops for models with a row per output and a column per input. 0 is no effect."""
    rule, size = rule_named(rule, RULES), len(models)
    if not 2 <= size <= MAX_SIZE or any(len(row) != size for row in models):
        raise BadInput(
            f"PI loops need a square matrix of 2 to {MAX_SIZE} rows. "
            "A multivariable_mpc block takes other shapes"
        )
    if ms is not None and (rule == "blt" or not ms > 1):
        raise BadInput("Ms must be above 1, and the rule blt takes none")
    plant = [[as_model(str(m) if isinstance(m, int | float) else m) for m in r] for r in models]
    if (pairing := relative_gains(plant).pairing) is None:
        raise BadInput("no pairing has only positive relative gains. Use a multivariable_mpc block")
    paired = [[row[column - 1] for column in pairing] for row in plant]
    loops = _Loops(paired, seconds(sample_time, "the sample time"), rule == "decoupled")
    is_enough: Callable[[Gains], bool]
    if rule == "blt":
        gains, is_enough = loops.ziegler_nichols(), loops.meets_luybens_peak
    else:
        gains, is_enough = loops.simc, lambda trial: loops.meets(trial, ms or DEFAULT_MS)
    factor = least(lambda factor: is_enough(gains(factor)), 1.0, 300, step=1.5, within=1.002)
    if factor is None:
        raise BadInput(
            f"no detuning makes these loops robust under the rule {rule}. "
            "Try another rule, a higher --ms, or a multivariable_mpc block"
        )
    found = [(rounded(kc), rounded(ti)) for kc, ti in gains(factor)]
    sensitivity = loops.graph(found).sensitivity(loops.measurements)
    return MatrixTuning(rule, pairing, loops.blocks(found), rounded(factor), sensitivity)


class _Loops:
    """Each output is paired with the input in its own column."""

    def __init__(self, plant: list[list[TransferFunction]], sample: float, decouple: bool) -> None:
        self.plant, self.sample = plant, sample
        self.own = [half_rule(row[index]) for index, row in enumerate(plant)]
        self.scales = [(low.dead_time or low.lag / 10) + sample / 2 for low in self.own]
        if not all(self.scales):
            raise BadInput("a paired model has no dead time or lag: give --sample-time")
        self.measurements = [f"y{index}" for index in range(len(plant))]
        self.period = sample or min(self.scales) / 50
        models = [model for row in plant for model in row]
        delay = sum(max(model.delay for model in row) for row in plant)
        slowest = max([*self.scales, *(1 / abs(p) for m in models for p in m.poles if p)])
        self.s = contour(100 * slowest, delay, self.period)
        self.responses = [[model(self.s) for model in row] for row in plant]
        self.poles = np.concatenate([model.poles for model in models])
        pairs = permutations(range(len(plant)), 2) if decouple else ()
        self.decouplers = {
            (i, j): _decoupler(self.own[i], half_rule(plant[i][j]))
            for i, j in pairs
            if plant[i][j].gain and plant[i][j].integrators >= plant[i][i].integrators
        }

    def simc(self, factor: float) -> Gains:
        slowed = [half_rule(self._sampled(index)) for index in range(len(self.plant))]
        return [
            simc_pi(low, factor * scale) for low, scale in zip(slowed, self.scales, strict=True)
        ]

    def ziegler_nichols(self) -> Callable[[float], Gains]:
        blocks = [
            tune(row[index], "zn-ultimate", sample_time=self.sample).block
            for index, row in enumerate(self.plant)
        ]
        return lambda factor: [(block["kc"] / factor, block["ti"] * factor) for block in blocks]

    def _sampled(self, index: int) -> TransferFunction:
        model = self.plant[index][index]
        return model.with_delay(model.delay + self.sample / 2)

    def graph(self, gains: Gains) -> SignalFlowGraph:
        graph, s = SignalFlowGraph(self.s), self.s
        graph.add_poles(self.poles)
        for i, (kc, ti) in enumerate(gains):
            graph.link(f"u{i}", f"y{i}", -kc * (1 + 1 / (ti * s)) * np.exp(-s * self.sample / 2))
            for j, response in enumerate(self.responses[i]):
                graph.link(f"y{i}", f"u{j}", response)
        for (i, j), keys in self.decouplers.items():
            shape = TransferFunction(
                [keys["lead"], 1], [keys["lag"], 1], keys["delay"] + self.period
            )
            graph.link(f"u{i}", f"u{j}", keys["gain"] * shape(s))
        return graph

    def meets(self, gains: Gains, ms: float) -> bool:
        found = self.graph(gains).sensitivity(self.measurements)
        return found.stable and found.balanced_ms <= ms

    def meets_luybens_peak(self, gains: Gains) -> bool:
        """W/(1 + W), for W = det(I + GC) - 1, may peak at 2 dB for each loop."""
        stable, sensitivity = self.graph(gains).closed(self.measurements)
        peak = 20 * np.log10(np.abs(1 - np.linalg.det(sensitivity)).max())
        return stable and peak <= 2 * len(gains)

    def blocks(self, gains: Gains) -> dict[str, Block]:
        blocks: dict[str, Block] = {}
        for i, (kc, ti) in enumerate(gains, 1):
            loop: Block = {"type": "pid", "pv": f"measurement_{i}", "setpoint": 0}
            blocks[f"loop_{i}"] = loop = loop | {"kc": kc, "ti": ti}
            terms: dict[str, Block] = {
                f"decouple_{i}_{j + 1}": {"type": "lead_lag", "input": f"last_{j + 1}", **keys}
                for (row, j), keys in self.decouplers.items()
                if row + 1 == i
            }
            if len(terms) > 1:
                terms[f"decouple_{i}"] = {"type": "expression", "expression": " + ".join(terms)}
            if terms:
                loop["feedforward"] = list(terms)[-1]
            blocks |= terms
        for j in sorted({column + 1 for _, column in self.decouplers}):
            blocks[f"last_{j}"] = {"type": "previous", "input": f"loop_{j}"}
        return blocks


def _decoupler(own: LowOrder, other: LowOrder) -> dict[str, float]:
    """Minus other/own, as near as a lead-lag comes: it cannot look ahead, or be much quicker."""
    if other.integrators > own.integrators:
        raise BadInput("a model integrates where the paired one does not. Use --rule detuned")
    lead, lag = (0.0, 0.0) if own.integrators else (own.lag, max(other.lag, own.lag / 10))
    keys = {"gain": -other.gain / own.gain, "lead": lead, "lag": lag}
    keys["delay"] = max(other.dead_time - own.dead_time, 0.0)
    return {key: rounded(value) for key, value in keys.items()}
