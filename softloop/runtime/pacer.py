"""The scan under `--speed`: it moves the plant's time itself, by one period for each step.

No step is skipped and no reading comes late, so a slow machine makes a run longer but not wrong.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator

from controller.component import Component
from controller.devices import Devices
from controller.durations import NANOSECONDS
from controller.points import Point
from controller.scan import Scan
from controller.ticks import Schedule, Tick
from softloop.runtime.channel import connect
from softloop.runtime.messages import Advance, Link

log = logging.getLogger("softloop.scan")

_MOST_MADE_UP = 1.0  # of real time: after a longer hitch the run does not hurry
_MEASURE_EVERY = 2.0
_KEEPS_UP = 0.9  # of the speed
_RECONNECT_TIMEOUT = 5.0
_GATEWAY_TIMEOUT = 60.0
_READ_TIMEOUT = 60 * NANOSECONDS  # the devices' own timeouts end a wait before this


class Pacer(Component):
    def __init__(self, speed: float, token: str) -> None:
        super().__init__("system")
        self.time = 0.0  # of the latest scan
        self.speed = self._asked = speed
        self.is_watched = asyncio.Event()
        self._token = token
        self._ports: asyncio.Queue[int] = asyncio.Queue()
        self._link: Link[Advance, Advance] | None = None
        self._due = self._measured_at = self._measured_time = 0.0
        self._slowest_told = math.inf
        self._awaits_devices = True

    def points(self) -> Iterator[Point]:
        yield self.point("time", unit="s", description="the plant's, since the start")
        yield self.point("speed", description="as reached in the last seconds")

    def follow(self, port: int) -> None:
        """An emulator has started, with its clock at this port."""
        self._ports.put_nowait(port)

    async def run(
        self, scan: Scan, schedule: Schedule, until: float | None, begin: Callable[[float], None]
    ) -> None:
        """Scan up to a time of the plant. `begin` learns where an earlier scan has left it."""
        period, end = schedule.period, math.inf if until is None else until + 1e-9
        count = round(await self._advance(0.0) / period)
        self.time = self._measured_time = count * period
        begin(self.time)
        self._due = self._measured_at = time.monotonic()
        while count * period <= end:
            await self._wait_for_turn(period)
            self.time = await self._advance(count * period)
            await self._await_devices(scan.devices)
            schedule.scans += 1
            await scan.scan(Tick(period, time.monotonic_ns() + _READ_TIMEOUT))
            await scan.devices.written()
            count += 1
            if not self.is_watched.is_set():
                await self._await_gateway()
        if time.monotonic() - self._measured_at > _MEASURE_EVERY / 4:
            self._measure(time.monotonic())

    async def _wait_for_turn(self, period: float) -> None:
        now = time.monotonic()
        if now >= self._measured_at + _MEASURE_EVERY:
            self._measure(now)
        await asyncio.sleep(self._due - now)
        self._due = max(self._due, now - _MOST_MADE_UP) + period / self._asked

    def _measure(self, now: float) -> None:
        self.speed = (self.time - self._measured_time) / (now - self._measured_at)
        self._measured_at, self._measured_time = now, self.time
        is_behind = now - self._due > _MOST_MADE_UP / 2
        if is_behind and self.speed < min(_KEEPS_UP * self._asked, self._slowest_told / 2):
            self._slowest_told = self.speed
            log.warning(
                "this machine cannot keep up with --speed %g: it reaches %.3g. "
                "The run takes longer, with the same result",
                self._asked,
                self.speed,
            )

    async def _advance(self, to: float) -> float:
        """Returns the plant's time. Without an emulator it stands still until the next one."""
        while True:
            with contextlib.suppress(ConnectionError):
                if self._link is None:
                    self._link = Link(await connect(await self._ports.get(), self._token))
                self._link.send(Advance(to))
                return (await self._link.receive()).time
            self._link = None

    async def _await_gateway(self) -> None:
        """It needs one scan to start. Minutes of the plant's time would pass unseen meanwhile."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.is_watched.wait(), _GATEWAY_TIMEOUT)
        self.is_watched.set()
        self._due = self._measured_at = time.monotonic()

    async def _await_devices(self, devices: Devices) -> None:
        """Connecting takes real time, which must not pass for a long outage."""
        give_up = time.monotonic() + _RECONNECT_TIMEOUT * self._awaits_devices
        while not (are_there := all(status.connected for status in devices.statuses)):
            if time.monotonic() >= give_up:
                break
            await asyncio.sleep(0.01)
        self._awaits_devices = are_there
