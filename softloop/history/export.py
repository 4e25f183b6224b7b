"""History as CSV, and the times by which people name a range of it."""

import contextlib
import csv
import io
import math
import sys
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from controller.durations import parse_duration
from controller.errors import BadInput
from softloop.formatting import time_heading
from softloop.history.reader import History
from softloop.history.trend import trend

_THINNED_ROWS = 20_000


def csv_text(history: History, paths: Sequence[str], start: float, end: float) -> Iterator[str]:
    """A header, then a row per scan, in portions. A bad value is an empty cell."""
    yield _lines([[time_heading(paths), *paths]])
    for piece in history.pieces(paths, start, end):
        points = [piece.layout.points.get(path) for path in paths]
        rows: list[list[object]] = []
        for when, values in zip(piece.times.tolist(), piece.values.tolist(), strict=True):
            cells = [
                "" if point is None or math.isnan(value) else point.decode(value)
                for point, value in zip(points, values, strict=True)
            ]
            rows.append([timestamp(when), *(int(c) if isinstance(c, bool) else c for c in cells)])
        yield _lines(rows)


def thinned_csv_text(
    history: History, paths: Sequence[str], start: float, end: float
) -> Iterator[str]:
    """A header, then the trend: the lowest and highest value of each stretch of time."""
    first, last = history.extent()
    start, end = max(start, first), min(end, last)
    times, values = trend(history, paths, start, max(end, start + 1), _THINNED_ROWS // 2)
    yield _lines([[time_heading(paths), *paths]])
    for when, row in zip(times.tolist(), values, strict=True):
        yield _lines([[timestamp(when), *("" if math.isnan(v) else v for v in row.tolist())]])


def timestamp(when: float) -> str:
    return datetime.fromtimestamp(when, UTC).astimezone().isoformat(timespec="microseconds")


def parse_time(text: str) -> float:
    """A date and time such as 2026-03-01T22:00, local unless it says otherwise; or "2h" ago."""
    with contextlib.suppress(ValueError, OverflowError, OSError):
        when = datetime.fromisoformat(text)
        if when.year <= 1970 and sys.platform == "win32":  # it knows no local time that early
            when = when.replace(tzinfo=when.tzinfo or UTC)
        return when.timestamp()
    with contextlib.suppress(BadInput):
        return time.time() - abs(parse_duration(text))
    raise BadInput(f'"{text[:60]}" is no time: write "2026-03-01 22:00", or "2h" for two hours ago')


def chosen_range(history: History, since: str | None, until: str | None) -> tuple[float, float]:
    """What the options name; without either, the latest run.

    It also narrows `history` to that run, or else to real runs unless there are only emulated ones.
    """
    if since is None and until is None:
        history.run = history.last_layout().run
        return history.last_run()
    start, end = parse_time(since) if since else 0.0, parse_time(until) if until else math.inf
    if start >= end:
        raise BadInput("--since must be before --until")
    if history.emulated is None:
        kinds = (kind for kind in (False, True) if history.has_runs(kind, start, end))
        history.emulated = next(kinds, history.last_layout().emulated)
    return start, end


def _lines(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
