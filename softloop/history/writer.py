"""Stores batches of frames and events, and keeps the database within its bounds."""

import contextlib
import json
import logging
import sqlite3
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.checkpoint import unpack
from controller.errors import Failure
from softloop.config.sections import HistorySettings
from softloop.config.text import without_passwords
from softloop.history import schema
from softloop.history.pruning import Pruner
from softloop.history.room import Room
from softloop.release import RELEASE
from softloop.runtime.frames import Frame, Layout
from softloop.storage.files import retried, set_aside

log = logging.getLogger(__name__)

SPAN_SECONDS = 10.0
CHECKPOINT_EVERY = 300.0
_CLOCK_STEP = 5.0  # a larger jump of the wall clock is drawn as a gap
_MOST_WAITING_EVENTS = 10_000
_LOADED = time.monotonic()
_CHUNK_SECONDS = 2.0


class HistoryEvent(NamedTuple):
    time: float
    kind: str  # such as "change", "alarm", "alarm ended" or "reload"
    path: str
    text: str
    who: str = ""


class Run(NamedTuple):
    started: float
    emulated: bool
    file: str
    speed: float = 1.0  # a fast rehearsal must not age what is stored


class HistoryWriter:
    """Used from one thread. After a failure it opens the file anew, and counts what was lost."""

    def __init__(self, path: Path, settings: HistorySettings, run: Run) -> None:
        self._path, self._settings, self._run = path, settings, run
        self._database: sqlite3.Connection | None = None
        self._layout: Layout | None = None
        self._layout_id = 0
        self._last_number: int | None = None
        self._span: tuple[int, float, schema.Rows] | None = None  # id, start, lowest and highest
        self._checkpoint_due = self._last_time = self._last_dt = 0.0
        self._events: deque[HistoryEvent] = deque(maxlen=_MOST_WAITING_EVENTS)
        self._opened: list[int | None] = []
        self._is_first = True
        self.dropped = 0
        self.losses = 0  # how often the file was taken away or damaged

    def store(self, frames: Sequence[Frame], events: Sequence[HistoryEvent]) -> None:
        """Frames that cannot be stored are dropped; events wait for the next call."""
        self._events += events
        waited = _waited(frames[-1]) if frames and self._is_first else 0.0
        self._is_first = False
        if self._database is not None and self._is_emptied():
            self._drop_emptied()
        if self._database is not None and self._identity() != self._opened:
            self._begin_anew("was deleted or replaced while it was being recorded")
        try:
            database = self._database or self._open()
            self._room.drop_ballast_if_full()
            self._pruner.prune()
            self._room.take_ballast()
            takes_scans = self._room.takes_scans
            if self._room.takes_events:
                self._insert(database, frames if takes_scans else (), waited)
                self._pruner.prune()
            if not takes_scans:
                raise Failure("the disk is full")
        except sqlite3.Error as error:
            self._disconnect()
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
            self._begin_anew(f"is damaged, and is kept as {set_aside(self._path).name}")
            self.store(frames, ())

    def close(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error), self._database:
                self._pruner.mark()
        self._disconnect()

    def _disconnect(self) -> None:
        if self._database is not None:
            self._database.close()
        self._database = self._layout = None

    def _is_emptied(self) -> bool:
        try:
            return self._path.stat().st_size == 0
        except FileNotFoundError:
            return False

    def _drop_emptied(self) -> None:
        """Else the log would be played into it, around holes."""
        if sys.platform == "win32":  # it deletes no file that is open
            self._disconnect()
            retried(self._path.unlink)
            self._begin_anew("was deleted or replaced while it was being recorded")
        else:
            self._path.unlink()

    def _identity(self) -> list[int | None]:
        """Tells whether the open files still have their names."""
        numbers: list[int | None] = []
        for ending in ("", "-wal", "-shm"):
            try:
                numbers.append(Path(f"{self._path}{ending}").stat().st_ino)
            except FileNotFoundError:
                numbers.append(None)
        return numbers

    def _begin_anew(self, why: str) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):  # a file that was only moved is then whole
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        is_gone = self._database is None or self._identity()[0] != self._opened[0]
        self._disconnect()
        if is_gone:
            for ending in ("-wal", "-shm"):
                Path(f"{self._path}{ending}").unlink(missing_ok=True)
            log.warning("the history %s", why)
            self._events.append(
                HistoryEvent(time.time(), "history lost", "system", f"the history {why}")
            )
            self.losses += 1

    def _open(self) -> sqlite3.Connection:
        self._room = room = Room(self._path, self._settings.max_megabytes * 1_000_000)
        room.drop_ballast_if_full()
        database = sqlite3.connect(self._path, timeout=0.5)
        try:
            if not schema.check_format(database, self._path):
                database.executescript(
                    "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; "
                    f"BEGIN; {schema.TABLES} PRAGMA user_version = {schema.FORMAT}; COMMIT;"
                )
            # A crash of the process loses nothing committed; a flush each second would wear a card.
            # With secure_delete, as Debian has it, every dropped page would be written once more.
            database.executescript(
                "PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF; "
                "PRAGMA fullfsync = ON; "  # on macOS, a plain flush stops at the drive's cache
                f"PRAGMA wal_autocheckpoint = {room.step // 4096}; "
                f"PRAGMA journal_size_limit = {room.step}; BEGIN; {schema.LATER_TABLES} COMMIT;"
            )
            self._pruner = Pruner(database, room, self._settings.max_age)
        except BaseException:
            database.close()
            raise
        self._database, self._opened = database, self._identity()
        return database

    def _insert(self, database: sqlite3.Connection, frames: Sequence[Frame], waited: float) -> None:
        dropped, run = self.dropped, self._run
        try:
            with database:
                last = database.execute("SELECT started FROM runs ORDER BY id DESC LIMIT 1")
                if last.fetchall() != [(run.started,)]:
                    database.execute(
                        "INSERT INTO runs SELECT NULL, ?, ?, ?, ifnull(max(rowid), 0) FROM events",
                        (run.started, run.emulated, RELEASE),
                    )
                for chunk in _consecutive(frames):
                    self._store_chunk(database, chunk)
                    self._pruner.advance(sum(frame.dt for frame in chunk) / run.speed)
                self._pruner.advance(waited)
                database.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?)", self._events)
        except sqlite3.Error:
            self.dropped = dropped
            raise
        self._events.clear()

    def _store_chunk(self, database: sqlite3.Connection, frames: list[Frame]) -> None:
        first, last = frames[0], frames[-1]
        if first.layout is not self._layout:
            self._store_layout(database, first.layout)
        dropped = first.number - (self._last_number or 0) - 1
        joined = self._last_number is not None and not dropped
        self._last_dt = first.dt or self._last_dt
        if self._last_time and not 0 <= first.time - self._last_time <= self._last_dt + _CLOCK_STEP:
            joined = False
        self._last_number, self._last_time = last.number, last.time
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
        for frame in frames:
            if frame.saved and time.monotonic() >= self._checkpoint_due:
                self._checkpoint_due = time.monotonic() + CHECKPOINT_EVERY
                data = schema.pack_json(vars(unpack(frame.saved.packed)))
                entry = self._layout_id, frame.number, frame.time, data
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
        extremes = schema.extremes(np.vstack([span[2], rows]) if span else rows)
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


def _waited(frame: Frame) -> float:
    """A first batch may have aged during the start, if the steady clock bears that out."""
    seconds = time.time() - frame.time
    return seconds if 0 <= seconds <= time.monotonic() - _LOADED else 0.0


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
