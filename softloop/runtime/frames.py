"""What the scan publishes, as its readers see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.point_table import Slots
from controller.points import Point, Value
from controller.tag_alarm_texts import AlarmTexts
from softloop.runtime.messages import Details, Saved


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
    details: Details

    def value(self, row: NDArray[np.float64], path: str) -> Value:
        return self.points[path].decode(float(row[self.slots[path].value]))


@dataclass(frozen=True)
class Frame:
    """The state after one scan, and the changes made just before it."""

    layout: Layout
    number: int
    time: float
    dt: float
    row: NDArray[np.float64]
    changes: Sequence[Change]
    saved: Saved | None
    alarm_texts: AlarmTexts = field(default_factory=dict)
