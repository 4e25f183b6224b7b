"""Decides when the retained state is written: at once after a change, else seldom."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Frame
from softloop.storage.retained import Retained, store_retained

ROUTINE_EVERY = 30.0
_AFTER_A_CHANGE = 0.3
_AFTER_AN_ALARM = 2.0  # a chattering alarm must not wear the card out
_AFTER_A_FAILURE = 5.0


class Retention:
    def __init__(
        self, hub: Hub, path: Path, health: StorageHealth, share: Callable[[Retained], None]
    ) -> None:
        self._path, self._share = path, share
        self._disk = DiskWorker("the retained state", health)
        self._unstored: Frame | None = None
        self._layout: object = None
        self._stored_at = -ROUTINE_EVERY
        self._pause = ROUTINE_EVERY
        self._timer: asyncio.TimerHandle | None = None
        hub.on.frame.append(self._take)
        hub.on.alarm.append(self._alarm_changed)
        hub.on.scan_lost.append(self._store)

    async def close(self) -> None:
        self._store()
        await self._disk.drain()

    def _alarm_changed(self, *_: object) -> None:
        self._pause = min(self._pause, _AFTER_AN_ALARM)

    def _take(self, frame: Frame) -> None:
        if frame.parts is None:
            return
        if frame.changes or frame.layout is not self._layout:
            self._pause = _AFTER_A_CHANGE
        elif self._disk.failed:
            self._pause = min(self._pause, _AFTER_A_FAILURE)
        self._unstored, self._layout = frame, frame.layout
        wait = self._stored_at + self._pause - time.monotonic()
        if wait <= _AFTER_A_CHANGE and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(max(wait, 0.0), self._store)

    def _store(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        frame, self._unstored, self._timer = self._unstored, None, None
        if frame is not None:
            retained = Retained.now(frame.checkpoint())
            self._stored_at, self._pause = time.monotonic(), ROUTINE_EVERY
            self._share(retained)
            self._disk.submit(lambda: store_retained(self._path, retained))
