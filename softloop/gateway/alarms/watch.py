"""Fills the list from the alarm points in the scan's frames."""

import asyncio
import time

import numpy as np

from controller.component import Alarm
from controller.point_table import ALARM_FLAGS
from controller.tag_alarm_texts import AlarmTexts
from softloop.gateway.alarms.system import SystemAlarm
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change, Frame, Layout
from softloop.runtime.tasks import until_beat

SCAN_TIMEOUT = 5.0

_TICK = 0.25


class AlarmWatch:
    def __init__(self, hub: Hub) -> None:
        self._hub, self._list = hub, hub.alarms
        self._layout: Layout | None = None
        self._texts: AlarmTexts = {}
        self._seen: dict[str, tuple[bool, bool]] = {}  # active and acknowledged, in the scan
        self._states = np.zeros((0, 3))  # with the cause, as in the last frame
        self._last_dt = 0.0
        self._no_scan = SystemAlarm(hub, "scan_alarm", Alarm("the scan is not running", "critical"))
        hub.provide("scan alarm", [self._no_scan])
        hub.on.frame.append(self._take)
        hub.on.change.append(self._changed)

    async def keep_time(self, stopping: asyncio.Event) -> None:
        """End shelves and chatter, and notice a scan that stays away."""
        clock = self._hub.now if self._hub.speed else time.monotonic
        away_for, before = 0.0, clock()
        while not stopping.is_set():
            now, scan = clock(), self._hub.scan
            self._list.advance(max(now - before, 0.0), self._hub.now())
            is_missed = self._layout and not self._hub.is_live() and scan and not scan.is_stopping
            away_for, before = away_for + _TICK if is_missed else 0.0, now
            self._no_scan.update(away_for >= SCAN_TIMEOUT)
            await asyncio.sleep(until_beat(_TICK))

    async def keep_flags(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            await self._hub.send_alarm_flags()
            await asyncio.sleep(until_beat(_TICK))

    def note_stop(self) -> None:
        """A run that ends without the scan's last frame has failed, which someone must learn."""
        scan = self._hub.scan
        if self._last_dt and scan and not scan.is_stopping and not self._hub.is_attached():
            self._no_scan.update(True)

    def _changed(self, change: Change) -> None:
        if path := self._list.acknowledged_by(change.path):
            self._list.acknowledge(path, change.who, change.time)

    def _take(self, frame: Frame) -> None:
        """Only the alarms that have changed are looked at."""
        if frame.layout is not self._layout:
            self._adopt(frame)
        self._last_dt = frame.dt
        changed = self._note_writes(frame)
        if (states := frame.row[self._slots]).tobytes() != self._states.tobytes():
            rows = np.flatnonzero((states != self._states).any(axis=1))
            changed += [self._paths[row] for row in rows]
            self._states = states
        if (texts := frame.alarm_texts) is not (before := self._texts):
            paths = before | texts
            changed += [path for path in paths if texts.get(path, ()) != before.get(path, ())]
            self._texts = texts
        for path in dict.fromkeys(changed):
            if path in frame.layout.points:
                self._follow(frame, path)

    def _note_writes(self, frame: Frame) -> list[str]:
        """What a write did to a flag must not pass for an activation, nor hide one."""
        written: dict[str, bool] = {}
        for change in frame.changes:
            if change.path == ALARM_FLAGS:
                written |= {path: flags[0] for path, flags in change.new.items()}
            elif path := self._list.acknowledged_by(change.path):
                written[path] = True
        for path in written.keys() & self._seen.keys():
            self._seen[path] = self._seen[path][0], written[path]
        return list(written)

    def _follow(self, frame: Frame, path: str) -> None:
        alarms, layout, now = self._list, frame.layout, frame.time
        active = bool(layout.value(frame.row, path))
        acknowledged = bool(layout.value(frame.row, f"{path}.acknowledged"))
        text = self._texts.get(path, _described(frame, path))
        if text is None or (active and not text[0]):
            return
        message, cause = text[0] or layout.points[path].description, text[1]
        before, entry, holds = self._seen.get(path), alarms.get(path), alarms.holds(path)
        self._seen[path] = active, acknowledged
        if before:
            is_new = (active and not before[0]) or (before[1] and not acknowledged)
        elif active:
            is_new = not holds
        else:  # it may have activated and ended while no gateway looked
            is_new = not (acknowledged or entry.is_listed)
        has_new_cause = active and holds and cause and f"{cause};" not in f"{entry.message};"
        if is_new or has_new_cause:
            alarms.activate(path, message, now)
        if not active:
            alarms.end(path, now)
        elif acknowledged and is_new and not before:
            alarms.acknowledge(path, "", now)
        elif path in self._texts:
            alarms.reword(path, message, now)
        if acknowledged != alarms.get(path).acknowledged:
            alarms.unsent.setdefault(path, "")

    def _adopt(self, frame: Frame) -> None:
        layout, points = frame.layout, self._hub.points
        is_new_scan = not self._layout or self._layout.details["scan"] != layout.details["scan"]
        self._layout = layout
        self._paths = [path for path, point in layout.points.items() if point.alarm]
        watched = [(p, f"{p}.acknowledged", points[p].cause or p) for p in self._paths]
        slots = [layout.slots[path].value for paths in watched for path in paths]
        self._slots = np.array(slots, int).reshape(-1, 3)
        self._states = np.full(self._slots.shape, np.nan)
        self._seen = {p: seen for p, seen in self._seen.items() if p in points and not is_new_scan}
        self._list.define(
            {path: point for path, point in points.items() if point.alarm}, frame.time
        )
        if is_new_scan:
            for entry in self._list.entries():
                self._list.unsent.setdefault(entry.path, "")


def _described(frame: Frame, path: str) -> tuple[str, str]:
    """The text of an alarm that the scan does not word."""
    point = frame.layout.points[path]
    value = frame.layout.value(frame.row, point.cause or path)
    cause = f": {value}" if isinstance(value, str) and value != "none" else ""
    return point.description + cause, cause
