"""An estimate, from the file alone, of how far back the history will reach."""

from typing import NamedTuple

from controller.durations import format_duration
from softloop.config.model import Config
from softloop.history.pruning import TREND_SHARE
from softloop.history.room import USABLE_SHARE
from softloop.history.writer import SPAN_SECONDS

# Bytes after packing, as recorded from 2 and from 200 loops with noisy sensors.
_PER_ROW = 100  # of a table
_PER_COLUMN = 0.8  # in each row
_PER_SCAN = 10
_PER_NUMBER = 4  # that can move, in each scan


class Capacity(NamedTuple):
    megabytes_per_day: float
    full_record_seconds: float
    max_age_seconds: float

    def __str__(self) -> str:
        age = _duration(self.max_age_seconds)
        rate = f"about {self.megabytes_per_day:,.0f} MB a day with noisy sensors"
        if self.full_record_seconds >= self.max_age_seconds:
            return f"The history keeps every scan for the whole max_age of {age} ({rate})."
        return (
            f"The history keeps every scan for about {_duration(self.full_record_seconds)} "
            f"({rate}), and the thinned trend and the events for {age}."
        )


def capacity(config: Config) -> Capacity:
    """Once the history has filled. Quiet signals take less."""
    table, settings, period = config.program().table, config.history, config.period
    columns = len(table.snapshot()) // 8
    moving = (path for path, p in table.points.items() if p.attribute and p.kind == "number")
    scan = _PER_SCAN + _PER_NUMBER * len({table.slots[path].value for path in moving})
    row, span_seconds = _PER_ROW + _PER_COLUMN * columns, max(SPAN_SECONDS, period)
    per_second = scan / period + row / max(period, 1.0) + 16 * columns / span_seconds
    room = USABLE_SHARE * settings.max_megabytes * 1e6
    seconds = settings.max_age
    if per_second * seconds > room:
        trend = min(TREND_SHARE * room, (row + 2 * scan) * settings.max_age / span_seconds)
        seconds = (room - trend) / per_second
    return Capacity(per_second * 86400 / 1e6, seconds, settings.max_age)


def _duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= size:
            return f"{round(seconds / size, 1):g} {unit}"
    return format_duration(seconds)
