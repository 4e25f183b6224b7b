"""A point is what a path names: a value that can be read, and perhaps written."""

from dataclasses import dataclass
from typing import Literal, get_args

from controller.durations import parse_duration, parse_number, parse_rate
from controller.errors import BadInput, did_you_mean
from controller.settings import as_number

Value = float | bool | str
Reason = Literal["unknown", "read_only", "type", "range", "state", "denied", "unavailable"]
Access = Literal["read", "operator", "engineer"]
Priority = Literal["low", "high", "critical"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)

_SWITCH_WORDS = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


class Refused(BadInput):
    """A write that changed nothing. Each protocol maps `reason` to a status of its own."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason: Reason = reason


@dataclass(frozen=True, slots=True)
class Point:
    """Every value travels as a float: a bool as 0 or 1, a choice as its index.

    In an attribute such as "out.value", the object before the dot must never be replaced.
    """

    path: str
    attribute: str = ""  # where its owner keeps it; empty for a setting, which changes by writes
    quality: str = ""  # the owner's attribute that is true while it is good; empty if always
    kind: Literal["number", "integer", "bool", "choice"] = "number"
    choices: tuple[str, ...] = ()
    unit: str = ""
    range: tuple[float, float] | None = None  # shown, and enforced on writes
    access: Access = "read"
    description: str = ""
    retained: bool = False  # tuning, which outlives any stop
    alarm: bool = False  # true while active; "<path>.acknowledged" goes with it
    priority: Priority = "high"  # of an alarm
    cause: str = ""  # the path that says why an alarm is active
    is_trip: bool = False  # the alarm ends only by a reset
    is_event: bool = False  # the history lists each change

    def decode(self, number: float) -> Value:
        if self.kind == "choice":
            return self.choices[int(number)]
        if self.kind == "integer":
            return int(number)
        return bool(number) if self.kind == "bool" else number

    def encode(self, value: Value) -> float:
        return float(self.choices.index(value) if isinstance(value, str) else value)

    def from_text(self, value: object) -> object:
        """What a person means by a text such as "2min", "1,5" or "true". Others pass unchanged."""
        if not isinstance(value, str) or self.kind == "choice" or self.access == "read":
            return value
        text = value.strip().lower()
        if self.kind == "bool":
            return _SWITCH_WORDS.get(text, value)
        try:
            if self.unit.endswith("/s"):
                return as_number(parse_rate(text))
            return parse_duration(text) if self.unit == "s" else parse_number(text)
        except BadInput as error:
            raise Refused("type", f"{self.path}: {error}") from None

    def accept(self, value: object) -> Value:
        """The value in this point's own type, if it may be written."""
        if self.access == "read":
            raise Refused("read_only", f"{self.path} is read-only")
        if self.kind == "choice":
            return self._choice(value)
        if self.kind == "bool":
            if not isinstance(value, int | float) or value not in (0, 1):
                raise Refused("type", f"{self.path} takes true or false, not {value!r:.40}")
            return bool(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise Refused("type", f"{self.path} takes one number, not {value!r:.40}")
        try:
            number = as_number(value)
        except BadInput as error:
            raise Refused("range", f"{self.path}: {error}") from None
        if self.kind == "integer" and not number.is_integer():
            raise Refused("range", f"{self.path} takes a whole number, not {number:g}")
        if self.range and not self.range[0] <= number <= self.range[1]:
            low, high = self.range
            raise Refused("range", f"{self.path} must be from {low:g} to {high:g}, not {number:g}")
        return int(number) if self.kind == "integer" else number

    def _choice(self, value: object) -> str:
        if not isinstance(value, str):
            raise Refused("type", f"{self.path} takes text: {', '.join(self.choices)}")
        if value.lower() not in self.choices:
            hint = did_you_mean(value, self.choices)
            raise Refused("range", f"{self.path} cannot be {value!r:.40}.{hint}")
        return value.lower()
