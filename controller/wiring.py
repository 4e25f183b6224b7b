"""Hands out the signals and links that the graph describes."""

from collections import defaultdict
from pathlib import Path

from controller.graph import Graph
from controller.signals import BackCalculation, Signal


class Wiring:
    """Given to each block while it is built."""

    def __init__(self, graph: Graph, period: float, folder: Path) -> None:
        self.graph = graph
        self.period = period
        self.folder = folder  # where users' own code is looked for
        self.signals: defaultdict[str, Signal] = defaultdict(Signal)
        self.links: dict[str, BackCalculation] = {}  # by `Wire.end`
        self.retiming: set[str] = set()  # delays that had run out, and run again after a long stop

    def signal(self, source: str | float) -> Signal:
        """A number gives a constant."""
        if isinstance(source, str):
            return self.signals[self.graph.resolve(source)]
        return Signal(source, good=True)

    def link(self, end: str, signal: Signal, like: Signal | None = None) -> BackCalculation:
        """The back-calculation from `end`, a path such as "loop.setpoint", to its source."""
        self.links[end] = BackCalculation(signal, like)
        return self.links[end]

    def inputs_behind(self, source: str) -> list[Signal]:
        return [self.signals[name] for name in self.graph.inputs_behind(source)]

    def is_retiming(self, source: str | float | None) -> bool:
        """While such a delay lies upstream, a signal's fall and rise are no edges."""
        if not (self.retiming and isinstance(source, str)):
            return False
        return not self.retiming.isdisjoint(self.graph.upstream(source))

    def note_retiming(self, block: str, is_retiming: bool) -> None:
        (self.retiming.add if is_retiming else self.retiming.discard)(block)
