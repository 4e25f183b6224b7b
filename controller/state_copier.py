"""Copies the state of many parts quickly, and leaves it to the reader to rebuild their dicts.

Most state is numbers. To fetch them in one flat pass holds up the scan for a fraction of the time
that `state()` of each part would.
"""

import marshal
import sys
import zlib
from collections.abc import Iterator, Mapping
from operator import is_
from types import SimpleNamespace
from typing import Any

from controller.state import PLAIN, State, Stateful, saved

_PLAIN, _CONVERTED, _NESTED = range(3)

Shape = dict[str, "int | Shape"]
"""By field: the column that holds it, or the shape of the object in it."""


class _Column:
    """Attributes of many objects, read in one pass."""

    def __init__(self) -> None:
        self.holders: list[object] = []
        self.names: list[str] = []

    def read(self) -> Iterator[Any]:
        return map(getattr, self.holders, self.names)


class StateCopier:
    def __init__(self, parts: Mapping[str, Stateful]) -> None:
        self._parts = parts
        self._shape = b""

    def copy(self) -> bytes:
        """For `states_in`. It plans anew if an object has replaced another, or a plain value."""
        if self._shape and all(map(is_, self._columns[_NESTED].read(), self._objects)):
            try:
                return self._pack()
            except ValueError:  # marshal takes only plain values
                pass
        self._columns: list[_Column] = [_Column(), _Column(), _Column()]
        shape = self._plan(SimpleNamespace(**self._parts), tuple(self._parts))
        self._shape = zlib.compress(marshal.dumps(shape), 1)
        self._objects: list[Stateful] = list(self._columns[_NESTED].read())
        return self._pack()

    def _pack(self) -> bytes:
        plain = list(self._columns[_PLAIN].read())
        converted = list(map(saved, self._columns[_CONVERTED].read()))
        return marshal.dumps((self._shape, plain, converted))

    def _plan(self, holder: object, names: tuple[str, ...]) -> Shape:
        shape: Shape = {}
        for name in names:
            value = getattr(holder, name)
            if type(value) in PLAIN:
                column = _PLAIN
            elif isinstance(value, Stateful) and type(value).state is Stateful.state:
                column = _NESTED
            else:
                column = _CONVERTED
            self._columns[column].holders.append(holder)
            self._columns[column].names.append(sys.intern(name))
            shape[name] = self._plan(value, value.FIELDS) if column == _NESTED else column
        return shape


def states_in(copy: bytes) -> dict[str, State]:
    """What each part's `state()` gave when the copy was made."""
    packed_shape, *values = marshal.loads(copy)
    columns = [iter(column) for column in values]

    def filled(shape: Shape) -> State:
        return {
            name: next(columns[place]) if isinstance(place, int) else filled(place)
            for name, place in shape.items()
        }

    return filled(marshal.loads(zlib.decompress(packed_shape)))
