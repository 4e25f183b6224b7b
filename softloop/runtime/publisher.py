"""The scan's and the emulator's side of the link to the gateway."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import fields
from operator import attrgetter
from typing import TYPE_CHECKING, Unpack

from controller.point_table import PointTable
from controller.points import Point, Reason, Refused, Value
from controller.scenario import Event
from controller.state import State
from softloop.runtime import messages
from softloop.runtime.channel import Channel, serve
from softloop.runtime.messages import packed

if TYPE_CHECKING:
    from softloop.runtime.slow_capture import SlowCapture

log = logging.getLogger(__name__)

_CHECKPOINT_PAUSES = 1.0, 10.0
_SEND_EVERY = 0.019
_SEND_UNREAD_EVERY = 0.099  # waking the gateway costs more than the frames do
_HURRY_FOR = 5.0
_BEAT_AFTER = 0.2
_LONGEST_ANSWER = 0.25
_MOST_UNSENT = 4_000_000

Changes = list[tuple[str, Value | None, object, str]]

_point_fields = attrgetter(*(field.name for field in fields(Point)))


class Publisher:
    """Never waits for the gateway: what it cannot take is dropped, and frame numbers show it."""

    def __init__(
        self,
        capture: Callable[[], dict[str, State]] | None = None,
        after_changes: Callable[[], None] = lambda: None,
    ) -> None:
        self.number = 0  # of the latest frame
        self.clock: Callable[[], float] = time.time  # that stamps the frames
        self._slow_capture: SlowCapture | None = None  # for a large program
        self._uncaptured: Changes = []  # the latest changes
        self._capture, self._after_changes = capture, after_changes
        self._channel: Channel | None = None
        self._connected = asyncio.Event()
        self._hello = b""
        self._outbox = bytearray()
        self._changes: Changes = []
        self._answers: list[bytes] = []
        self._answer_timer: asyncio.TimerHandle | None = None
        self._latch_changed = False
        self._sent_at = self._checkpoint_due = self._unpublished = self._hurry_until = 0.0

    async def listen(self, token: str) -> int:
        self._loop = asyncio.get_running_loop()
        self._server, port = await serve(token, self._accept)
        return port

    def announce(
        self,
        table: PointTable,
        apply: Callable[[str, object], Value | None],
        slow_capture: "SlowCapture | None" = None,
        **details: Unpack[messages.Details],
    ) -> None:
        """Publish this table from now on."""
        if self._slow_capture:
            self._slow_capture.cancel()
        self._table, self._apply, self._slow_capture = table, apply, slow_capture
        points = [(_point_fields(p), *table.slots[p.path]) for p in table.points.values()]
        self._hello = packed(messages.Hello(details, points))
        self._checkpoint_due = 0.0
        if self._channel is None:
            self._outbox.clear()
        else:
            self._outbox += self._hello

    def publish_soon(self, dt: float) -> None:
        """Let the writes to the devices go first. No change can come between step and frame."""
        self._unpublished = dt
        self._loop.call_soon(self._catch_up)

    def _catch_up(self) -> None:
        if dt := self._unpublished:
            self._unpublished = 0.0
            self.publish(dt)

    def publish(self, dt: float, *, checkpoint: bool = False) -> None:
        self._catch_up()
        now, channel = time.monotonic(), self._channel
        self.number += 1
        changes, urgent = self._changes, bool(self._answers)
        checkpoint |= self._latch_changed
        if changes:
            self._uncaptured = changes
            self._after_changes()
        if len(self._outbox) + (channel.unsent if channel else 0) > _MOST_UNSENT and not urgent:
            self._checkpoint_due, self._changes = 0.0, []
            self._flush()  # one large message must not stay in the way for ever
            return
        is_due = checkpoint or self._uncaptured or now >= self._checkpoint_due
        when = self.clock()
        if is_due or self._capture is None:
            snapshot = self._table.snapshot()
            parts = self._take_state(when, snapshot, at_once=checkpoint)
        else:
            snapshot, parts = self._table.live_part(), None
        self._outbox += packed(
            messages.Published(self.number, when, dt, snapshot, changes, parts, self._latch_changed)
        )
        self._latch_changed = False
        if changes:
            self._changes = []
        if urgent:
            self._outbox += b"".join(self._answers)
            self._answers.clear()
            if self._answer_timer is not None:
                self._answer_timer.cancel()
        gather_for = _SEND_EVERY if now < self._hurry_until else _SEND_UNREAD_EVERY
        if urgent or checkpoint or now - self._sent_at >= gather_for:
            self._sent_at = now
            self._flush()

    def _take_state(self, when: float, snapshot: bytes, at_once: bool) -> dict[str, State] | None:
        """The state for this frame, or None if it is to follow."""
        slow, began = self._slow_capture, time.monotonic()
        if slow and self._checkpoint_due and not at_once:
            if not slow.is_running:
                head = self.number, when, snapshot, self._uncaptured
                slow.begin(snapshot, lambda pieces: self._send_captured(head, pieces))
                self._uncaptured, self._checkpoint_due = [], math.inf
            return None
        if slow:
            slow.cancel()
        parts = self._capture() if self._capture else None
        self._uncaptured = []
        self._put_off_capture(time.monotonic() - began)
        return parts

    def _send_captured(
        self, head: tuple[int, float, bytes, Changes], pieces: list[bytes] | None
    ) -> None:
        assert self._slow_capture
        if pieces is None:
            self.publish(0.0, checkpoint=True)
        elif self._checkpoint_due:  # else frames were lost, and the next one has the state
            self._outbox += packed(messages.Captured(*head, pieces))
            self._flush()
            self._put_off_capture(self._slow_capture.cost)
            if self._uncaptured:  # the next step may be seconds away
                self.publish(0.0)

    def _put_off_capture(self, cost: float) -> None:
        """A large program is captured less often, so that this takes a thousandth of the time."""
        shortest, longest = _CHECKPOINT_PAUSES
        self._checkpoint_due = time.monotonic() + min(max(1000 * cost, shortest), longest)

    def note_latch(self) -> None:
        """The next frame holds the state, and leaves at once."""
        self._latch_changed = True

    def beat(self) -> None:
        """Say that the latest frame still holds, if nothing was sent for a while."""
        if (now := time.monotonic()) - self._sent_at >= _BEAT_AFTER:
            self._sent_at = now
            self.tell(messages.Alive())

    def tell(self, message: messages.Alive | messages.Stopping | messages.Stopped) -> None:
        if self._channel is not None and self._channel.unsent < _MOST_UNSENT:
            self._outbox += packed(message)
            self._flush()

    def play(self, event: Event) -> None:
        """Apply an event of the scenario."""
        refusal = self._write(event.set, event.value_for(self._table), "scenario")
        if refusal:
            log.warning("scenario: %s", refusal[1])

    async def close(self, patience: float) -> None:
        """Hand over what is left, to a gateway that may still be starting."""
        try:
            async with asyncio.timeout(patience):
                await self._connected.wait()
                self._flush()
                if channel := self._channel:
                    channel.close()
                    await asyncio.shield(channel.closed)
        except TimeoutError:
            pass
        self._server.close()

    def _flush(self) -> None:
        if self._channel is not None and self._outbox:
            self._channel.send_encoded(bytes(self._outbox))
            self._outbox.clear()

    def _accept(self, channel: Channel) -> None:
        if self._channel is not None:
            self._channel.close()
        self._channel, self._checkpoint_due = channel, 0.0
        self._connected.set()
        channel.closed.add_done_callback(lambda _: self._lost(channel))
        channel.send_encoded(self._hello)
        self._flush()
        messages.Link[messages.FromPublisher, messages.ToPublisher](channel).listen(self._receive)

    def _lost(self, channel: Channel) -> None:
        if self._channel is channel:
            self._channel, self._checkpoint_due = None, 0.0
            self._outbox.clear()
            self._answers.clear()

    def _receive(self, message: messages.ToPublisher) -> None:
        if isinstance(message, messages.Hurry):
            self._hurry_until = time.monotonic() + _HURRY_FOR
            self._flush()
            return
        request, expiry, who, items = message
        refusals: list[tuple[Reason, str] | None]
        if time.monotonic() > expiry:  # its sender has been told that it failed
            refusals = [("unavailable", "the write came too late")] * len(items)
        else:
            refusals = [self._write(path, value, who) for path, value in items]
        answer = packed(messages.Done(request, refusals))
        if {path for path, *_ in self._changes}.isdisjoint(path for path, _ in items):
            self._outbox += answer  # no frame has anything new to show of this write
            self._flush()
            return
        if not self._answers:
            loop = asyncio.get_running_loop()
            self._answer_timer = loop.call_later(_LONGEST_ANSWER, self.publish, 0.0)
        self._answers.append(answer)

    def _write(self, path: str, value: object, who: str) -> tuple[Reason, str] | None:
        self._catch_up()
        before = self._table.fingerprint(path, value)
        try:
            old = self._apply(path, value)
        except Refused as error:
            return error.reason, str(error)
        # A client that repeats a value must not flood the audit log.
        if before is None or before != self._table.fingerprint(path, value):
            self._changes.append((path, old, value, who))
        return None
