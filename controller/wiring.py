"""Hands out signals by name, notes who needs whom, and finds the order to run in."""

from collections import defaultdict
from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

from controller.errors import Location, SettingsError
from controller.signals import Link, Signal


class Wire(NamedTuple):
    consumer: str
    source: str
    location: Location
    same_scan: bool


class Wiring:
    """Given to each block while it is built."""

    def __init__(self, period: float, folder: Path, measurements: Collection[str]) -> None:
        self.period = period
        self.folder = folder
        self.measurements = measurements  # the names of the inputs
        self.signals: defaultdict[str, Signal] = defaultdict(Signal)
        self.owners: dict[str, str] = {}
        self.links: defaultdict[str, dict[str, Link]] = defaultdict(dict)
        self.wires: list[Wire] = []
        self.produced_by: defaultdict[str, list[str]] = defaultdict(list)
        self.driven_by: defaultdict[str, list[str]] = defaultdict(list)
        self.aliases: dict[str, str] = {}  # "loop.output" stands for "loop"
        self.controlled: set[str] = set()  # the signals from which reports reach a controller
        self._inputs_behind: dict[str, set[str]] = {}
        self._section, self._consumer = "", ""

    def begin(self, section: str, name: str) -> None:
        """What follows is done for the table `[section.name]`."""
        self._section, self._consumer = section, name

    def produce(self, path: str) -> Signal:
        """The signal that the component will keep up to date."""
        self.owners[path] = self._consumer
        self.produced_by[self._consumer].append(path)
        return self.signals[path]

    def observe(self, source: str | float, *key: str | int, same_scan: bool = True) -> Signal:
        """A signal to look at, named by the setting `key`. A number gives a constant."""
        if not isinstance(source, str):
            return Signal(source, good=True)
        location = (self._section, self._consumer, *key)
        self.wires.append(Wire(self._consumer, source, location, same_scan))
        return self.signals[source]

    def drive(self, source: str | float, *key: str | int, like: Signal | None = None) -> Link:
        """A signal to act on. Its producer learns through the link what became of it."""
        link = Link(self.observe(source, *key), like)
        if isinstance(source, str):
            self.driven_by[self._consumer].append(source)
            self.links[self.aliases.get(source, source)][
                ".".join(map(str, (self._consumer, *key)))
            ] = link
        return link

    def is_controlled(self, source: str) -> bool:
        """Whether a report on this signal reaches a controller. For use in `Block.connect`."""
        return self.aliases.get(source, source) in self.controlled

    def inputs_behind(self, source: str) -> list[Signal]:
        """The inputs from which a signal is worked out. For use in `Block.connect`."""
        return [self.signals[name] for name in self._inputs_behind.get(self.owners[source], ())]

    def described(self) -> list[tuple[str, str, str, bool]]:
        """Each wire's source, consumer and key, and whether the consumer reports back on it."""
        rows = []
        for consumer, source, location, _ in self.wires:
            key, source = ".".join(map(str, location[2:])), self.aliases.get(source, source)
            rows.append((source, consumer, key, f"{consumer}.{key}" in self.links.get(source, ())))
        return rows

    def trace(self, order: list[str]) -> None:
        """Find the inputs behind each part."""
        sources: defaultdict[str, list[str]] = defaultdict(list)
        for wire in self.wires:
            sources[wire.consumer].append(self.owners[wire.source])
        for name in order:
            found = (self._inputs_behind.get(source, set()) for source in sources[name])
            self._inputs_behind[name] = {name} if name in self.measurements else set().union(*found)

    def order(self, names: list[str]) -> list[str]:
        """The names in data-flow order."""
        sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(names, ()))
        for wire in self.wires:
            if wire.same_scan:
                sorter.add(wire.consumer, self.owners[wire.source])
        try:
            return list(sorter.static_order())
        except CycleError as error:
            cycle = error.args[1]
            closing = next(
                wire
                for wire in self.wires
                if (self.owners[wire.source], wire.consumer) == (cycle[0], cycle[1])
            )
            raise SettingsError(
                closing.location,
                f"the wiring forms a cycle: {' -> '.join(cycle[:20])}. "
                'Break it with a block of type "previous"',
            ) from None
