"""Hands the list's alarms to the outboxes of `[notify]`, and sends its ping."""

import asyncio
import logging
import os
import time
from functools import partial

from controller.component import Alarm
from controller.points import PRIORITIES
from softloop.config.notify import NotifySettings
from softloop.gateway.alarms.model import AlarmEvent
from softloop.gateway.alarms.store import AlarmStore
from softloop.gateway.alarms.system import SystemAlarm
from softloop.gateway.hub import Hub
from softloop.notify.message import Notice
from softloop.notify.outbox import Outbox, attempt
from softloop.notify.senders import NotSent, ping, senders
from softloop.runtime.tasks import Tasks, until_beat

log = logging.getLogger(__name__)

FAILING_FOR = 60.0
_TICK = 0.25
_PING_RETRY = 10.0
_LAST_ATTEMPT = 2.0


class Notifier:
    def __init__(self, hub: Hub, store: AlarmStore, tasks: Tasks) -> None:
        self._hub, self._store = hub, store
        self._settings: NotifySettings | None = None
        self._name = ""
        self._outboxes: dict[str, Outbox] = {}
        self._running: dict[str, asyncio.Task[None]] = {}
        self._ping_due = 0.0
        self.alarm = SystemAlarm(hub, "notify_alarm", Alarm("alarms cannot be sent"))
        hub.on.alarm.append(self._take)
        tasks.begin(self._watch())
        tasks.begin(self._ping())

    def follow_the_file(self) -> None:
        settings = self._hub.config.notify
        name = self._hub.config.name + " (emulated)" * self._hub.emulated
        if (settings, name) == (self._settings, self._name):
            return
        self._settings, self._name, self._ping_due = settings, name, 0.0
        wanted = senders(settings) if settings else {}
        for gone in self._outboxes.keys() - wanted.keys():
            self._running.pop(gone).cancel()
            del self._outboxes[gone], self._store.parts[gone]
        if settings is None:
            return
        for variable in settings.variables:
            if not os.environ.get(variable):
                log.warning("notify: the environment variable %s is not set", variable)
        for key, send in wanted.items():
            if key not in self._outboxes:
                self._open(key)
            self._outboxes[key].aim(send, name, settings.max_per_hour)

    async def close(self) -> None:
        for outbox in self._outboxes.values():
            outbox.close()
        if self._running:
            await asyncio.wait(self._running.values(), timeout=_LAST_ATTEMPT)

    def _open(self, key: str) -> None:
        left = [Notice(*fields) for fields in self._store.restored.pop(key, ())]
        outbox = self._outboxes[key] = Outbox(key, self._store.store_soon, left)
        self._store.parts[key] = lambda: list(outbox.waiting)
        self._running[key] = asyncio.create_task(outbox.run())

    def _take(self, event: AlarmEvent) -> None:
        when, kind, entry, _ = event
        is_news = kind in ("came", "ended") or (kind == "unshelved" and entry.active)
        if not (self._settings and is_news) or entry.shelved_until is not None:
            return
        if entry.rank >= PRIORITIES.index(self._settings.priority):
            message = entry.message + " (it chatters, and is held)" * entry.chattering
            when = entry.since or when if entry.active else when
            for outbox in self._outboxes.values():
                outbox.add(Notice(when, entry.path, message, entry.priority, entry.active))

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(until_beat(_TICK))
            began = [box.failing_since for box in self._outboxes.values() if box.failing_since]
            is_failing = any(time.monotonic() - since >= FAILING_FOR for since in began)
            self.alarm.update(is_failing)

    async def _ping(self) -> None:
        """Only while the scan runs: the silence is the message."""
        problem = ""
        while True:
            await asyncio.sleep(until_beat(_TICK))
            settings, now = self._settings, time.monotonic()
            if not (settings and settings.has_ping and self._hub.is_live()) or now < self._ping_due:
                continue
            self._ping_due = now + settings.ping_every
            try:
                await attempt(partial(ping, settings))
                if problem:
                    log.info("notify: the ping works again")
                problem = ""
            except NotSent as error:
                if str(error) != problem:
                    log.warning("notify: the ping fails: %s", error)
                problem, self._ping_due = str(error), min(self._ping_due, now + _PING_RETRY)
