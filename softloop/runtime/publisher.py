"""The scan's and the emulator's side of the link to the gateway."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import fields
from operator import attrgetter
from typing import Unpack

from controller.point_table import PointTable
from controller.points import Point, Reason, Refused, Value
from controller.scenario import Event
from controller.tag_alarm_texts import AlarmTexts
from softloop.runtime import messages
from softloop.runtime.channel import Channel, serve
from softloop.runtime.messages import packed

log = logging.getLogger(__name__)

_SEND_EVERY = 0.019
_SEND_UNREAD_EVERY = 0.099  # waking the gateway costs more than the frames do
_HURRY_FOR = 5.0
_BEAT_AFTER = 0.2
_LONGEST_ANSWER = 0.25
_MOST_UNSENT = 4_000_000

_point_fields = attrgetter(*(field.name for field in fields(Point)))


class Publisher:
    """Never waits for the gateway: what it cannot take is dropped, and frame numbers show it."""

    def __init__(self, capture: Callable[[bool, bool], messages.Saved | None] | None = None):
        """`capture` is a `CheckpointScheduler.for_frame`."""
        self.number = 0  # of the latest frame
        self.clock: Callable[[], float] = time.time  # that stamps the frames
        self.alarm_texts: Callable[[], AlarmTexts] = dict
        self._sent_texts: AlarmTexts = {}
        self._capture = capture
        self._is_after_gap = True  # the next frame must be whole
        self._channel: Channel | None = None
        self._connected = asyncio.Event()
        self._hello = b""
        self._outbox = bytearray()
        self._changes: list[tuple[str, Value | None, object, str]] = []
        self._answers: list[bytes] = []
        self._answer_timer: asyncio.TimerHandle | None = None
        self._sent_at = self._unpublished = self._hurry_until = 0.0

    async def listen(self, token: str) -> int:
        self._loop = asyncio.get_running_loop()
        self._server, port = await serve(token, self._accept)
        return port

    def announce(
        self,
        table: PointTable,
        apply: Callable[[str, object], Value | None],
        **details: Unpack[messages.Details],
    ) -> None:
        """Publish this table from now on."""
        self._table, self._apply = table, apply
        points = [(_point_fields(p), *table.slots[p.path]) for p in table.points.values()]
        self._hello = packed(messages.Hello(details, points))
        self._is_after_gap = True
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

    def publish(self, dt: float = 0.0, *, at_once: bool = False) -> None:
        self._catch_up()
        now, channel = time.monotonic(), self._channel
        self.number += 1
        changes, self._changes, urgent = self._changes, [], bool(self._answers)
        is_full = len(self._outbox) + (channel.unsent if channel else 0) > _MOST_UNSENT
        is_dropped = is_full and not urgent
        is_needed = self._is_after_gap and not is_dropped
        # Nobody's writes are the list's own, which a chattering alarm makes without end.
        has_writes = bool(changes) and any(who for *_, who in changes)
        saved = self._capture(has_writes, is_needed) if self._capture else None
        self._is_after_gap = is_dropped
        if is_dropped:
            self._flush()  # one large message must not stay in the way for ever
            return
        is_whole = saved or changes or self._capture is None
        snapshot = self._table.snapshot() if is_whole else self._table.live_part()
        state, texts = tuple(saved) if saved else None, self.alarm_texts()
        new_texts = texts if is_needed or texts is not self._sent_texts else None
        self._sent_texts = texts
        self._outbox += packed(
            messages.Published(self.number, self.clock(), dt, snapshot, changes, state, new_texts)
        )
        if urgent:
            self._outbox += b"".join(self._answers)
            self._answers.clear()
            if self._answer_timer is not None:
                self._answer_timer.cancel()
        gather_for = _SEND_EVERY if now < self._hurry_until else _SEND_UNREAD_EVERY
        if urgent or at_once or now - self._sent_at >= gather_for:
            self._sent_at = now
            self._flush()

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

    async def close(self, timeout: float) -> None:
        """Hand over what is left, to a gateway that may still be starting."""
        try:
            async with asyncio.timeout(timeout):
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
        self._channel, self._is_after_gap = channel, True
        self._connected.set()
        channel.closed.add_done_callback(lambda _: self._lost(channel))
        channel.send_encoded(self._hello)
        self._flush()
        messages.Link[messages.FromPublisher, messages.ToPublisher](channel).listen(self._receive)

    def _lost(self, channel: Channel) -> None:
        if self._channel is channel:
            self._channel, self._is_after_gap = None, True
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
            self._answer_timer = loop.call_later(_LONGEST_ANSWER, self.publish)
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
