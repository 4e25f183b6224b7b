"""Lowest, highest or middle of several signals: override control, and voting between sensors."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from controller.blocks.base import Block
from controller.declarations import BlockSettings, Doubt
from controller.keys import live
from controller.points import Point
from controller.references import DrivenSource
from controller.settings import Switch
from controller.signals import FORCED, HIGH, LOW, OVERRIDDEN, UNUSED, Signal
from controller.wiring import Wiring


class SelectorSettings(BlockSettings):
    SELECTS = True

    inputs: Annotated[
        tuple[DrivenSource, ...], Field(min_length=2, max_length=64), live(like="out")
    ]
    ignore_bad: Switch = False

    @property
    def overrides(self) -> bool:
        return self.type != "median"


class Selector(Block):
    Settings = SelectorSettings
    STATE = ("selected",)

    def __init__(self, name: str, settings: SelectorSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        places = range(len(settings.inputs))
        self.links = [self.driven("inputs", index, like=self.out) for index in places]
        self.selected = 0

    def describe(self) -> None:
        self.out.inherit(self.out.bkcal.like)
        for source, link in zip(self.settings.inputs, self.links, strict=True):
            if source in self.wiring.graph.inputs:
                self.out.inherit(link.signal)

    def doubts(self) -> Iterator[Doubt]:
        graph = self.wiring.graph
        if self._constants and self.settings.type != "min" and self.name in graph.may_be_off:
            outputs = ", ".join(sorted(graph.downstream(self.name) & graph.outputs.keys()))
            yield "inputs", f"off does not reach {outputs}, as the number here stays in control"

    def step(self, dt: float) -> None:
        signals = [(n, link.signal) for n, link in enumerate(self.links, 1)]
        if self.settings.type != "min":  # another input stays in control, as frost protection must
            signals = [(n, signal) for n, signal in signals if not signal.is_off] or signals
        good = sorted((signal.value, n) for n, signal in signals if signal.good)
        self.out.good = len(good) == len(signals) or bool(good and self.settings.ignore_bad)
        if self.out.good:
            index = {"min": 0, "max": -1, "median": (len(good) - 1) // 2}[self.settings.type]
            self.out.value, self.selected = good[index]

    def passes_off(self, signal: Signal) -> bool:
        rule = any if self.settings.type == "min" else all
        return rule(link.signal.is_off for link in self.links)

    def feed_back(self) -> None:
        bkcal, chosen = self.out.bkcal, self.out.value
        for link in self.links:
            status, value = bkcal.status, link.signal.value
            if self.out.good and not status & UNUSED:
                if link.signal.is_off or not link.signal.good:
                    status = UNUSED | FORCED
                elif value != chosen:
                    status = OVERRIDDEN | (HIGH if value > chosen else LOW)
            link.report(status, bkcal.readback)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("selected", kind="integer", description="its place in inputs, from 1")
