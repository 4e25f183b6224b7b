"""The audit log, and the log lines for changes and alarms."""

import asyncio
import json
import logging
import os
import time
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from softloop.gateway.alarms.model import AlarmEvent
from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change
from softloop.runtime.messages import ReloadRecord

log = logging.getLogger(__name__)

FORMAT = 1
_LARGEST_FILE = 5_000_000
_OLD_FILES = 3
_BATCH_EVERY = 0.2
_REFUSALS_PER_BATCH = 10  # so that a viewer cannot flush the real changes out of the files


class Audit:
    def __init__(self, hub: Hub, path: Path, health: StorageHealth) -> None:
        self._path = path
        self._disk = DiskWorker("the audit log", health)
        self._lines: list[str] = []
        self._refusals = 0
        hub.on.change.append(self._changed)
        hub.on.refusal.append(self._refused)
        hub.on.alarm.append(self._alarm_changed)

    def note(self, event: str, who: str, reason: str) -> None:
        log.info("%s: %r", event, who)
        self._add(time.time(), event=event, who=who, reason=reason)

    def reloaded(self, record: ReloadRecord) -> None:
        if record.refusal:
            self._add(record.time, event="reload refused", who=record.who, reason=record.refusal)
        else:
            changes, waiting = record.changes, record.waiting
            self._add(record.time, event="reload", who=record.who, changes=changes, waiting=waiting)

    async def close(self) -> None:
        self._flush()
        await self._disk.drain()

    def _changed(self, change: Change) -> None:
        when, path, old, new, who = change
        log.info("%s: %s by %s", path, change.summary, who)
        self._add(when, event="change", who=who, path=path, old=old, new=new)

    def _alarm_changed(self, event: AlarmEvent) -> None:
        """An acknowledgement is a write, and is noted as that."""
        when, kind, entry, who = event
        if kind == "came":
            level = logging.INFO if entry.shelved_until else logging.WARNING
            log.log(level, "alarm %s: %s [%s]", entry.path, entry.message, entry.priority)
        elif kind == "ended":
            log.info("alarm %s has ended", entry.path)
        elif kind == "chattering":
            log.warning("alarm %s chatters, and is held until it is calm", entry.path)
        elif kind == "changed" and entry.active and not entry.chattering:
            log.info("%s now reads: %s", entry.path, entry.message)
        elif kind in ("shelved", "unshelved"):
            until = {"until": stamp(entry.shelved_until)} if entry.shelved_until else {}
            log.info("%s %s", entry.path, event.summary + (f" by {who}" if who else ""))
            self._add(when, event=kind, who=who, path=entry.path, **until)

    def _refused(self, change: Change, reason: str) -> None:
        self._refusals += 1
        if self._refusals <= _REFUSALS_PER_BATCH:
            when, path, _, new, who = change
            log.info("refused for %s: %s", who, reason.replace("\n", " "))
            self._add(
                when, event="refused", who=who, path=path[:200], new=f"{new!r:.80}", reason=reason
            )

    def _add(self, when: float, **entry: object) -> None:
        if not self._lines:
            asyncio.get_running_loop().call_later(_BATCH_EVERY, self._flush)
        self._lines.append(json.dumps({"format": FORMAT, "time": stamp(when), **entry}) + "\n")

    def _flush(self) -> None:
        data, self._lines, self._refusals = "".join(self._lines).encode(), [], 0
        if data:
            self._disk.submit(lambda: _append(self._path, data))


def _append(path: Path, data: bytes) -> None:
    if path.exists() and path.stat().st_size > _LARGEST_FILE:
        names = [path, *(path.with_suffix(f".{n}.jsonl") for n in range(1, _OLD_FILES + 1))]
        for newer, older in reversed(list(pairwise(names))):
            if newer.exists():
                newer.replace(older)
    with open(path, "a+b") as file:
        if file.seek(0, os.SEEK_END) and file.seek(-1, os.SEEK_END) >= 0 and file.read(1) != b"\n":
            data = b"\n" + data  # a full disk or a power cut left half a line
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def stamp(when: float) -> str:
    return datetime.fromtimestamp(when).astimezone().isoformat(timespec="milliseconds")
