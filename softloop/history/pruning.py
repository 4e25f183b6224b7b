"""Keeps the database within its age and size, by the order of recording and never by the date."""

import sqlite3
from collections.abc import Callable
from functools import partial

import numpy as np

from softloop.history import schema
from softloop.history.room import Room

_MOST_WORK = 50_000_000  # bytes between two batches, so that recording goes on meanwhile
_EVENT_BYTES = 100  # about
TREND_SHARE = 0.4  # of the room, beyond which the thinned trend gets coarser
_LEAST_SHARE = 0.1  # that scans, trend and events each keep against the others
_MARKED = {"chunks": "chunks", "spans": "spans", "summaries": "spans", "events": "events"}

_NEIGHBOURS = """
SELECT earlier, id FROM (
    SELECT id, layout, start, end, joined, lag(id) OVER rows AS earlier,
        lag(layout) OVER rows AS its_layout, lag(start) OVER rows AS its_start,
        lag(end) OVER rows AS its_end
    FROM summaries INDEXED BY summaries_in_order WINDOW rows AS (ORDER BY id)
)
WHERE layout = its_layout AND start >= its_end
    AND (joined OR 2 * (start - its_end) <= end - its_start)  -- a gap too short to see
ORDER BY end - its_start LIMIT ?
"""


class Pruner:
    """Works in small transactions, as a large one would first have to be written to the log."""

    def __init__(self, database: sqlite3.Connection, room: Room, max_age: float) -> None:
        self._database, self._room, self._max_age = database, room, max_age
        self._recorded = self._marked = float(self._number("SELECT max(recorded) FROM marks"))
        self._mark_every = min(max_age / 500, 300.0)

    def advance(self, seconds: float) -> None:
        """Age all that is stored by the time that the scan has measured."""
        self._recorded += seconds
        if self._recorded - self._marked >= self._mark_every:
            self.mark()

    def mark(self) -> None:
        chunks, spans, events = (
            self._number(f"SELECT max(rowid) FROM {table}")
            for table in ("chunks", "spans", "events")
        )
        entry = self._recorded, chunks, spans - 1, events  # the last span is still growing
        self._database.execute("INSERT OR REPLACE INTO marks VALUES (?, ?, ?, ?)", entry)
        self._marked = self._recorded

    def prune(self) -> None:
        for _ in range(_MOST_WORK // self._room.step):
            self._room.check_log(self._database)
            with self._database:
                if dropped := self._drop_expired() or self._make_room():
                    self._drop_unused()
            if not (dropped or self._shrink_file()):
                return
            self._database.execute("PRAGMA wal_checkpoint").fetchall()

    def _drop_expired(self) -> bool:
        before = self._recorded - self._max_age
        query = "SELECT {} FROM marks WHERE recorded <= ? ORDER BY recorded DESC LIMIT 1"
        dropped = [
            self._drop_oldest(table, self._number(query.format(column), before))
            for table, column in _MARKED.items()
        ]
        if not any(dropped):
            self._database.execute("DELETE FROM marks WHERE recorded <= ?", (before,))
        return any(dropped)

    def _make_room(self) -> bool:
        """Scans give way first, then the trend's detail, and only then whole stretches of time."""
        used = self._bytes("page_count") - self._bytes("freelist_count")
        room = min(self._room.by_limit, self._room.by_disk)
        if used <= room:
            return False
        scans = self._rows_size("chunks") + self._rows_size("spans")
        if used <= self._room.floor:
            return scans > self._room.step and self._thin_oldest_scans()
        room = max(room, self._room.floor)
        trend = self._number("SELECT sum(size) FROM summaries INDEXED BY summaries_in_order")
        events, least = self._rows_size("events"), _LEAST_SHARE * room
        drop_events = partial(
            self._drop_oldest, "events", self._number("SELECT max(rowid) - 1 FROM events")
        )
        drop_trend = partial(
            self._drop_oldest, "summaries", self._number("SELECT max(id) FROM summaries")
        )
        remedies: list[tuple[bool, Callable[[], bool]]] = [
            (trend > TREND_SHARE * room, self._coarsen_trend),
            (scans > least, self._thin_oldest_scans),
            (trend > least, self._coarsen_trend),
            (events > least, drop_events),
            (True, self._drop_oldest_layout),
            (True, self._thin_oldest_scans),
            (True, self._coarsen_trend),
            (trend > least, drop_trend),
        ]
        return any(remedy() for applies, remedy in remedies if applies)

    def _thin_oldest_scans(self) -> bool:
        """Drop the oldest chunks, and keep their spans as summaries."""
        database, freed = self._database, 0
        oldest = "SELECT * FROM spans WHERE id < (SELECT max(id) FROM spans) ORDER BY id LIMIT 1"
        while freed < self._room.step and (found := database.execute(oldest).fetchall()):
            number, layout, start, end, joined, data = found[0]
            packed = schema.pack_rows(np.frombuffer(data, "<f8").reshape(2, -1))
            entry = number, layout, start, end, joined, len(packed), packed
            database.execute("INSERT OR REPLACE INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?)", entry)
            database.execute("DELETE FROM spans WHERE id = ?", (number,))
            last = self._number(
                "SELECT id FROM chunks INDEXED BY chunks_by_time WHERE end = ? AND layout = ?",
                end,
                layout,
            )
            freed += len(data)
            freed += self._number("SELECT sum(length(data)) FROM chunks WHERE id <= ?", last)
            database.execute("DELETE FROM chunks WHERE id <= ?", (last,))
        return freed > 0

    def _coarsen_trend(self) -> bool:
        """Join the shortest neighbours among the summaries, keeping their extremes."""
        database, touched = self._database, set[int]()
        count = self._number("SELECT count(*) FROM summaries")
        size = self._number("SELECT size FROM summaries ORDER BY id DESC LIMIT 1")
        most = min(self._room.step // max(size, 1), count // 4) + 1
        for pair in database.execute(_NEIGHBOURS, (most,)).fetchall():
            if touched.intersection(pair):
                continue
            touched.update(pair)
            query = "SELECT start, joined, data FROM summaries WHERE id IN (?, ?) ORDER BY id"
            (start, joined, earlier), (_, _, later) = database.execute(query, pair).fetchall()
            rows = np.vstack([schema.unpack_rows(data, 2) for data in (earlier, later)])
            packed = schema.pack_rows(schema.extremes(rows))
            database.execute("DELETE FROM summaries WHERE id = ?", pair[:1])
            database.execute(
                "UPDATE summaries SET start = ?, joined = ?, size = ?, data = ? WHERE id = ?",
                (start, joined, len(packed), packed, pair[1]),
            )
        return bool(touched)

    def _drop_oldest_layout(self) -> bool:
        """For so many starts and reloads that their layouts take the room."""
        query = (
            "DELETE FROM summaries WHERE layout = (SELECT min(id) FROM layouts) "
            "AND layout < (SELECT layout FROM spans ORDER BY id LIMIT 1)"
        )
        return self._database.execute(query).rowcount > 0

    def _drop_oldest(self, table: str, last: int) -> bool:
        """Drop a step's worth of rows, up to the rowid `last`."""
        if not self._number(f"SELECT 1 FROM {table} WHERE rowid <= ? LIMIT 1", last):
            return False
        oldest = f"SELECT rowid FROM {table} WHERE rowid <= ? ORDER BY rowid LIMIT ?"
        count = self._room.step // self._row_size(table) + 1
        self._database.execute(f"DELETE FROM {table} WHERE rowid IN ({oldest})", (last, count))
        return True

    def _drop_unused(self) -> None:
        database = self._database
        first = "SELECT layout FROM {} ORDER BY id LIMIT 1"
        layouts = [self._number(first.format(table)) for table in ("summaries", "spans", "chunks")]
        needed = min(filter(None, layouts), default=self._number("SELECT max(id) FROM layouts"))
        database.execute("DELETE FROM layouts WHERE id < ?", (needed,))
        database.execute(
            "DELETE FROM checkpoints WHERE NOT EXISTS (SELECT 1 FROM chunks) "
            "OR (layout, number) < (SELECT layout, first FROM chunks ORDER BY id LIMIT 1)"
        )
        # An empty table numbers its rows from 1 again, and those must not pass for old ones.
        for table in ("chunks", "spans", "events"):
            if not self._number(f"SELECT max(rowid) FROM {table}"):
                database.execute(f"UPDATE marks SET {table} = 0 WHERE {table} > 0")
        database.execute(
            "UPDATE runs SET events = 0 WHERE events > 0 AND NOT EXISTS (SELECT 1 FROM events)"
        )
        database.execute(
            "DELETE FROM runs WHERE started NOT IN (SELECT run FROM layouts) AND id < "
            "(SELECT max(id) FROM runs WHERE events < ifnull((SELECT min(rowid) FROM events), 1))"
        )

    def _shrink_file(self) -> bool:
        """Hand free pages back to the system, if the file is larger than it may be."""
        room, before = self._room, self._bytes("page_count")
        if before > min(room.by_limit, room.by_disk) + room.step:
            pages = room.step // self._number("PRAGMA page_size")
            self._database.executescript(f"PRAGMA incremental_vacuum({pages})")
        return self._bytes("page_count") < before

    def _rows_size(self, table: str) -> int:
        """An estimate, as counting would read the whole table."""
        first, last = (self._number(f"SELECT {end}(rowid) FROM {table}") for end in ("min", "max"))
        return (last - first) * self._row_size(table)

    def _row_size(self, table: str) -> int:
        size = f"{_EVENT_BYTES} + length(text)" if table == "events" else "length(data)"
        oldest = f"SELECT {size} AS size FROM {table} ORDER BY rowid LIMIT 20"
        return int(self._number(f"SELECT avg(size) FROM ({oldest})")) + 1

    def _bytes(self, pages: str) -> int:
        return self._number(f"PRAGMA {pages}") * self._number("PRAGMA page_size")

    def _number(self, query: str, *parameters: float) -> int:
        """The first cell of the answer, or 0."""
        found = self._database.execute(query, parameters).fetchall()
        return (found[0][0] or 0) if found else 0
