"""The journal: all that happened to each alarm, kept whether or not there is a history."""

import asyncio
import contextlib
import csv
import io
import json
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import NamedTuple, get_args

from controller.points import PRIORITIES, Priority
from softloop.gateway.alarms.model import AlarmEvent, Kind
from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.gateway.line_log import LineLog, stamp

KINDS: tuple[str, ...] = get_args(Kind)
_LARGEST_FILE = 2_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Record(NamedTuple):
    time: float
    kind: str
    path: str
    priority: Priority
    message: str
    who: str


@dataclass(frozen=True)
class Filter:
    start: float = -math.inf
    end: float = math.inf
    path: str = ""  # that one, and those below it
    priority: Priority = "low"  # that one, and those above it
    kinds: Collection[str] = KINDS
    text: str = ""

    def passes(self, record: Record) -> bool:
        return (
            self.start <= record.time <= self.end
            and record.kind in self.kinds
            and PRIORITIES.index(record.priority) >= PRIORITIES.index(self.priority)
            and (not self.path or f"{record.path}.".startswith(f"{self.path}."))
            and self.text.casefold() in f"{record.path} {record.message} {record.who}".casefold()
        )


class Journal:
    def __init__(self, hub: Hub, path: Path, health: StorageHealth) -> None:
        self._log = LineLog(path, DiskWorker("the alarm journal", health), _LARGEST_FILE)
        self._reading = asyncio.Lock()
        hub.on.alarm.append(self._take)

    async def find(self, wanted: Filter, most: int) -> tuple[list[Record], int]:
        """The newest that pass, newest first, and how many more there are."""

        def read() -> tuple[list[Record], int]:
            found = filter(wanted.passes, _newest_first(self._log.files))
            return list(islice(found, most)), sum(1 for _ in found)

        async with self._reading:
            await self._log.drain()
            return await asyncio.to_thread(read)

    async def export(self, wanted: Filter) -> str:
        """All that pass as CSV, oldest first."""
        records, _ = await self.find(wanted, _LARGEST_FILE)
        return await asyncio.to_thread(csv_text, reversed(records))

    async def close(self) -> None:
        await self._log.drain()

    def _take(self, event: AlarmEvent) -> None:
        when, kind, entry, who = event
        if kind != "changed" or (entry.active and not entry.chattering):
            fields = {"path": entry.path, "priority": entry.priority, "message": event.summary}
            self._log.add(when, kind=kind, **fields, who=who)


def _newest_first(files: Iterable[Path]) -> Iterator[Record]:
    for file in files:
        try:
            lines = file.read_bytes().splitlines()
        except OSError:
            continue
        for line in reversed(lines):
            with contextlib.suppress(ValueError, KeyError, TypeError):  # half a line, or damage
                fields = json.loads(line)
                when = datetime.fromisoformat(fields["time"]).timestamp()
                if fields["priority"] in PRIORITIES:
                    yield Record(when, *(fields[key] for key in Record._fields[1:]))


def csv_text(records: Iterable[Record]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(Record._fields)
    for when, *cells in records:
        writer.writerow([stamp(when), *(_as_text(str(cell)) for cell in cells)])
    return text.getvalue()


def _as_text(cell: str) -> str:
    """A spreadsheet would run what begins like a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
