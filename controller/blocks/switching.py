"""Control with a relay: on/off with hysteresis, and time-proportioning."""

from collections.abc import Iterator
from typing import Self

from pydantic import model_validator

from controller.blocks.base import Block, BlockSettings
from controller.errors import SettingsError
from controller.points import Point
from controller.settings import (
    Duration,
    NotNegative,
    Number,
    PositiveDuration,
    Range,
    Source,
    Switch,
)
from controller.signals import HIGH, HUGE, LOW, STUCK, UNUSED, Signal
from controller.wiring import Wiring

_ROUNDING = 1e-9


class _RelaySettings(BlockSettings):
    on: Number = 1.0
    off: Number = 0.0


class _Relay(Block):
    def __init__(self, name: str, settings: _RelaySettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.out.is_bool = (settings.off, settings.on) == (0, 1)
        self.out.value = settings.off
        self.is_on = False

    def switch(self, on: bool) -> None:
        self.is_on = on
        self.out.set(self.settings.on if on else self.settings.off)

    @property
    def is_forced_off(self) -> bool:
        use, settings = self.out.use, self.settings
        is_off = abs(use.applied - settings.off) < abs(use.applied - settings.on)
        return bool(use.status & UNUSED and is_off)


class OnOffSettings(_RelaySettings):
    pv: str
    setpoint: Source
    hysteresis: NotNegative = 0.0
    reverse: Switch = False
    min_on: Duration = 0.0
    min_off: Duration = 0.0


class OnOff(_Relay):
    """On below setpoint - hysteresis/2, off above setpoint + hysteresis/2. `reverse` cools."""

    Settings = OnOffSettings
    STATE = (*Block.STATE, "is_on", "since")

    def __init__(self, name: str, settings: OnOffSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv, self.setpoint = self.observed("pv"), self.observed("setpoint")
        self.since = HUGE

    def step(self, dt: float) -> None:
        settings = self.settings
        self.since += dt
        if self.is_on and self.is_forced_off and settings.min_off and self.since > 2 * dt:
            self.is_on, self.since = False, 0.0  # a compressor needs its rest after a trip too
        if not (self.pv.good and self.setpoint.good):
            self.out.good = False
            return
        need = (self.setpoint.value - self.pv.value) * (-1 if settings.reverse else 1)
        wanted = need > (-settings.hysteresis if self.is_on else settings.hysteresis) / 2
        least = settings.min_on if self.is_on else settings.min_off
        if wanted != self.is_on and self.since + _ROUNDING >= least:
            self.is_on, self.since = wanted, 0.0
        self.switch(self.is_on)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.signal_point("pv", "pv")
        if isinstance(self.settings.setpoint, float):
            yield self.parameter("setpoint", "operator", unit=self.pv.unit, range=self.pv.range)
        yield self.parameter("hysteresis", unit=self.pv.unit)
        yield from (self.parameter(key, unit="s") for key in ("min_on", "min_off"))


class TimeProportioningSettings(_RelaySettings):
    input: str
    cycle: PositiveDuration
    range: Range = (0.0, 100.0)
    min_pulse: Duration = 0.0

    @model_validator(mode="after")
    def _check_pulse(self) -> Self:
        if self.min_pulse > self.cycle / 2:
            raise SettingsError(("min_pulse",), "it can be at most half the cycle")
        return self

    def warnings(self, period: float) -> Iterator[tuple[str, str]]:
        if self.cycle < 10 * period:
            yield "cycle", "is under ten periods, so the pulses are coarse"


class TimeProportioning(_Relay):
    """One pulse a cycle. What a pulse gives too much or too little is carried to the next."""

    Settings = TimeProportioningSettings
    STATE = (*Block.STATE, "is_on", "phase", "owed")

    def __init__(self, name: str, settings: TimeProportioningSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        like = Signal()
        like.range = settings.range
        self.input = self.driven("input", like=like)
        self.phase: float | None = None
        self.owed = 0.0

    def step(self, dt: float) -> None:
        settings, source = self.settings, self.input.signal
        if not source.good:
            self.out.good = False
            return
        (low, high), cycle, shortest = settings.range, settings.cycle, settings.min_pulse
        duty = min(max((source.value - low) / (high - low), 0.0), 1.0)
        if self.phase is None:
            self.phase, dt = cycle, 0.0
        self.phase += dt
        self.owed = min(max(self.owed + (duty - self.is_on) * dt, -cycle), cycle)
        on = self.is_on
        if self.phase + _ROUNDING >= cycle:
            self.phase = max(self.phase - cycle, 0.0) % cycle
            on = self.owed + duty * cycle >= max(shortest, self.wiring.period / 2)
        left = cycle - self.phase
        is_paid = self.owed + duty * left < self.wiring.period / 2
        if on and is_paid and min(self.phase, left) + _ROUNDING >= shortest:
            on = False
        if duty in (0.0, 1.0):
            self.owed = 0.0
            if not duty and self.phase + _ROUNDING >= shortest:
                on = False
            elif duty and not shortest:
                on = True
        self.switch(on)

    def feed_back(self) -> None:
        (low, high), value = self.settings.range, self.input.signal.value
        status = self.out.use.status
        if not status & UNUSED and status != STUCK:
            status = HIGH if value > high else LOW if value < low else 0
        self.input.report(status, low if self.is_forced_off else min(max(value, low), high))

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from (self.parameter(key, unit="s") for key in ("cycle", "min_pulse"))
