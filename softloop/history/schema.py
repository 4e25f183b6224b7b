"""The database's tables, and how rows of doubles are packed in them."""

import json
import sqlite3
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.errors import BadInput

FORMAT = 1

Rows = NDArray[np.float64]

# Columns that precede a frame's snapshot in a chunk.
TIME, DT, SNAPSHOT = 0, 1, 2

TABLES = """
CREATE TABLE layouts (  -- one per scan process and reload
    id INTEGER PRIMARY KEY, run REAL, scan TEXT, emulated INTEGER, file TEXT, text TEXT,
    points TEXT  -- JSON: path -> [value slot, quality slot, kind, choices]
);
CREATE TABLE chunks (  -- about a second of consecutive frames
    id INTEGER PRIMARY KEY, layout INTEGER, start REAL, end REAL,
    joined INTEGER,  -- 0 if there is a gap before it
    dropped INTEGER,  -- frames of the same scan process that are missing before it
    first INTEGER, count INTEGER, data BLOB,
    changes TEXT  -- JSON: [frame number, path, value]
);
CREATE TABLE spans (  -- each column's lowest good value in about ten seconds, then its highest
    id INTEGER PRIMARY KEY, layout INTEGER, start REAL, end REAL, joined INTEGER, data BLOB
);
CREATE TABLE checkpoints (  -- tuning and state after frame `number`: where a replay can begin
    layout INTEGER, number INTEGER, end REAL, data BLOB, PRIMARY KEY (layout, number)
);
CREATE TABLE events (end REAL, kind TEXT, path TEXT, text TEXT, who TEXT);
CREATE INDEX chunks_by_time ON chunks (end);
CREATE INDEX chunks_by_layout ON chunks (layout);
CREATE INDEX spans_by_time ON spans (end);
CREATE INDEX events_by_time ON events (end);
"""

# Release 0.1.0 wrote none of these, so a reader must do without them.
LATER_TABLES = """
CREATE TABLE IF NOT EXISTS runs (
    id INTEGER PRIMARY KEY, started REAL,  -- as in `layouts.run`
    emulated INTEGER, release TEXT,
    events INTEGER  -- the rowid of the last event before it
);
CREATE TABLE IF NOT EXISTS marks (  -- the last rowids after so many seconds of recording
    recorded REAL PRIMARY KEY, chunks INTEGER, spans INTEGER, events INTEGER
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS summaries (  -- one or more spans whose chunks are gone, packed
    id INTEGER PRIMARY KEY,  -- that of its last span
    layout INTEGER, start REAL, end REAL, joined INTEGER, size INTEGER, data BLOB
);
CREATE INDEX IF NOT EXISTS summaries_in_order ON summaries (id, layout, start, end, joined, size);
"""
FIRST_RELEASE = "0.1.0"


def check_format(database: sqlite3.Connection, path: Path) -> int:
    """The database's format: 0 while it is empty."""
    found: int = database.execute("PRAGMA user_version").fetchone()[0]
    if found > FORMAT:
        raise BadInput(f"{path} has format {found}, from a later release of softloop")
    return found


def extremes(rows: Rows) -> Rows:
    """A row of each column's lowest value, and one of its highest. NaN counts as neither."""
    return np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])


def pack_rows(rows: Rows) -> bytes:
    """Lossless. XOR with the row before turns what stands still into zeros, column by column."""
    bits = rows.astype("<f8").view("<u8")
    bits[1:] ^= bits[:-1].copy()
    return zlib.compress(bits.T.tobytes(), 1)


def unpack_rows(data: bytes, count: int, columns: list[int] | None = None) -> Rows:
    bits = np.frombuffer(zlib.decompress(data), "<u8").reshape(-1, count)
    chosen = bits if columns is None else bits[columns]
    return np.bitwise_xor.accumulate(chosen, axis=1).view("<f8").T


def pack_json(document: object) -> bytes:
    return zlib.compress(json.dumps(document).encode())


def unpack_json(data: bytes) -> Any:
    return json.loads(zlib.decompress(data))
