"""Inputs and outputs: where raw numbers become signals, and signals become raw numbers."""

import math
import struct
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from controller.component import Alarm, Component
from controller.errors import SettingsError
from controller.keys import APPLIED, DEFERRED, Reload
from controller.points import Point, Priority
from controller.references import DrivenName
from controller.sensors.settings import SensorSettings
from controller.settings import (
    Duration,
    NotNegative,
    Number,
    NumberOrSwitch,
    Pair,
    PositiveDuration,
    Range,
    Settings,
    Switch,
    Text,
)
from controller.signals import (
    HUGE,
    Signal,
)

if TYPE_CHECKING:
    from controller.sensors.curves import Curve

DataType = Literal["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]
Order = Literal["big", "little"]

# A reading this share of the span outside `range` is a broken sensor, not an overshoot.
RANGE_MARGIN = 0.1

FAULTS = ("none", "no reading", "out of range", "frozen", "bad value", "no cold junction")
_NO_FAULT, _NO_READING, _OUT_OF_RANGE, _FROZEN, _BAD_VALUE, _NO_JUNCTION = range(6)

_OTHER_DEGREES = ("°f", "f", "degf", "k")


class TagSettings(Settings):
    RELOAD = "refused"  # drivers and safe writers hold these

    device: str | None = None
    address: Annotated[Text, BeforeValidator(lambda v: str(v) if type(v) is int else v)] = ""
    type: DataType | None = None
    word_order: Order | None = None
    byte_order: Order | None = None
    unit: Annotated[Text, APPLIED] = ""
    description: Annotated[Text, APPLIED] = ""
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

    def reload_of(self, key: str) -> Reload:
        """A range counts as scaling only beside a `raw_range`."""
        return "applied" if key == "range" and not self.raw_range else super().reload_of(key)

    @property
    def gives_celsius(self) -> bool:
        """True with a thermometer's curve, which leaves no room for a `raw_range`."""
        return False

    @property
    def is_scaled(self) -> bool:
        """False where the raw number is the value."""
        return self.raw_range is not None

    def to_value(self, raw: float) -> float:
        return _mapped(raw, self.raw_range, self.range) if self.raw_range and self.range else raw

    def to_raw(self, value: float) -> float:
        if self.raw_range and self.range:
            return _mapped(value, self.range, self.raw_range)
        return value


def _mapped(value: float, source: tuple[float, float], target: tuple[float, float]) -> float:
    return target[0] + (value - source[0]) / (source[1] - source[0]) * (target[1] - target[0])


class WatchedSettings(TagSettings):
    """The keys of a tag's own alarm."""

    alarm: Annotated[Switch, APPLIED] = True
    alarm_delay: Annotated[Duration, APPLIED] = 1.0
    priority: Annotated[Priority, APPLIED] = "high"


class InputSettings(WatchedSettings):
    frozen_after: Annotated[PositiveDuration | None, APPLIED] = None
    bad_values: Annotated[tuple[Number, ...], Field(max_length=100), APPLIED] = ()
    sensor: Annotated[SensorSettings | None, APPLIED] = None

    @model_validator(mode="after")
    def _check_sensor(self) -> Self:
        if self.gives_celsius and self.raw_range:
            cause = "a thermometer takes no raw_range: use the sensor's scale, or its divider"
            raise SettingsError(("raw_range",), cause)
        if self.gives_celsius and self.unit.lower() in _OTHER_DEGREES:
            raise SettingsError(("unit",), "this sensor gives °C. Convert it with an expression")
        if self.sensor and not self.gives_celsius and not self.range:
            raise SettingsError(("sensor",), "a square root needs a range to scale to")
        if self.sensor and self.type == "bool":
            raise SettingsError(("sensor",), "an input that is on or off has no curve")
        return self

    @property
    def gives_celsius(self) -> bool:
        return self.sensor is not None and self.sensor.type != "square_root"

    @property
    def is_scaled(self) -> bool:
        return self.raw_range is not None or self.sensor is not None

    @property
    def cold_junction_input(self) -> str | None:
        junction = self.sensor.cold_junction if self.sensor else None
        return junction if isinstance(junction, str) else None

    @property
    def bad_raws(self) -> frozenset[float]:
        """`bad_values`, also as a float32 holds them: it cannot hold -999.9 exactly."""
        singles = (struct.unpack("f", struct.pack("f", code))[0] for code in self.bad_values)
        return frozenset((*self.bad_values, *singles))

    def curve(self) -> "Curve":
        from controller.sensors.curves import curve_of

        assert self.sensor
        ends = self.range or (0.0, 1.0)
        return curve_of(self.sensor, self.raw_range or ends, ends, RANGE_MARGIN)

    def to_value(self, raw: float, junction: float = math.nan) -> float:
        """`junction` is the value of the `cold_junction_input`. Beyond a curve it gives NaN."""
        return self.curve().to_value(raw, junction) if self.sensor else super().to_value(raw)

    def to_raw(self, value: float, junction: float = math.nan) -> float:
        return self.curve().to_raw(value, junction) if self.sensor else super().to_raw(value)

    @property
    def plausible(self) -> tuple[float, float]:
        """The values that count as a reading."""
        if not self.range:
            return -HUGE, HUGE
        margin = RANGE_MARGIN * (self.range[1] - self.range[0])
        return self.range[0] - margin, self.range[1] + margin


class OutputSettings(WatchedSettings):
    source: Annotated[DrivenName, APPLIED]
    safe: NumberOrSwitch | None = None
    hold: Annotated[Duration, APPLIED] = 2.0
    write: Annotated[Literal["always", "on_change"], DEFERRED] = "always"
    min_change: Annotated[NotNegative, DEFERRED] = 0.0
    excludes: Annotated[tuple[str, ...], Field(max_length=64), APPLIED] = ()

    @model_validator(mode="after")
    def _check_safe(self) -> Self:
        if self.safe is None and self.device is not None:
            raise SettingsError(
                ("safe",), "this key is required with a device: the value to write on a fault"
            )
        if self.safe is not None and self.range and not self.range[0] <= self.safe <= self.range[1]:
            raise SettingsError(("safe",), f"{self.safe:g} is outside the output's range")
        if self.min_change and self.write != "on_change":
            raise SettingsError(("min_change",), 'this key needs write = "on_change"')
        return self


class TagComponent(Component):
    COMPLAINT: ClassVar[str]

    def __init__(self, name: str, settings: WatchedSettings, signal: Signal) -> None:
        super().__init__(name, settings)
        self.alarm = Alarm(f"{name} {self.COMPLAINT}", settings.priority)
        self.out = signal
        signal.unit, signal.range = settings.unit, settings.range
        signal.is_bool = settings.type == "bool" and not settings.raw_range

    def points(self) -> Iterator[Point]:
        yield self.signal_point("", "out", description=self.settings.description)
        if self.settings.alarm:
            yield from self.alarm_points("alarm", "alarm")


class Input(TagComponent):
    """Scales a raw reading and judges it."""

    COMPLAINT = "has a bad reading"
    STATE: ClassVar[tuple[str, ...]] = ("out", "raw", "fault", "unchanged_for")

    def __init__(self, name: str, settings: InputSettings, signal: Signal) -> None:
        super().__init__(name, settings, signal)
        self.raw = math.nan
        self.fault = _NO_READING
        self.unchanged_for = 0.0
        self._low, self._high = settings.plausible
        signal.reach = settings.range and settings.plausible
        self._scale: Callable[[float], float] | None = (
            settings.to_value if settings.raw_range else None
        )
        self._bad_raws = settings.bad_raws
        self._frozen_after = settings.frozen_after

    def update(self, raw: float, dt: float) -> None:
        """Take this scan's reading, which is NaN if there is none."""
        value = raw if self._scale is None else self._scale(raw)
        fault = _NO_FAULT
        if self._bad_raws and raw in self._bad_raws:
            fault = _BAD_VALUE
        elif not self._low <= value <= self._high:
            fault = _OUT_OF_RANGE if raw == raw else _NO_READING
        elif self._frozen_after is not None:
            self.unchanged_for = self.unchanged_for + dt if self._repeats(raw, value) else 0.0
            if self.unchanged_for >= self._frozen_after and (self.out.fresh or self.fault):
                fault = _FROZEN
        self.raw, self.fault = raw, fault
        self.out.good = not fault
        if not fault:
            self.out.value = value

    def _repeats(self, raw: float, value: float) -> bool:
        return value == self.out.value

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("raw", description="as read, before scaling; NaN if there is no reading")
        yield self.point("fault", kind="choice", choices=FAULTS)
        yield self.point("fresh", "out.fresh", kind="bool", description="sampled for this scan")


class SensorInput(Input):
    """An input with a curve. It is judged in data-flow order, so after its cold junction."""

    STATE = ("last_raw",)

    def __init__(
        self, name: str, settings: InputSettings, signal: Callable[[str | float], Signal]
    ) -> None:
        super().__init__(name, settings, signal(name))
        junction = self._junction = signal(settings.cold_junction_input or 0.0)
        curve = settings.curve()
        self._scale = lambda raw: curve.to_value(raw, junction.value if junction.good else math.nan)
        self._reading = self.last_raw = math.nan

    def update(self, raw: float, dt: float) -> None:
        self._reading = raw

    def step(self, dt: float) -> None:
        super().update(self._reading, dt)
        if self.fault == _OUT_OF_RANGE and not self._junction.good:
            self.fault = _NO_JUNCTION

    def _repeats(self, raw: float, value: float) -> bool:
        """By the raw number, since a cold junction moves the value of a frozen reading."""
        before, self.last_raw = self.last_raw, raw
        return raw == before


def input_of(name: str, settings: InputSettings, signal: Callable[[str | float], Signal]) -> Input:
    if settings.sensor:
        return SensorInput(name, settings, signal)
    return Input(name, settings, signal(name))
