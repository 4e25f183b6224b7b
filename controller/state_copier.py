"""Takes the state of many parts at one instant, and makes plain data of it later."""

import marshal
import sys
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import cached_property, partial
from operator import call
from typing import Any, NamedTuple

from controller.state import PLAIN, State, Stateful, saved


class Reshaped(Exception):
    """A part no longer has the shape that was planned for. The next copy allows for that."""


class Copy:
    def __init__(self, values: list[Any], finished: list[Any]) -> None:
        self.values = values  # the attributes that `FIELDS` names
        self._packed = marshal.dumps(finished)  # a part may hand out its own lists

    @cached_property
    def finished(self) -> Any:
        """As plain data, whatever could change in place."""
        return marshal.loads(self._packed)


class _Place(NamedTuple):
    """Where a copy holds an object: its attributes from `first` on, some in places of their own."""

    holder: Stateful
    first: int
    inner: "dict[str, _Place | _Finished]"


class _Finished(NamedTuple):
    """Where a copy holds plain data."""

    holder: Stateful | None  # whose `state()` it is
    at: int


class StateCopier:
    """Most state is numbers. To fetch them in one pass is a fraction of the work of `state()`."""

    def __init__(self, parts: Mapping[str, Stateful]) -> None:
        self._parts = parts
        self._changeable: set[str] = set()
        self._plan()

    def copy(self) -> Copy:
        values = list(map(getattr, self._holders, self._names))
        return Copy(values, list(map(call, self._finishers)))

    def state(self, copy: Copy, name: str) -> State:
        """What the part's `state()` gave when the copy was made. `Reshaped` spoils the copy."""
        try:
            state: State = _read(copy, self._places[name])
        except Reshaped:
            self._changeable.add(name)
            self._plan()
            raise
        return state

    def _plan(self) -> None:
        self._holders: list[Stateful] = []
        self._names: list[str] = []
        self._finishers: list[Callable[[], Any]] = []
        self._places = {
            name: self._finished(part, part.state)
            if name in self._changeable
            else self._place(part)
            for name, part in self._parts.items()
        }

    def _place(self, holder: Stateful) -> _Place | _Finished:
        if type(holder).state is not Stateful.state:
            return self._finished(holder, holder.state)
        place = _Place(holder, len(self._names), {})
        self._holders += [holder] * len(holder.FIELDS)
        self._names += map(sys.intern, holder.FIELDS)
        for name in holder.FIELDS:
            value = getattr(holder, name)
            if isinstance(value, Stateful):
                place.inner[name] = self._place(value)
            elif type(value) not in PLAIN and not isinstance(value, IntEnum):
                place.inner[name] = self._finished(None, partial(_saved_attribute, holder, name))
        return place

    def _finished(self, holder: Stateful | None, finish: Callable[[], Any]) -> _Finished:
        self._finishers.append(finish)
        return _Finished(holder, len(self._finishers) - 1)


def _saved_attribute(holder: Stateful, name: str) -> Any:
    return saved(getattr(holder, name))


def _read(copy: Copy, place: _Place | _Finished) -> Any:
    if isinstance(place, _Finished):
        return copy.finished[place.at]
    names = place.holder.FIELDS
    state = dict(zip(names, copy.values[place.first : place.first + len(names)], strict=True))
    for name, value in state.items():
        if name in place.inner:
            inner = place.inner[name]
            if inner.holder is not None and value is not inner.holder:
                raise Reshaped
            state[name] = _read(copy, inner)
        elif type(value) not in PLAIN:
            if not isinstance(value, IntEnum):
                raise Reshaped
            state[name] = int(value)
    return state
