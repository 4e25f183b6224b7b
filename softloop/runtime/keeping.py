"""The scan has the supervisor store its state, which then does not depend on the gateway."""

import asyncio
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from controller.checkpoint import Checkpoint, capture
from controller.program import Program
from softloop.runtime.messages import Keep
from softloop.storage.retained import Retained, Serial

if TYPE_CHECKING:
    from softloop.runtime.slow_capture import SlowCapture

_MOST_PARTS_AT_ONCE = 30
_PAUSES = 0.25, 5.0


def slow_capture_for(program: Program) -> "SlowCapture | None":
    """None for a program that is small enough to be captured within a scan."""
    if len(program.parts) <= _MOST_PARTS_AT_ONCE:
        return None
    from softloop.runtime.slow_capture import SlowCapture

    return SlowCapture(program)


class Keeping:
    def __init__(self, send: Callable[[Keep], None], serial: Callable[[], Serial]) -> None:
        self._send, self._serial = send, serial
        self._slow: SlowCapture | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._due = 0.0

    def follow(self, program: Program) -> None:
        self._cancel()
        self._program, self._slow = program, slow_capture_for(program)

    def now(self, *, after_step: bool = False, at_stop: bool = False) -> Retained:
        """A step's frame is still to come, and its state must outrank one kept before the step."""
        began = time.monotonic()
        self._cancel()
        generation, count = self._serial()
        retained = Retained.now(capture(self._program), (generation, count + after_step), at_stop)
        self._send(Keep(retained.document(), on_disk=True))
        self._rest(began, 0.0 if self._slow else time.monotonic() - began)
        return retained

    def soon(self) -> None:
        if self._timer is None:
            # The gateway's capture of the same change goes first.
            wait = max(self._due - time.monotonic(), self._slow.LASTS if self._slow else 0.0)
            self._timer = asyncio.get_running_loop().call_later(wait, self._when_due)

    def _when_due(self) -> None:
        self._timer = None
        if (slow := self._slow) is None:
            self.now()
        elif slow.is_running:
            self.soon()
        else:
            empty = Retained.now(Checkpoint(), self._serial()).document()
            self._rest(time.monotonic(), slow.cost)
            slow.begin(
                self._program.table.snapshot(),
                lambda pieces: self._send(Keep(empty, True, pieces)) if pieces else self.now(),
            )

    def _rest(self, began: float, cost: float) -> None:
        """A large program is kept less often, so that this takes a twentieth of the time."""
        self._due = began + min(max(20 * cost, _PAUSES[0]), _PAUSES[1])

    def _cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._slow is not None:
            self._slow.cancel()
