"""Blocks for a measurement: its total over time, and a filter for its spikes."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from controller.blocks.base import Block
from controller.declarations import BlockSettings
from controller.keys import live
from controller.points import Point, Value
from controller.references import SignalName
from controller.settings import Duration, NotNegative, PositiveDuration, Whole
from controller.signals import GLITCH
from controller.state import Restart, State
from controller.wiring import Wiring


class TotaliserSettings(BlockSettings):
    input: SignalName
    per: PositiveDuration = 1.0
    cutoff: Annotated[NotNegative, live(like="input")] = 0.0
    hold: Duration = 2.0
    reset_signal: SignalName | None = None


class Totaliser(Block):
    """The integral of a rate. It bridges a dropout of up to `hold`, and counts a longer one."""

    Settings = TotaliserSettings
    RETAINED = ("out", "missed")
    STATE = ("last", "bad_for", "reset_was_on")
    settings: TotaliserSettings
    last: float | None  # the last good rate
    reset = False  # what the path reads as: it acts when written

    def __init__(self, name: str, settings: TotaliserSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input, self.reset_signal = self.observed("input"), self.observed("reset_signal")
        self.last = None
        self.bad_for = self.missed = 0.0
        self.reset_was_on = True

    def step(self, dt: float) -> None:
        settings, source = self.settings, self.input
        if not source.good:
            self.bad_for += dt
            self.out.good = False
        else:
            rate = source.value if abs(source.value) >= settings.cutoff else 0.0
            is_bridged = self.last is not None and self.bad_for <= settings.hold
            amount = ((self.last or 0.0) + rate) / 2 * (self.bad_for + dt) if is_bridged else 0.0
            self.missed += 0.0 if is_bridged else self.bad_for
            self.out.set(self.out.value + amount / settings.per)
            self.last, self.bad_for = rate, 0.0
        if self.reset_signal.good and not self.wiring.is_retiming(settings.reset_signal):
            is_on = self.reset_signal.value != 0
            if is_on and not self.reset_was_on:
                self.write("reset", True)
            self.reset_was_on = is_on

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if restart.after == "stop":
            self.last, self.bad_for = None, self.bad_for + restart.stopped_for

    def write(self, key: str, value: Value) -> None:
        if not key:
            self.out.value = float(value)
        elif key != "reset":
            super().write(key, value)
        elif value:
            self.out.value = self.missed = 0.0

    def points(self) -> Iterator[Point]:
        yield self.signal_point("", "out", description=self.settings.description, access="engineer")
        yield self.point("reset", kind="bool", access="operator")
        yield self.point("missed", unit="s", description="not counted, since the reset")
        yield from self.live_points()


class DespikeSettings(BlockSettings):
    input: SignalName
    width: Annotated[Whole, Field(ge=1, le=50)] = 1
    threshold: Annotated[NotNegative, live(like="input")] = 0.0


class Despike(Block):
    """The median of the latest samples, in place of any that is over `threshold` away from it."""

    Settings = DespikeSettings
    STATE = ("samples", "bad_for")
    settings: DespikeSettings

    def __init__(self, name: str, settings: DespikeSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input = self.observed("input")
        self.samples: list[float] = []
        self.bad_for = 0.0
        self._inputs = wiring.inputs_behind(settings.input)

    def describe(self) -> None:
        self.out.inherit(self.input)
        self.out.derive(self.input, float)

    def step(self, dt: float) -> None:
        value, width = self.input.value, self.settings.width
        self.out.good = False
        if not self.input.good:
            self.bad_for += dt
            return
        if not self.samples or self.bad_for > GLITCH:
            self.samples = [value]
        elif value != self.samples[-1] or any(signal.fresh for signal in self._inputs):
            self.samples = [*self.samples[-2 * width :], value]
        self.bad_for = 0.0
        if len(self.samples) > 2 * width:  # until then a spike cannot be told
            median = sorted(self.samples)[width]
            self.out.set(value if abs(value - median) <= self.settings.threshold else median)

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state | {"samples": []} if restart.is_stop else state, restart)
