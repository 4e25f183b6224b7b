"""Starts the protocols without logins, and imports only those that the file asks for."""

import asyncio
import importlib
import math
from typing import Protocol

from softloop.gateway.hub import Hub, Sample
from softloop.runtime.tasks import Tasks

_CLASSES = {"modbus": ("modbus.server", "Server"), "mqtt": ("mqtt.bridge", "Bridge")}


def good_sample(hub: Hub, path: str) -> Sample | None:
    """None if it is bad or missing. A tag's alarm is the gateway's, but it rests on the scan."""
    if path in hub.points and (hub.source_of(path) or path.startswith("system.") or hub.is_live()):
        sample = hub.read(path)
        if sample.good and (isinstance(sample.value, str) or math.isfinite(sample.value)):
            return sample
    return None


class _Bridge(Protocol):
    async def run(self) -> None: ...

    async def close(self) -> None: ...


class Bridges:
    """They need not wait for the scan: until it runs, their values are bad."""

    def __init__(self, hub: Hub, tasks: Tasks) -> None:
        self._hub, self._tasks = hub, tasks
        self._running: list[_Bridge] = []

    async def start(self) -> None:
        for section, (name, kind) in _CLASSES.items():
            if (settings := getattr(self._hub.config, section)) and settings.enabled:
                module = await asyncio.to_thread(importlib.import_module, f"{__package__}.{name}")
                self._running.append(bridge := getattr(module, kind)(self._hub, settings))
                self._tasks.begin(bridge.run())

    async def close(self) -> None:
        await asyncio.gather(*(bridge.close() for bridge in self._running))
