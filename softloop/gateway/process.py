"""The gateway process. Control goes on without it."""

import asyncio
import importlib
import logging
from functools import partial
from typing import assert_never

from controller.realtime import freeze_garbage
from softloop.config.loader import parse
from softloop.gateway.access import Logins
from softloop.gateway.alarms.service import AlarmService
from softloop.gateway.audit import Audit
from softloop.gateway.autotune import Autotuner
from softloop.gateway.bridges import Bridges
from softloop.gateway.disk import StorageHealth
from softloop.gateway.hub import Hub
from softloop.gateway.margins import MarginWatch
from softloop.gateway.overview import overview
from softloop.gateway.recorder import Recorder
from softloop.gateway.services import Services
from softloop.gateway.watchdog import Watchdog
from softloop.runtime import messages
from softloop.runtime.channel import Channel, connect
from softloop.runtime.child import Parent, run_child
from softloop.runtime.frames import Frame
from softloop.runtime.state_store import StateStore
from softloop.runtime.tasks import Tasks, until_beat
from softloop.storage.slots import PreallocatedSlots
from softloop.storage.users import Users

log = logging.getLogger("softloop.gateway")

_BEAT_EVERY = 0.5
_STORED_WITHIN = 1.5  # by the audit log and the history


class Gateway:
    def __init__(
        self, parent: Parent[messages.StartGateway, messages.ToGateway, messages.FromGateway]
    ) -> None:
        self.parent, folder = parent, parent.folder
        config = parse(parent.start.text, parent.file)
        if parent.emulated:
            from softloop.runtime.built_in import as_emulated

            config = as_emulated(config, {}, parent.speed)
        self.config = config
        self.hub = hub = Hub(config, parent.emulated, parent.speed)
        self._tasks = Tasks(parent.stopping.set)
        health = StorageHealth(hub)
        self._alarms = alarms = AlarmService(hub, folder, health, self._tasks)
        self._audit = audit = Audit(hub, folder.audit, health)
        slots = PreallocatedSlots(folder.retained(hub.emulated), "gateway")
        self._state = StateStore(slots.store_file, partial(health.report, "the retained state"))
        hub.on.frame.append(self._take_state)
        hub.on.scan_lost.append(self._relay_state)
        self._stores: list[Audit | Recorder | AlarmService] = [audit, alarms]
        self._recorder: Recorder | None = None
        if config.history.enabled:
            self._recorder = Recorder(hub, folder.history, health, parent.start.run)
            self._stores.append(self._recorder)
        self._watchdog = Watchdog(parent, hub, audit)
        self._bridges = Bridges(hub, self._tasks)
        margins = MarginWatch(hub)
        logins = Logins(Users(folder.users), audit.note)
        self.services = Services(hub, folder, logins, Autotuner(hub, margins), alarms.journal)

    async def run(self) -> None:
        parent = self.parent
        for source, port in parent.start.sources.items():
            await self._attach(source, port)
        parent.listen(self._obey)
        parent.send(messages.Running())
        self._tasks.begin(self._beat())
        self._tasks.begin(self._alarms.run(parent.stopping))
        self._tasks.begin(self._watchdog.watch())
        if not parent.is_gone:
            self._tasks.begin(self._serve())
        await parent.stopping.wait()
        # The scan's last frame holds the state to retain.
        for _ in range(40):
            if not self.hub.is_attached() or self._tasks.failure or parent.is_gone:
                break
            await asyncio.sleep(0.025)
        if parent.is_gone:
            await self._watchdog.drain()
        await self._alarms.drain()
        closing = [store.close() for store in self._stores]
        await asyncio.gather(self._bridges.close(), self._state.close(), *closing)
        self._tasks.raise_failure()

    def _obey(self, order: messages.ToGateway) -> None:
        self._watchdog.hear_supervisor()
        match order:
            case messages.Source(name, port):
                self._tasks.begin(self._attach(name, port))
            case messages.ReloadRecord():
                self._audit.reloaded(order)
                if self._recorder:
                    self._recorder.note("reload", "", order.summary, order.who)
                answer = messages.Recorded(order.number)
                asyncio.get_running_loop().call_later(_STORED_WITHIN, self.parent.send, answer)
            case messages.Alive():
                pass
            case _:
                assert_never(order)

    def _take_state(self, frame: Frame) -> None:
        if frame.saved:
            self._state.take(frame.saved)

    def _relay_state(self) -> None:
        """A stalled supervisor may have missed the last capture, and the next scan needs it."""
        if self._state.latest:
            self.parent.send(self._state.latest)

    async def _attach(self, source: str, port: int) -> None:
        try:
            channel = await connect(port, self.parent.token)
        except ConnectionError:
            return  # it has died already; its successor will come
        self.hub.attach(source, channel)
        self._tasks.begin(_raise_fault(channel))

    async def _serve(self) -> None:
        """Clients are let in once every path exists."""
        await self._bridges.start()
        # After each step: one pass over all of it would stop the heartbeat for seconds on a Pi.
        freeze_garbage()
        for package, settings, port in (
            ("web", self.config.web, self.parent.start.web_port),
            ("opcua", self.config.opcua, self.config.opcua.port),
        ):
            if not settings.enabled:
                continue
            name = f"softloop.gateway.{package}.server"
            # Importing takes seconds on a Pi, in which frames must still be stored.
            module = await asyncio.to_thread(importlib.import_module, name)
            freeze_garbage()
            while not (self.hub.is_live() and (self.hub.is_live("plant") or not self.hub.emulated)):
                await asyncio.sleep(0.02)
            log.info("%s", await module.serve(self.services, settings, port, self._tasks))
        freeze_garbage()
        self.parent.send(messages.Serving())

    async def _beat(self) -> None:
        while True:
            if self.parent.start.shows_table and not self.parent.stopping.is_set():
                self.parent.send(messages.Table(overview(self.hub)))
            else:
                self.parent.send(messages.Alive())
            await asyncio.sleep(until_beat(_BEAT_EVERY))


async def _raise_fault(channel: Channel) -> None:
    await asyncio.shield(channel.closed)
    if channel.fault:
        raise channel.fault  # better restarted than serving on without its source


if __name__ == "__main__":
    run_child(messages.GATEWAY, lambda parent: Gateway(parent).run())
