"""Samples all data items, each source once per interval, however many clients watch it."""

import asyncio
import logging
import math
import time
from collections.abc import Hashable
from dataclasses import dataclass, field

from asyncua.ua import DataChangeTrigger

from softloop.gateway.opcua.readings import Reading
from softloop.gateway.opcua.subscriptions.items import DataItem

log = logging.getLogger(__name__)

_REST_PER_WORK = 2.0  # so that sampling never takes more than a third of a core
_TIME_SLICE = 0.005


@dataclass
class _Source:
    items: dict[DataItem, None] = field(default_factory=dict)
    last: Reading | None = None  # which all of them have been offered
    watches_time: bool = False


@dataclass
class _Rhythm:
    due: float
    sources: dict[Hashable, _Source] = field(default_factory=dict)


class Sampler:
    def __init__(self) -> None:
        self._rhythms: dict[float, _Rhythm] = {}  # by interval
        self._changed = asyncio.Event()

    def add(self, item: DataItem) -> None:
        """Also after the item has read by itself, since it may then be ahead of the others."""
        if item.interval not in self._rhythms:
            self._rhythms[item.interval] = _Rhythm(time.monotonic() + item.interval / 1000)
            self._changed.set()
        source = self._rhythms[item.interval].sources.setdefault(item.source, _Source())
        source.items[item], source.last = None, None
        source.watches_time |= item.trigger == DataChangeTrigger.StatusValueTimestamp

    def remove(self, item: DataItem) -> None:
        rhythm = self._rhythms.get(item.interval)
        if rhythm and (source := rhythm.sources.get(item.source)):
            source.items.pop(item, None)
            if not source.items:
                del rhythm.sources[item.source]
            if not rhythm.sources:
                del self._rhythms[item.interval]

    async def run(self) -> None:
        while True:
            began = time.monotonic()
            for interval, rhythm in list(self._rhythms.items()):
                if rhythm.due <= began:
                    missed = (began - rhythm.due) // (interval / 1000)
                    rhythm.due += (missed + 1) * interval / 1000
                    await _sample(rhythm)
            await self._wait()

    async def _wait(self) -> None:
        due = min((rhythm.due for rhythm in self._rhythms.values()), default=math.inf)
        self._changed.clear()
        pause = min(max(due - time.monotonic(), _TIME_SLICE), 3600)
        timer = asyncio.get_running_loop().call_later(pause, self._changed.set)
        await self._changed.wait()
        timer.cancel()


async def _sample(rhythm: _Rhythm) -> None:
    began = time.thread_time()
    for count, source in enumerate(list(rhythm.sources.values()), 1):
        try:
            _offer(source)
        except Exception:  # what one client asked for must not end the gateway
            log.exception("stopped sampling a monitored item")
            source.items.clear()
        if count % 50 == 0 and (spent := time.thread_time() - began) > _TIME_SLICE:
            await asyncio.sleep(_REST_PER_WORK * spent)
            began = time.thread_time()


def _offer(source: _Source) -> None:
    if not source.items:
        return
    reading = next(iter(source.items)).read()
    if source.watches_time or source.last is None or not reading.says_the_same_as(source.last):
        source.last = reading
        for item in source.items:
            item.offer(reading)
