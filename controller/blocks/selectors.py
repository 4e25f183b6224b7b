"""Lowest, highest or middle of several signals: override control, and voting between sensors."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from controller.blocks.base import Block, BlockSettings
from controller.blocks.conduit import Conduit
from controller.points import Point
from controller.settings import Source, Switch
from controller.signals import FORCED, HIGH, LOW, OVERRIDDEN, UNUSED
from controller.wiring import Wiring


class SelectorSettings(BlockSettings):
    inputs: Annotated[tuple[Source, ...], Field(min_length=2, max_length=64)]
    ignore_bad: Switch = False


class Selector(Conduit):
    Settings = SelectorSettings
    STATE = (*Block.STATE, "selected")

    def __init__(self, name: str, settings: SelectorSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.feeds_back = True
        self.links = [
            wiring.drive(source, "inputs", index, like=self.out)
            for index, source in enumerate(settings.inputs)
        ]
        self.selected = 0

    def describe(self) -> None:
        self.inherit(self.out.use.like)
        for source, link in zip(self.settings.inputs, self.links, strict=True):
            if source in self.wiring.measurements:
                self.inherit(link.signal)

    def step(self, dt: float) -> None:
        good = sorted((k.signal.value, n) for n, k in enumerate(self.links, 1) if k.signal.good)
        self.out.good = len(good) == len(self.links) or bool(good and self.settings.ignore_bad)
        if self.out.good:
            index = {"min": 0, "max": -1, "median": (len(good) - 1) // 2}[self.settings.type]
            self.out.value, self.selected = good[index]

    def feed_back(self) -> None:
        use, chosen = self.out.use, self.out.value
        for link in self.links:
            status, value = use.status, link.signal.value
            if self.out.good and not status & UNUSED:
                if not link.signal.good:
                    status = UNUSED | FORCED
                elif value != chosen:
                    status = OVERRIDDEN | (HIGH if value > chosen else LOW)
            link.report(status, use.applied)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("selected", kind="integer", description="its place in inputs, from 1")
