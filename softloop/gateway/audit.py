"""The audit log, and the log lines for changes and alarms."""

import logging
import time
from pathlib import Path

from softloop.gateway.alarms.model import AlarmEvent
from softloop.gateway.allowance import Allowance
from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.gateway.line_log import LineLog, stamp
from softloop.runtime.frames import Change
from softloop.runtime.messages import ReloadRecord

log = logging.getLogger(__name__)

_LARGEST_FILE = 5_000_000
# So that no client can flush the real changes out of the files:
_REFUSALS_PER_SECOND = 10
_REFUSALS_PER_PATH = 10  # for one user, each with another reason, until they are forgotten
_FORGET_REFUSALS_EVERY = 3600.0


class Audit:
    def __init__(self, hub: Hub, path: Path, health: StorageHealth) -> None:
        self._log = LineLog(path, DiskWorker("the audit log", health), _LARGEST_FILE)
        self._refusals = Allowance(_REFUSALS_PER_SECOND)
        self._reasons: dict[tuple[str, str], set[str]] = {}  # logged, by user and path
        self._forget_at = 0.0
        hub.on.change.append(self._changed)
        hub.on.refusal.append(self._refused)
        hub.on.alarm.append(self._alarm_changed)

    def note(self, event: str, who: str, reason: str) -> None:
        log.info("%s: %r", event, who)
        self._log.add(time.time(), event=event, who=who, reason=reason)

    def reloaded(self, record: ReloadRecord) -> None:
        if record.refusal:
            self._log.add(
                record.time, event="reload refused", who=record.who, reason=record.refusal
            )
        else:
            changes, waiting = record.changes, record.waiting
            self._log.add(
                record.time, event="reload", who=record.who, changes=changes, waiting=waiting
            )

    async def close(self) -> None:
        await self._log.drain()

    def _changed(self, change: Change) -> None:
        when, path, old, new, who = change
        self._reasons.pop((who, path), None)
        log.info("%s: %s by %s", path, change.summary, who)
        self._log.add(when, event="change", who=who, path=path, old=old, new=new)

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
            self._log.add(when, event=kind, who=who, path=entry.path, **until)

    def _refused(self, change: Change, reason: str) -> None:
        if (now := time.monotonic()) >= self._forget_at:
            self._reasons, self._forget_at = {}, now + _FORGET_REFUSALS_EVERY
        when, path, who, new = change.time, change.path[:200], change.who, f"{change.new!r:.80}"
        logged = self._reasons.get((who, path), set())
        if reason not in logged and len(logged) < _REFUSALS_PER_PATH and self._refusals.take():
            self._reasons[who, path] = logged | {reason}
            log.info("refused for %s: %s", who, reason.replace("\n", " "))
            self._log.add(when, event="refused", who=who, path=path, new=new, reason=reason)
