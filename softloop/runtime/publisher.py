"""The scan's and the emulator's side of the link to the gateway.

hello    (details, points)                              first, and after each reload
frame    (number, time, dt, snapshot, changes, parts)   dt is 0 if no step was taken
done     (request, refusals)                            after the frame that shows the writes
write    (request, expiry, who, items)                  the one message that comes back

A frame of the scan without `parts` leaves out the settings, which have then not changed.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import fields
from operator import attrgetter
from typing import Any

from controller.point_table import PointTable
from controller.points import Point, Refused, Value
from controller.scenario import Event
from softloop.runtime.channel import Channel, Message, encode, serve

log = logging.getLogger(__name__)

_CHECKPOINT_PAUSES = 1.0, 10.0
_SEND_EVERY = 0.019
_LONGEST_ANSWER = 0.25
_MOST_UNSENT = 4_000_000

_point_fields = attrgetter(*(field.name for field in fields(Point)))


class Publisher:
    """Never waits for the gateway: what it cannot take is dropped, and frame numbers show it."""

    def __init__(self, capture: Callable[[], object] | None = None) -> None:
        self._capture = capture
        self._channel: Channel | None = None
        self._connected = asyncio.Event()
        self._hello = b""
        self._outbox = bytearray()
        self._changes: list[tuple[str, object, object, str]] = []
        self._answers: list[bytes] = []
        self._answer_timer: asyncio.TimerHandle | None = None
        self._number = 0
        self._sent_at = self._checkpoint_due = self._unpublished = 0.0

    async def listen(self, token: str) -> int:
        self._server, port = await serve(token, self._accept)
        return port

    def announce(
        self, table: PointTable, apply: Callable[[str, object], Value | None], **details: object
    ) -> None:
        """Publish this table from now on."""
        self._table, self._apply = table, apply
        points = [(_point_fields(p), *table.slots[p.path]) for p in table.points.values()]
        self._hello = encode("hello", details, points)
        self._checkpoint_due = 0.0
        if self._channel is None:
            self._outbox.clear()
        else:
            self._outbox += self._hello

    def publish_soon(self, dt: float) -> None:
        """Let the writes to the devices go first. No change can come between step and frame."""
        self._unpublished = dt
        asyncio.get_running_loop().call_soon(self._catch_up)

    def _catch_up(self) -> None:
        if dt := self._unpublished:
            self._unpublished = 0.0
            self.publish(dt)

    def publish(self, dt: float, *, checkpoint: bool = False) -> None:
        self._catch_up()
        now, channel = time.monotonic(), self._channel
        self._number += 1
        changes, urgent = self._changes, bool(self._answers)
        if len(self._outbox) + (channel.unsent if channel else 0) > _MOST_UNSENT and not urgent:
            self._checkpoint_due, self._changes = 0.0, []
            self._flush()  # one large message must not stay in the way for ever
            return
        parts = None
        if self._capture and (checkpoint or changes or now >= self._checkpoint_due):
            parts = self._capture()
            # A large program is captured less often, so that this takes a thousandth of the time.
            pause = min(
                max(1000 * (time.monotonic() - now), _CHECKPOINT_PAUSES[0]), _CHECKPOINT_PAUSES[1]
            )
            self._checkpoint_due = now + pause
        is_whole = parts is not None or self._capture is None
        snapshot = self._table.snapshot() if is_whole else self._table.live_part()
        self._outbox += encode("frame", self._number, time.time(), dt, snapshot, changes, parts)
        if changes:
            self._changes = []
        if urgent:
            self._outbox += b"".join(self._answers)
            self._answers.clear()
            if self._answer_timer is not None:
                self._answer_timer.cancel()
        if urgent or checkpoint or now - self._sent_at >= _SEND_EVERY:
            self._sent_at = now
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
        channel.listen(self._receive)

    def _lost(self, channel: Channel) -> None:
        if self._channel is channel:
            self._channel, self._checkpoint_due = None, 0.0
            self._outbox.clear()
            self._answers.clear()

    def _receive(self, message: Message) -> None:
        _, request, expiry, who, items = message
        refusals: Sequence[Any]
        if time.monotonic() > expiry:  # its sender has been told that it failed
            refusals = [("unavailable", "the write came too late")] * len(items)
        else:
            refusals = [self._write(path, value, who) for path, value in items]
        if not self._answers:
            loop = asyncio.get_running_loop()
            self._answer_timer = loop.call_later(_LONGEST_ANSWER, self.publish, 0.0)
        self._answers.append(encode("done", request, refusals))

    def _write(self, path: str, value: object, who: str) -> tuple[str, str] | None:
        self._catch_up()
        try:
            old = self._apply(path, value)
        except Refused as error:
            return error.reason, str(error)
        self._changes.append((path, old, value, who))
        return None
