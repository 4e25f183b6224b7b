"""A file's MPC blocks, and its PID loops that act on each other, as graphs to analyse."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from controller.blocks.mpc.model import SampledModel
from controller.errors import BadInput
from controller.linear_system import Matrix
from softloop.stability.margins import Margins
from softloop.stability.quasipolynomial import Complexes
from softloop.tuning.coupled import Sensitivity, SignalFlowGraph, contour
from softloop.tuning.network import Equation, Network, signals_in_loop, through

MAX_SIGNALS = 150


@dataclass(frozen=True)
class Predictive:
    """An MPC while no limit acts: its observer, and a law from that state to its outputs."""

    measurements: list[str]
    outputs: list[str]
    model: SampledModel
    observers: Matrix
    law: Matrix

    @classmethod
    def of(cls, block: Any) -> "Predictive":
        """Of a block whose settings declare `IS_PREDICTIVE`."""
        law, wires = block.law, block.wiring.graph.wires_to[block.name]
        measurements = [wire.source for wire in wires if wire.location[-1] == "pv"]
        outputs = [mv.output.name for mv in law.manipulated.values()]
        return cls(measurements, outputs, law.design.model, law.observers, law.feedback_gains())

    @cached_property
    def _triangular(self) -> tuple[Complexes, Complexes]:
        from scipy.linalg import schur

        model = self.model
        moved = model.a + model.b[:, : len(self.outputs)] @ self.law
        form, basis = schur(moved - self.observers @ (model.c @ moved), output="complex")
        return form, basis

    def add_to(self, graph: SignalFlowGraph) -> None:
        from scipy.linalg import solve_triangular

        (form, basis), sample = self._triangular, self.model.sample
        left, right, identity = self.law @ basis, basis.conj().T @ self.observers, np.eye(len(form))
        backs = np.exp(-graph.s * sample)
        held = (1 - backs) / (graph.s * sample)
        response = np.array([left @ solve_triangular(identity - form * b, right) for b in backs])
        graph.add_poles(np.log(np.abs(np.diag(form)) + 1e-300) / sample)
        for row, output in enumerate(self.outputs):
            for column, measurement in enumerate(self.measurements):
                graph.link(output, measurement, response[:, row, column] * held)

    def own_plant(self) -> dict[str, Equation]:
        equations: dict[str, Equation] = {}
        for measurement, models in zip(self.measurements, self.model.models, strict=True):
            parts = {
                f"{measurement} from {output}": through(model, {output: 1.0})
                for output, model in zip(self.outputs, models, strict=False)
                if model
            }
            equations |= parts | {measurement: Equation.sum_of(parts)}
        return equations


class Coupling:
    def __init__(self, network: Network) -> None:
        self.config, self.equations = network.config, dict(network.equations)
        self._network = network
        self.blocks: dict[str, Predictive] = {}
        if any(block.IS_PREDICTIVE for block in self.config.blocks.values()):
            for name, block in self.config.program().blocks.items():
                if block.settings.IS_PREDICTIVE:
                    self.blocks[name] = own = Predictive.of(block)
                    self.equations |= dict.fromkeys(own.outputs, Equation.sum_of(own.measurements))

    def predictive(self, name: str) -> tuple[dict[str, Margins], Sensitivity, bool]:
        """Margins at each output, the sensitivity, and whether the file's plants gave them."""
        block, on_plants = self.blocks[name], True
        self._check_only_measurements_return(name)
        try:
            graph = self._graph(self.equations, [*block.outputs, *block.measurements])
        except BadInput:
            equations = dict.fromkeys(block.outputs, Equation.sum_of(block.measurements))
            graph, on_plants = self._graph(equations | block.own_plant(), block.outputs), False
        delay = max(model.delay for row in block.model.models for model in row if model)
        margins = dict(zip(block.outputs, graph.margins(block.outputs, delay), strict=True))
        return margins, self._sensitivity(graph, block.measurements), on_plants

    def _check_only_measurements_return(self, name: str) -> None:
        """The law is known from its measurements alone, and not from setpoints or disturbances."""
        wires = self.config.graph.wires_to[name]
        others = {w.source for w in wires if w.location[-1] != "pv" and "track" not in w.location}
        equations = self.equations | self._network.held_above(name)
        for output in self.blocks[name].outputs:
            inside = signals_in_loop(output, equations | {output: Equation.sum_of(others)})
            if returning := sorted(others.intersection(inside)):
                raise BadInput(f'its output comes back through "{returning[0]}", which is no pv')

    def pid_groups(self) -> Iterator[tuple[str, Sensitivity]]:
        """For each set of PID loops, other than a cascade, that act on each other."""
        config, pvs = self.config, {}
        for name in config.pids:
            setpoints = {wire.source for wire in config.graph.driven_by(name)}
            if setpoints.isdisjoint(signals_in_loop(name, self.equations)):
                pvs[name] = config.loops[name].pv
        while pvs:
            inside = signals_in_loop(first := next(iter(pvs)), self.equations) or [first]
            group = {name: pvs.pop(name) for name in list(pvs) if name in inside}
            if len(set(group.values())) > 1:
                try:
                    graph = self._graph(self.equations, list(group.values()))
                except BadInput:
                    continue  # each of its loops says why
                yield " + ".join(group), self._sensitivity(graph, list(group.values()))

    def _sensitivity(self, graph: SignalFlowGraph, measurements: list[str]) -> Sensitivity:
        names = list(dict.fromkeys(measurements))
        ranges = [getattr(self.config.inputs.get(name), "range", None) for name in names]
        spans = [pair[1] - pair[0] for pair in ranges if pair]
        return graph.sensitivity(names, spans if len(spans) == len(names) else ())

    def _graph(self, equations: Mapping[str, Equation], needed: Sequence[str]) -> SignalFlowGraph:
        loops = [signals_in_loop(name, equations) if name in equations else [] for name in needed]
        signals = list(dict.fromkeys(signal for loop in loops for signal in loop))
        if not all(loops) or len(signals) > MAX_SIGNALS:
            raise BadInput("the plants do not close its loops, or they are too many")
        blocks = [block for block in self.blocks.values() if block.outputs[0] in signals]
        planned = {output for block in blocks for output in block.outputs}
        linear = {name: equations[name] for name in signals if name not in planned}
        owns = {name: e.own for name, e in linear.items() if e.own and not e.own.longest_delay}
        if len(owns) < len(linear):
            raise BadInput("its loops pass through something without a rational model")
        poles = np.concatenate([np.roots(own.undelayed) for own in owns.values()])
        delays = [f.longest_delay for e in linear.values() for f in e.sources.values()]
        delay = sum(sorted(delays)[-len(needed) :])
        sample = max([self.config.period, *(block.model.sample for block in blocks)])
        slowest = max([delay, 10 * sample, *(1 / np.abs(poles[poles != 0]))])
        graph = SignalFlowGraph(contour(slowest, delay, sample))
        graph.add_poles(poles)
        for name, own in owns.items():
            for source, factor in linear[name].sources.items():
                if source in signals:
                    graph.link(name, source, factor(graph.s) / own(graph.s))
        for block in blocks:
            block.add_to(graph)
        return graph
