"""Timed writes, for simulation and emulation."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import Field

from controller.point_table import PointTable
from controller.settings import Duration, PositiveDuration, Settings


class Event(Settings):
    at: Duration
    set: str
    to: Any

    @property
    def is_for_plant(self) -> bool:
        return self.set.startswith("plant.")

    def value_for(self, table: PointTable) -> object:
        return table.point(self.set).from_text(self.to)


class ScenarioSettings(Settings):
    duration: PositiveDuration | None = None
    events: Annotated[tuple[Event, ...], Field(max_length=100_000)] = ()


class Timeline:
    """Hands out each event once, in order of time and then of the file."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._waiting = sorted(events, key=lambda event: event.at)[::-1]

    def due(self, time: float) -> list[Event]:
        due = []
        while self._waiting and self._waiting[-1].at <= time + 1e-9:
            due.append(self._waiting.pop())
        return due
