"""Decides when the scan's state is captured, and which captures must reach the disk."""

import asyncio
import time
from collections.abc import Callable

from controller.checkpoint import STORED_EVERY, Checkpoint, pack
from controller.program import Program
from softloop.runtime.messages import Saved
from softloop.storage.retained import Retained

_ROUTINE_INTERVALS = 1.0, 10.0
_MOST_PARTS_OF_A_SMALL_PROGRAM = 30
_WRITE_INTERVAL = 0.25  # for a large program; a small one is captured after every write
_ALARM_INTERVAL = 2.0  # a chattering alarm must not wear the card out


class CheckpointScheduler:
    """Each capture goes to the supervisor at once, and to the gateway within its frame."""

    def __init__(
        self, generation: int, send: Callable[[Saved], None], publish: Callable[[], None]
    ) -> None:
        """`publish` calls `commit`, and then makes a frame without a step."""
        self.is_stopped = False  # no step will follow
        self._send, self._publish = send, publish
        self._serial = self._due = generation, 0
        self._captured_at = self._stored_at = self._interval = 0.0
        self._stored_alarms: list[tuple[bool, bool]] = []
        self._has_writes = False
        self._timer: asyncio.TimerHandle | None = None

    def follow(self, program: Program) -> None:
        self._program = program
        is_small = len(program.parts) <= _MOST_PARTS_OF_A_SMALL_PROGRAM
        self._write_interval = 0.0 if is_small else _WRITE_INTERVAL
        self.commit()

    def commit(self) -> None:
        """The state of the next frame must be stored."""
        self._is_committed = True

    def for_frame(self, has_writes: bool, is_needed: bool) -> Saved | None:
        """`is_needed` says that the gateway has no earlier frame to go on from."""
        self._has_writes |= has_writes
        interval = self._write_interval if self._has_writes else self._interval
        wait = self._captured_at + interval - time.monotonic()
        if wait <= 0 or is_needed or self._is_committed:
            return self._capture()
        if self._has_writes and self._timer is None:  # the next step may be seconds away
            self._timer = asyncio.get_running_loop().call_later(wait, self._publish)
        return None

    def _capture(self) -> Saved:
        now = self._captured_at = time.monotonic()
        self._serial = self._serial[0], self._serial[1] + 1
        alarms = [(a.active, a.acknowledged) for a in self._program.table.alarms.values()]
        longest = STORED_EVERY if alarms == self._stored_alarms else _ALARM_INTERVAL
        # The next routine capture would come too late.
        is_old = now + self._interval >= self._stored_at + longest
        if self._is_committed or self._has_writes or is_old:
            self._due, self._stored_at, self._stored_alarms = self._serial, now, alarms
        self._is_committed = self._has_writes = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        header = Retained.now(Checkpoint(), self._serial, self.is_stopped).document()
        self.latest = Saved(header, pack(self._program), self._due)
        self._send(self.latest)
        # A large program is captured less often, so that this takes a thousandth of the time.
        shortest, longest = _ROUTINE_INTERVALS
        self._interval = min(max(1000 * (time.monotonic() - now), shortest), longest)
        return self.latest
