"""Fills the list of alarms from the scan's frames."""

import asyncio
import time
from collections.abc import Iterable

import numpy as np

from controller.points import PRIORITIES, Point
from softloop.config.model import Config
from softloop.gateway.alarms.model import Definition, OwnAlarm
from softloop.gateway.alarms.tags import TagAlarms, alarm_path, device_path
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change, Frame, Layout
from softloop.runtime.tasks import until_beat

SCAN_PATIENCE = 5.0

_TICK = 0.25
_LOST, _REFUSING = "does not answer", "refuses a tag"


class AlarmWatch:
    def __init__(self, hub: Hub, dealt_with: Iterable[str] = ()) -> None:
        self._hub, self._list = hub, hub.alarms
        self._tags = TagAlarms(hub.alarms)
        self._layout: Layout | None = None
        self._paths: list[str] = []  # of the scan's alarms
        self._slots = np.zeros(0, int)
        self._bytes = b""
        self._seen: dict[str, tuple[bool, bool]] = {}  # active and acknowledged, in the scan
        self._dealt_with = set(dealt_with)
        self._last_dt = 0.0
        self._devices: dict[str, str] = {}
        self._own: dict[str, str] = {}
        self._consequences: dict[str, str] = {}
        self._no_scan = OwnAlarm(hub.alarms, "system.scan_alarm", "the scan is not running")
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
            self._no_scan.update(away_for >= SCAN_PATIENCE, self._hub.now())
            await asyncio.sleep(until_beat(_TICK))

    def note_stop(self) -> None:
        """A run that ends without the scan's last frame has failed, which someone must learn."""
        scan = self._hub.scan
        if self._last_dt and scan and not scan.is_stopping and not self._hub.is_attached():
            self._no_scan.update(True, self._hub.now())

    def dealt_with(self) -> list[str]:
        """Those that the scan takes for unacknowledged, though a shelf or chatter settled them."""
        waiting = (path for path, (_, acknowledged) in self._seen.items() if not acknowledged)
        return [path for path in waiting if self._list.get(path).acknowledged]

    def _changed(self, change: Change) -> None:
        path, _, key = change.path.rpartition(".")
        if key == "acknowledged" and path in self._list.defined:
            self._list.acknowledge(path, change.who, change.time)
            if path in self._seen:  # it may have come again within the same scan
                self._seen[path], self._bytes = (self._seen[path][0], True), b""

    def _take(self, frame: Frame) -> None:
        if frame.layout is not self._layout:
            self._adopt(frame)
        self._last_dt = frame.dt
        states = frame.row[self._slots]
        consequences = self._tags.take(frame)
        if states.tobytes() != self._bytes:
            self._bytes = states.tobytes()
            rows = (states != 0).reshape(-1, 3).tolist()
            for path, (active, acknowledged, _) in zip(self._paths, rows, strict=True):
                if active or (active, acknowledged) != self._seen.get(path):
                    self._follow(frame, path, active, acknowledged)
        if consequences is not None:
            self._consequences = consequences
            for path in consequences:
                if path not in self._seen:
                    self._bytes = b""  # held back at the start: look again
                self._list.reword(path, self._message(frame, path), frame.time)

    def _follow(self, frame: Frame, path: str, active: bool, acknowledged: bool) -> None:
        alarms, before, holds = self._list, self._seen.get(path), self._list.holds(path)
        is_early = path in self._devices and self._tags.is_starting(frame, self._devices[path])
        if is_early and not holds:
            self._seen.pop(path, None)
            return
        if holds and path in self._devices and self._tags.is_untried(frame, self._devices[path]):
            self._bytes = b""  # a restart is no repair: look again
            return
        self._seen[path] = active, acknowledged
        if before:
            is_new = (active and not before[0]) or (before[1] and not acknowledged)
        elif active:
            is_new = not holds
        else:  # it came and went while no gateway looked; a device may have, at its start
            is_known = path in self._dealt_with or alarms.get(path).is_listed
            is_new = not (acknowledged or is_known or path in self._devices)
        if is_new or (active and holds and self._has_new_cause(frame, path)):
            alarms.come(path, self._message(frame, path), frame.time)
        if not active:
            alarms.end(path, frame.time)
        elif acknowledged and is_new and not before:
            alarms.acknowledge(path, "", frame.time)

    def _has_new_cause(self, frame: Frame, path: str) -> bool:
        """Whether a standing alarm now means something else, or a device has gone altogether."""
        told, cause = self._list.get(path).message, self._cause(frame, path)
        if path in self._devices:
            return cause == _LOST and _LOST not in told
        return bool(cause) and not told.endswith(f": {cause}")

    def _cause_path(self, path: str) -> str:
        """What says why an alarm is active. For most, that is the alarm itself."""
        if path in self._devices:
            return f"devices.{self._devices[path]}.state"
        return self._hub.points[path].cause or path

    def _cause(self, frame: Frame, path: str) -> str:
        value = frame.layout.value(frame.row, self._cause_path(path))
        if path in self._devices:
            return _REFUSING if value == "refusing" else _LOST
        return value if isinstance(value, str) and value != "none" else ""

    def _message(self, frame: Frame, path: str) -> str:
        message, cause = frame.layout.points[path].description, self._cause(frame, path)
        if path not in self._devices:
            return f"{message}: {cause}" if cause else message
        if not frame.layout.value(frame.row, path):  # it came and went between two frames
            return message
        return f"device {self._devices[path]} {cause}{self._consequences.get(path, '')}"

    def _adopt(self, frame: Frame) -> None:
        hub, layout, config = self._hub, frame.layout, self._hub.config
        if self._layout is None or self._layout.details["scan"] != layout.details["scan"]:
            self._dealt_with.update(self.dealt_with())
            self._seen = {}
        self._layout, self._bytes = layout, b""
        self._paths = [path for path, point in layout.points.items() if point.alarm]
        self._seen = {path: self._seen[path] for path in self._paths if path in self._seen}
        self._devices = {device_path(name): name for name in config.devices}
        watched = [(p, f"{p}.acknowledged", self._cause_path(p)) for p in self._paths]
        self._slots = np.array([layout.slots[p].value for paths in watched for p in paths], int)
        own = _tag_messages(config)
        points = {p: point for p, point in hub.points.items() if point.alarm and p not in self._own}
        own_points = {path: Point(path, description=text) for path, text in own.items()}
        defined = {path: _define(config, point) for path, point in (points | own_points).items()}
        self._list.define(defined, frame.time)
        self._tags.adopt(config, frame)
        if own != self._own:
            self._own = own
            hub.provide("tag alarms", [OwnAlarm(self._list, *each) for each in own.items()])


def _tag_messages(config: Config) -> dict[str, str]:
    return {
        alarm_path(name): f"{name} {complaint}"
        for tags, complaint in (
            (config.inputs, "has a bad reading"),
            (config.outputs, "stands at its safe value"),
        )
        for name, tag in tags.items()
        if tag.alarm
    }


def _define(config: Config, point: Point) -> Definition:
    path, priority = point.path, point.priority
    owner = path.partition(".")[0]
    if path == "system.scan_alarm":
        priority = "critical"
    elif tag := config.inputs.get(owner) or config.outputs.get(owner):
        priority = tag.priority
    elif owner == "devices":  # it stands for its tags, so it is as urgent as any of them
        tags = (*config.inputs.values(), *config.outputs.values())
        given = (tag.priority for tag in tags if device_path(tag.device) == path)
        priority = max(given, key=PRIORITIES.index, default=priority)
    return Definition(point.description, priority, point.is_trip)
