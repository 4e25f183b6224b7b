"""Makes the outputs safe when neither the scan nor the supervisor can."""

import asyncio
from typing import Any

from softloop.config.safe_outputs import read_safe_outputs
from softloop.gateway.audit import Audit
from softloop.gateway.feed import Feed
from softloop.gateway.hub import Hub
from softloop.runtime.child import Parent
from softloop.runtime.fail_safe import write_safe
from softloop.runtime.process_discovery import end_process
from softloop.runtime.tasks import until_beat
from softloop.storage.last_run import LastRun

_LOOK_EVERY = 0.05
_TIMEOUT = 2.5  # of silence; it leaves half of the promised 5 s for the write


class Watchdog:
    def __init__(self, parent: Parent[Any, Any, Any], hub: Hub, audit: Audit) -> None:
        self._parent, self._hub, self._audit = parent, hub, audit
        self._supervisor_silent_for = 0.0

    def hear_supervisor(self) -> None:
        self._supervisor_silent_for = 0.0

    async def watch(self) -> None:
        """End a supervisor that hangs while the scan needs it. `drain` then does the rest."""
        while not self._parent.is_gone:
            # Counted in looks, so that a pause of the gateway itself adds nothing.
            await asyncio.sleep(until_beat(5 * _LOOK_EVERY))
            self._supervisor_silent_for += 5 * _LOOK_EVERY
            if self._supervisor_silent_for >= _TIMEOUT and self._scan_has_failed():
                end_process(self._parent.pid)
                return

    def _scan_has_failed(self) -> bool:
        scan, watchdog = self._hub.scan, self._hub.config.controller.watchdog
        if scan and scan.stopped is not None and not scan.stopped.unsafe:
            return False
        return not _lives(scan, max(_TIMEOUT, watchdog))

    async def drain(self) -> None:
        """With the supervisor gone: wait for the scan to stop, and act in its place if it fails."""
        parent = self._parent
        while _lives(scan := self._hub.scan, _TIMEOUT):
            await asyncio.sleep(_LOOK_EVERY)
        if scan and scan.pid and not scan.channel.closed.done():
            end_process(scan.pid, with_group=True)
        # A scan that was still starting is not known to the hub.
        await asyncio.to_thread(parent.discovery.end_leftovers, ["scan"], 0.5)
        if parent.emulated:
            return
        if scan and scan.stopped is not None:
            unsafe = scan.stopped.unsafe
        else:
            unsafe = await write_safe(read_safe_outputs(self._hub.config.text, parent.file))
            outcome = f"; NOT taken by {', '.join(unsafe)}" if unsafe else ""
            self._audit.note("safe", "the gateway", f"the supervisor and the scan failed{outcome}")
        if not unsafe:
            LastRun(parent.folder).note_safe()


def _lives(scan: Feed | None, timeout: float) -> bool:
    return scan is not None and not scan.channel.closed.done() and scan.silent_for < timeout
