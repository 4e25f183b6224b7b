"""The latest value of every path, and the one way to write one. OPC UA and HTTP both use it."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.component import Component
from controller.point_table import PointTable, find_point
from controller.points import Point, Refused, Value
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.gateway.access import User
from softloop.gateway.feed import Feed
from softloop.runtime.channel import Channel
from softloop.runtime.frames import Change, Frame, Layout
from softloop.runtime.reloading import in_force

MAX_ITEMS = 256  # in one write: the scan applies them all between two ticks
_MOST_HINTS = 3  # in one write: a spelling takes milliseconds to find
_MOST_WRITES_AT_ONCE = 8

Guard = Callable[[Mapping[str, Value]], Mapping[str, Refused]]
"""Given the accepted items of one write, returns refusals by path."""


class Sample(NamedTuple):
    value: Value
    good: bool
    time: float


@dataclass
class Listeners:
    layout: list[Callable[[], None]] = field(default_factory=list)  # the set of paths changed
    frame: list[Callable[[Frame], None]] = field(default_factory=list)  # of the scan
    change: list[Callable[[Change], None]] = field(default_factory=list)
    refusal: list[Callable[[Change, str], None]] = field(default_factory=list)
    alarm: list[Callable[[float, Point, bool], None]] = field(default_factory=list)
    scan_lost: list[Callable[[], None]] = field(default_factory=list)


class Hub:
    def __init__(self, config: Config, emulated: bool) -> None:
        self.config = config
        self.emulated = emulated
        self.scan: Feed | None = None  # the latest, even if it has ended
        self.points: dict[str, Point] = {}
        self.on = Listeners()
        self.guards: list[Guard] = []
        self._feeds: dict[str, Feed] = {}
        self._frames: dict[str, Frame] = {}
        self._source_of: dict[str, str] = {}
        self._own_parts: dict[str, Sequence[Component]] = {}
        self._own = PointTable([])
        self._alarms: list[Point] = []
        self._alarm_slots = np.zeros(0, int)
        self._alarm_bytes = b""
        self._active: set[str] = set()
        self._writers = asyncio.Semaphore(_MOST_WRITES_AT_ONCE)
        self._tuning = asyncio.Lock()

    def attach(self, source: str, channel: Channel) -> None:
        """Take frames from the "scan" or the emulated "plant"."""
        feed = self._feeds[source] = Feed(channel, lambda f, frame: self._take(source, f, frame))
        channel.closed.add_done_callback(lambda _: self._lose(source, feed))
        if source == "scan":
            self.scan = feed
        feed.start()

    def provide(self, key: str, components: Sequence[Component]) -> None:
        """Add paths that the gateway itself keeps, in place of those given before under `key`."""
        self._own_parts[key] = components
        self._own = PointTable(part for parts in self._own_parts.values() for part in parts)
        self._gather_points()

    def is_live(self, source: str = "scan") -> bool:
        """Whether its values are being renewed."""
        return source in self._feeds and self._feeds[source].is_renewing

    def is_attached(self, source: str = "scan") -> bool:
        return source in self._feeds

    def source_of(self, path: str) -> str | None:
        return self._source_of.get(path)

    def read(self, path: str) -> Sample:
        """The last value of a process that has gone, hangs or is stopping is bad."""
        source = self._source_of.get(path)
        if source is None:
            find_point(self.points, path)
            return Sample(self._own.read(path), self._own.is_good(path), time.time())
        frame = self._frames[source]
        value, quality = frame.layout.slots[path]
        number = frame.row.item(value)
        good = frame.row.item(quality) != 0 and number == number and self.is_live(source)
        return Sample(self.points[path].decode(number), good, frame.time)

    async def write(self, items: Sequence[tuple[str, object]], user: User) -> list[Refused | None]:
        """Check each item, then apply the accepted ones together. None stands for success."""
        if len(items) > MAX_ITEMS:
            return [Refused("range", f"one write holds at most {MAX_ITEMS} items")] * len(items)
        results: list[Refused | None] = [None] * len(items)
        accepted: dict[int, tuple[str, Value]] = {}
        for index, (path, value) in enumerate(items):
            refused_so_far = index - len(accepted)
            try:
                point = find_point(self.points, path, suggest=refused_so_far < _MOST_HINTS)
                user.check_may(point.access, path)
                accepted[index] = path, point.accept(value)
            except Refused as refusal:
                results[index] = refusal
        tunes = any(self.points[path].access == "engineer" for path, _ in accepted.values())
        # A guard must see the tuning that the write will meet, so such writes take turns.
        async with self._writers, self._tuning if tunes else contextlib.nullcontext():
            for guard in self.guards if tunes else ():
                refusals = guard(dict(accepted.values()))
                for index in [i for i, (path, _) in accepted.items() if path in refusals]:
                    results[index] = refusals[accepted.pop(index)[0]]
            by_source: dict[str | None, list[int]] = {}
            for index, (path, _) in accepted.items():
                by_source.setdefault(self._source_of.get(path), []).append(index)
            for source, indices in by_source.items():
                answers = await self._send(source, [accepted[i] for i in indices], str(user))
                for index, answer in zip(indices, answers, strict=True):
                    results[index] = answer
        for (path, value), result in zip(items, results, strict=True):
            for listener in self.on.refusal if result else ():
                listener(Change(time.time(), path, None, value, str(user)), str(result))
        return results

    async def order(self, loop: str, order: Mapping[str, object], who: str) -> None:
        """Start or stop a loop's test in the scan."""
        if refusal := (await self._send("scan", [(loop, dict(order))], who))[0]:
            raise refusal

    def note_alarm(self, path: str, active: bool, when: float) -> None:
        if active != (path in self._active):
            self._active ^= {path}
            for listener in self.on.alarm:
                listener(when, self.points[path], active)

    async def _send(
        self, source: str | None, items: Sequence[tuple[str, object]], who: str
    ) -> list[Refused | None]:
        if source is None:
            return [self._write_own(path, value, who) for path, value in items]
        if source not in self._feeds:
            return [Refused("unavailable", f"the {source} process is restarting")] * len(items)
        return await self._feeds[source].write(items, who)

    def _write_own(self, path: str, value: object, who: str) -> Refused | None:
        try:
            self._changed(Change(time.time(), path, self._own.write(path, value), value, who))
        except Refused as refusal:
            return refusal
        return None

    def _changed(self, change: Change) -> None:
        for listener in self.on.change:
            listener(change)

    def _take(self, source: str, feed: Feed, frame: Frame) -> None:
        if self._feeds.get(source) is not feed:
            return
        earlier, self._frames[source] = self._frames.get(source), frame
        if earlier is None or earlier.layout is not frame.layout:
            self._adopt(source, frame.layout)
        for change in frame.changes:
            self._changed(change)
        if source != "scan":
            return
        states = frame.row[self._alarm_slots]
        if states.tobytes() != self._alarm_bytes:
            self._alarm_bytes = states.tobytes()
            for point, state in zip(self._alarms, states, strict=True):
                self.note_alarm(point.path, bool(state), frame.time)
        for listener in self.on.frame:
            listener(frame)

    def _adopt(self, source: str, layout: Layout) -> None:
        if source == "scan":
            if layout.details["text"] != self.config.text:
                self.config = in_force(self.config, parse(layout.details["text"], self.config.path))
            self._alarms = [point for point in layout.points.values() if point.alarm]
            self._alarm_slots = np.array([layout.slots[p.path].value for p in self._alarms], int)
            self._alarm_bytes = b""
        self._gather_points()

    def _gather_points(self) -> None:
        layouts = {source: frame.layout for source, frame in self._frames.items()}
        self._source_of = {path: name for name, layout in layouts.items() for path in layout.points}
        self.points = {
            p: point for layout in layouts.values() for p, point in layout.points.items()
        }
        self.points |= self._own.points
        for listener in self.on.layout:
            listener()

    def _lose(self, source: str, feed: Feed) -> None:
        if self._feeds.get(source) is feed:
            del self._feeds[source]
            for listener in self.on.scan_lost if source == "scan" else ():
                listener()
