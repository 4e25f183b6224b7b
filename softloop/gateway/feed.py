"""The gateway's side of the link to the scan or the emulator (see `runtime.publisher`)."""

import asyncio
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from controller.point_table import Slots
from controller.points import Point, Refused
from softloop.runtime.channel import Channel, Message
from softloop.runtime.frames import Change, Frame, Layout
from softloop.runtime.tasks import first_of

_WRITE_EXPIRES = 2.0
_ANSWER_PATIENCE = 3.0


class Feed:
    def __init__(self, channel: Channel, on_frame: Callable[["Feed", Frame], None]) -> None:
        self.channel = channel
        self._on_frame = on_frame
        self._layout = Layout({}, {}, {})
        self._snapshot, self._whole_size = b"", 0
        self._requests = itertools.count()
        self._waiting: dict[int, asyncio.Future[list[Any]]] = {}

    def start(self) -> None:
        self.channel.listen(self._receive)

    async def write(self, items: Sequence[tuple[str, object]], who: str) -> list[Refused | None]:
        """All items are applied between the same two scans. Returns once a frame shows them."""
        request = next(self._requests)
        answer = self._waiting[request] = asyncio.get_running_loop().create_future()
        try:
            self.channel.send("write", request, time.monotonic() + _WRITE_EXPIRES, who, list(items))
            await first_of(answer, self.channel.closed, within=_ANSWER_PATIENCE)
        finally:
            del self._waiting[request]
        if not answer.done():
            return [Refused("unavailable", "the controller did not answer") for _ in items]
        return [Refused(*refusal) if refusal else None for refusal in answer.result()]

    def _receive(self, message: Message) -> None:
        match message:
            case ("frame", number, when, dt, snapshot, changes, parts):
                self._snapshot = snapshot + self._snapshot[len(snapshot) :]
                if len(self._snapshot) < self._whole_size:
                    return  # the settings come with the next checkpoint
                row = np.frombuffer(self._snapshot, "<f8")
                made = [Change(when, *change) for change in changes]
                self._on_frame(self, Frame(self._layout, number, when, dt, row, made, parts))
            case ("done", request, refusals) if request in self._waiting:
                self._waiting[request].set_result(refusals)
            case ("hello", details, entries):
                points = [Point(*fields) for fields, _, _ in entries]
                slots = {
                    p.path: Slots(*entry[1:]) for p, entry in zip(points, entries, strict=True)
                }
                self._layout = Layout({point.path: point for point in points}, slots, details)
                self._snapshot = b""
                self._whole_size = 8 * max((max(slot) + 1 for slot in slots.values()), default=0)
