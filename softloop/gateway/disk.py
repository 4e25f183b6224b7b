"""Disk work happens in threads. What cannot be stored raises an alarm and stops nothing."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from controller.component import Alarm, Component
from controller.points import Point
from softloop.gateway.alarms.system import SystemAlarm
from softloop.gateway.hub import Hub

log = logging.getLogger(__name__)

_MOST_WAITING = 30


class StorageHealth(Component):
    def __init__(self, hub: Hub) -> None:
        super().__init__("system")
        message = "retained state, history or the audit log cannot be stored"
        self._alarm = SystemAlarm(hub, "storage_alarm", Alarm(message))
        self.history_dropped = 0
        self._failing: set[str] = set()
        hub.provide("storage", [self._alarm, self])

    def points(self) -> Iterator[Point]:
        yield self.point("history_dropped", kind="integer", description="scans missing in history")

    def report(self, what: str, error: BaseException | None) -> None:
        if bool(error) != (what in self._failing):
            self._failing ^= {what}
            if error:
                log.error("cannot store %s: %s", what, error)
            else:
                log.info("%s can be stored again", what)
        self._alarm.update(bool(self._failing))


class DiskWorker:
    """One thread, which does its jobs in order."""

    def __init__(self, what: str, health: StorageHealth) -> None:
        self._what, self._health = what, health
        self._thread = ThreadPoolExecutor(1)
        self._waiting: set[asyncio.Future[None]] = set()
        self.failed = False

    def submit(self, job: Callable[[], None]) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self._report(TimeoutError("the disk does not keep up"))
            return
        future = asyncio.get_running_loop().run_in_executor(self._thread, job)
        self._waiting.add(future)
        future.add_done_callback(self._finished)

    async def drain(self) -> None:
        if self._waiting:
            await asyncio.wait(self._waiting, timeout=5)

    def _finished(self, future: asyncio.Future[None]) -> None:
        self._waiting.discard(future)
        self._report(future.exception())

    def _report(self, error: BaseException | None) -> None:
        self.failed = error is not None
        self._health.report(self._what, error)
