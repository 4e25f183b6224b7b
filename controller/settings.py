"""The base of every settings model, and the types of their keys."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
)

from controller.durations import parse_duration, parse_number, parse_rate, unit_symbol
from controller.errors import BadInput, Location, SettingsError, did_you_mean
from controller.keys import Key, Reload, find_key, keys_of, marks_of, value_at, with_value
from controller.model_text import parse_model
from controller.transfer_function import TransferFunction

# Bounding every setting keeps their products far from overflow.
LARGEST_NUMBER = 1e15

_NAME = re.compile(r"[^\W\d][\w-]{0,63}")

# What other controllers and textbooks call a key, where the spelling would not lead to it.
_OTHER_NAMES = {
    "setpoint": ("sp", "sv", "ref", "reference", "target"),
    "pv": ("measurement", "process_value", "process_variable", "feedback", "sensor", "input"),
    "kc": ("p", "k", "gain", "proportional"),
    "ti": ("i", "tn", "tau_i", "integral", "integral_time", "reset_time"),
    "td": ("d", "tv", "tau_d", "derivative", "derivative_time", "rate_time"),
    "period": ("dt", "ts", "sample_time", "scan_time", "cycle_time", "interval"),
    "limits": ("min", "max", "out_min", "out_max", "output_limits", "clamp"),
    "range": ("min", "max", "span"),
    "model": ("tf", "g", "transfer_function"),
    "host": ("ip", "ip_address"),
}


class Settings(BaseModel):
    """One table of the file. It refuses unknown keys and never changes."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True
    )

    RELOAD: ClassVar[Reload] = "deferred"  # of the keys that declare nothing else

    def reload_of(self, key: str) -> Reload:
        return keys_of(type(self))[key].reload or self.RELOAD

    def as_settings(self, values: Mapping[str, Any]) -> dict[Location, Any]:
        """What writes to live paths amount to in this table. None removes a key."""
        changes = {}
        for path, value in values.items():
            location, key, _ = find_key(self, path)
            changes[location] = None if value == 0 and key.zero_is_none else value
        return changes

    def with_values(self, changes: Mapping[Location, object]) -> Self:
        """A validated copy, or the same object if nothing changes."""
        table: object = self
        for location, value in changes.items():
            if value != value_at(self, location):
                table = with_value(table, location, value)
        return self if table is self else self.checked(table)

    def changed(self, **changes: object) -> Self:
        """A validated copy with some keys replaced."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return self.checked(given | changes)

    @classmethod
    def checked(cls, table: object, location: Location = (), time_unit: str = "s") -> Self:
        """Validate a table, and say what is wrong with it in the user's terms."""
        try:
            return cls.model_validate(table, context={"time_unit": time_unit})
        except ValidationError as error:
            # A misspelt key also makes the right one missing: the spelling is the cause.
            first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
            where, cause = _explain(cls, dict(first))
            raise SettingsError((*location, *where), cause) from None


def _explain(model: type[Settings], error: dict[str, Any]) -> tuple[Location, str]:
    where: Location = tuple(part for part in error["loc"] if part != "[key]")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, SettingsError):
        return (*where, *cause.location), cause.cause
    if cause is not None:
        return where, str(cause)
    if error["type"] == "extra_forbidden":
        return where, f"unknown key.{_key_hint(str(where[-1]), _keys_at(model, where[:-1]))}"
    if error["type"] == "missing":
        return where, "this key is required"
    if error["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        if hint := did_you_mean(str(error["input"]), choices):
            return where, f"{error['input']!r:.60} is not allowed here.{hint}"
    if error["type"] in ("model_type", "dict_type"):
        return where, f"expected a table of keys, not {error['input']!r:.60}"
    message = error["msg"].replace("Input should", "must").replace("a valid tuple", "a list")
    return where, f"{message}, not {error['input']!r:.60}"


def _key_hint(unknown: str, keys: list[str]) -> str:
    meant = (key for key, names in _OTHER_NAMES.items() if key in keys and unknown.lower() in names)
    return did_you_mean(next(meant, unknown), keys)


def _keys_at(model: type[Settings], location: Location) -> list[str]:
    for part in location:
        for kind in marks_of(model, str(part)) if part in model.model_fields else ():
            if isinstance(kind, type) and issubclass(kind, Settings):
                model = kind
    return list(model.model_fields)


def as_number(value: object) -> float:
    """A finite number within the bound on settings."""
    if isinstance(value, str):
        value = parse_number(value.strip())
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise BadInput(f"expected a number, not {value!r:.60}")
    if not abs(value) <= LARGEST_NUMBER:
        raise BadInput(f"the number must be finite and within \u00b1{LARGEST_NUMBER:g}")
    return float(value)


def as_name(name: str) -> str:
    """A name that can be part of a path."""
    if not _NAME.fullmatch(name):
        raise BadInput(
            f'"{name[:70]}" cannot be a name: use up to 64 letters, digits, "_" and "-", '
            "starting with a letter"
        )
    return name


def _pair(value: object) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise BadInput(f"expected two numbers such as [0, 100], not {value!r:.60}")
    return as_number(value[0]), as_number(value[1])


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise BadInput(f"the low end, {pair[0]:g}, must be below the high end, {pair[1]:g}")
    return pair


def _model(value: object, info: ValidationInfo) -> TransferFunction:
    if isinstance(value, TransferFunction):
        return value
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise BadInput('expected a model as text, such as "2*exp(-3s)/(10s+1)"')
    unit = info.data.get("time_unit") or (info.context or {}).get("time_unit", "s")
    return parse_model(str(value), unit)


Number = Annotated[float, BeforeValidator(as_number)]
NumberOrSwitch = Annotated[Number, BeforeValidator(lambda v: float(v) if type(v) is bool else v)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, Field(strict=True)]
Switch = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(max_length=500)]
Name = Annotated[str, AfterValidator(as_name)]
Seconds = Annotated[float, BeforeValidator(parse_duration), Key(unit="s")]
Rate = Annotated[Positive, BeforeValidator(parse_rate), Key(unit="/s")]
Duration = Annotated[Seconds, Field(ge=0)]
Wait = Annotated[Duration, Key(is_counted_in_scans=True)]
PositiveDuration = Annotated[Seconds, Field(ge=1e-6)]
Pair = Annotated[tuple[float, float], PlainValidator(_pair), Key(ends=("low", "high"))]
Range = Annotated[Pair, AfterValidator(_rising)]
TimeUnit = Annotated[str, AfterValidator(unit_symbol)]
Model = Annotated[TransferFunction, PlainValidator(_model)]
"""Model text. Declare a `time_unit` key above it to let the table set its unit."""
