"""Stores batches of frames and events, and keeps the database within its bounds."""

import json
import logging
import sqlite3
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softloop.config.sections import HistorySettings
from softloop.config.text import without_passwords
from softloop.history import schema
from softloop.release import RELEASE
from softloop.runtime.frames import Frame, Layout
from softloop.storage.files import set_aside

log = logging.getLogger(__name__)

SPAN_SECONDS = 10.0
CHECKPOINT_EVERY = 300.0
_PRUNE_EVERY = 10.0
_CHUNK_SECONDS = 2.0


class Event(NamedTuple):
    time: float
    kind: str  # "change", "alarm" or "alarm ended"
    path: str
    text: str
    who: str = ""


class Run(NamedTuple):
    started: float
    emulated: bool
    file: str


class HistoryWriter:
    """Used from one thread. After a failure it opens the file anew, and counts what was lost."""

    def __init__(self, path: Path, settings: HistorySettings, run: Run) -> None:
        self._path, self._settings, self._run = path, settings, run
        self._database: sqlite3.Connection | None = None
        self._layout: Layout | None = None
        self._layout_id = 0
        self._last_number: int | None = None
        self._span: tuple[int, float, schema.Rows] | None = None  # id, start, lowest and highest
        self._checkpoint_due = self._prune_due = 0.0
        self.dropped = 0

    def store(self, frames: Sequence[Frame], events: Sequence[Event]) -> None:
        dropped = self.dropped
        try:
            database = self._database = self._database or self._open()
            with database:
                for chunk in _consecutive(frames):
                    self._store_chunk(database, chunk)
                database.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?)", events)
            dropped = self.dropped
            if time.monotonic() >= self._prune_due:
                self._prune_due = time.monotonic() + _PRUNE_EVERY
                self.prune(database)
        except sqlite3.Error as error:
            self.dropped = dropped
            self.close()
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
            log.warning("the history is damaged, and is kept as %s", set_aside(self._path).name)
            for ending in ("-wal", "-shm"):
                Path(f"{self._path}{ending}").unlink(missing_ok=True)
            self.store(frames, events)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
        self._database = self._layout = None

    def prune(self, database: sqlite3.Connection) -> None:
        """Drop what is too old, then the oldest twentieth at a time while the file is too large."""
        self._drop_before(database, time.time() - self._settings.max_age)
        limit = self._settings.max_megabytes * 1_000_000
        while _used_bytes(database) > 0.9 * limit:
            oldest = (
                "SELECT end FROM chunks ORDER BY end "
                "LIMIT 1 OFFSET (SELECT count(*) / 20 FROM chunks)"
            )
            if (cut := database.execute(oldest).fetchone()) is None:
                break
            self._drop_before(database, cut[0])
        size = database.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        )
        if size.fetchone()[0] > limit:
            database.executescript("PRAGMA incremental_vacuum")

    def _drop_before(self, database: sqlite3.Connection, cut: float) -> None:
        with database:
            for table in ("chunks", "spans", "checkpoints", "events"):
                database.execute(f"DELETE FROM {table} WHERE end <= ?", (cut,))
            database.execute(
                "DELETE FROM layouts WHERE id != ? "
                "AND NOT EXISTS (SELECT 1 FROM chunks WHERE layout = layouts.id)",
                (self._layout_id,),
            )

    def _open(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path)
        try:
            if not schema.check_format(database, self._path):
                database.executescript(
                    "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; "
                    f"BEGIN; {schema.TABLES} PRAGMA user_version = {schema.FORMAT}; COMMIT;"
                )
            # A crash of the process loses nothing committed; a flush each second would wear a card.
            database.executescript(
                "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 250; "
                "PRAGMA journal_size_limit = 1000000"
            )
            database.executescript(schema.LATER_TABLES)
            with database:
                database.execute(
                    "INSERT INTO runs SELECT NULL, ?, ?, ?, ifnull(max(rowid), 0) FROM events",
                    (self._run.started, self._run.emulated, RELEASE),
                )
        except BaseException:
            database.close()
            raise
        return database

    def _store_chunk(self, database: sqlite3.Connection, frames: list[Frame]) -> None:
        first, last = frames[0], frames[-1]
        if first.layout is not self._layout:
            self._store_layout(database, first.layout)
        dropped = first.number - (self._last_number or 0) - 1
        joined = self._last_number is not None and not dropped
        self._last_number = last.number
        self.dropped += dropped
        rows = np.empty((len(frames), schema.SNAPSHOT + len(first.row)))
        rows[:, : schema.SNAPSHOT] = [(frame.time, frame.dt) for frame in frames]
        rows[:, schema.SNAPSHOT :] = [frame.row for frame in frames]
        changes = [(f.number, change.path, change.new) for f in frames for change in f.changes]
        place = self._layout_id, first.time, last.time, joined
        content = dropped, first.number, len(frames), schema.pack_rows(rows), json.dumps(changes)
        database.execute(
            "INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", place + content
        )
        values, qualities = self._columns
        rows[:, values] = np.where(rows[:, qualities] != 0, rows[:, values], np.nan)
        self._extend_span(database, rows, place)
        if not joined:
            self._checkpoint_due = 0.0
        saved = next((frame for frame in frames if frame.parts is not None), None)
        if saved and time.monotonic() >= self._checkpoint_due:
            self._checkpoint_due = time.monotonic() + CHECKPOINT_EVERY
            data = schema.pack_json(asdict(saved.checkpoint()))
            entry = self._layout_id, saved.number, saved.time, data
            database.execute("INSERT INTO checkpoints VALUES (?, ?, ?, ?)", entry)

    def _store_layout(self, database: sqlite3.Connection, layout: Layout) -> None:
        scan = layout.details["scan"]
        self._last_number = database.execute(
            "SELECT max(first + count - 1) FROM chunks "
            "WHERE layout = (SELECT max(id) FROM layouts WHERE scan = ?)",
            (scan,),
        ).fetchone()[0]
        points = {
            p: [*layout.slots[p], point.kind, point.choices] for p, point in layout.points.items()
        }
        run = self._run
        entry = (
            run.started,
            scan,
            run.emulated,
            run.file,
            without_passwords(layout.details["text"]),
            json.dumps(points),
        )
        cursor = database.execute("INSERT INTO layouts VALUES (NULL, ?, ?, ?, ?, ?, ?)", entry)
        self._layout, self._layout_id = layout, cursor.lastrowid or 0
        self._columns = schema.SNAPSHOT + np.array(list(layout.slots.values())).T
        self._span, self._checkpoint_due = None, 0.0

    def _extend_span(
        self, database: sqlite3.Connection, rows: schema.Rows, place: tuple[int, float, float, bool]
    ) -> None:
        _, start, end, joined = place
        span = (
            self._span
            if joined and self._span and 0 <= end - self._span[1] < SPAN_SECONDS
            else None
        )
        seen = np.vstack([span[2], rows]) if span else rows
        extremes = np.array([np.fmin.reduce(seen), np.fmax.reduce(seen)])
        data = extremes.astype("<f8").tobytes()
        if span:
            database.execute(
                "UPDATE spans SET end = ?, data = ? WHERE id = ?", (end, data, span[0])
            )
            self._span = span[0], span[1], extremes
        else:
            cursor = database.execute(
                "INSERT INTO spans VALUES (NULL, ?, ?, ?, ?, ?)", (*place, data)
            )
            self._span = cursor.lastrowid or 0, start, extremes


def _used_bytes(database: sqlite3.Connection) -> int:
    pages = "pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(
        database.execute(
            f"SELECT (page_count - freelist_count) * page_size FROM {pages}"
        ).fetchone()[0]
    )


def _consecutive(frames: Sequence[Frame]) -> Iterator[list[Frame]]:
    chunk: list[Frame] = []
    for frame in frames:
        if chunk and not (
            frame.layout is chunk[-1].layout
            and frame.number == chunk[-1].number + 1
            and chunk[-1].time <= frame.time <= chunk[0].time + _CHUNK_SECONDS
        ):
            yield chunk
            chunk = []
        chunk.append(frame)
    if chunk:
        yield chunk
