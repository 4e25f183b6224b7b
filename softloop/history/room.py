"""How much of the disk the history may take."""

import contextlib
import shutil
import sqlite3
import sys
from pathlib import Path

from controller.errors import Failure

USABLE_SHARE = 0.9  # of the limit; the rest is for the database's log
_MOST_RESERVED = 16_000_000
_STEP_BOUNDS = 32_768, 1_000_000
_LEAST_LOG_LIMIT = 4_000_000


class Room:
    """The history keeps within its limit, and leaves a reserve of the disk to the other files.

    SQLite needs space even to delete. A ballast file holds that space until the disk is full.
    """

    def __init__(self, path: Path, limit: int) -> None:
        self._path = path
        self._ballast = path.with_name(f".{path.name}.room")
        disk = shutil.disk_usage(path.parent).total or limit
        self._limit = min(limit, disk, _largest_file() or limit)
        self._reserve = min(disk // 4, _MOST_RESERVED)
        # Bytes to change in one transaction, which the database's log must hold.
        self.step = min(max(self._limit // 40, _STEP_BOUNDS[0]), _STEP_BOUNDS[1])
        self._ballast_size = 4 * self.step
        self.by_limit = int(USABLE_SHARE * self._limit) - self._ballast_size - self.step
        # What another program's files cannot take from the trend and the events.
        self.floor = self.by_limit // 10

    @property
    def by_disk(self) -> int:
        """The size at which the database leaves the reserve free."""
        return _size(self._path) + self._free - self._reserve

    @property
    def takes_scans(self) -> bool:
        return self._free > self._reserve / 2

    @property
    def takes_events(self) -> bool:
        return self._free > self._reserve / 8

    @property
    def _free(self) -> int:
        return shutil.disk_usage(self._path.parent).free

    def drop_ballast_if_full(self) -> None:
        if self._free < self._ballast_size / 2:
            self._ballast.unlink(missing_ok=True)

    def take_ballast(self) -> None:
        if _size(self._ballast) != self._ballast_size and self.takes_scans:
            with contextlib.suppress(OSError):
                self._ballast.write_bytes(bytes(self._ballast_size))

    def check_log(self, database: sqlite3.Connection) -> None:
        """A read that stays open keeps the log from being emptied, so it would grow for ever."""
        if _size(Path(f"{self._path}-wal")) > max(self._limit // 10, _LEAST_LOG_LIMIT):
            [(is_busy, _, _)] = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            if is_busy:
                raise Failure(f"another program keeps a read of {self._path.name} open")


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _largest_file() -> int | None:
    """What `ulimit -f` allows, if a database can live within it."""
    if sys.platform == "win32":
        return None
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return allowed if allowed >= 500_000 else None
