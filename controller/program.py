"""The wired inputs, blocks and outputs of one file, stepped as one."""

import marshal
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from controller.blocks import BLOCKS
from controller.blocks.base import Block
from controller.commits import Commits
from controller.component import Component, follow
from controller.device_status import DeviceState, DeviceStatus
from controller.errors import SettingsError, did_you_mean
from controller.graph import Graph, path_of
from controller.outputs import Output
from controller.point_table import ALARM_FLAGS, PointTable
from controller.points import Point, Value
from controller.safe_values import check_excludes
from controller.signals import FORCED, FREE, HUGE, BackCalculation, Signal
from controller.state_copier import StateCopier
from controller.tag_alarms import TagAlarms
from controller.tags import Input, SensorInput, input_of
from controller.wiring import Wiring

Step = Callable[[float], object]


class Program:
    """Pure: it is given readings and a time step, and `run` and `simulate` share it."""

    def __init__(
        self,
        graph: Graph,
        period: float,
        folder: Path,
        device_waits: Mapping[str, float],
        timeouts: Mapping[str, float],
        beside: Iterable[Component] = (),
    ) -> None:
        """`device_waits` is how long writes can fail before a device acts by itself.

        `timeouts` has that of every device. `beside` are components whose points share the table.
        """
        beside = list(beside)
        self.graph, self.wiring = graph, Wiring(graph, period, folder)
        self.inputs = [
            input_of(name, tag, self.wiring.signal) for name, tag in graph.inputs.items()
        ]
        self.blocks = {name: self._block(name) for name in graph.blocks}
        self.outputs = [self._output(name, device_waits) for name in graph.outputs]
        parts: list[Input | Output | Block] = [*self.inputs, *self.blocks.values(), *self.outputs]
        self.parts = {part.name: part for part in parts}
        self.order = [self.parts[name] for name in graph.order]
        outputs = {output.name: output for output in self.outputs}
        check_excludes(graph.outputs, graph.excludes)
        for name, others in graph.excludes.items():
            outputs[name].excluded = [outputs[other] for other in others]
        commanding = {name for name, block in self.blocks.items() if block.commands}
        for name in graph.measurements(commanding):
            self.wiring.signals[name].is_measurement = True
        self._forward = self._plan_forward()
        self.merges = self._connect_links()
        self._backward = self._plan_backward()
        self._find_values_at_a_stop()
        for part in (*self.order, *reversed(self.order)):
            if isinstance(part, Block):
                part.describe()
        self.identities = {name: self._identity(part) for name, part in self.parts.items()}
        self.packed_identities = marshal.dumps(self.identities)
        self.state_copier = StateCopier(self.parts)
        self.commits = Commits(self.blocks.values())
        self.must_be_stored = False  # the last step has changed committed state
        given = {each.device: each for each in beside if isinstance(each, DeviceStatus)}
        statuses = {name: given.get(name) or _online(name) for name in timeouts}
        self.tag_alarms = TagAlarms(graph, self.inputs, self.outputs, statuses, timeouts, period)
        self.table = PointTable([*self.parts.values(), *beside])
        self.file_tuning = {
            path: self.table.read(path)
            for path, point in self.table.points.items()
            if point.retained
        }

    def step(self, readings: Sequence[float], dt: float) -> list[float]:
        """One scan: raw readings in (NaN for none), raw outputs out, both in the file's order."""
        for tag, raw in zip(self.inputs, readings, strict=True):
            tag.update(float(raw), dt)  # a checkpoint would store numpy's numbers as bytes
        for step in self._forward:
            step(dt)
        for feed_back in self._backward:
            feed_back()
        self.tag_alarms.step(dt)
        self.must_be_stored = self.commits.step(dt)
        return [tag.raw for tag in self.outputs]

    def apply(self, path: str, value: object) -> Value | None:
        """Write a path and return its old value; or, with a table as value, command a block."""
        if isinstance(value, dict) and path == ALARM_FLAGS:
            self.table.set_alarm_flags(value)
            return None
        if isinstance(value, dict) and path in self.blocks:
            self.blocks[path].command(value)
            return None
        return self.table.write(path, value)

    def _block(self, name: str) -> Block:
        settings = self.graph.blocks[name]
        try:
            block = BLOCKS[settings.type](name, settings, self.wiring)
            block.configure()
        except SettingsError as error:
            raise SettingsError(("blocks", name, *error.location), error.cause) from None
        return block

    def _output(self, name: str, device_waits: Mapping[str, float]) -> Output:
        wiring, settings = self.wiring, self.graph.outputs[name]
        signal = wiring.signals[name]
        source = wiring.link(f"{name}.source", wiring.signal(settings.source), like=signal)
        waits = device_waits.get(settings.device or "", HUGE)
        return Output(name, settings, signal, source, wiring.period, waits)

    def _identity(self, part: Component) -> list[Any]:
        """Its kind, its settings, and who drives what with each signal: what a reload compares."""
        kind = part.settings.type if isinstance(part, Block) else type(part).__name__
        given = [
            (key, value) for key, value in part.settings if key in part.settings.model_fields_set
        ]
        consumers = {
            key: " ".join(sorted(w.end for w in self.graph.reports.get(part.path(key), ())))
            for key in (part.signals if isinstance(part, Block) else [""])
        }
        return [kind, f"{zlib.crc32(repr(sorted(given)).encode()):08x}", consumers]

    def _plan_forward(self) -> list[Step]:
        steps: list[Step] = []
        for part in self.order:
            if isinstance(part, Block | Output | SensorInput):
                steps.append(part.step)
            if isinstance(part, Block):
                steps += self._off_steps(part)
            steps += self._taps(part)
        return steps

    def _off_steps(self, block: Block) -> Iterable[Step]:
        """Only where off can come, so that a file without it pays nothing."""
        for key, signal in block.signals.items():
            path = path_of(block.name, key)
            if path in self.graph.may_be_off and self.graph.produced[path].off == "passes":
                yield partial(_pass_off, block, signal)

    def _taps(self, part: Component) -> Iterable[Step]:
        """Let any numeric path serve as a signal, by copying it after its owner has run."""
        graph = self.graph
        wires = {
            wire.source: wire
            for wire in reversed(graph.wires_from[part.name])
            if wire.source != part.name and wire.source not in graph.produced
        }
        points = {point.path: point for point in part.points()} if wires else {}
        for source, wire in wires.items():
            if source not in points:
                hint = did_you_mean(source, points)
                raise SettingsError(wire.location, f'no signal named "{source}".{hint}')
            if points[source].kind == "choice":
                raise SettingsError(wire.location, f'"{source}" is text, not a number')
            yield _tap(part, points[source], self.wiring.signals[source])

    def _connect_links(self) -> dict[str, list[Callable[[], None]]]:
        """Returns, by part, what gathers the reports on each signal that has several consumers."""
        merges: dict[str, list[Callable[[], None]]] = {name: [] for name in self.parts}
        for source, wires in self.graph.reports.items():
            signal, links = self.wiring.signals[source], [self.wiring.links[w.end] for w in wires]
            signal.bkcal = links[0]
            if len(links) > 1:
                signal.bkcal = BackCalculation(signal, links[0].like)
                merges[self.graph.owner(source)].append(partial(signal.bkcal.merge, links))
        return merges

    def _plan_backward(self) -> list[Callable[[], None]]:
        steps = []
        for part in reversed(self.order):
            steps += self.merges[part.name]
            if isinstance(part, Output) or (isinstance(part, Block) and part.feeds_back):
                steps.append(part.feed_back)
        return steps

    def _find_values_at_a_stop(self) -> None:
        """Pass the outputs' safe values backward once, and then forget that it was done."""
        for feed_back in self._backward:
            feed_back()
        for signal in self.wiring.signals.values():
            if signal.bkcal.status & FORCED:
                signal.at_stop = signal.bkcal.readback
        for link in (*self.wiring.links.values(), *(s.bkcal for s in self.wiring.signals.values())):
            link.report(FREE, 0.0)


def _online(device: str) -> DeviceStatus:
    """Stands in for a device that is simulated or replayed."""
    status = DeviceStatus(device)
    status.current, status.reading_age = DeviceState.ONLINE, 0.0
    return status


def _pass_off(block: Block, signal: Signal, dt: float) -> None:
    signal.set_off(block.passes_off(signal))


def _tap(owner: Component, point: Point, signal: Signal) -> Step:
    signal.unit, signal.range, signal.is_bool = point.unit, point.range, point.kind == "bool"
    key = point.path[len(owner.name) + 1 :]
    value = partial(getattr, *follow(owner, point.attribute)) if point.attribute else None
    good = partial(getattr, *follow(owner, point.quality)) if point.quality else None

    def copy(dt: float) -> None:
        signal.set(float(value() if value else owner.read(key)))
        signal.good = signal.good and (not good or good())

    return copy
