"""The supervisor's copy of the retained state: for the next scan, and on disk without a gateway."""

import logging
from pathlib import Path

from controller.checkpoint import After
from softloop.runtime.state_store import DISK_TIMEOUT, StateStore
from softloop.runtime.tasks import first_of, in_own_thread
from softloop.storage.slots import PreallocatedSlots, find_retained, settle

log = logging.getLogger(__name__)


class RetainedState:
    def __init__(self, path: Path, *, cold: bool, emulated: bool) -> None:
        self.retained, self.is_stale, self.generation = find_retained(path)
        self._path, self._is_cold = path, cold
        if cold and emulated:  # play may be repeated exactly; only hardware keeps its trips
            self.retained, self.is_stale = None, False
        self._slots = PreallocatedSlots(path, "supervisor")
        self.store = StateStore(self._slots.store, self._report)
        self._has_failed = False

    def begin_scan(self, warm_within: float) -> After:
        """Count a new scan, and say how much of the retained state it is to take."""
        self.generation += 1
        if saved := self.store.latest:
            self.retained, self.is_stale, self._is_cold = saved.retained(), False, False
        if self.retained is None or self._is_cold:
            return "cold"
        warm = self.retained.age() <= warm_within
        how = "resuming" if warm else "tuning and trips only, after a long stop"
        log.info("retained state: %s", "out of date" if self.is_stale else how)
        return "stop" if warm and not self.is_stale else "long stop"

    async def close(self) -> None:
        """Call when the gateway has ended."""
        if self.store.latest and await self.store.close():
            self._slots.close()
            await first_of(in_own_thread(lambda: settle(self._path)), within=DISK_TIMEOUT)

    def _report(self, error: BaseException | None) -> None:
        if error and not self._has_failed:
            log.error("cannot store the retained state in its reserve: %s", error)
        self._has_failed = error is not None
