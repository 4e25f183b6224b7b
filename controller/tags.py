"""Inputs and outputs: where raw numbers become signals, and signals become raw numbers."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from controller.component import Component
from controller.errors import SettingsError
from controller.points import Point
from controller.settings import (
    Duration,
    NumberOrSwitch,
    Pair,
    PositiveDuration,
    Range,
    Settings,
    Text,
)
from controller.signals import (
    FORCED,
    FREE,
    HIGH,
    HUGE,
    KEPT,
    LOW,
    STUCK,
    UNSENT,
    UNUSED,
    Link,
    Signal,
)
from controller.ticks import lasted

DataType = Literal["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]
Order = Literal["big", "little"]

# A reading this share of the span outside `range` is a broken sensor, not an overshoot.
RANGE_MARGIN = 0.1

FAULTS = ("none", "no reading", "out of range", "frozen")
_NO_FAULT, _NO_READING, _OUT_OF_RANGE, _FROZEN = range(4)


class TagSettings(Settings):
    device: str | None = None
    address: Annotated[Text, BeforeValidator(lambda v: str(v) if type(v) is int else v)] = ""
    type: DataType | None = None
    word_order: Order | None = None
    byte_order: Order | None = None
    unit: Text = ""
    description: Text = ""
    range: Range | None = None
    raw_range: Pair | None = None

    @model_validator(mode="after")
    def _check_tag(self) -> Self:
        if self.device is not None and not self.address:
            raise SettingsError(("address",), "this key is required with a device")
        if self.raw_range and not self.range:
            raise SettingsError(("raw_range",), "scaling needs a range to scale to")
        if self.raw_range and abs(self.raw_range[1] - self.raw_range[0]) < 1e-15:
            raise SettingsError(("raw_range",), "the two ends must differ")
        return self

    def to_value(self, raw: float) -> float:
        return _mapped(raw, self.raw_range, self.range) if self.raw_range and self.range else raw

    def to_raw(self, value: float) -> float:
        if self.raw_range and self.range:
            return _mapped(value, self.range, self.raw_range)
        return value


def _mapped(value: float, source: tuple[float, float], target: tuple[float, float]) -> float:
    return target[0] + (value - source[0]) / (source[1] - source[0]) * (target[1] - target[0])


class InputSettings(TagSettings):
    frozen_after: PositiveDuration | None = None

    @property
    def plausible(self) -> tuple[float, float]:
        """The values that count as a reading."""
        if not self.range:
            return -HUGE, HUGE
        margin = RANGE_MARGIN * (self.range[1] - self.range[0])
        return self.range[0] - margin, self.range[1] + margin


class OutputSettings(TagSettings):
    source: str
    safe: NumberOrSwitch | None = None
    hold: Duration = 2.0

    @model_validator(mode="after")
    def _check_safe(self) -> Self:
        if self.safe is None and self.device is not None:
            raise SettingsError(
                ("safe",), "this key is required with a device: the value to write on a fault"
            )
        if self.safe is not None and self.range and not self.range[0] <= self.safe <= self.range[1]:
            raise SettingsError(("safe",), f"{self.safe:g} is outside the output's range")
        return self


class _Tag(Component):
    def __init__(self, name: str, settings: TagSettings, signal: Signal) -> None:
        super().__init__(name, settings)
        self.out = signal
        signal.unit, signal.range = settings.unit, settings.range
        signal.is_bool = settings.type == "bool" and not settings.raw_range

    def points(self) -> Iterator[Point]:
        yield self.signal_point("", "out", description=self.settings.description)


class Input(_Tag):
    """Scales a raw reading and judges it."""

    STATE = ("out", "raw", "fault", "unchanged_for")

    def __init__(self, name: str, settings: InputSettings, signal: Signal) -> None:
        super().__init__(name, settings, signal)
        self.raw = math.nan
        self.fault = _NO_READING
        self.unchanged_for = 0.0
        self._low, self._high = settings.plausible
        self._scale = settings.to_value if settings.raw_range else None
        self._frozen_after = settings.frozen_after

    def update(self, raw: float, dt: float) -> None:
        """Take this scan's reading, which is NaN if there is none."""
        value = raw if self._scale is None else self._scale(raw)
        fault = _NO_FAULT
        if not self._low <= value <= self._high:
            fault = _OUT_OF_RANGE if value == value else _NO_READING
        elif self._frozen_after is not None:
            self.unchanged_for = self.unchanged_for + dt if value == self.out.value else 0.0
            if self.unchanged_for >= self._frozen_after and (self.out.fresh or self.fault):
                fault = _FROZEN
        self.raw, self.fault = raw, fault
        self.out.good = not fault
        if not fault:
            self.out.value = value

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("raw", description="as read, before scaling; NaN if there is no reading")
        yield self.point("fault", kind="choice", choices=FAULTS)
        yield self.point("fresh", "out.fresh", kind="bool", description="sampled for this scan")


class Output(_Tag):
    """The last check before an actuator: limits, then hold, then the safe value."""

    STATE = ("out", "bad_for", "status", "write_failed", "answered", "unsent_for")

    def __init__(
        self,
        name: str,
        settings: OutputSettings,
        signal: Signal,
        source: Link,
        period: float,
        device_waits: float,
    ) -> None:
        """`device_waits` is how long writes can fail before the device may act by itself."""
        super().__init__(name, settings, signal)
        self.source = source
        self.low, self.high = settings.range or (-HUGE, HUGE)
        self.safe = min(max(settings.safe or 0.0, self.low), self.high)
        self.out.value = self.safe
        self.raw = settings.to_raw(self.safe)
        self.bad_for = HUGE  # there is nothing to hold yet
        self.status = UNUSED | FORCED
        self.write_failed = False
        self.answered = True  # false from the first write until the device has taken one
        self.unsent_for = 0.0
        self._hold, self._period = settings.hold, period
        self._patience = min(settings.hold, device_waits)
        self._scale = settings.to_raw if settings.raw_range else None

    def step(self, dt: float) -> None:
        source, out = self.source.signal, self.out
        value = source.value
        out.good = source.good and value == value
        if out.good:
            self.bad_for = 0.0
            if value > self.high:
                value, self.status = self.high, HIGH
            elif value < self.low:
                value, self.status = self.low, LOW
            else:
                self.status = FREE
            out.value = float(value != 0) if out.is_bool else value
        else:
            self.bad_for = lasted(self.bad_for, dt, self._period)
            self.status = STUCK
            if self.bad_for > self._hold + 1e-9:
                out.value, self.status = self.safe, UNUSED | FORCED
        if self.write_failed or not self.answered:
            self._note_unsent(dt)
        else:
            self.unsent_for = 0.0
        self.raw = out.value if self._scale is None else self._scale(out.value)

    def _note_unsent(self, dt: float) -> None:
        """A failed write forces nothing: the source is held, and in the end not in use."""
        self.unsent_for = lasted(self.unsent_for, dt, self._period)
        if self.status & FORCED:
            self.status |= UNSENT
        elif self.unsent_for > self._patience + 1e-9 or not self.answered:
            self.status = UNUSED | UNSENT | KEPT
        else:
            self.status = STUCK

    def feed_back(self) -> None:
        self.source.status = self.status
        self.source.applied = self.out.value

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("write_failed", kind="bool")
        yield self.point("answered", kind="bool", description="the device has taken a write")
