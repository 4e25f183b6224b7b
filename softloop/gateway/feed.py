"""The gateway's side of the link to the scan or the emulator (see `runtime.publisher`)."""

import asyncio
import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.checkpoint import Checkpoint, changed_tuning
from controller.point_table import Slots
from controller.points import Point, Refused, Value
from softloop.runtime.channel import Channel, Message
from softloop.runtime.tasks import first_of

_WRITE_EXPIRES = 2.0
_ANSWER_PATIENCE = 3.0


class Change(NamedTuple):
    time: float
    path: str
    old: Value | None
    new: Any  # a table for an order to a loop's test
    who: str

    @property
    def summary(self) -> str:
        if isinstance(self.new, dict):
            return "test stopped" if "stop" in self.new else "test started"
        old, new = (f"{v:.10g}" if isinstance(v, float) else v for v in (self.old, self.new))
        return f"{old} -> {new}"


@dataclass(frozen=True)
class Layout:
    """What one hello says: how to read the frames that follow."""

    points: dict[str, Point]
    slots: dict[str, Slots]
    details: dict[str, Any]

    def value(self, row: NDArray[np.float64], path: str) -> Value:
        return self.points[path].decode(float(row[self.slots[path].value]))


@dataclass(frozen=True, slots=True)
class Frame:
    """The state after one scan, and the changes made just before it."""

    layout: Layout
    number: int
    time: float
    dt: float
    row: NDArray[np.float64]
    changes: Sequence[Change]
    parts: dict[str, Any] | None

    def checkpoint(self) -> Checkpoint:
        """For a frame that has `parts`."""
        layout = self.layout
        tuning = changed_tuning(layout.details["file_tuning"], lambda p: layout.value(self.row, p))
        return Checkpoint(tuning, self.parts or {})


class Feed:
    def __init__(self, channel: Channel, on_frame: Callable[["Feed", Frame], None]) -> None:
        self.channel = channel
        self._on_frame = on_frame
        self._layout = Layout({}, {}, {})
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
                row = np.frombuffer(snapshot, "<f8")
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
