"""What a key declares beside its type. Paths, `save` and reload all follow from that."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Literal, get_args

from pydantic import BaseModel

from controller.errors import Location

Reload = Literal["applied", "deferred", "refused"]
"""An edit takes effect at once, or waits for a restart, or makes the whole reload fail."""


@dataclass(frozen=True)
class Key:
    """Stands in a key's `Annotated` type. Where there are several, the outermost has its way."""

    description: str = ""
    unit: str = ""  # "/s" makes it a rate of the signal `like`
    like: str = ""  # the block's attribute that holds a signal of the same unit
    live: Literal["operator", "engineer", ""] = ""  # the role that may write it as a path
    needs: str = ""  # it has a path only while this attribute of its table is set
    zero_is_none: bool = False  # it reads 0 while it is absent, and writing 0 removes it
    is_counted_in_scans: bool = False  # a time that ends only with a scan
    ends: tuple[str, ...] = ()  # the names of a pair's two numbers
    reload: Reload | None = None  # by default, the table's `RELOAD`


def live(description: str = "", **details: Any) -> Key:
    """An engineer can write it as a path; in a table or list, that goes for each number."""
    return Key(description, **{"live": "engineer", **details})


OPERATOR = Key(live="operator")
APPLIED, DEFERRED, REFUSED = (Key(reload=each) for each in get_args(Reload))


def marks_of(model: type[BaseModel], name: str) -> list[object]:
    """All that the type of a key is made of, from the inside outward."""

    def parts(annotation: object) -> Iterator[object]:
        if not (arguments := get_args(annotation)):
            yield annotation
        for argument in arguments:
            yield from parts(argument)

    field = model.model_fields[name]
    return [*parts(field.annotation), *field.metadata]


@cache
def keys_of(model: type[BaseModel]) -> Mapping[str, Key]:
    def merged(name: str) -> Key:
        marks = [mark for mark in marks_of(model, name) if isinstance(mark, Key)]
        given = ((f.name, getattr(mark, f.name)) for mark in marks for f in fields(Key))
        return Key(**{detail: value for detail, value in given if value})

    return {name: merged(name) for name in model.model_fields}


def given_values(
    value: object, key: Key | None = None, at: Location = ()
) -> Iterator[tuple[Location, Key, object]]:
    """Every value that a table of the file holds, at any depth."""
    if isinstance(value, BaseModel):
        for name, own in keys_of(type(value)).items():
            if name in value.model_fields_set:
                yield from given_values(getattr(value, name), own, (*at, name))
    elif isinstance(value, dict | tuple):
        for place, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from given_values(part, key, (*at, place))
    else:
        yield at, key or Key(), value


def live_paths(value: object, key: Key | None = None, prefix: str = "") -> Iterator[str]:
    """Those of a table, such as "limits.low" and "inputs.2". Places count from 1."""
    if isinstance(value, BaseModel):
        for name, own in keys_of(type(value)).items():
            if own.live and (not own.needs or getattr(value, own.needs)):
                yield from live_paths(getattr(value, name), own, f"{prefix}{name}.")
    elif isinstance(value, dict):
        for name, part in value.items():
            yield from live_paths(part, key, f"{prefix}{name}.")
    elif key and isinstance(value, tuple):
        for place, part in zip(key.ends or range(1, len(value) + 1), value, strict=True):
            yield from live_paths(part, key, f"{prefix}{place}.")
    elif isinstance(value, int | float) or (key and key.zero_is_none):
        yield prefix[:-1]


def find_key(settings: BaseModel, path: str) -> tuple[Location, Key, Any]:
    """Where in its table a live path is, what is declared of it, and its value."""
    location: Location = ()
    key, value = Key(), settings
    for name in path.split("."):
        place: str | int = name
        if isinstance(value, BaseModel):
            key = keys_of(type(value))[name]
        elif isinstance(value, tuple):
            place = key.ends.index(name) if key.ends else int(name) - 1
        location, value = (*location, place), value_at(value, (place,))
    return location, key, value


def value_at(value: Any, location: Location) -> Any:
    for place in location:
        value = getattr(value, str(place)) if isinstance(value, BaseModel) else value[place]
    return value


def with_value(table: Any, location: Location, value: object) -> Any:
    """A copy as plain tables and lists, which has yet to be checked."""
    if not location:
        return value
    if isinstance(table, BaseModel):
        table = {name: getattr(table, name) for name in table.model_fields_set}
    place, copy = location[0], dict(table) if isinstance(table, dict) else list(table)
    inner = table[place] if location[1:] else None
    copy[place] = with_value(inner, location[1:], value)  # type: ignore[index]
    return copy
