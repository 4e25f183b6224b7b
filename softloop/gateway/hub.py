"""The latest value of every path, and the one way to write one. OPC UA and HTTP both use it."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.component import Component
from controller.durations import format_duration, parse_duration
from controller.errors import BadInput, did_you_mean
from controller.point_table import ALARM_FLAGS, PointTable, find_point
from controller.points import Point, Refused, Value
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.gateway.access import User
from softloop.gateway.alarms.model import LONGEST_SHELF, AlarmEvent, AlarmList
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
    alarm: list[Callable[[AlarmEvent], None]] = field(default_factory=list)
    scan_lost: list[Callable[[], None]] = field(default_factory=list)


class Hub:
    def __init__(self, config: Config, emulated: bool, speed: float | None = None) -> None:
        self.config = config
        self.emulated, self.speed = emulated, speed
        self.scan: Feed | None = None  # the latest, even if it has ended
        self.points: dict[str, Point] = {}
        self.on = Listeners()
        self.alarms = AlarmList(self._alarm_changed)
        self.guards: list[Guard] = []
        self._feeds: dict[str, Feed] = {}
        self._frames: dict[str, Frame] = {}
        self._source_of: dict[str, str] = {}
        self._own_parts: dict[str, Sequence[Component]] = {}
        self._own = PointTable([])
        self._writers = asyncio.Semaphore(_MOST_WRITES_AT_ONCE)
        self._tuning = asyncio.Lock()

    def attach(self, source: str, channel: Channel) -> None:
        """Take frames from the "scan" or the emulated "plant"."""
        feed = Feed(channel, lambda f, frame: self._take(source, f, frame))
        self._feeds[source] = feed
        channel.closed.add_done_callback(lambda _: self._lose(source, feed))
        if source == "scan":
            self.scan = feed
        feed.start()

    def provide(self, key: str, components: Sequence[Component]) -> None:
        """Add paths that the gateway itself keeps, in place of those given before under `key`."""
        self._own_parts[key] = components
        self._own = PointTable(part for parts in self._own_parts.values() for part in parts)
        self._gather_points()

    def now(self) -> float:
        """The date and time: under `--speed`, the plant's."""
        frame = self._frames.get("scan") if self.speed else None
        return frame.time if frame else time.time()

    def is_live(self, source: str = "scan") -> bool:
        """Whether its values are being renewed."""
        return source in self._feeds and self._feeds[source].is_renewing

    def is_attached(self, source: str = "scan") -> bool:
        return source in self._feeds

    def source_of(self, path: str) -> str | None:
        return self._source_of.get(path)

    def read(self, path: str) -> Sample:
        """The last value of a process that has gone, hangs or is stopping is bad."""
        if feed := self._feeds.get(self._source_of.get(path, "")):
            feed.hurry()
        return self.glance(path)

    def glance(self, path: str) -> Sample:
        """As `read`, for a display, to which a tenth of a second does not matter."""
        source = self._source_of.get(path)
        if source is None:
            find_point(self.points, path)
            return Sample(self._own.read(path), self._own.is_good(path), self.now())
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
                source = None if self.alarms.acknowledged_by(path) else self._source_of.get(path)
                by_source.setdefault(source, []).append(index)
            for source, indices in by_source.items():
                answers = await self._send(source, [accepted[i] for i in indices], str(user))
                for index, answer in zip(indices, answers, strict=True):
                    results[index] = answer
        for (path, value), result in zip(items, results, strict=True):
            if result:
                self.note_refusal(path, value, user, result)
        return results

    def note_refusal(self, path: str, value: object, user: User, refusal: Refused) -> None:
        for listener in self.on.refusal:
            listener(Change(self.now(), path, None, value, str(user)), str(refusal))

    async def order(self, loop: str, order: Mapping[str, object], who: str) -> None:
        """Start or stop a loop's test in the scan."""
        if refusal := (await self._send("scan", [(loop, dict(order))], who))[0]:
            raise refusal

    async def acknowledge(self, paths: Sequence[str] | None, user: User) -> None:
        """Acknowledge these alarms, or with None all that are not shelved. Raises `Refused`."""
        for path in paths or ():
            self._check_alarm(path, "acknowledged", True, user)
        if paths is None:
            self._check_alarm(None, "acknowledged", True, user)
            paths = [entry.path for entry in self.alarms.entries() if not entry.shelved_until]
        for count, path in enumerate(paths, 1):
            self._write_own(f"{path}.acknowledged", True, str(user))
            if count % MAX_ITEMS == 0:
                await asyncio.sleep(0)  # a flood must not stop the heartbeat
        await self.send_alarm_flags()

    async def send_alarm_flags(self) -> None:
        """Tell the alarms what the list has decided, in one write however many they are."""
        unsent, self.alarms.unsent = self.alarms.unsent, {}
        entries = map(self.alarms.get, unsent)
        flags = {e.path: (e.acknowledged, e.shelved_until is not None, e.active) for e in entries}
        self._own.set_alarm_flags(flags)
        if flags and (feed := self._feeds.get("scan")):  # the next scan is told all that is listed
            (refusal,) = await feed.write([(ALARM_FLAGS, flags)], max(unsent.values()))
            if refusal:
                self.alarms.unsent = unsent | self.alarms.unsent

    def shelve(self, path: str, duration: object, user: User) -> None:
        """Set an alarm aside for seconds, or a time such as "2h". Raises `Refused`."""
        self._check_alarm(path, "shelved", duration, user)
        try:
            seconds = parse_duration(duration)
        except BadInput as error:
            raise Refused("type", f"{path}: {error}") from None
        if not 1 <= seconds <= LONGEST_SHELF:
            longest = format_duration(LONGEST_SHELF)
            raise Refused("range", f"an alarm can be shelved for 1 s to {longest}")
        self.alarms.shelve(path, seconds, str(user), self.now())

    def unshelve(self, path: str, user: User) -> None:
        self._check_alarm(path, "shelved", False, user)
        self.alarms.unshelve(path, str(user), self.now())

    def _check_alarm(self, path: str | None, key: str, value: object, user: User) -> None:
        name = "all alarms" if path is None else path[:200]
        try:
            if path is not None and path not in self.alarms.defined:
                hint = did_you_mean(name, self.alarms.defined)
                raise Refused("unknown", f'no alarm named "{name}".{hint}')
            user.check_may("operator", f"{name}.{key}" if path else "acknowledging")
        except Refused as refusal:
            self.note_refusal(f"{name}.{key}", value, user, refusal)
            raise

    def _alarm_changed(self, event: AlarmEvent) -> None:
        for listener in self.on.alarm:
            listener(event)

    async def _send(
        self, source: str | None, items: Sequence[tuple[str, object]], who: str
    ) -> list[Refused | None]:
        if source is None:
            results = [self._write_own(path, value, who) for path, value in items]
            await self.send_alarm_flags()
            return results
        if source not in self._feeds:
            return [Refused("unavailable", f"the {source} process is restarting")] * len(items)
        return await self._feeds[source].write(items, who)

    def _write_own(self, path: str, value: object, who: str) -> Refused | None:
        old: Value
        if alarm := self.alarms.acknowledged_by(path):  # the list learns of it from the change
            if not value:
                return Refused("range", "an acknowledgement cannot be taken back")
            old = self.alarms.get(alarm).acknowledged
        else:
            try:
                old = self._own.write(path, value)
            except Refused as refusal:
                return refusal
        if old != value:
            self._changed(Change(self.now(), path, old, value, who))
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
            if change.path != ALARM_FLAGS:
                self._changed(change)
        for listener in self.on.frame if source == "scan" else ():
            listener(frame)

    def _adopt(self, source: str, layout: Layout) -> None:
        if source == "scan" and layout.details["text"] != self.config.text:
            self.config = in_force(self.config, parse(layout.details["text"], self.config.path))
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
