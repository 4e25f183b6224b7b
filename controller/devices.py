"""Runs each driver in a task of its own, so that a slow or dead device costs only its own tags."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from controller.component import Alarm, Component
from controller.driver import DeviceError, Driver
from controller.points import Point
from controller.tags import Input, Output, OutputSettings
from controller.ticks import Pauses

log = logging.getLogger(__name__)

SAFE_PATIENCE = 8.0  # covers a board's reset
_STOP_ATTEMPTS = 4
_FIRST_RETRY, _SLOWEST_RETRY = 0.05, 1.0


class DeviceRunner(Component):
    """Keeps one device connected, and its latest readings at hand."""

    def __init__(self, driver: Driver[Any], on_answer: Callable[[], None], pauses: Pauses) -> None:
        super().__init__(f"devices.{driver.device.name}")
        self.driver = driver
        settings, period = driver.settings, driver.device.period
        # Half a period early, so that jitter does not push a poll to the next scan.
        self._poll_period = max(0.0, (settings.poll_period or 0.0) - period / 2)
        self._stale_after = settings.stale_after or max(
            1.0, 2 * settings.timeout, 3 * max(period, settings.poll_period or 0.0)
        )
        self._on_answer, self._pauses = on_answer, pauses
        self._nothing = [math.nan] * len(driver.device.inputs)
        self._readings: Sequence[float] = self._nothing
        self._read_at = self._asked_at = self._written_at = -math.inf
        self._began = math.inf  # the present exchange
        self._to_write: list[float] | None = None
        self._written: list[float] | None = None
        self._beats = 0
        self._wake: asyncio.Future[None] | None = None
        self._problem = ""
        self._stopping = self._prepared = False
        self._preparing = asyncio.Lock()
        self.tried = asyncio.Event()
        self.reading = False
        self.connected = self.was_reached = False
        self.has_sample = False  # that no scan has taken yet
        self.has_taken_a_write = self.is_failing = False
        self.refused: Collection[str] = ()
        self.errors = 0
        self.round_trip = 0.0
        self.fault = Alarm(f"device {driver.device.name} does not answer or refuses a tag")

    def points(self) -> Iterator[Point]:
        yield self.point("connected", kind="bool")
        yield self.point("errors", kind="integer")
        yield self.point("round_trip", unit="s", description="of the last read")
        yield from self.alarm_points("fault", "fault")

    def ask(self, now: float) -> bool:
        """Start a read if one is due. True if this scan should wait for it."""
        if self.reading or not self.connected or now - self._asked_at < self._poll_period:
            return False
        self.reading, self._asked_at = True, now
        self._rouse()
        return True

    def readings(self, now: float) -> Sequence[float]:
        age = now - self._pauses.total - self._read_at
        return self._readings if age <= self._stale_after else self._nothing

    @property
    def awaits_first_answer(self) -> bool:
        return not self.has_taken_a_write and self._written_at > -math.inf

    def offer(self, values: list[float], now: float) -> None:
        """Write these next, in place of any that still wait."""
        due = now - self._written_at >= self._poll_period
        if due or values != self._written or self._to_write is not None:
            self._to_write, self._written_at = values, now
            self._rouse()

    def stop(self, safe: list[float]) -> None:
        """Make `run` return once these are written."""
        self._stopping, self._to_write = True, safe
        self._rouse()

    async def prepare(self) -> None:
        async with self._preparing:
            if not self._prepared:
                await self.driver.prepare()
                self._prepared = True

    async def run(self) -> bool:
        """Serve until stopped. True if the safe values were then written."""
        pause, attempts = _FIRST_RETRY, _STOP_ATTEMPTS
        while attempts and (self.driver.device.outputs or not self._stopping):
            try:
                await self.prepare()
                await self.driver.connect()
                self.connected = self.was_reached = True
                self.tried.set()
                while not (self._stopping and self._to_write is None):
                    if await self._serve():
                        pause = _FIRST_RETRY
                return not self.refused
            except Exception as error:  # a driver's own bug must not end control either
                self._fail(error)
            finally:
                self.connected = self.reading = False
                await self.driver.disconnect()
            attempts -= self._stopping
            await self._sleep(2 * _FIRST_RETRY if self._stopping else pause)
            pause = min(2 * pause, _SLOWEST_RETRY)
        return False

    async def _serve(self) -> bool:
        """Do what is waiting, the write first. True if the device answered."""
        if self._to_write is None and not self.reading:
            self._wake = asyncio.get_running_loop().create_future()
            await self._wake
        answered, self._began = False, time.monotonic()
        if (values := self._to_write) is not None:
            if self.driver.device.outputs:
                self.refused = await self.driver.write(self._with_heartbeat(values))
                answered = self.has_taken_a_write = True
                self.is_failing = False
            self._written = values
            if self._to_write is values:
                self._to_write = None
        if self.reading and not self._stopping:
            if self._nothing:
                began = time.monotonic()
                self._readings = await self.driver.read()
                now = time.monotonic()
                self._pauses.look(now)
                self._read_at, self.round_trip = now - self._pauses.total, now - began
                answered = self.has_sample = True
            self.reading = False
            self._on_answer()
        if answered and (self._problem or self.driver.problems):
            self._note("; ".join(f"{tag}: {why}" for tag, why in self.driver.problems.items()))
        return answered

    def _with_heartbeat(self, values: list[float]) -> list[float]:
        if not self.driver.settings.heartbeat:
            return values
        self._beats = self._beats % 32766 + 1
        toggles = self.driver.device.outputs[-1].settings.type == "bool"
        return [*values, float(self._beats % 2 if toggles else self._beats)]

    def _fail(self, error: Exception) -> None:
        self._pauses.look(time.monotonic())
        had_no_chance = self._began < self._pauses.last_ended and not self._stopping
        self._written, self._began = None, math.inf
        self.connected = self.reading = False
        self.tried.set()
        self._on_answer()
        if had_no_chance:  # its timeout ran out while this process stood still
            return
        self.errors += 1
        self._readings, self.is_failing = self._nothing, True
        expected = isinstance(error, DeviceError | OSError) and str(error)
        self._note(str(error) if expected else repr(error))

    def _note(self, problem: str) -> None:
        if problem != self._problem:
            level = logging.WARNING if problem else logging.INFO
            log.log(level, "device %s: %s", self.driver.device.name, problem or "working again")
        self._problem = problem
        self.fault.update(bool(problem))

    def _rouse(self) -> None:
        if self._wake is not None and not self._wake.done():
            self._wake.set_result(None)

    async def _sleep(self, seconds: float) -> None:
        """Wait before a retry, but not once a stop has come."""
        was_stopping, end = self._stopping, time.monotonic() + seconds
        while self._stopping == was_stopping and (left := end - time.monotonic()) > 0:
            await asyncio.sleep(min(left, _FIRST_RETRY))


class Devices:
    """All devices of a file, as the scan sees them: one row of readings, one row of outputs."""

    def __init__(
        self,
        drivers: Sequence[Driver[Any]],
        inputs: Sequence[str],
        outputs: Mapping[str, OutputSettings],
    ) -> None:
        self._pauses = Pauses(drivers[0].device.period if drivers else 0.0)
        self.runners = [DeviceRunner(driver, self._answered, self._pauses) for driver in drivers]
        input_index = {name: index for index, name in enumerate(inputs)}
        output_index = {name: index for index, name in enumerate(outputs)}
        self._inputs = [[input_index[tag.name] for tag in d.device.inputs] for d in drivers]
        self._outputs = [
            [output_index[tag.name] for tag in d.device.outputs if tag.name in outputs]
            for d in drivers
        ]
        self._row = [math.nan] * len(inputs)
        self._awaited: list[DeviceRunner] = []
        self._fresh: asyncio.Future[None] | None = None
        self._tasks: list[asyncio.Task[bool]] = []
        self._safe = [tag.to_raw(tag.safe or 0.0) for tag in outputs.values()]

    async def start(self, patience: float) -> None:
        """Begin to connect, and give the devices a moment so that the first scan has readings."""
        self._tasks = [asyncio.create_task(runner.run()) for runner in self.runners]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                for runner in self.runners:
                    await runner.tried.wait()
                if (fresh := self.ask()) is not None:
                    await fresh

    def ask(self) -> asyncio.Future[None] | None:
        """Start the reads that are due. The future, if any, is done when all have answered."""
        now = time.monotonic()
        self._awaited = [runner for runner in self.runners if runner.ask(now)]
        self._fresh = asyncio.get_running_loop().create_future() if self._awaited else None
        return self._fresh

    def readings(self, inputs: Sequence[Input], outputs: Sequence[Output]) -> list[float]:
        """The latest raw readings, NaN where stale. Tells the tags how their devices fare."""
        now, row = time.monotonic(), self._row
        self._pauses.note_scan(now)
        for runner, reads, writes in zip(self.runners, self._inputs, self._outputs, strict=True):
            for index, raw in zip(reads, runner.readings(now), strict=True):
                row[index], inputs[index].out.fresh = raw, runner.has_sample
            runner.has_sample = False
            for index in writes:
                output = outputs[index]
                output.write_failed = (
                    runner.is_failing or not runner.connected or output.name in runner.refused
                )
                output.answered = not runner.awaits_first_answer
        return row

    def write(self, row: Sequence[float]) -> None:
        now = time.monotonic()
        for runner, writes in zip(self.runners, self._outputs, strict=True):
            runner.offer([row[index] for index in writes], now)

    async def prepare(self) -> None:
        """Do the drivers' slow start-up now, for a `go_safe` that may come later."""
        await asyncio.gather(*(runner.prepare() for runner in self.runners), return_exceptions=True)

    async def release(self) -> None:
        for runner in self.runners:
            await runner.driver.release()

    async def go_safe(self) -> list[str]:
        """Write every safe value and disconnect. Returns the devices where that failed."""
        for runner, writes in zip(self.runners, self._outputs, strict=True):
            runner.stop([self._safe[index] for index in writes])
        tasks = self._tasks or [asyncio.create_task(runner.run()) for runner in self.runners]
        self._tasks = []
        if tasks:
            await asyncio.wait(tasks, timeout=SAFE_PATIENCE)
        for task in tasks:
            task.cancel()
        results = await asyncio.gather(*tasks, return_exceptions=True)
        return [
            runner.driver.device.name
            for runner, result in zip(self.runners, results, strict=True)
            if runner.driver.device.outputs and result is not True
        ]

    def _answered(self) -> None:
        fresh = self._fresh
        if fresh is not None and not fresh.done() and not any(r.reading for r in self._awaited):
            fresh.set_result(None)
