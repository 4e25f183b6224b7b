"""Blocks with memory: lead-lag, filter, and the value of the scan before."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Self

from pydantic import model_validator

from controller.blocks.base import Block
from controller.blocks.fade import Fade
from controller.declarations import BlockSettings
from controller.errors import SettingsError
from controller.keys import live
from controller.linear_system import LinearSystem, check_delay
from controller.points import Point
from controller.references import DrivenName, Wired
from controller.settings import Duration, Number, Rate
from controller.signals import GLITCH, HIGH, LOW, UNUSED, Signal, through_gain
from controller.state import Restart, State
from controller.transfer_function import TransferFunction
from controller.wiring import Wiring


class LeadLagSettings(BlockSettings):
    input: DrivenName
    gain: Annotated[Number, live()] = 1.0
    lead: Annotated[Duration, live()] = 0.0
    lag: Annotated[Duration, live()] = 0.0
    delay: Annotated[Duration, live()] = 0.0
    rest_input: Annotated[Number, live()] = 0.0
    transfer_time: Duration = 5.0

    @model_validator(mode="after")
    def _check_lag(self) -> Self:
        if self.lead > 1000 * self.lag:
            raise SettingsError(("lag",), "a lead needs a lag; a tenth of it is usual")
        return self

    def linear_model(self, period: float) -> Mapping[str, TransferFunction]:
        return {self.input: TransferFunction([self.lead, 1], [self.lag, 1], self.delay) * self.gain}


class LeadLag(Block):
    """gain (lead s + 1) / (lag s + 1) exp(-delay s) (input - rest_input), starting at rest."""

    Settings = LeadLagSettings
    STATE = ("origin", "last", "lagged", "fade", "line")
    settings: LeadLagSettings

    def __init__(self, name: str, settings: LeadLagSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input = self.driven("input")
        self._longest_delay = max(4 * settings.delay, 100 * wiring.period)
        self.line = LinearSystem(TransferFunction([1]), memory=self._longest_delay)
        self.fade = Fade()
        self.origin: float | None = None
        self.last = self.lagged = 0.0

    def step(self, dt: float) -> None:
        settings, source = self.settings, self.input.signal
        self.out.good = source.good
        if not source.good:
            return
        if self.origin is None:
            self.origin = source.value
        self.line.advance(self.last, dt)
        self.last = source.value - self.origin
        value = delayed = self.line.output_if(self.last)
        self.lagged += (self.line.mean - self.lagged) * _share(dt, settings.lag)
        if settings.lag:
            value = self.lagged + settings.lead / settings.lag * (delayed - self.lagged)
        value = settings.gain * (value + self.origin - settings.rest_input)
        self.fade.apply(self.out, value, settings.transfer_time, dt)

    def feed_back(self) -> None:
        bkcal, gain = self.out.bkcal, self.settings.gain
        applied = self.input.signal.value
        if bkcal.status and gain:
            applied = bkcal.readback / gain + self.settings.rest_input
        self.input.report(through_gain(bkcal.status, gain), applied)

    def configure(self) -> None:
        check_delay(self.line.model.with_delay(self.settings.delay), self.wiring.period, "delay")
        self.line.set_delay(self.settings.delay)
        self.fade.armed = self.origin is not None

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if restart.after != "scan":
            self.fade.armed = self.origin is not None

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.parameter("delay", range=(0.0, self._longest_delay))


class FilterSettings(BlockSettings):
    input: DrivenName
    lag: Annotated[Duration, live()] = 0.0
    rate_limit: Annotated[Rate | None, live("0 for none", like="out", zero_is_none=True)] = None

    def linear_model(self, period: float) -> Mapping[str, TransferFunction]:
        return {self.input: TransferFunction([1], [self.lag, 1])}

    def ramps(self) -> Iterator[tuple[str, float]]:
        yield "rate_limit", self.rate_limit or 0.0


class Filter(Block):
    """A first-order low-pass with an optional rate limit. It starts at its first input."""

    Settings = FilterSettings
    STATE = ("started", "resuming", "restarting", "away_for", "limit")

    def __init__(self, name: str, settings: FilterSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input = self.driven("input", like=self.out)
        self.started = self.resuming = self.restarting = False
        self.away_for = 0.0
        self.limit = 0

    def describe(self) -> None:
        self.out.inherit(self.input.signal)
        self.out.inherit(self.out.bkcal.like)
        self.out.derive(self.input.signal, float)

    def step(self, dt: float) -> None:
        source, out = self.input.signal, self.out
        out.good = source.good
        if not source.good:
            self.away_for += dt
            return
        if self.away_for > GLITCH and self.settings.lag and not out.is_acted_on:
            # It measures, and what it measures has moved on meanwhile.
            out.value += (source.value - out.value) * _share(self.away_for, self.settings.lag)
        self.away_for = 0.0
        if not self.started:
            out.value, self.started = source.value, True
        elif not self.resuming and (readback := out.tracked_value()) is not None:
            out.value = readback
        if self.restarting and (standing := out.readback_after_stop()) is not None:
            out.value, self.restarting = standing, False
        self.resuming = False
        move = (source.value - out.value) * _share(dt, self.settings.lag)
        reach = (self.settings.rate_limit or math.inf) * dt
        self.limit = HIGH if move > reach else LOW if move < -reach else 0
        out.value += min(max(move, -reach), reach)

    def feed_back(self) -> None:
        bkcal = self.out.bkcal
        status = bkcal.status if bkcal.status & UNUSED else bkcal.status | self.limit
        self.input.report(status, bkcal.readback if status else self.input.signal.value)

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        self.resuming |= restart.after != "scan"
        if restart.is_stop:
            self.restarting = bool(self.settings.rate_limit)
            self.away_for += restart.stopped_for
        self.restarting &= not self.out.is_measurement

    def take_over(self, signal: Signal) -> None:
        self.out.value, self.started = signal.bkcal.readback, True


class PreviousSettings(BlockSettings):
    input: Annotated[str, Wired(same_scan=False)]
    initial_output: Number = 0.0

    def linear_model(self, period: float) -> Mapping[str, TransferFunction]:
        return {self.input: TransferFunction([1], delay=period)}


class Previous(Block):
    """The last good value of its input before this scan, which lets wiring form a ring.

    It is always good: else a ring that had once been bad could never be good again. Beware that
    it hides a dead sensor from whatever reads it alone.
    """

    Settings = PreviousSettings
    STATE = ("kept",)

    def __init__(self, name: str, settings: PreviousSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input = self.observed("input")
        self.feeds_back = True
        self.kept = settings.initial_output

    def step(self, dt: float) -> None:
        self.out.value, self.out.good = self.kept, True

    def feed_back(self) -> None:
        if self.input.good:
            self.kept = self.input.value


def _share(dt: float, lag: float) -> float:
    """How much of the way to its input a lag goes in `dt`."""
    return -math.expm1(-dt / lag) if lag else 1.0
