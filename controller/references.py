"""The types of the keys that name signals, and a walk that finds them in any settings."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Annotated, NamedTuple

from pydantic import PlainValidator

from controller.errors import Location
from controller.expression import Expression, parse_expression
from controller.keys import marks_of
from controller.settings import Settings, as_number


@dataclass(frozen=True)
class Wired:
    """Marks a type whose texts are the names of signals."""

    is_driven: bool = False  # the block acts on it: back-calculation returns, and off comes along
    is_condition: bool = False  # it only decides something, and is not passed on
    same_scan: bool = True  # its producer has to run first


class Reference(NamedTuple):
    key: Location  # within its table
    source: str
    wired: Wired = Wired()


def _number_or_name(value: object) -> float | str:
    if isinstance(value, str) and not re.match(r"\s*[-+.\d]", value):
        return value
    return float(value) if isinstance(value, bool) else as_number(value)


SignalName = Annotated[str, Wired()]
WatchedName = Annotated[str, Wired(is_condition=True)]
DrivenName = Annotated[str, Wired(is_driven=True)]
Source = Annotated[float | str, PlainValidator(_number_or_name), Wired()]
"""A constant, or the name of a signal."""
DrivenSource = Annotated[Source, Wired(is_driven=True)]
Formula = Annotated[Expression, PlainValidator(parse_expression), Wired()]
Condition = Annotated[Formula, Wired(is_condition=True)]


def references_in(value: object, key: Location = (), wired: Wired | None = None) -> list[Reference]:
    """Every signal that some settings name, at any depth."""
    parts: list[tuple[str | int, object, Wired | None]]
    if isinstance(value, Settings):
        parts = [(name, getattr(value, name), own) for name, own in _wired_keys(type(value))]
    elif isinstance(value, dict | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        parts = [(name, part, wired) for name, part in items]
    elif isinstance(value, Expression) and wired:
        return [Reference(key, name, wired) for name in value.names]
    else:
        return [Reference(key, value, wired)] if isinstance(value, str) and wired else []
    return [found for name, part, own in parts for found in references_in(part, (*key, name), own)]


@cache
def _wired_keys(model: type[Settings]) -> list[tuple[str, Wired | None]]:
    """Those that name signals, and with None those that hold further tables."""
    keys: list[tuple[str, Wired | None]] = []
    for name in model.model_fields:
        parts = marks_of(model, name)
        if marks := [part for part in parts if isinstance(part, Wired)]:
            keys.append((name, marks[-1]))
        elif any(isinstance(part, type) and issubclass(part, Settings) for part in parts):
            keys.append((name, None))
    return keys
