"""Reads the history, also while a controller is writing it."""

import json
import math
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

import numpy as np

from controller.errors import BadInput, did_you_mean
from controller.points import Point, Value
from softloop.history import schema
from softloop.history.schema import Rows

# No chunk or span lasts longer, which lets one index on their ends serve a range.
_LONGEST = 15.0
_MOST_EVENTS = 1000


class StoredLayout(NamedTuple):
    run: float
    file: str
    text: str
    points: dict[str, Point]
    columns: dict[str, tuple[int, int]]  # of a path's value and quality
    release: str  # of softloop, that recorded it


class Piece(NamedTuple):
    """Consecutive samples: a column per path, NaN where it was bad or did not exist."""

    layout: StoredLayout
    joined: bool
    times: Rows
    values: Rows


class History:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise BadInput(f"nothing has been recorded in {path.parent}")
        uri = f"{path.absolute().as_uri()}?mode=ro"
        self.database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        self._layouts: dict[int, StoredLayout] = {}

    def __enter__(self) -> Self:
        try:
            if not schema.check_format(self.database, self.path):
                raise BadInput(f"nothing has been recorded in {self.path.parent}")
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        self.database.close()
        if isinstance(error, sqlite3.Error):
            raise BadInput(f"{self.path} cannot be read: {error}") from None

    def layout(self, number: int) -> StoredLayout:
        if number not in self._layouts:
            query = "SELECT run, file, text, points FROM layouts WHERE id = ?"
            found = self.database.execute(query, (number,)).fetchone()
            if found is None:
                raise BadInput("that part of the history has just been dropped for its age")
            run, file, text, stored = found
            entries = json.loads(stored).items()
            points = {p: Point(p, kind=kind, choices=tuple(c)) for p, (_, _, kind, c) in entries}
            columns = {p: (schema.SNAPSHOT + e[0], schema.SNAPSHOT + e[1]) for p, e in entries}
            self._layouts[number] = StoredLayout(
                run, file, text, points, columns, self._release(run)
            )
        return self._layouts[number]

    def _release(self, run: float) -> str:
        query = "SELECT release FROM runs WHERE started = ?"
        has_runs = schema.has_table(self.database, "runs")
        found = self.database.execute(query, (run,)).fetchall() if has_runs else []
        return str(found[-1][0]) if found else schema.FIRST_RELEASE

    def layouts(self) -> list[StoredLayout]:
        """Oldest first."""
        numbers = self.database.execute("SELECT id FROM layouts ORDER BY id").fetchall()
        if not numbers:
            raise BadInput(f"nothing has been recorded in {self.path.parent}")
        return [self.layout(number) for (number,) in numbers]

    def last_run(self) -> tuple[float, float]:
        """When the latest run began and ended."""
        start, end = self.database.execute(
            "SELECT min(start), max(end) FROM chunks WHERE layout IN (SELECT id FROM layouts "
            "WHERE run = (SELECT run FROM layouts ORDER BY id DESC LIMIT 1))"
        ).fetchone()
        if start is None:
            raise BadInput(f"nothing has been recorded in {self.path.parent}")
        return start, end

    def check_paths(self, paths: Sequence[str]) -> None:
        known = {path for layout in self.layouts() for path in layout.points}
        for path in paths:
            if path not in known:
                raise BadInput(f'no recorded path named "{path[:200]}".{did_you_mean(path, known)}')

    def pieces(
        self, paths: Sequence[str], start: float, end: float, backwards: bool = False
    ) -> Iterator[Piece]:
        """Every scan from `start` to `end`."""
        for number, joined, count, data in self._within(
            "chunks", "count, data", start, end, backwards
        ):
            layout = self.layout(number)
            rows = schema.unpack_rows(
                data, count, [schema.TIME, schema.DT, *_columns(layout, paths)]
            )
            rows = rows[(rows[:, 0] >= start) & (rows[:, 0] <= end) & (rows[:, 1] > 0)]
            values = np.where(rows[:, 3::2] != 0, rows[:, 2::2], np.nan)
            values[:, [path not in layout.columns for path in paths]] = np.nan
            yield Piece(layout, bool(joined), rows[:, 0], values)

    def spans(self, paths: Sequence[str], start: float, end: float) -> Iterator[Piece]:
        """Two samples per ten seconds: the lowest, then the highest value."""
        found = self._within("spans", "start, end, data", start, end).fetchall()
        breaks = [
            i for i, row in enumerate(found) if not i or not row[1] or row[0] != found[i - 1][0]
        ]
        for first, last in zip(breaks, [*breaks[1:], len(found)], strict=True):
            part, layout = found[first:last], self.layout(found[first][0])
            rows = np.frombuffer(b"".join(row[4] for row in part), "<f8").reshape(2 * len(part), -1)
            values = rows[:, _columns(layout, paths)[0::2]]
            values[:, [path not in layout.columns for path in paths]] = np.nan
            yield Piece(
                layout, bool(part[0][1]), np.array([row[2:4] for row in part]).ravel(), values
            )

    def samples(
        self, path: str, first: float, last: float, count: int, backwards: bool
    ) -> list[tuple[Value, bool, float]]:
        """Up to `count` of one path, as value, goodness and time."""
        self.check_paths([path])
        found: list[tuple[Value, bool, float]] = []
        for piece in self.pieces([path], min(first, last), max(first, last), backwards):
            pairs = list(zip(piece.values[:, 0].tolist(), piece.times.tolist(), strict=True))
            for value, when in reversed(pairs) if backwards else pairs:
                good = not math.isnan(value)
                found.append((piece.layout.points[path].decode(value) if good else 0.0, good, when))
            if len(found) >= count:
                break
        return found[:count]

    def events(self, start: float, end: float) -> list[dict[str, Any]]:
        """The latest changes and alarms of a range, oldest first."""
        query = (
            "SELECT * FROM events WHERE end BETWEEN ? AND ? ORDER BY end DESC, rowid DESC LIMIT ?"
        )
        rows = self.database.execute(query, (start, end, _MOST_EVENTS)).fetchall()
        return [
            dict(zip(("time", "kind", "path", "text", "who"), row, strict=True))
            for row in rows[::-1]
        ]

    def count_chunks(self, start: float, end: float, most: int) -> int:
        query = "SELECT count(*) FROM (SELECT 1 FROM chunks WHERE end BETWEEN ? AND ? LIMIT ?)"
        return int(self.database.execute(query, (start, end, most)).fetchone()[0])

    def _within(
        self, table: str, columns: str, start: float, end: float, backwards: bool = False
    ) -> sqlite3.Cursor:
        return self.database.execute(
            f"SELECT layout, joined, {columns} FROM {table} "
            f"WHERE end BETWEEN ? AND ? AND start <= ? ORDER BY end {'DESC' if backwards else ''}",
            (start, end + _LONGEST, end),
        )


def _columns(layout: StoredLayout, paths: Sequence[str]) -> list[int]:
    return [column for path in paths for column in layout.columns.get(path, (0, 0))]
