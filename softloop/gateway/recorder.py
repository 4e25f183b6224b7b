"""Collects frames, changes and alarms, and hands them to the history once a second."""

import asyncio
import time
from pathlib import Path

from controller.errors import Failure
from controller.points import Value
from softloop.gateway.alarms.model import AlarmEvent
from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.history.writer import HistoryEvent, HistoryWriter, Run
from softloop.runtime.frames import Change, Frame, Layout

_BATCH_EVERY = 1.0
_ALARM_AFTER_A_LOSS = 10.0  # seconds, so that a client that polls sees it too


class Recorder:
    def __init__(self, hub: Hub, path: Path, health: StorageHealth, run: float) -> None:
        file, speed, self._now = str(hub.config.path.absolute()), hub.speed or 1.0, hub.now
        self._writer = HistoryWriter(path, hub.config.history, Run(run, hub.emulated, file, speed))
        self._health = health
        self._disk = DiskWorker("the history", health)
        self._frames: list[Frame] = []
        self._events: list[HistoryEvent] = []
        self._layout: Layout | None = None
        self._states: dict[str, Value | None] = {}  # of the paths whose changes are events
        self._losses, self._alarm_until = 0, 0.0
        self._timer = asyncio.get_running_loop().call_later(_BATCH_EVERY, self._flush)
        hub.on.frame.append(self._take)
        hub.on.change.append(self._changed)
        hub.on.alarm.append(self._alarm_changed)

    def note(self, kind: str, path: str, text: str, who: str = "") -> None:
        """Record an event that is neither a write nor an alarm, such as a reload."""
        self._events.append(HistoryEvent(self._now(), kind, path, text, who))

    async def close(self) -> None:
        self._flush()
        self._timer.cancel()
        self._disk.submit(self._writer.close)
        await self._disk.drain()

    def _take(self, frame: Frame) -> None:
        self._frames.append(frame)
        if (layout := frame.layout) is not self._layout:
            paths = (path for path, point in layout.points.items() if point.is_event)
            self._layout, self._states = layout, {path: self._states.get(path) for path in paths}
        for path, old in self._states.items():
            if (new := layout.value(frame.row, path)) != old:
                self._states[path] = new
                text = str(new) if old is None else f"{old} -> {new}"
                self._events.append(HistoryEvent(frame.time, "state", path, text, ""))

    def _changed(self, change: Change) -> None:
        self._events.append(
            HistoryEvent(change.time, "change", change.path, change.summary, change.who)
        )

    def _alarm_changed(self, event: AlarmEvent) -> None:
        if event.kind not in ("changed", "acknowledged"):  # the latter is recorded as a write
            kind = "alarm" if event.kind == "came" else f"alarm {event.kind}"
            self._events.append(
                HistoryEvent(event.time, kind, event.entry.path, event.summary, event.who)
            )

    def _flush(self) -> None:
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_BATCH_EVERY, self._flush)
        self._health.history_dropped = self._writer.dropped
        self._report_losses()
        frames, events, self._frames, self._events = self._frames, self._events, [], []
        if frames or events:
            self._disk.submit(lambda: self._writer.store(frames, events))

    def _report_losses(self) -> None:
        now = time.monotonic()
        if self._losses != self._writer.losses:
            self._losses, self._alarm_until = self._writer.losses, now + _ALARM_AFTER_A_LOSS
        loss = Failure("it is gone, so a new one is begun") if now < self._alarm_until else None
        self._health.report("the history's file", loss)
