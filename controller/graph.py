"""What feeds what. It is built from the settings alone, so it runs no user's code."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from controller.declarations import BlockSettings, LoopDescription
from controller.errors import Location, SettingsError, did_you_mean
from controller.references import Reference, Wired, references_in
from controller.tags import InputSettings, OutputSettings


class Wire(NamedTuple):
    source: str  # a signal, under its own name and no alias
    consumer: str
    location: Location  # of the key that names the source
    wired: Wired

    @property
    def key(self) -> str:
        return ".".join(map(str, self.location[2:]))

    @property
    def end(self) -> str:
        return f"{self.consumer}.{self.key}"


class Graph:
    """A part is an input, a block or an output. A signal is any numeric path of a part."""

    def __init__(
        self,
        inputs: Mapping[str, InputSettings],
        blocks: Mapping[str, BlockSettings],
        outputs: Mapping[str, OutputSettings],
    ) -> None:
        self.inputs, self.blocks, self.outputs = inputs, blocks, outputs
        self._aliases = {
            path_of(name, alias): path_of(name, key)
            for name, block in blocks.items()
            for alias, key in block.aliases().items()
        }
        self.produced = {
            path_of(name, key): kind
            for name, block in blocks.items()
            for key, kind in block.produces().items()
        }
        named = {
            **{name: ("inputs", references_in(tag)) for name, tag in inputs.items()},
            **{name: ("blocks", block.references()) for name, block in blocks.items()},
            **{name: ("outputs", references_in(tag)) for name, tag in outputs.items()},
        }
        self.wires_to = {
            name: tuple(self._wire(section, name, reference) for reference in references)
            for name, (section, references) in named.items()
        }
        self._check_sources()
        self.order = self._data_flow_order()
        self._controlled: set[str] = set()
        self._choose_driven_wires()
        self.wires = tuple(wire for wires in self.wires_to.values() for wire in wires)
        self.wires_from: dict[str, list[Wire]] = {name: [] for name in named}
        for wire in self.wires:
            self.wires_from[self.owner(wire.source)].append(wire)
        self.loops: Mapping[str, LoopDescription] = {
            loop.name: loop._replace(pv=self.resolve(loop.pv))
            for name, block in blocks.items()
            for loop in block.loops(name)
        }
        self.reports = self._reports_by_signal()
        self.reporting_wires = {wire for wires in self.reports.values() for wire in wires}
        self.excludes = self._exclusions()

    def resolve(self, signal: str) -> str:
        """Its own name, as "loop" for "loop.output"."""
        return self._aliases.get(signal, signal)

    def owner(self, signal: str) -> str:
        return signal.partition(".")[0]

    def is_controlled(self, signal: str) -> bool:
        """Whether back-calculation on this signal reaches a controller."""
        return self.resolve(signal) in self._controlled

    def is_switch(self, signal: str) -> bool:
        """Whether a block declares it as true or false."""
        return (kind := self.produced.get(self.resolve(signal))) is not None and kind.is_switch

    def driven_by(self, part: str) -> list[Wire]:
        """The wires on which a part sends back-calculation."""
        return [wire for wire in self.wires_to[part] if wire.wired.is_driven]

    def upstream(self, *signals: str) -> set[str]:
        """The parts that these are worked out from, their own included."""
        return reachable(map(self.owner, signals), self._sources)

    def downstream(self, *parts: str) -> set[str]:
        """The parts that are worked out from these, which are included."""
        return reachable(parts, self._consumers)

    def inputs_behind(self, signal: str) -> Sequence[str]:
        return self._inputs_behind.get(self.owner(signal), ())

    def ring(self, part: str) -> set[str]:
        """The parts that both feed it and are fed by it, through the last scan; and itself."""
        return self._rings[part]

    def measurements(self, commanding: Collection[str]) -> set[str]:
        """The signals that back-calculation must not change.

        An input lies upstream of them, and the wires that drive them lead back to none of the
        `commanding` blocks. Or they do, but an input goes into them directly and somebody reads
        them, as an interlock reads a deviation from a programme.
        """

        def passed_on_to(part: str) -> Iterable[str]:
            consumers = (w.consumer for w in self.wires_from[part] if not w.wired.is_condition)
            return (c for c in consumers if c in self.blocks and not self.blocks[c].CONTROLS)

        def driven_sources(part: str) -> Iterable[str]:
            wires = () if part in commanding else self.driven_by(part)
            return (self.owner(wire.source) for wire in wires)

        commands = (signal for name in commanding for signal in self._signals_of(name))
        commanded, measured = (
            reachable(commands, self._driven_signals),
            self.downstream(*self.inputs),
        )
        read = (self.owner(w.source) for w in self.wires if w not in self.reporting_wires)
        mixed = reachable(self.inputs, passed_on_to) & reachable(read, driven_sources)
        mixed.difference_update(commanding)
        return {
            signal
            for signal in self.produced
            if self.owner(signal) in (mixed if signal in commanded else measured)
        }

    @cached_property
    def may_be_off(self) -> set[str]:
        """Off travels forward along the wires on which back-calculation returns."""

        def onward(signal: str) -> Iterable[str]:
            blocks = (wire.consumer for wire in self.reports.get(signal, ()))
            signals = (each for block in blocks for each in self._signals_of(block))
            return (each for each in signals if self.produced[each].off == "passes")

        return reachable((s for s, kind in self.produced.items() if kind.off == "begins"), onward)

    def beyond_off(self) -> dict[str, str]:
        """The outputs that off cannot reach, each with the signal that it reads while off."""

        def passed_on_to(part: str) -> Iterable[str]:
            return (wire.consumer for wire in self.wires_from[part] if not wire.wired.is_condition)

        told = {wire.consumer for s in self.may_be_off for wire in self.reports.get(s, ())}
        ends = {name for name in told if not self.may_be_off.intersection(self._signals_of(name))}
        seen, found = reachable(ends, passed_on_to) | told, dict[str, str]()
        for wire in self.wires:
            if wire.source in self.may_be_off and not wire.wired.is_condition:
                unseen = {wire.consumer} - seen
                parts = reachable(unseen, lambda part: set(passed_on_to(part)) - seen)
                seen.update(parts)
                found |= dict.fromkeys(sorted(self.outputs.keys() & parts), wire.source)
        return found

    def _wire(self, section: str, name: str, reference: Reference) -> Wire:
        key, source, wired = reference
        return Wire(self.resolve(source), name, (section, name, *key), wired)

    def _check_sources(self) -> None:
        for name, wires in self.wires_to.items():
            for source, _, location, _ in wires:
                if name in self.inputs and source not in self.inputs:
                    hint = did_you_mean(source, self.inputs)
                    raise SettingsError(location, f'no input named "{source}".{hint}')
                if self.owner(source) not in self.wires_to:
                    hint = did_you_mean(source, [*self.inputs, *self.produced, *self.outputs])
                    raise SettingsError(location, f'no signal named "{source}".{hint}')

    def _data_flow_order(self) -> tuple[str, ...]:
        first = {
            name: {self.owner(wire.source): wire for wire in wires if wire.wired.same_scan}
            for name, wires in self.wires_to.items()
        }
        sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(first, ()))
        for name, sources in first.items():
            sorter.add(name, *sources)
        try:
            return tuple(sorter.static_order())
        except CycleError as error:
            cycle = error.args[1]
            raise SettingsError(
                first[cycle[1]][cycle[0]].location,
                f"the wiring forms a cycle: {' -> '.join(cycle[:20])}. "
                'Break it with a block of type "previous"',
            ) from None

    def _choose_driven_wires(self) -> None:
        """Some blocks choose among their signals, knowing which come from a controller."""
        for name in (name for name in self.order if name in self.blocks):
            block = self.blocks[name]
            if key_and_signal := block.chooses_to_drive(self):
                chosen = key_and_signal[0], self.resolve(key_and_signal[1])
                self.wires_to[name] = tuple(
                    w._replace(wired=Wired(is_driven=True)) if (w.key, w.source) == chosen else w
                    for w in self.wires_to[name]
                )
            if block.CONTROLS or any(w.source in self._controlled for w in self.driven_by(name)):
                self._controlled.update(self._signals_of(name))

    def _reports_by_signal(self) -> Mapping[str, Sequence[Wire]]:
        """By signal, the driven wires that lead to an output or a loop.

        A filter that only feeds a trend has no say in whether its source is limited.
        """
        ends = [*self.outputs, *(self.owner(loop) for loop in self.loops)]
        acting = reachable(ends, lambda part: (self.owner(w.source) for w in self.driven_by(part)))
        reports = defaultdict(list)
        for wire in self.wires:
            if wire.wired.is_driven and wire.consumer in acting:
                reports[wire.source].append(wire)
        return dict(reports)

    def _exclusions(self) -> Mapping[str, Sequence[str]]:
        """By output, those that may not be on together with it."""

        def outputs_behind(signal: str) -> set[str]:
            signals = reachable([signal], self._driven_signals)
            wires = (wire for each in signals for wire in self.reports.get(each, ()))
            return {wire.consumer for wire in wires if wire.consumer in self.outputs}

        pairs = [(name, other) for name, tag in self.outputs.items() for other in tag.excludes]
        for name, other in pairs:
            if other == name or other not in self.outputs:
                hint = did_you_mean(other, self.outputs.keys() - {name})
                cause = f'no other output named "{other[:70]}".{hint}'
                raise SettingsError(("outputs", name, "excludes"), cause)
        for name, block in self.blocks.items():
            if block.EXCLUSIVE:
                ones, others = (outputs_behind(path_of(name, key)) for key in block.EXCLUSIVE)
                pairs += [(one, other) for one in ones - others for other in others - ones]
        found = defaultdict(set)
        for one, other in pairs:
            found[one].add(other)
            found[other].add(one)
        return {name: sorted(others) for name, others in found.items()}

    def _signals_of(self, part: str) -> Iterable[str]:
        keys = self.blocks[part].produces() if part in self.blocks else ()
        return (path_of(part, key) for key in keys)

    def _driven_signals(self, signal: str) -> Iterable[str]:
        for wire in self.reports.get(signal, ()):
            yield from self._signals_of(wire.consumer)

    def _sources(self, part: str) -> Iterable[str]:
        return (self.owner(wire.source) for wire in self.wires_to[part])

    def _consumers(self, part: str) -> Iterable[str]:
        return (wire.consumer for wire in self.wires_from[part])

    @cached_property
    def _inputs_behind(self) -> Mapping[str, Sequence[str]]:
        found = defaultdict(list)
        for name in sorted(self.inputs):
            for part in reachable(
                [name], lambda p: set(self._consumers(p)).difference(self.inputs)
            ):
                found[part].append(name)
        return dict(found)

    @cached_property
    def _rings(self) -> Mapping[str, set[str]]:
        """The strongly connected components, by Kosaraju's algorithm."""
        finished, seen = [], set()
        waiting = [(name, False) for name in self.order]
        while waiting:
            name, is_finished = waiting.pop()
            if is_finished:
                finished.append(name)
            elif name not in seen:
                seen.add(name)
                waiting += [(name, True), *((each, False) for each in self._consumers(name))]
        rings: dict[str, set[str]] = {}
        for name in reversed(finished):
            if name not in rings:
                ring = reachable([name], lambda p: (s for s in self._sources(p) if s not in rings))
                rings.update(dict.fromkeys(ring, ring))
        return rings


def path_of(name: str, key: str) -> str:
    return f"{name}.{key}" if key else name


def reachable(starts: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> set[str]:
    """The starts, and all that can be reached from them."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(neighbours(waiting.pop())) - found
        found |= new
        waiting += new
    return found
