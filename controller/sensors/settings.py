"""An input's `sensor` key: which curve, and the circuit that the sensor is in."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from controller.errors import SettingsError
from controller.references import Source
from controller.settings import Number, Positive, Settings

_CIRCUIT_KEYS = ("scale", "offset", "divider", "supply", "side")
_KEYS = {
    "pt100": _CIRCUIT_KEYS,
    "pt1000": _CIRCUIT_KEYS,
    "thermistor": (*_CIRCUIT_KEYS, "r25", "beta", "steinhart_hart"),
    "thermocouple": ("scale", "offset", "chip_slope", "cold_junction"),
    "square": ("cutoff",),
}
JUNCTION_RANGE = (-50.0, 200.0)


class SensorSettings(Settings):
    type: Literal[
        "pt100",
        "pt1000",
        "thermistor",
        "thermocouple_k",
        "thermocouple_j",
        "thermocouple_t",
        "thermocouple_n",
        "thermocouple_s",
        "square_root",
    ]
    scale: Positive = 1.0  # ohms or millivolts = raw * scale + offset
    offset: Number = 0.0
    divider: Positive | None = None  # the ohms of the fixed resistor
    supply: Positive | None = None  # in raw numbers
    side: Literal["low", "high"] = "low"
    r25: Positive | None = None
    beta: Annotated[Number, Field(ge=500, le=10_000)] | None = None
    steinhart_hart: tuple[Number, Number, Number] | None = None
    cold_junction: Source | None = None
    chip_slope: Annotated[Number, Field(ge=1, le=100)] | None = None  # in microvolts a degree
    cutoff: Annotated[Number, Field(ge=0, le=0.5)] = 0.0

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, table: Any) -> Any:
        return {"type": table} if isinstance(table, str) else table

    @model_validator(mode="after")
    def _check_sensor(self) -> Self:
        family, given = self.type.partition("_")[0], self.model_fields_set
        for key in sorted(given - {"type", *_KEYS[family]}):
            raise SettingsError((key,), f"{self.type} takes only {', '.join(_KEYS[family])}")
        if given & {"divider", "supply", "side"}:
            self._require("divider", "the ohms of the fixed resistor")
            self._require("supply", "the raw reading of the divider's whole supply, such as 3.3")
            self._refuse("scale", "divider")
        if family == "thermistor":
            self._check_thermistor()
        if family == "thermocouple":
            self._check_thermocouple()
        return self

    def _check_thermistor(self) -> None:
        if not self.steinhart_hart:
            self._require("r25", "the ohms at 25 °C. Give it with beta, or give steinhart_hart")
            self._require("beta", "in kelvin, from the data sheet")
            return
        self._refuse("r25", "steinhart_hart")
        self._refuse("beta", "steinhart_hart")
        a, b, c = self.steinhart_hart
        if not (abs(a) < 0.01 and 1e-5 < b < 0.01 and -b / 1500 < c < 1e-4):
            raise SettingsError(
                ("steinhart_hart",), "expected A, B and C such as [1.129e-3, 2.341e-4, 8.767e-8]"
            )

    def _check_thermocouple(self) -> None:
        self._require("cold_junction", "its temperature in °C, or the input that measures it")
        low, high = JUNCTION_RANGE
        if isinstance(self.cold_junction, float) and not low <= self.cold_junction <= high:
            raise SettingsError(("cold_junction",), f"expected {low:g} to {high:g} °C")
        if self.chip_slope:
            self._refuse("scale", "chip_slope")
            self._refuse("offset", "chip_slope")
        else:  # no default: volts taken for millivolts would read as room temperature for ever
            self._require("scale", "the millivolts of one raw unit, so 1000 for volts")

    def _require(self, key: str, meaning: str) -> None:
        if key not in self.model_fields_set:
            raise SettingsError((key,), f"this key is required: {meaning}")

    def _refuse(self, key: str, other: str) -> None:
        if key in self.model_fields_set:
            raise SettingsError((key,), f"this key does not go with {other}")
