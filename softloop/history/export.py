"""History as CSV, and the times by which people name a range of it."""

import contextlib
import csv
import io
import math
import time
from collections.abc import Iterator, Sequence
from datetime import datetime

from controller.durations import parse_duration
from controller.errors import BadInput
from softloop.history.reader import History


def csv_text(history: History, paths: Sequence[str], start: float, end: float) -> Iterator[str]:
    """A header, then a row per scan, in portions. A bad value is an empty cell."""
    yield _lines([["time", *paths]])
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


def timestamp(when: float) -> str:
    return datetime.fromtimestamp(when).astimezone().isoformat(timespec="microseconds")


def parse_time(text: str) -> float:
    """A date and time such as 2026-03-01T22:00, local unless it says otherwise; or "2h" ago."""
    with contextlib.suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(text).timestamp()
    with contextlib.suppress(BadInput):
        return time.time() - abs(parse_duration(text))
    raise BadInput(f'"{text[:60]}" is no time: write "2026-03-01 22:00", or "2h" for two hours ago')


def chosen_range(history: History, since: str | None, until: str | None) -> tuple[float, float]:
    """What the options name; without either, the latest run."""
    if since is None and until is None:
        return history.last_run()
    start, end = parse_time(since) if since else 0.0, parse_time(until) if until else time.time()
    if start >= end:
        raise BadInput("--since must be before --until")
    return start, end


def _lines(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
