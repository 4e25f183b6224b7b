"""Runs each driver in a task of its own, so that a slow or dead device costs only its own tags."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from controller import safe_writer
from controller.device_io import DeviceReader, DeviceWriter
from controller.device_status import DeviceStatus
from controller.driver import DeviceError, Driver, uncancelled
from controller.outputs import Output
from controller.safe_values import Excludes, SafeValues
from controller.tags import Input, OutputSettings
from controller.ticks import Pauses

log = logging.getLogger(__name__)

SAFE_TIMEOUT = 8.0  # covers a board's reset
BUSY_TIMEOUT = 10.0  # more, for a device that says it is busy: some are for 15 s
_ATTEMPTS_IF_ABSENT = 4
_FIRST_RETRY, _SLOWEST_RETRY = 0.05, 1.0


class DeviceRunner:
    """Keeps one device connected, and lets its reader and its writers use the driver."""

    def __init__(
        self,
        driver: Driver[Any],
        on_answer: Callable[[], None],
        pauses: Pauses,
        clock: Callable[[], float],
    ) -> None:
        self.driver = driver
        self.status = DeviceStatus(driver.device.name)
        self.reader = DeviceReader(driver, self.status, pauses)
        self.writer = DeviceWriter(driver, clock)
        self.safe: safe_writer.SafeWriter | None = None  # once a stop has come
        self.tried, self.has_work = asyncio.Event(), asyncio.Event()
        self._on_answer, self._pauses, self._clock = on_answer, pauses, clock
        self._began = math.inf  # the present exchange
        self._attempts_left = math.inf
        self._prepared = False
        self._preparing = asyncio.Lock()

    def stop(self, values: SafeValues) -> None:
        """Make `run` return once these are written."""
        is_absent = self.safe is None and self.status.errors and not self.status.was_reached
        self._attempts_left = _ATTEMPTS_IF_ABSENT if is_absent else math.inf
        self.safe = safe_writer.SafeWriter(self.driver, self.writer, values)
        self.driver.stopping = True
        self.has_work.set()

    async def prepare(self) -> None:
        async with self._preparing:
            if not self._prepared:
                await self.driver.prepare()
                self._prepared = True

    async def run(self) -> bool:
        """Serve until stopped, then try the safe values until cancelled. True if they are taken."""
        pause = _FIRST_RETRY
        while self._attempts_left and (self.driver.device.outputs or self.safe is None):
            try:
                await self._connect()
                while self.safe is None:
                    if await self._serve():
                        pause = _FIRST_RETRY
                if self.driver.device.outputs:
                    await self.safe.write(self.status)
                return True
            except Exception as error:  # a driver's own bug must not end control either
                self._fail(error)
            finally:
                self.status.closed()
                self.reader.is_due = False
                self.tried.set()
                self._on_answer()
                await uncancelled(self.driver.disconnect())
            self._attempts_left -= 1
            await self._sleep(pause if self.safe is None else safe_writer.FIRST_RETRY)
            pause = min(2 * pause, _SLOWEST_RETRY)
        return False

    async def _connect(self) -> None:
        writer, device = self.writer, self.driver.device
        unconfirmed, writer.unconfirmed = writer.unconfirmed, ()
        await self.prepare()
        await self.driver.connect()
        writer.unconfirmed = unconfirmed
        writer.reconnected()
        self.status.opened(has_tags=bool(device.inputs or device.outputs))
        self.reader.is_due = not self.status.connected
        self.tried.set()

    async def _serve(self) -> bool:
        """Do what is due, the write first. True if the device answered."""
        if not (self.writer.is_due or self.reader.is_due):
            self.has_work.clear()
            await self.has_work.wait()
        self._began = self._clock()
        answered = self.writer.is_due and await self.writer.write()
        if self.reader.is_due and self.safe is None:
            answered |= await self.reader.read(self._clock)
        if answered:
            self.status.answered(self.driver.problems)
        self._on_answer()
        return answered

    def _fail(self, error: Exception) -> None:
        self._pauses.look(self._clock())
        if self._began < self._pauses.last_ended and self.safe is None:
            self.writer.unconfirmed = ()  # its timeout ran out while this process stood still
        else:
            is_worded = isinstance(error, DeviceError | OSError) and str(error)
            self.status.failed(str(error) if is_worded else repr(error))
            self.reader.discard()
            self.writer.is_failing = True
        self.writer.must_repeat, self._began = True, math.inf

    async def _sleep(self, seconds: float) -> None:
        """Wait before a retry, but not once a stop has come."""
        safe, end = self.safe, time.monotonic() + seconds
        while self.safe is safe and (left := end - time.monotonic()) > 0:
            await asyncio.sleep(min(left, _FIRST_RETRY))


class Devices:
    """All devices of a file, as the scan sees them: one row of readings, one row of outputs."""

    def __init__(
        self,
        drivers: Sequence[Driver[Any]],
        inputs: Sequence[str],
        outputs: Mapping[str, OutputSettings],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`clock` times the polls and ages the readings. Timeouts and retries take real time."""
        self._clock = clock
        self._pauses = Pauses(drivers[0].device.period if drivers else 0.0)
        self.runners = [DeviceRunner(d, self._answered, self._pauses, clock) for d in drivers]
        self.statuses = [runner.status for runner in self.runners]
        input_index = {name: index for index, name in enumerate(inputs)}
        output_index = {name: index for index, name in enumerate(outputs)}
        self._inputs = [[input_index[tag.name] for tag in d.device.inputs] for d in drivers]
        self._outputs = [[output_index[name] for name in r.writer.outputs] for r in self.runners]
        self._row = [math.nan] * len(inputs)
        self._awaited: list[DeviceRunner] = []
        self._fresh: asyncio.Future[None] | None = None
        self._progress = asyncio.Event()
        self._tasks: list[asyncio.Task[bool]] = []
        self._settings = outputs

    async def start(self, timeout: float) -> None:
        """Begin to connect, and give the devices a moment so that the first scan has readings."""
        self._tasks = [asyncio.create_task(runner.run()) for runner in self.runners]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                for runner in self.runners:
                    await runner.tried.wait()
                if (fresh := self.ask()) is not None:
                    await fresh

    def ask(self) -> asyncio.Future[None] | None:
        """Start the reads that are due. The future, if any, is done when all have answered."""
        now = self._clock()
        self._awaited = [runner for runner in self.runners if runner.reader.ask(now)]
        for runner in self._awaited:
            runner.has_work.set()
        self._fresh = asyncio.Future() if self._awaited else None
        return self._fresh

    def readings(self, inputs: Sequence[Input], outputs: Sequence[Output]) -> list[float]:
        """The latest raw readings, NaN where stale. Tells the tags how their devices fare."""
        now, row = self._clock(), self._row
        self._pauses.note_scan(now)
        for runner, reads, writes in zip(self.runners, self._inputs, self._outputs, strict=True):
            (readings, is_fresh), writer = runner.reader.take(now), runner.writer
            for index, raw in zip(reads, readings, strict=True):
                row[index], inputs[index].out.fresh = raw, is_fresh
            has_failed, pending = writer.is_failing or not runner.status.connected, writer.pending()
            for index in writes:
                output = outputs[index]
                output.write_failed = has_failed or output.name in writer.refused
                output.answered = not writer.awaits_first_answer
                output.write_pending = output.name in pending
                output.unconfirmed = output.name in writer.unconfirmed
        return row

    def write(self, row: Sequence[float]) -> None:
        now = self._clock()
        for runner, writes in zip(self.runners, self._outputs, strict=True):
            if runner.writer.offer([row[index] for index in writes], now):
                runner.has_work.set()

    async def written(self) -> None:
        """Wait until each device has taken its values, or has failed."""
        while any(runner.status.connected and runner.writer.is_due for runner in self.runners):
            self._progress.clear()
            await self._progress.wait()

    async def prepare(self) -> None:
        """Do the drivers' slow start-up now, for a `go_safe` that may come later."""
        await asyncio.gather(*(runner.prepare() for runner in self.runners), return_exceptions=True)

    async def release(self) -> None:
        for runner in self.runners:
            await runner.driver.release()

    async def go_safe(
        self, timeout: float | None = None, excludes: Excludes | None = None
    ) -> list[str]:
        """Write every safe value and disconnect. Returns the devices where that failed.

        A given `timeout` is not extended for a busy device.
        """
        safe = SafeValues(self._settings, excludes or {}, self._are_on())
        for runner in self.runners:
            runner.stop(safe)
        tasks = self._tasks or [asyncio.create_task(runner.run()) for runner in self.runners]
        self._tasks = []
        if tasks:
            await asyncio.wait(tasks, timeout=timeout or SAFE_TIMEOUT)
        writers = {task: r.safe for task, r in zip(tasks, self.runners, strict=True) if r.safe}
        if timeout is None and any(writer.is_busy for writer in writers.values()):
            busy = [task for task, writer in writers.items() if writer.is_busy or writer.is_waiting]
            await asyncio.wait(busy, timeout=BUSY_TIMEOUT)
        for task in tasks:
            task.cancel()
        results = await asyncio.gather(*tasks, return_exceptions=True)
        for name, partners in safe.waiting.items():
            log.error("%s stays off: %s is not confirmed off", name, ", ".join(sorted(partners)))
        return [
            runner.driver.device.name
            for runner, result in zip(self.runners, results, strict=True)
            if runner.driver.device.outputs and result is not True
        ]

    def _are_on(self) -> set[str]:
        return {
            name
            for runner in self.runners
            for name, raw in zip(runner.writer.outputs, runner.writer.offered, strict=False)
            if raw != self._settings[name].to_raw(0.0)
        }

    def _answered(self) -> None:
        self._progress.set()
        is_awaited = any(runner.reader.is_due for runner in self._awaited)
        if self._fresh is not None and not (is_awaited or self._fresh.done()):
            self._fresh.set_result(None)
