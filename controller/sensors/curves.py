"""From a raw number to a value and back, for each kind of sensor.

`junction` is a thermocouple's cold junction in °C. A result is NaN where the curve has none.
"""

import math
from abc import ABC, abstractmethod

from controller.sensors import platinum
from controller.sensors.inversion import invert
from controller.sensors.settings import JUNCTION_RANGE, SensorSettings
from controller.sensors.thermocouples import thermocouple_celsius, thermocouple_millivolts

Ends = tuple[float, float]

_ZERO_CELSIUS = 273.15
_THERMISTOR_RANGE = (-60.0, 320.0)  # beyond it, a thermistor is open or shorted
_LOG_OHMS = (-5.0, 22.0)


class Curve(ABC):
    @abstractmethod
    def to_value(self, raw: float, junction: float) -> float: ...

    @abstractmethod
    def to_raw(self, value: float, junction: float) -> float: ...


def curve_of(sensor: SensorSettings, raw_range: Ends, range: Ends, margin: float) -> Curve:
    """Only a square root uses the ranges, and the share of them by which a reading may be off."""
    if sensor.type == "square_root":
        return SquareRoot(raw_range, range, sensor.cutoff, margin)
    if sensor.type.startswith("thermocouple"):
        return Thermocouple(sensor)
    return Thermistor(sensor) if sensor.type == "thermistor" else Platinum(sensor)


class SquareRoot(Curve):
    """Flow from the pressure across an orifice."""

    def __init__(self, raw_range: Ends, range: Ends, cutoff: float, margin: float) -> None:
        self._raw_zero, self._raw_span = raw_range[0], raw_range[1] - raw_range[0]
        self._zero, self._span = range[0], range[1] - range[0]
        self._cutoff, self._margin = cutoff, margin

    def to_value(self, raw: float, junction: float) -> float:
        pressure = (raw - self._raw_zero) / self._raw_span
        if not pressure >= -self._margin:  # a broken 4-20 mA loop is not zero flow
            return math.nan
        flow = math.sqrt(max(pressure, 0.0))
        return self._zero + self._span * (flow if flow >= self._cutoff else 0.0)

    def to_raw(self, value: float, junction: float) -> float:
        flow = (value - self._zero) / self._span
        return self._raw_zero + self._raw_span * flow * abs(flow)


class Resistor(Curve):
    """A sensor whose ohms are read as they are, or through a voltage divider."""

    def __init__(self, sensor: SensorSettings) -> None:
        self._sensor = sensor

    @abstractmethod
    def celsius(self, ohms: float) -> float: ...

    @abstractmethod
    def ohms(self, celsius: float) -> float: ...

    def to_value(self, raw: float, junction: float) -> float:
        sensor = self._sensor
        ohms = raw * sensor.scale
        if sensor.divider and sensor.supply:
            own = raw if sensor.side == "low" else sensor.supply - raw
            ohms = sensor.divider * own / (sensor.supply - own) if own < sensor.supply else math.nan
        ohms += sensor.offset
        return self.celsius(ohms) if ohms > 0 else math.nan

    def to_raw(self, value: float, junction: float) -> float:
        sensor = self._sensor
        ohms = self.ohms(value) - sensor.offset
        if not (sensor.divider and sensor.supply):
            return ohms / sensor.scale
        own = sensor.supply * ohms / (ohms + sensor.divider) if ohms > 0 else math.nan
        return own if sensor.side == "low" else sensor.supply - own


class Platinum(Resistor):
    def __init__(self, sensor: SensorSettings) -> None:
        super().__init__(sensor)
        self._at_zero = float(sensor.type.removeprefix("pt"))

    def celsius(self, ohms: float) -> float:
        return platinum.platinum_celsius(ohms / self._at_zero)

    def ohms(self, celsius: float) -> float:
        is_known = platinum.LOWEST <= celsius <= platinum.HIGHEST
        return self._at_zero * platinum.platinum_ratio(celsius) if is_known else math.nan


class Thermistor(Resistor):
    """1/T = A + B ln R + C (ln R)^3. The beta model is the same with C = 0."""

    def __init__(self, sensor: SensorSettings) -> None:
        super().__init__(sensor)
        if sensor.steinhart_hart:
            self._a, self._b, self._c = sensor.steinhart_hart
        else:
            assert sensor.r25
            assert sensor.beta
            self._a = 1 / (25 + _ZERO_CELSIUS) - math.log(sensor.r25) / sensor.beta
            self._b, self._c = 1 / sensor.beta, 0.0

    def celsius(self, ohms: float) -> float:
        inverse = self._inverse_kelvin(math.log(ohms))
        celsius = 1 / inverse - _ZERO_CELSIUS if inverse > 0 else math.nan
        return celsius if _THERMISTOR_RANGE[0] <= celsius <= _THERMISTOR_RANGE[1] else math.nan

    def ohms(self, celsius: float) -> float:
        if not celsius > -_ZERO_CELSIUS:
            return math.nan
        return math.exp(invert(self._inverse_kelvin, 1 / (celsius + _ZERO_CELSIUS), *_LOG_OHMS))

    def _inverse_kelvin(self, log_ohms: float) -> float:
        return self._a + self._b * log_ohms + self._c * log_ohms**3


class Thermocouple(Curve):
    """The junctions' voltages are subtracted, not their temperatures: the curve is not straight."""

    def __init__(self, sensor: SensorSettings) -> None:
        self._letter = sensor.type[-1].upper()
        self._sensor = sensor

    def to_value(self, raw: float, junction: float) -> float:
        scale, offset = self._line(junction)
        return thermocouple_celsius(self._letter, raw * scale + offset)

    def to_raw(self, value: float, junction: float) -> float:
        scale, offset = self._line(junction)
        return (thermocouple_millivolts(self._letter, value) - offset) / scale

    def _line(self, junction: float) -> tuple[float, float]:
        """The scale and offset from raw numbers to millivolts against 0 °C."""
        sensor = self._sensor
        if isinstance(sensor.cold_junction, float):
            junction = sensor.cold_junction
        if not JUNCTION_RANGE[0] <= junction <= JUNCTION_RANGE[1]:
            junction = math.nan
        cold = thermocouple_millivolts(self._letter, junction)
        if not sensor.chip_slope:
            return sensor.scale, sensor.offset + cold
        # Such a chip reports junction + voltage / slope.
        scale = sensor.chip_slope / 1000
        return scale, cold - scale * junction
