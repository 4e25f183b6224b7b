"""The one list of alarms and its rules. It is told what happens and when, and reads no clock."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from controller.component import CHATTER_COUNT, CHATTER_WITHIN
from controller.durations import format_duration
from controller.points import PRIORITIES, Point, Priority

CALM_AFTER = 30.0
LONGEST_SHELF = 86400.0

Kind = Literal["came", "ended", "acknowledged", "shelved", "unshelved", "chattering", "changed"]

_PUBLIC = ("path", "message", "priority", "since", "active", "acknowledged", "shelved_until")


@dataclass(frozen=True)
class Entry:
    """One alarm at one moment. Times are seconds since 1970."""

    path: str
    message: str
    priority: Priority = "high"
    since: float | None = None  # when it last activated
    active: bool = False
    acknowledged: bool = True
    shelved_until: float | None = None
    chattering: bool = False
    count: int = 0  # how often it has activated since it entered the list

    @property
    def is_listed(self) -> bool:
        return self.active or not self.acknowledged or self.shelved_until is not None

    @property
    def rank(self) -> int:
        return PRIORITIES.index(self.priority)

    def public(self) -> dict[str, Any]:
        """As `GET /api/alarms` gives it."""
        return {key: getattr(self, key) for key in _PUBLIC}


class AlarmEvent(NamedTuple):
    time: float
    kind: Kind  # "changed" is a new message, priority or count
    entry: Entry  # as it is afterwards
    who: str = ""

    @property
    def summary(self) -> str:
        if self.kind == "shelved":
            seconds = round((self.entry.shelved_until or 0) - self.time)
            return f"shelved for {format_duration(seconds)}"
        return "back from the shelf" if self.kind == "unshelved" else self.entry.message


class AlarmList:
    """An alarm is listed while it is active, unacknowledged or shelved.

    The list decides whether it is acknowledged. The flag of the `Alarm` itself is set from here.
    """

    def __init__(self, announce: Callable[[AlarmEvent], None]) -> None:
        self.defined: dict[str, Point] = {}
        self.unsent: dict[str, str] = {}  # whose flags the `Alarm` lacks, and who changed them
        self.totals: dict[str, int] = {}  # how often each has activated, chatter included
        self._announce = announce
        self._listed: dict[str, Entry] = {}
        self._activated_at: dict[str, deque[float]] = {}
        self._calm_for: dict[str, float] = {}  # the chattering ones whose condition is gone
        self._shelf_left: dict[str, float] = {}

    def entries(self) -> list[Entry]:
        """Shelved ones last; before them the unacknowledged, the urgent and the new come first."""
        return sorted(
            self._listed.values(),
            key=lambda e: (bool(e.shelved_until), e.acknowledged, -e.rank, -(e.since or 0)),
        )

    def get(self, path: str) -> Entry:
        """Any defined alarm, listed or not."""
        if entry := self._listed.get(path):
            return entry
        point = self.defined.get(path) or Point(path)
        return Entry(path, point.description, point.priority)

    def acknowledged_by(self, path: str) -> str | None:
        """The alarm, if any, that a write to this path acknowledges."""
        alarm, _, key = path.rpartition(".")
        return alarm if key == "acknowledged" and alarm in self.defined else None

    def holds(self, path: str) -> bool:
        """Whether its condition holds. A chattering alarm stays active when it does not."""
        return path in self._listed and self._listed[path].active and path not in self._calm_for

    def restore(self, entries: Iterable[Entry], now: float) -> None:
        for entry in entries:
            self._listed[entry.path] = entry
            if entry.shelved_until is not None:
                self._shelf_left[entry.path] = min(entry.shelved_until - now, LONGEST_SHELF)

    def define(self, defined: Mapping[str, Point], now: float) -> None:
        """These are all the alarms from now on."""
        self.defined = dict(defined)
        for path, entry in list(self._listed.items()):
            if path not in defined:
                self._calm_for.pop(path, None)
                self._shelf_left.pop(path, None)
                gone = Entry(path, entry.message, entry.priority, entry.since)
                self._put(now, "ended" if entry.active else "changed", gone)
            elif entry.priority != defined[path].priority:
                self._put(now, "changed", replace(entry, priority=defined[path].priority))

    def activate(self, path: str, message: str, now: float) -> None:
        """Its condition has begun, or another one has taken its place."""
        entry = self.get(path)
        entry = replace(entry, message=message, count=entry.count + 1)
        self.totals[path] = self.totals.get(path, 0) + 1
        self._calm_for.pop(path, None)
        if entry.chattering:
            self._put(now, "changed", entry)
            return
        times = self._activated_at.setdefault(path, deque(maxlen=CHATTER_COUNT))
        times.append(now)
        is_trip = path in self.defined and self.defined[path].is_trip
        is_chatter = len(times) == CHATTER_COUNT and 0 <= now - times[0] <= CHATTER_WITHIN
        entry = replace(entry, chattering=is_chatter and not is_trip)
        self._put(now, "came", entry := replace(entry, since=now, active=True, acknowledged=False))
        if entry.chattering:
            self._put(now, "chattering", entry)

    def end(self, path: str, now: float) -> None:
        if not self.holds(path):
            return
        if self._listed[path].chattering:
            self._calm_for[path] = 0.0
        else:
            self._put(now, "ended", replace(self._listed[path], active=False))

    def reword(self, path: str, message: str, now: float) -> None:
        if self.holds(path) and self._listed[path].message != message:
            self._put(now, "changed", replace(self._listed[path], message=message))

    def acknowledge(self, path: str, who: str, now: float) -> None:
        if not (entry := self.get(path)).acknowledged:
            self._put(now, "acknowledged", replace(entry, acknowledged=True), who)

    def shelve(self, path: str, seconds: float, who: str, now: float) -> None:
        self._shelf_left[path] = seconds
        self._put(now, "shelved", replace(self.get(path), shelved_until=now + seconds), who)

    def unshelve(self, path: str, who: str, now: float) -> None:
        """One that is still active asks for attention again. One that has ended is done with."""
        if self._shelf_left.pop(path, None) is not None:
            entry = self._listed[path]
            entry = replace(entry, shelved_until=None, acknowledged=not entry.active)
            self._put(now, "unshelved", entry, who)

    def advance(self, dt: float, now: float) -> None:
        """Let time pass. It is counted, so that a clock that is set back prolongs nothing."""
        for path in list(self._calm_for):
            self._calm_for[path] += dt
            if self._calm_for[path] >= CALM_AFTER:
                del self._calm_for[path]
                self._activated_at.pop(path, None)
                entry = self._listed[path]
                message = f"{entry.message} (came {entry.count} times)"
                entry = replace(entry, message=message, active=False, chattering=False)
                self._put(now, "ended", entry)
        for path in list(self._shelf_left):
            self._shelf_left[path] -= dt
            if self._shelf_left[path] <= 0 or now >= (self._listed[path].shelved_until or 0):
                self.unshelve(path, "", now)

    def _put(self, now: float, kind: Kind, entry: Entry, who: str = "") -> None:
        if entry.is_listed:
            self._listed[entry.path] = entry
        else:
            self._listed.pop(entry.path, None)
        if kind in ("acknowledged", "shelved", "unshelved"):
            self.unsent[entry.path] = who
        self._announce(AlarmEvent(now, kind, entry, who))
