"""The gateway process. Control goes on without it."""

import asyncio
import importlib
import logging
from pathlib import Path

from controller.realtime import freeze_garbage
from softloop.config.loader import parse
from softloop.gateway.access import Logins
from softloop.gateway.audit import Audit
from softloop.gateway.autotune import Autotuner
from softloop.gateway.disk import StorageHealth
from softloop.gateway.hub import Hub
from softloop.gateway.margins import MarginWatch
from softloop.gateway.overview import overview
from softloop.gateway.recorder import Recorder
from softloop.gateway.retention import Retention
from softloop.gateway.services import Services
from softloop.runtime.channel import connect
from softloop.runtime.child import Parent, run_child
from softloop.runtime.tasks import Tasks
from softloop.storage.folder import StateFolder
from softloop.storage.users import Users

log = logging.getLogger("softloop.gateway")

_BEAT_EVERY = 0.5


class Gateway:
    def __init__(self, parent: Parent) -> None:
        self.parent, spec = parent, parent.spec
        self.config = config = parse(spec["text"], Path(spec["path"]))
        folder = StateFolder(Path(spec["folder"]))
        self.hub = hub = Hub(config, spec["emulated"])
        health = StorageHealth(hub)
        audit = Audit(hub, folder.audit, health)
        retention = Retention(
            hub,
            folder.retained(hub.emulated),
            health,
            lambda r: parent.send("retained", r.document()),
        )
        self._stores: list[Audit | Retention | Recorder] = [retention, audit]
        if config.history.enabled:
            self._stores.append(Recorder(hub, folder.history, health, spec["run"]))
        margins = MarginWatch(hub)
        logins = Logins(Users(folder.users), audit.note)
        self.services = Services(hub, folder, logins, Autotuner(hub, margins))
        self._tasks = Tasks(parent.stopping.set)

    async def run(self) -> None:
        parent = self.parent
        parent.listen(source=lambda *source: self._tasks.begin(self._attach(*source)))
        parent.send("running")
        self._tasks.begin(self._beat())
        self._tasks.begin(self._serve())
        await parent.stopping.wait()
        # The scan's last frame holds the state to retain.
        for _ in range(40):
            if not self.hub.is_live() or self._tasks.failure:
                break
            await asyncio.sleep(0.025)
        await asyncio.gather(*(store.close() for store in self._stores))
        self._tasks.raise_failure()

    async def _attach(self, source: str, port: int) -> None:
        try:
            channel = await connect(port, self.parent.token)
        except ConnectionError:
            return  # it has died already; its successor will come
        self.hub.attach(source, channel)
        await asyncio.shield(channel.closed)
        if channel.fault:
            raise channel.fault  # better restarted than serving on without its source

    async def _serve(self) -> None:
        """Clients are let in once every path exists."""
        for package, settings, port in (
            ("web", self.config.web, self.parent.spec["web_port"]),
            ("opcua", self.config.opcua, self.config.opcua.port),
        ):
            if not settings.enabled:
                continue
            name = f"softloop.gateway.{package}.server"
            # Importing takes seconds on a Pi, in which frames must still be stored.
            module = await asyncio.to_thread(importlib.import_module, name)
            while not (self.hub.is_live() and (self.hub.is_live("plant") or not self.hub.emulated)):
                await asyncio.sleep(0.02)
            log.info("%s", await module.serve(self.services, settings, port, self._tasks))
        freeze_garbage()
        self.parent.send("serving")

    async def _beat(self) -> None:
        while True:
            if self.parent.spec["table"] and not self.parent.stopping.is_set():
                self.parent.send("table", overview(self.hub))
            else:
                self.parent.send("alive")
            await asyncio.sleep(_BEAT_EVERY)


if __name__ == "__main__":
    run_child("gateway", lambda parent: Gateway(parent).run())
