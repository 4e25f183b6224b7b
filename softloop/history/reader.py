"""Reads the history, also while a controller is writing it."""

import json
import math
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

import numpy as np

from controller.errors import BadInput, did_you_mean
from controller.points import Point, Value
from softloop.history import schema
from softloop.history.events import Stretch, all_events, notable_events, stretches
from softloop.history.paging import Pages, Row
from softloop.history.schema import Rows

# No chunk or span lasts longer, which lets one index on their ends serve a range.
_LONGEST = 15.0
_CACHED_LAYOUTS = 2
_SPANS_PER_PIECE = 500


class StoredLayout(NamedTuple):
    run: float
    file: str
    text: str
    points: dict[str, Point]
    columns: dict[str, tuple[int, int]]  # of a path's value and quality
    release: str  # of softloop, that recorded it
    emulated: bool


class Piece(NamedTuple):
    """Consecutive samples: a column per path, NaN where it was bad or did not exist."""

    layout: StoredLayout
    joined: bool
    times: Rows
    values: Rows


class History:
    """Shows only emulated or only real runs if `emulated` is set, and only one if `run` is."""

    def __init__(self, path: Path, emulated: bool | None = None) -> None:
        self.path, self.emulated = path, emulated
        self.run: float | None = None
        if not path.is_file():
            raise self._nothing()
        try:
            self._pages = Pages(path)
        except sqlite3.Error as error:
            raise BadInput(f"{path} cannot be read: {error}") from None
        self.database = self._pages.database
        self._layouts: dict[int, StoredLayout] = {}

    def __enter__(self) -> Self:
        try:
            if not schema.check_format(self.database, self.path):
                raise self._nothing()
            if self.emulated:
                self._leave_out_overlaps()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        self._pages.close()
        if isinstance(error, sqlite3.Error):
            raise BadInput(f"{self.path} cannot be read: {error}") from None

    @property
    def overtaken(self) -> bool:
        """Whether rows were dropped for age or size before this reader came to them."""
        return self._pages.overtaken

    def layout(self, number: int) -> StoredLayout:
        if number not in self._layouts:
            query = "SELECT run, emulated, file, text, points FROM layouts WHERE id = ?"
            if not (found := self._pages.all(query, (number,))):
                raise BadInput("that part of the history has just been dropped for its age")
            run, emulated, file, text, stored = found[0]
            entries = json.loads(stored).items()
            points = {p: Point(p, kind=kind, choices=tuple(c)) for p, (_, _, kind, c) in entries}
            columns = {p: (schema.SNAPSHOT + e[0], schema.SNAPSHOT + e[1]) for p, e in entries}
            if len(self._layouts) >= _CACHED_LAYOUTS:
                del self._layouts[next(iter(self._layouts))]
            self._layouts[number] = StoredLayout(
                run, file, text, points, columns, self._release(run), bool(emulated)
            )
        return self._layouts[number]

    def layouts(self) -> list[StoredLayout]:
        """Oldest first."""
        return [self.layout(number) for number in self._layout_numbers()]

    def last_layout(self) -> StoredLayout:
        return self.layout(self._layout_numbers()[-1])

    def layouts_within(self, start: float, end: float) -> list[int]:
        """The numbers of those that have scans in a range, oldest first."""
        query = "SELECT 1 FROM chunks WHERE layout = ? AND end >= ? AND start <= ? LIMIT 1"
        return [n for n in self._layout_numbers() if self._pages.all(query, (n, start, end))]

    def last_run(self) -> tuple[float, float]:
        """The earliest and the latest time in the latest run."""
        latest = "layout IN (SELECT id FROM layouts WHERE run = ?)"
        return self._extent(latest, self.last_layout().run)

    def extent(self) -> tuple[float, float]:
        """The earliest and the latest time of a scan."""
        return self._extent(self._chosen)

    def has_runs(self, emulated: bool, start: float, end: float) -> bool:
        """Whether a range holds anything of emulated runs, or of real ones."""
        kind = f"+layout IN (SELECT id FROM layouts WHERE emulated = {emulated:d})"
        query = f"SELECT 1 FROM {{}} WHERE end >= ? AND start <= ? AND {kind} LIMIT 1"
        tables = filter(self._pages.has, ("spans", "summaries"))
        if any(self._pages.all(query.format(table), (start, end)) for table in tables):
            return True
        chosen = [s for s in stretches(self._pages) if s.emulated == emulated]
        return any(all_events(self._pages, chosen, start, end))

    def thinned_until(self, start: float, end: float) -> float | None:
        """The end of that part of a range of which single scans are no longer kept."""
        if not self._pages.has("summaries"):
            return None
        query = f"SELECT max(end) FROM summaries WHERE end >= ? AND start <= ? AND {self._chosen}"
        until: float | None = self._pages.all(query, (start, end))[0][0]
        return until

    def check_paths(self, paths: Sequence[str]) -> None:
        known: set[str] = set()
        for number in reversed(self._layout_numbers()):
            known.update(self.layout(number).points)
            if known.issuperset(paths):
                return
        path = next(path for path in paths if path not in known)
        raise BadInput(f'no recorded path named "{path[:200]}".{did_you_mean(path, known)}')

    def pieces(self, paths: Sequence[str], start: float, end: float) -> Iterator[Piece]:
        """Every scan from `start` to `end`, as recorded."""
        for row in self._within("chunks", "count, data", start, end):
            yield self._piece(row, paths, start, end)

    def chunks_from(self, layout: int, first: int, end: float) -> Iterator[Row]:
        """A layout's chunks from frame `first` on, as first frame, count, data and changes."""
        further = f"first + count > {first:d} AND start <= {min(end, 1e12):.17g}"
        columns = "first, count, data, changes"
        return self._pages.in_order("chunks", columns, "layout = ?", (layout,), further)

    def spans(self, paths: Sequence[str], start: float, end: float) -> Iterator[Piece]:
        """Two samples per ten seconds: the lowest, then the highest value."""
        found = self._within("spans", "start, end, data", start, end)
        return self._extremes(((*row[:4], np.frombuffer(row[4], "<f8")) for row in found), paths)

    def summaries(self, paths: Sequence[str], start: float, end: float) -> Iterator[Piece]:
        """As `spans`, and perhaps coarser, for the time of which the scans have been dropped."""
        if not self._pages.has("summaries"):
            return iter(())
        columns, within = "layout, joined, start, end, data", "end >= ? AND start <= ?"
        found = self._pages.in_order("summaries", columns, within, (start, end), self._chosen)
        return self._extremes(((*row[:4], schema.unpack_rows(row[4], 2)) for row in found), paths)

    def samples(
        self, path: str, first: float, last: float, count: int, backwards: bool
    ) -> list[tuple[Value, bool, float]]:
        """Up to `count` of one path, as value, goodness and time."""
        self.check_paths([path])
        start, end = sorted((first, last))
        found: list[tuple[Value, bool, float]] = []
        for row in self._chunks_by_time(start, end, backwards):
            piece = self._piece(row, [path], start, end)
            pairs = list(zip(piece.values[:, 0].tolist(), piece.times.tolist(), strict=True))
            for value, when in reversed(pairs) if backwards else pairs:
                good = not math.isnan(value)
                found.append((piece.layout.points[path].decode(value) if good else 0.0, good, when))
            if len(found) >= count:
                break
        return found[:count]

    def events(self, start: float, end: float) -> Iterator[dict[str, Any]]:
        """Every change, alarm and reload of a range, oldest first."""
        return all_events(self._pages, self._stretches(), start, end)

    def notable_events(
        self, start: float, end: float, most: int
    ) -> tuple[list[dict[str, Any]], int]:
        """Up to `most` events of a range, and how many are left out."""
        return notable_events(self._pages, self._stretches(), start, end, most)

    def count_chunks(self, start: float, end: float, most: int) -> int:
        query = "SELECT count(*) FROM (SELECT 1 FROM chunks WHERE end BETWEEN ? AND ? LIMIT ?)"
        return int(self._pages.all(query, (start, end, most))[0][0])

    @property
    def _chosen(self) -> str:
        """The condition on a row's layout."""
        return f"+layout IN ({','.join(map(str, self._chosen_layouts()))})"

    def _chosen_layouts(self) -> list[int]:
        found = self._pages.all("SELECT id, run, emulated FROM layouts ORDER BY id")
        return [number for number, run, emulated in found if self._shows(run, emulated)]

    def _leave_out_overlaps(self) -> None:
        """An earlier run with `--speed` that reaches past the latest one's start is hidden."""
        latest = self._pages.all("SELECT run FROM layouts WHERE emulated ORDER BY id DESC LIMIT 1")
        others = "SELECT id FROM layouts WHERE emulated AND run != ?"
        query = f"SELECT 1 FROM spans WHERE end > ? AND +layout IN ({others}) LIMIT 1"
        if latest and self._pages.all(query, (latest[0][0],) * 2):
            self.run = latest[0][0]

    def _shows(self, run: float, emulated: bool) -> bool:
        return self.emulated in (None, emulated) and self.run in (None, run)

    def _layout_numbers(self) -> list[int]:
        if not (numbers := self._chosen_layouts()):
            raise self._nothing()
        return numbers

    def _extent(self, condition: str, *parameters: float) -> tuple[float, float]:
        query = f"SELECT min(start), max(end) FROM {{}} WHERE {condition}"
        tables = filter(self._pages.has, ("spans", "summaries"))
        ends = [self._pages.all(query.format(table), parameters)[0] for table in tables]
        if not (times := [when for when in chain(*ends) if when is not None]):
            raise self._nothing()
        return min(times), max(times)

    def _stretches(self) -> list[Stretch]:
        return [s for s in stretches(self._pages) if self._shows(s.run, s.emulated)]

    def _nothing(self) -> BadInput:
        kind = {None: "nothing", True: "no emulated run", False: "no real run"}[self.emulated]
        return BadInput(f"{kind} has been recorded in {self.path.parent}")

    def _release(self, run: float) -> str:
        query = "SELECT release FROM runs WHERE started = ?"
        found = self._pages.all(query, (run,)) if self._pages.has("runs") else []
        return str(found[-1][0]) if found else schema.FIRST_RELEASE

    def _within(self, table: str, columns: str, start: float, end: float) -> Iterator[Row]:
        further = f"start <= {min(end, 1e12):.17g} AND {self._chosen}"
        bounds = start, end + _LONGEST
        columns = f"layout, joined, {columns}"
        return self._pages.in_order(table, columns, "end BETWEEN ? AND ?", bounds, further)

    def _chunks_by_time(self, start: float, end: float, backwards: bool) -> Iterator[Row]:
        query = (
            "SELECT layout, joined, count, data, end FROM chunks WHERE end BETWEEN ? AND ? "
            f"AND start <= ? AND {self._chosen} ORDER BY end {'DESC' if backwards else ''}"
        )
        low, high = start, end + _LONGEST
        while rows := self._pages.page(query, (low, high, end)):
            yield from (row[:4] for row in rows)
            if backwards:
                high = math.nextafter(rows[-1][4], -math.inf)
            else:
                low = math.nextafter(rows[-1][4], math.inf)

    def _piece(self, chunk: Row, paths: Sequence[str], start: float, end: float) -> Piece:
        number, joined, count, data = chunk
        layout = self.layout(number)
        rows = schema.unpack_rows(data, count, [schema.TIME, schema.DT, *_columns(layout, paths)])
        rows = rows[(rows[:, 0] >= start) & (rows[:, 0] <= end) & (rows[:, 1] > 0)]
        values = np.where(rows[:, 3::2] != 0, rows[:, 2::2], np.nan)
        values[:, [path not in layout.columns for path in paths]] = np.nan
        return Piece(layout, bool(joined), rows[:, 0], values)

    def _extremes(self, spans: Iterator[Row], paths: Sequence[str]) -> Iterator[Piece]:
        """Keeps only the chosen columns of each span, so that the memory stays small."""
        span = next(spans, None)
        while span is not None:
            number, joined = span[:2]
            layout = self.layout(number)
            columns = np.array(_columns(layout, paths)[0::2], int)
            times, parts = list[float](), list[Rows]()
            while span is not None and len(parts) < _SPANS_PER_PIECE:
                if parts and span[:2] != (number, True):
                    break
                times += span[2:4]
                parts.append(span[4].reshape(2, -1).take(columns, axis=1))
                span = next(spans, None)
            values = np.concatenate(parts)
            values[:, [path not in layout.columns for path in paths]] = np.nan
            yield Piece(layout, bool(joined), np.array(times), values)


def _columns(layout: StoredLayout, paths: Sequence[str]) -> list[int]:
    return [column for path in paths for column in layout.columns.get(path, (0, 0))]
