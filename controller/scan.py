"""The scan: wait for the tick, read, step the blocks, write, publish."""

import os
from collections.abc import Callable, Iterator

from controller.component import Component
from controller.devices import Devices
from controller.points import Point
from controller.program import Program
from controller.ticks import Schedule, Tick
from controller.timers import Timer, next_tick


class Scan:
    """Commands change `program` from the same event loop, so never in the middle of a step."""

    def __init__(
        self, program: Program, devices: Devices, timer: Timer, publish: Callable[[float], None]
    ) -> None:
        self.program = program
        self.devices = devices
        self.timer = timer
        self.publish = publish

    async def run(self, schedule: Schedule, spin: float = 0.0) -> None:
        """Scan until cancelled."""
        while True:
            await self.scan(await next_tick(self.timer, schedule, spin))

    async def scan(self, tick: Tick) -> None:
        if (fresh := self.devices.ask()) is not None:
            await self.timer.until(tick.read_deadline, fresh)
        readings = self.devices.readings(self.program.inputs, self.program.outputs)
        outputs = self.program.step(readings, tick.elapsed)
        self.devices.write(outputs)
        self.publish(tick.elapsed)


class System(Component):
    """The `system.*` paths of the scan."""

    def __init__(self, period: float, restarts: int) -> None:
        super().__init__("system")
        self.schedule = Schedule(period, 0)
        self.scan_pid = os.getpid()
        self.restarts = restarts
        self.realtime = False
        self.lateness_p50 = self.lateness_p99 = 0.0

    def update_percentiles(self) -> None:
        lateness = self.schedule.lateness
        self.lateness_p50, self.lateness_p99 = lateness.percentile(0.5), lateness.percentile(0.99)

    def points(self) -> Iterator[Point]:
        for key in ("scans", "missed"):
            yield self.point(key, f"schedule.{key}", kind="integer")
        yield from (self.point(key, kind="integer") for key in ("scan_pid", "restarts"))
        yield self.point("period", "schedule.period", unit="s")
        yield self.point("realtime", kind="bool")
        yield from (self.point(key, unit="us") for key in ("lateness_p50", "lateness_p99"))
        yield self.point(
            "lateness", "schedule.lateness.last", unit="us", description="of this scan"
        )
        yield self.point("lateness_max", "schedule.lateness.worst", unit="us")
