"""Writes the scan's captures to disk. The supervisor and the gateway have one such store each."""

import asyncio
import math
import time
from collections.abc import Callable

from softloop.runtime.messages import Saved
from softloop.runtime.tasks import first_of, in_own_thread
from softloop.storage.retained import Retained, Serial

DISK_TIMEOUT = 5.0
_WRITE_INTERVAL = 0.3
_RETRY_INTERVAL = 5.0
_HUNG_AFTER = 30.0


class StateStore:
    def __init__(
        self, write: Callable[[Retained], None], report: Callable[[BaseException | None], None]
    ) -> None:
        """`write` runs in a thread, and `report` is told how each attempt went."""
        self.latest: Saved | None = None
        self._write, self._report = write, report
        self._written: Serial = (0, 0)
        self._retry_at = math.inf
        self._writing: asyncio.Task[None] | None = None

    def take(self, saved: Saved) -> None:
        if self.latest is None or saved.serial > self.latest.serial:
            self.latest = saved
        if self._is_due() and (self._writing is None or self._writing.done()):
            self._writing = asyncio.create_task(self._write_while_due())

    async def close(self) -> bool:
        """Write the latest capture, due or not. False if the disk hangs."""
        if self.latest:
            self.latest = self.latest._replace(due=self.latest.serial)
            self.take(self.latest)
        if self._writing is not None:
            await first_of(self._writing, within=DISK_TIMEOUT)
        return self._writing is None or self._writing.done()

    def _is_due(self) -> bool:
        assert self.latest
        return self.latest.due > self._written or time.monotonic() >= self._retry_at

    async def _write_while_due(self) -> None:
        while self.latest and self._is_due():
            began, self._written = time.monotonic(), self.latest.serial
            await first_of(writing := self._begin(self.latest), within=_HUNG_AFTER)
            if not writing.done():
                self._report(TimeoutError("the disk does not keep up"))
                await first_of(writing)
            self._report(error := writing.exception())
            self._retry_at = time.monotonic() + _RETRY_INTERVAL if error else math.inf
            if not self.latest.header["at_stop"]:
                await asyncio.sleep(began + _WRITE_INTERVAL - time.monotonic())

    def _begin(self, saved: Saved) -> asyncio.Future[None]:
        return in_own_thread(lambda: self._write(saved.retained()))
