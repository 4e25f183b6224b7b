"""The wired inputs, blocks and outputs of one file, stepped as one."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from controller.blocks import BLOCKS
from controller.blocks.base import Block, BlockSettings
from controller.blocks.loop import Loop
from controller.component import Component
from controller.driver import DeviceSettings
from controller.errors import SettingsError, did_you_mean
from controller.outputs import Output
from controller.point_table import PointTable
from controller.points import Point, Value
from controller.signals import FREE, HUGE, Link, Signal
from controller.tags import Input, InputSettings, OutputSettings, SensorInput, input_of
from controller.wiring import Wiring


@dataclass(frozen=True)
class ProgramSettings:
    period: float
    inputs: Mapping[str, InputSettings]
    outputs: Mapping[str, OutputSettings]
    blocks: Mapping[str, BlockSettings]
    folder: Path  # where users' own blocks are looked for
    devices: Mapping[str, DeviceSettings]


class Backward(NamedTuple):
    part: Component
    merges: Sequence[Callable[[], None]]
    reports: Sequence[Callable[[], None]]


class Program:
    """Pure: it is given readings and a time step, and `run` and `simulate` share it."""

    def __init__(self, settings: ProgramSettings, beside: Iterable[Component] = ()) -> None:
        """`beside` are further components whose points share the table."""
        self.wiring = wiring = Wiring(settings.period, settings.folder, settings.inputs)
        self.inputs: list[Input] = []
        self.outputs: list[Output] = []
        self.blocks: dict[str, Block] = {}
        self._build(settings)
        self.parts: dict[str, Input | Output | Block] = {
            **{tag.name: tag for tag in self.inputs},
            **self.blocks,
            **{tag.name: tag for tag in self.outputs},
        }
        taps = self._tap_other_paths()
        self.order = [self.parts[name] for name in wiring.order(list(self.parts))]
        self._connect()
        self._forward: list[Callable[[float], object]] = []
        for part in self.order:
            if isinstance(part, Block | Output | SensorInput):
                self._forward.append(part.step)
            self._forward += taps.get(part.name, [])
        self.backward = self._plan_backward()
        self._backward = [step for part in self.backward for step in (*part.merges, *part.reports)]
        self._find_safe_outputs()
        for part in (*self.order, *reversed(self.order)):
            if isinstance(part, Block):
                part.describe()
        self.identities = {name: self._identity(part) for name, part in self.parts.items()}
        self.table = PointTable([*self.parts.values(), *beside])
        self.file_tuning = {
            path: self.table.read(path)
            for path, point in self.table.points.items()
            if point.retained
        }

    def step(self, readings: Sequence[float], dt: float) -> list[float]:
        """One scan: raw readings in (NaN for none), raw outputs out, both in the file's order."""
        for tag, raw in zip(self.inputs, readings, strict=True):
            tag.update(raw, dt)
        for step in self._forward:
            step(dt)
        for feed_back in self._backward:
            feed_back()
        return [tag.raw for tag in self.outputs]

    def apply(self, path: str, value: object) -> Value | None:
        """Write a path and return its old value; or, with a table as value, command a loop."""
        block = self.blocks.get(path)
        if isinstance(value, dict) and isinstance(block, Loop):
            block.command(value)
            return None
        return self.table.write(path, value)

    def _identity(self, part: Component) -> list[str]:
        """Its kind, its settings and who drives what with it: what a reload compares."""
        kind = part.settings.type if isinstance(part, Block) else type(part).__name__
        given = [
            (key, value) for key, value in part.settings if key in part.settings.model_fields_set
        ]
        digest = f"{zlib.crc32(repr(sorted(given)).encode()):08x}"
        return [kind, digest, " ".join(sorted(self.wiring.links.get(part.name, ())))]

    def _build(self, settings: ProgramSettings) -> None:
        wiring = self.wiring
        for name, given in settings.inputs.items():
            wiring.begin("inputs", name)
            self.inputs.append(input_of(name, given, wiring))
        for name, block in settings.blocks.items():
            wiring.begin("blocks", name)
            try:
                self.blocks[name] = BLOCKS[block.type](name, block, wiring)
                self.blocks[name].configure()
            except SettingsError as error:
                raise SettingsError(("blocks", name, *error.location), error.cause) from None
        for name, output in settings.outputs.items():
            wiring.begin("outputs", name)
            signal = wiring.produce(name)
            source = wiring.drive(output.source, "source", like=signal)
            device = settings.devices.get(output.device or "")
            waits = device.watchdog - device.timeout if device and device.watchdog else HUGE
            self.outputs.append(Output(name, output, signal, source, settings.period, waits))

    def _tap_other_paths(self) -> dict[str, list[Callable[[float], None]]]:
        """Let any numeric path serve as a signal, by copying it after its owner has run."""
        wiring = self.wiring
        taps: dict[str, list[Callable[[float], None]]] = {}
        for wire in wiring.wires:
            if wire.source in wiring.owners:
                continue
            owner = self.parts.get(wire.source.partition(".")[0])
            points = {point.path: point for point in owner.points()} if owner else {}
            if owner is None or wire.source not in points:
                hint = did_you_mean(wire.source, points or wiring.owners)
                raise SettingsError(wire.location, f'no signal named "{wire.source}".{hint}')
            point, signal = points[wire.source], wiring.signals[wire.source]
            if point.kind == "choice":
                raise SettingsError(wire.location, f'"{wire.source}" is text, not a number')
            if point.attribute == "out.value":
                # "loop.output" is the loop's own signal, so limits must flow back to it.
                wiring.aliases[wire.source] = owner.name
                if wire.source in wiring.links:
                    wiring.links[owner.name] |= wiring.links.pop(wire.source)
            signal.unit, signal.range = point.unit, point.range
            signal.is_bool = point.kind == "bool"
            wiring.owners[wire.source] = owner.name
            taps.setdefault(owner.name, []).append(_tap(owner, point, signal))
        return taps

    def _connect(self) -> None:
        """Let each block finish its wiring, knowing which signals come from a controller."""
        wiring = self.wiring
        wiring.trace([part.name for part in self.order])
        for block in (part for part in self.order if isinstance(part, Block)):
            wiring.begin("blocks", block.name)
            block.connect()
            if block.CONTROLS or any(map(wiring.is_controlled, wiring.driven_by[block.name])):
                wiring.controlled.update(wiring.produced_by[block.name])

    def _find_safe_outputs(self) -> None:
        """Pass the outputs' safe values backward once, and then forget that it was done."""
        for feed_back in self._backward:
            feed_back()
        for block in self.blocks.values():
            block.note_safe_values()
        for path, links in self.wiring.links.items():
            for link in (*links.values(), self.wiring.signals[path].use):
                link.report(FREE, 0.0)

    def _plan_backward(self) -> list[Backward]:
        """For each part, last first: gather its consumers' reports, then pass them on."""
        wiring = self.wiring
        produced: dict[str, list[str]] = {}
        for path in wiring.links:
            produced.setdefault(wiring.owners[path], []).append(path)
        # A filter that only feeds a trend has no say in whether its source is limited.
        acting: set[str] = set()
        plan = []
        for part in reversed(self.order):
            merges = []
            for path in produced.get(part.name, ()):
                signal, by_consumer = wiring.signals[path], wiring.links.pop(path)
                links = {
                    k: link for k, link in by_consumer.items() if k.partition(".")[0] in acting
                }
                if not links:
                    continue
                acting.add(part.name)
                wiring.links[path], signal.use = links, next(iter(links.values()))
                if len(links) > 1:
                    signal.use = Link(signal, signal.use.like)
                    merges.append(partial(signal.use.merge, list(links.values())))
            if isinstance(part, Output | Loop):
                acting.add(part.name)
            feeds_back = isinstance(part, Output) or (isinstance(part, Block) and part.feeds_back)
            plan.append(Backward(part, merges, [part.feed_back] if feeds_back else []))  # type: ignore[union-attr]
        return plan


def _tap(owner: Component, point: Point, signal: Signal) -> Callable[[float], None]:
    key = point.path[len(owner.name) + 1 :]
    value = attrgetter(point.attribute) if point.attribute else lambda _: owner.read(key)
    good = attrgetter(point.quality) if point.quality else lambda _: True

    def copy(dt: float) -> None:
        signal.set(float(value(owner)))
        signal.good = signal.good and good(owner)

    return copy
