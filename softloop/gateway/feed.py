"""The gateway's side of the link to the scan or the emulator (see `runtime.publisher`)."""

import asyncio
import itertools
import time
from collections.abc import Callable, Sequence
from typing import assert_never

import numpy as np

from controller.point_table import Slots
from controller.points import Point, Refused
from controller.tag_alarm_texts import AlarmTexts
from softloop.runtime import messages
from softloop.runtime.channel import Channel
from softloop.runtime.frames import Change, Frame, Layout
from softloop.runtime.tasks import first_of, until_beat

STALE_AFTER = 1.5  # of silence; a scan with a long period says between steps that it lives

_LOOK_EVERY = 0.25
_HURRY_EVERY = 1.0
_WRITE_EXPIRES = 2.0
_ANSWER_TIMEOUT = 3.0


class Feed:
    def __init__(self, channel: Channel, on_frame: Callable[["Feed", Frame], None]) -> None:
        self.channel = channel
        self.is_renewing = False  # its latest frame shows the present
        self.silent_for = 0.0
        self.stopped: messages.Stopped | None = None
        self._link = messages.Link[messages.ToPublisher, messages.FromPublisher](channel)
        self._on_frame = on_frame
        self._layout = Layout({}, {}, {})
        self._snapshot, self._whole_size = b"", 0
        self._has_frame = self.is_stopping = False
        self._texts: AlarmTexts = {}
        self._hurry_due = 0.0
        self._requests = itertools.count()
        self._waiting: dict[int, asyncio.Future[messages.Done]] = {}

    @property
    def pid(self) -> int | None:
        return self._layout.details.get("pid")

    @property
    def details(self) -> messages.Details:
        return self._layout.details

    def start(self) -> None:
        self._look()
        self._link.listen(self._receive)

    def hurry(self) -> None:
        """Frames come in larger batches while nobody reads them."""
        if (now := time.monotonic()) >= self._hurry_due:
            self._hurry_due = now + _HURRY_EVERY
            self._link.send(messages.Hurry())

    async def write(self, items: Sequence[tuple[str, object]], who: str) -> list[Refused | None]:
        """All items are applied between the same two scans. Returns once a frame shows them."""
        request, expiry = next(self._requests), time.monotonic() + _WRITE_EXPIRES
        answer = self._waiting[request] = asyncio.get_running_loop().create_future()
        try:
            self._link.send(messages.Write(request, expiry, who, list(items)))
            await first_of(answer, self.channel.closed, within=_ANSWER_TIMEOUT)
        finally:
            del self._waiting[request]
        if not answer.done():
            return [Refused("unavailable", "the controller did not answer") for _ in items]
        return [Refused(*refusal) if refusal else None for refusal in answer.result().refusals]

    def _look(self) -> None:
        """Silence is counted in looks, so that a pause of the gateway itself adds none."""
        self.is_renewing &= self.silent_for < STALE_AFTER
        self.silent_for += _LOOK_EVERY
        if not self.channel.closed.done():
            asyncio.get_running_loop().call_later(until_beat(_LOOK_EVERY), self._look)

    def _receive(self, message: messages.FromPublisher) -> None:
        self.silent_for = 0.0
        match message:
            case messages.Published():
                self._take_frame(message)
            case messages.Alive():
                self.is_renewing = self._has_frame and not self.is_stopping
            case messages.Done(request):
                if request in self._waiting:
                    self._waiting[request].set_result(message)
            case messages.Hello():
                self._take_hello(message)
            case messages.Stopping():
                self.is_stopping, self.is_renewing = True, False
            case messages.Stopped():
                self.stopped = message
            case _:
                assert_never(message)

    def _take_frame(self, message: messages.Published) -> None:
        number, when, dt, snapshot, changes, state, texts = message
        self._texts = self._texts if texts is None else texts
        self._snapshot = snapshot + self._snapshot[len(snapshot) :]
        if len(self._snapshot) < self._whole_size:
            return  # the settings come with the next checkpoint
        self._has_frame, self.is_renewing = True, not self.is_stopping
        row = np.frombuffer(self._snapshot, "<f8")
        made = [Change(when, *change) for change in changes]
        saved = messages.Saved(*state) if state else None
        self._on_frame(self, Frame(self._layout, number, when, dt, row, made, saved, self._texts))

    def _take_hello(self, hello: messages.Hello) -> None:
        entries = [(Point(*fields), Slots(at, good)) for fields, at, good in hello.points]
        self._layout = Layout(
            {point.path: point for point, _ in entries},
            {point.path: slots for point, slots in entries},
            hello.details,
        )
        self._snapshot = b""
        self._whole_size = 8 * max((max(slots) + 1 for _, slots in entries), default=0)
