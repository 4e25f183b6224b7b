"""Puts together what fills, keeps and sends the list of alarms."""

import asyncio
from typing import TYPE_CHECKING

from softloop.gateway.alarms.journal import Journal
from softloop.gateway.alarms.store import AlarmStore
from softloop.gateway.alarms.watch import AlarmWatch
from softloop.gateway.disk import StorageHealth
from softloop.gateway.hub import Hub
from softloop.runtime.tasks import Tasks
from softloop.storage.folder import StateFolder

if TYPE_CHECKING:
    from softloop.gateway.alarms.notifier import Notifier


class AlarmService:
    def __init__(self, hub: Hub, folder: StateFolder, health: StorageHealth, tasks: Tasks) -> None:
        self._hub, self._tasks = hub, tasks
        self._store = AlarmStore(hub, folder.alarms(hub.emulated), health)
        self.journal = Journal(hub, folder.alarm_journal(hub.emulated), health)
        self._watch = AlarmWatch(hub)
        self._notifier: Notifier | None = None
        hub.on.layout.append(self._follow_the_file)
        self._follow_the_file()

    async def run(self, stopping: asyncio.Event) -> None:
        await asyncio.gather(self._watch.keep_time(stopping), self._watch.keep_flags(stopping))

    async def drain(self) -> None:
        """Before the stores close: a last word, and a last attempt to send."""
        self._watch.note_stop()
        if self._notifier:
            await self._notifier.close()

    async def close(self) -> None:
        await asyncio.gather(self._store.close(), self.journal.close())

    def _follow_the_file(self) -> None:
        if self._notifier is None and self._hub.config.notify:
            from softloop.gateway.alarms.notifier import Notifier

            self._notifier = Notifier(self._hub, self._store, self._tasks)
            self._hub.provide("notify", [self._notifier.alarm])
        if self._notifier:
            self._notifier.follow_the_file()
