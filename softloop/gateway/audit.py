"""The audit log, and the log lines for changes and alarms."""

import logging
import time
from pathlib import Path

from softloop.gateway.alarms.model import AlarmEvent
from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.gateway.line_log import LineLog, stamp
from softloop.runtime.frames import Change
from softloop.runtime.messages import ReloadRecord

log = logging.getLogger(__name__)

_LARGEST_FILE = 5_000_000
_REFUSALS_PER_BATCH = 10  # so that a viewer cannot flush the real changes out of the files


class Audit:
    def __init__(self, hub: Hub, path: Path, health: StorageHealth) -> None:
        self._log = LineLog(path, DiskWorker("the audit log", health), _LARGEST_FILE)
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
        await self._log.drain()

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
        self._refusals = self._refusals + 1 if self._log.unwritten else 1
        if self._refusals <= _REFUSALS_PER_BATCH:
            when, path, _, new, who = change
            log.info("refused for %s: %s", who, reason.replace("\n", " "))
            self._add(
                when, event="refused", who=who, path=path[:200], new=f"{new!r:.80}", reason=reason
            )

    def _add(self, when: float, **entry: object) -> None:
        if not self._log.unwritten and entry["event"] != "refused":
            self._refusals = 0
        self._log.add(when, **entry)
