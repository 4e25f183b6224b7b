"""All the points of a set of components: looked up by path, or copied out in one go."""

import struct
import sys
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import NamedTuple

from controller.component import Alarm, Component, follow
from controller.errors import did_you_mean
from controller.points import Point, Refused, Value

ALWAYS_GOOD = 0
ALARM_FLAGS = "system.alarm_flags"  # no point, but what a write of `set_alarm_flags` is called


class Slots(NamedTuple):
    """Where a snapshot holds a point's value and its quality."""

    value: int
    quality: int


class PointTable:
    """A snapshot is a row of floats: a constant 1, the live attributes, then the settings.

    What is live is fetched in one pass with one look-up each, and only once where several paths
    show the same signal. Settings are packed only when they are written.
    """

    def __init__(self, components: Iterable[Component]) -> None:
        self.points: dict[str, Point] = {}
        self.slots: dict[str, Slots] = {}
        self.alarms: dict[str, Alarm] = {}
        self._owners: dict[str, tuple[Component, str]] = {}
        self._settings_of: dict[str, list[Point]] = {}
        self._holders: list[object] = [SimpleNamespace(one=1.0)]
        self._names = ["one"]
        live: dict[tuple[int, str], int] = {}

        def slot(component: Component, attribute: str) -> int:
            holder, name = follow(component, attribute)
            if (id(holder), name) not in live:
                live[id(holder), name] = len(self._names)
                self._holders.append(holder)
                self._names.append(sys.intern(name))  # else each look-up misses Python's caches
            return live[id(holder), name]

        settings: list[Point] = []
        for component in components:
            for point in {point.path: point for point in component.points()}.values():
                self.points[point.path] = point
                self._owners[point.path] = (component, point.path[len(component.name) + 1 :])
                if point.alarm:
                    self.alarms[point.path] = follow(component, point.attribute)[0]
                if point.attribute:
                    quality = slot(component, point.quality) if point.quality else ALWAYS_GOOD
                    self.slots[point.path] = Slots(slot(component, point.attribute), quality)
                else:
                    settings.append(point)
                    self._settings_of.setdefault(component.name, []).append(point)
        self._live_count = len(self._names)
        self._pack = struct.Struct(f"<{self._live_count}d").pack
        for index, point in enumerate(settings, self._live_count):
            self.slots[point.path] = Slots(index, ALWAYS_GOOD)
        self._settings = bytearray(8 * len(settings))
        self.refresh()
        row = memoryview(self.snapshot()).cast("d")
        tuning = ((p, self.slots[p].value) for p, point in self.points.items() if point.retained)
        self._first_tuning = [(path, at, row[at]) for path, at in tuning]

    def retuned(self) -> list[str]:
        """The retained points whose values are no longer those that they began with."""
        settings, start = memoryview(self._settings).cast("d"), self._live_count
        return [
            path
            for path, at, first in self._first_tuning
            if first != (self._live(at) if at < start else settings[at - start])
        ]

    def snapshot(self) -> bytes:
        """Every value and quality, as little-endian doubles."""
        return self.live_part() + self._settings

    def live_part(self) -> bytes:
        """The start of a snapshot, without the settings."""
        return self._pack(*map(getattr, self._holders, self._names))

    def point(self, path: str) -> Point:
        return find_point(self.points, path)

    def read(self, path: str) -> Value:
        point = self.point(path)
        owner, key = self._owners[path]
        if point.attribute:
            return point.decode(float(self._live(self.slots[path].value)))
        return owner.read(key)

    def is_good(self, path: str) -> bool:
        return bool(self._live(self.slots[self.point(path).path].quality))

    def _live(self, slot: int) -> float:
        value: float = getattr(self._holders[slot], self._names[slot])
        return value

    def fingerprint(self, path: str, value: object) -> object:
        """Equal before and after a write that only repeats what holds. None if it cannot be one.

        It takes the owner's whole state, since a path may show something else than was last
        written, and an action such as a reset shows nothing.
        """
        point = self.points.get(path)
        if point is None or isinstance(value, dict):  # a table is an order to a loop
            return None
        if not point.attribute and point.kind != "bool" and self.read(path) != value:
            return None  # a setting shows what was written, so the state need not be taken
        owner = self._owners[path][0]
        return self.read(path), owner.settings, owner.state()

    def write(self, path: str, value: object) -> Value:
        """Check a value and store it. Returns the value it replaced, or raises `Refused`."""
        accepted = self.point(path).accept(value)
        old = self.read(path)
        owner, key = self._owners[path]
        owner.write(key, accepted)
        self.refresh(owner.name)
        return old

    def set_alarm_flags(self, flags: Mapping[str, Sequence[bool]]) -> None:
        """Take what the gateway's list says of these alarms. Others' paths are skipped."""
        for path in flags.keys() & self.alarms.keys():
            alarm = self.alarms[path]
            alarm.acknowledged, alarm.is_shelved, alarm.is_listed_as_active = flags[path]

    def refresh(self, *names: str) -> None:
        """Pack the settings of the named components again, or those of all."""
        for name in names or self._settings_of:
            for point in self._settings_of.get(name, ()):
                offset = 8 * (self.slots[point.path].value - self._live_count)
                struct.pack_into("<d", self._settings, offset, point.encode(self.read(point.path)))


def find_point(points: dict[str, Point], path: str, *, suggest: bool = True) -> Point:
    """The point at a path, or a refusal that suggests the nearest spelling."""
    if path not in points:
        hint = did_you_mean(path, points) if suggest else ""
        raise Refused("unknown", f'no path named "{path[:200]}".{hint}')
    return points[path]
