"""Control with a relay: on/off with hysteresis, and time-proportioning."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from pydantic import model_validator

from controller.blocks.base import Block
from controller.blocks.loops.setpoint_stage import check_within
from controller.declarations import BlockSettings, Doubt, LoopDescription, SignalKind
from controller.errors import SettingsError
from controller.keys import Key, live
from controller.points import Point, Value
from controller.references import DrivenName, DrivenSource, SignalName
from controller.settings import (
    Duration,
    NotNegative,
    Number,
    PositiveDuration,
    Range,
    Switch,
    Wait,
)
from controller.signals import FORCED, FREE, HIGH, LOW, OVERRIDDEN, STUCK, UNSENT, UNUSED, Signal
from controller.state import Restart, State
from controller.wiring import Wiring

_ROUNDING = 1e-9


class _RelaySettings(BlockSettings):
    CONTROLS = True

    on: Number = 1.0
    off: Number = 0.0

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SignalKind((self.off, self.on) == (0, 1))}


class _Relay(Block):
    """Keeps least times by what the contact has really done. An unknown past counts as none."""

    STATE: ClassVar[tuple[str, ...]] = ("is_on", "contact", "since")

    def __init__(self, name: str, settings: _RelaySettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.out.value = settings.off
        self.is_on = self.contact = False
        self.since = -wiring.period

    def describe(self) -> None:
        self._rest()

    def watch_contact(self, dt: float, least_off: float) -> None:
        """Call in every step, before `switch`."""
        status = self.out.bkcal.status
        is_overruled = status & (FORCED | OVERRIDDEN) or status == STUCK
        contact = self.means_on(self.out.bkcal.readback) if is_overruled else self.is_on
        if status & UNSENT and least_off:  # the device may have dropped it at any time
            self.contact, self.since = contact and bool(status & FORCED), -dt
        elif contact != self.contact and self.since >= 0:
            self.contact, self.since = contact, 0.0
        if status != STUCK:  # else the last change may not have reached the contact yet
            self.since += dt

    def switch(self, on: bool, least_on: float, least_off: float) -> None:
        least = least_on if self.contact else least_off
        self.is_on = on if not least or self.since + _ROUNDING >= least else self.contact
        self.out.set(self.settings.on if self.is_on else self.settings.off)

    def means_on(self, value: float) -> bool:
        return bool(abs(value - self.settings.on) < abs(value - self.settings.off))

    def _rest(self) -> None:
        self.contact = self.out.at_stop is not None and self.means_on(self.out.at_stop)
        self.since = -self.wiring.period

    def take_over(self, signal: Signal) -> None:
        if (is_on := self.means_on(signal.bkcal.readback)) != self.is_on:
            self.is_on = self.contact = is_on
            self.since = 0.0

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if restart.is_stop:
            self._rest()


class OnOffSettings(_RelaySettings):
    pv: SignalName
    setpoint: Annotated[DrivenSource, Key(live="operator", like="pv")]
    hysteresis: Annotated[NotNegative, live(like="pv")] = 0.0
    reverse: Switch = False
    min_on: Annotated[Wait, live()] = 0.0
    min_off: Annotated[Wait, live()] = 0.0

    def produces(self) -> Mapping[str, SignalKind]:
        """Off ends here: it becomes the `off` value, after `min_on`."""
        return {"": super().produces()[""]._replace(off="never")}

    def loops(self, name: str) -> Iterator[LoopDescription]:
        yield LoopDescription(name, self.pv, self.setpoint, name, "on_off")


class OnOff(_Relay):
    """On below setpoint - hysteresis/2, off above setpoint + hysteresis/2. `reverse` cools."""

    Settings = OnOffSettings

    def __init__(self, name: str, settings: OnOffSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv, self.setpoint = self.observed("pv"), self.observed("setpoint")
        is_wired = isinstance(settings.setpoint, str)
        self.remote = self.driven("setpoint", like=self.pv) if is_wired else None

    def step(self, dt: float) -> None:
        settings = self.settings
        self.watch_contact(dt, settings.min_off)
        if self.setpoint.is_off:
            self.switch(False, settings.min_on, settings.min_off)
            return
        if not (self.pv.good and self.setpoint.good):
            self.out.good = False
            return
        need = (self.setpoint.value - self.pv.value) * (-1 if settings.reverse else 1)
        wanted = need > (-settings.hysteresis if self.is_on else settings.hysteresis) / 2
        self.switch(wanted, settings.min_on, settings.min_off)

    def feed_back(self) -> None:
        assert self.remote is not None
        status, has_run = self.out.bkcal.status, self.since >= 0
        if status & UNUSED and has_run:
            self.remote.report(status, self.pv.value if self.pv.good else self.setpoint.value)
        else:
            self.remote.report(FREE if self.out.good else STUCK, self.setpoint.value)

    def write(self, key: str, value: Value) -> None:
        if key == "setpoint":
            check_within(self.path(key), float(value), self.pv.present_range)
        super().write(key, value)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.signal_point("pv", "pv")
        if isinstance(self.settings.setpoint, float):
            yield self.parameter("setpoint", range=self.pv.given_range)


class TimeProportioningSettings(_RelaySettings):
    input: DrivenName
    cycle: Annotated[PositiveDuration, live()]
    range: Range = (0.0, 100.0)
    min_pulse: Annotated[Duration, live()] = 0.0

    @model_validator(mode="after")
    def _check_pulse(self) -> Self:
        if self.min_pulse > self.cycle / 2:
            raise SettingsError(("min_pulse",), "it can be at most half the cycle")
        return self

    def warnings(self, period: float) -> Iterator[Doubt]:
        if self.cycle < 10 * period:
            yield "cycle", "is under ten periods, so the pulses are coarse"


class TimeProportioning(_Relay):
    """One pulse a cycle. What a pulse gives too much or too little is carried to the next."""

    Settings = TimeProportioningSettings
    STATE = ("in_pulse", "phase", "owed")

    def __init__(self, name: str, settings: TimeProportioningSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        like = Signal()
        like.range = settings.range
        self.input = self.driven("input", like=like)
        self.phase: float | None = None
        self.in_pulse = False
        self.owed = 0.0

    def step(self, dt: float) -> None:
        settings, source = self.settings, self.input.signal
        self.watch_contact(dt, settings.min_pulse)
        if not source.good:
            self.out.good = False
            return
        (low, high), cycle, shortest = settings.range, settings.cycle, settings.min_pulse
        duty = min(max((source.value - low) / (high - low), 0.0), 1.0)
        if self.phase is None:
            self.phase, dt = cycle, 0.0
        self.phase += dt
        self.owed = min(max(self.owed + (duty - self.is_on) * dt, -cycle), cycle)
        on = self.in_pulse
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
        self.in_pulse = on
        self.switch(on, shortest, shortest)

    def feed_back(self) -> None:
        (low, high), value = self.settings.range, self.input.signal.value
        status = self.out.bkcal.status
        if not status & UNUSED and status != STUCK:
            status = HIGH if value > high else LOW if value < low else 0
        if status & FORCED:
            value = high if self.means_on(self.out.bkcal.readback) else low
        self.input.report(status, min(max(value, low), high))
