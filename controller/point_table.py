"""All the points of a set of components: looked up by path, or copied out in one go."""

import struct
from collections.abc import Iterable
from operator import attrgetter
from types import SimpleNamespace
from typing import NamedTuple

from controller.component import Component
from controller.errors import did_you_mean
from controller.points import Point, Refused, Value

ALWAYS_GOOD = 0


class Slots(NamedTuple):
    """Where a snapshot holds a point's value and its quality."""

    value: int
    quality: int


class PointTable:
    """A snapshot is a row of floats: a constant 1, the live attributes, then the settings.

    One attrgetter fetches all that is live, and settings are packed only when written, which
    keeps the cost per loop near a microsecond.
    """

    def __init__(self, components: Iterable[Component]) -> None:
        self.points: dict[str, Point] = {}
        self.slots: dict[str, Slots] = {}
        self._owners: dict[str, tuple[Component, str]] = {}
        self._settings_of: dict[str, list[Point]] = {}
        self._root = SimpleNamespace(one=1.0, also_one=1.0)
        live = {"one": ALWAYS_GOOD, "also_one": 1}  # two, so that attrgetter returns a tuple
        settings: list[Point] = []
        for index, component in enumerate(components):
            setattr(self._root, f"c{index}", component)
            for point in component.points():
                self.points[point.path] = point
                self._owners[point.path] = (component, point.path[len(component.name) + 1 :])
                if not point.attribute:
                    settings.append(point)
                    self._settings_of.setdefault(component.name, []).append(point)
                    continue
                value = live.setdefault(f"c{index}.{point.attribute}", len(live))
                quality = f"c{index}.{point.quality}" if point.quality else "one"
                self.slots[point.path] = Slots(value, live.setdefault(quality, len(live)))
        self._live_count = len(live)
        self._fetch = attrgetter(*live)
        self._pack = struct.Struct(f"<{len(live)}d").pack
        for index, point in enumerate(settings, len(live)):
            self.slots[point.path] = Slots(index, ALWAYS_GOOD)
        self._settings = bytearray(8 * len(settings))
        self.refresh()

    def snapshot(self) -> bytes:
        """Every value and quality, as little-endian doubles."""
        return self._pack(*self._fetch(self._root)) + self._settings

    def point(self, path: str) -> Point:
        return find_point(self.points, path)

    def read(self, path: str) -> Value:
        point = self.point(path)
        owner, key = self._owners[path]
        if point.attribute:
            return point.decode(float(attrgetter(point.attribute)(owner)))
        return owner.read(key)

    def is_good(self, path: str) -> bool:
        quality = self.point(path).quality
        return not quality or bool(attrgetter(quality)(self._owners[path][0]))

    def write(self, path: str, value: object) -> Value:
        """Check a value and store it. Returns the value it replaced, or raises `Refused`."""
        accepted = self.point(path).accept(value)
        old = self.read(path)
        owner, key = self._owners[path]
        owner.write(key, accepted)
        self.refresh(owner.name)
        return old

    def refresh(self, *names: str) -> None:
        """Pack the settings of the named components again, or those of all."""
        for name in names or self._settings_of:
            for point in self._settings_of.get(name, ()):
                offset = 8 * (self.slots[point.path].value - self._live_count)
                struct.pack_into("<d", self._settings, offset, point.encode(self.read(point.path)))


def find_point(points: dict[str, Point], path: str) -> Point:
    """The point at a path, or a refusal that suggests the nearest spelling."""
    if path not in points:
        raise Refused("unknown", f'no path named "{path[:200]}".{did_you_mean(path, points)}')
    return points[path]
