"""Runs each driver in a task of its own, so that a slow or dead device costs only its own tags."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any

from controller.changes import Changes
from controller.component import Alarm, Component
from controller.driver import DeviceError, Driver, Offline, uncancelled
from controller.outputs import Output
from controller.points import Point
from controller.safe_values import Excludes, SafeValues
from controller.tags import Input, OutputSettings
from controller.ticks import Pauses
from controller.turns import Handover

log = logging.getLogger(__name__)

SAFE_PATIENCE = 8.0  # covers a board's reset
BUSY_PATIENCE = 10.0  # more, for a device that says it is busy: some are for 15 s
_ATTEMPTS_IF_ABSENT = 4
_SAFE_RETRY = 0.1
_LONGEST_SAFE_RETRY = 0.5
_FIRST_RETRY, _SLOWEST_RETRY = 0.05, 1.0

_is_reading = attrgetter("reading")


class DeviceRunner(Component):
    """Keeps one device connected, and its latest readings at hand."""

    def __init__(
        self,
        driver: Driver[Any],
        on_answer: Callable[[], None],
        pauses: Pauses,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(f"devices.{driver.device.name}")
        self.driver = driver
        settings, period = driver.settings, driver.device.period
        # Half a period early, so that jitter does not push a poll to the next scan.
        self._poll_period = max(0.0, (settings.poll_period or 0.0) - period / 2)
        self._stale_after = settings.stale_after or max(
            1.0, 2 * settings.timeout, 3 * max(period, settings.poll_period or 0.0)
        )
        self._on_answer, self._pauses, self._clock = on_answer, pauses, clock
        self._nothing = [math.nan] * len(driver.device.inputs)
        self._readings: Sequence[float] = self._nothing
        self._read_at = self._asked_at = self._written_at = -math.inf
        self._began = math.inf  # the present exchange
        self._to_write: list[float] | None = None
        self._written: list[float] | None = None
        self.outputs = [
            t.name for t in driver.device.outputs if isinstance(t.settings, OutputSettings)
        ]
        self.offered: Sequence[float] = ()
        self._taken: Sequence[float] = ()  # NaN where another value may be under way
        self._changes = Changes(driver.device)
        self._taken_at = -math.inf
        self._beats = 0
        self._wake: Handover[None] | None = None
        self._problem = ""
        self._safe: SafeValues | None = None  # once a stop has come
        self._last_beat: list[float] = []
        self._attempts_left = math.inf
        self._prepared = False
        self._preparing = asyncio.Lock()
        self.tried = asyncio.Event()
        self.reading = False
        self.connected = self.was_reached = self.is_busy = False
        self.has_sample = False  # that no scan has taken yet
        self.has_taken_a_write = self.is_failing = False
        self.refused: Collection[str] = ()
        self.unconfirmed: Collection[str] = ()  # although it is connected, and not busy
        self.errors = 0
        self.round_trip = 0.0
        self.fault = Alarm(f"device {driver.device.name} does not answer or refuses a tag")

    def points(self) -> Iterator[Point]:
        yield self.point("connected", kind="bool")
        yield self.point("errors", kind="integer")
        yield self.point("round_trip", unit="s", description="of the last read")
        yield from self.alarm_points("fault", "fault")

    @property
    def is_writing(self) -> bool:
        return self._to_write is not None

    @property
    def is_waiting(self) -> bool:
        """Whether a stop holds one of its outputs off, until another is confirmed at 0."""
        return self._safe is not None and not self._safe.waiting.keys().isdisjoint(self.outputs)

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

    def pending(self) -> Collection[str]:
        """The outputs that the device is not known to hold at the value last offered."""
        if not self._taken:
            return self.outputs
        if self._taken == self.offered:
            return self.driver.pending
        values = zip(self.outputs, self._taken, self.offered, strict=True)
        return {*self.driver.pending, *(name for name, taken, last in values if taken != last)}

    def offer(self, values: list[float], now: float) -> None:
        """Write these next, in place of any that still wait."""
        self.offered = values
        due = now - self._written_at >= self._poll_period or self.driver.pending
        if due or values != self._written or self._to_write is not None:
            self._to_write, self._written_at = values, now
            self._rouse()

    def stop(self, safe: SafeValues) -> None:
        """Make `run` return once these are written."""
        is_absent = self._safe is None and self.errors and not self.was_reached
        self._attempts_left = _ATTEMPTS_IF_ABSENT if is_absent else math.inf
        self._safe, self.driver.stopping, self.is_busy = safe, True, False
        self._last_beat = self._with_heartbeat([])
        self._rouse()

    async def prepare(self) -> None:
        async with self._preparing:
            if not self._prepared:
                await self.driver.prepare()
                self._prepared = True

    async def run(self) -> bool:
        """Serve until stopped, then try the safe values until cancelled. True if they are taken."""
        self._loop, pause = asyncio.get_running_loop(), _FIRST_RETRY
        while self._attempts_left and (self.driver.device.outputs or self._safe is None):
            try:
                await self._connect()
                while self._safe is None:
                    if await self._serve():
                        pause = _FIRST_RETRY
                await self._write_safe(self._safe)
                return True
            except Exception as error:  # a driver's own bug must not end control either
                self._fail(error)
            finally:
                self.connected = self.reading = False
                await uncancelled(self.driver.disconnect())
            self._attempts_left -= 1
            await self._sleep(pause if self._safe is None else _SAFE_RETRY)
            pause = min(2 * pause, _SLOWEST_RETRY)
        return False

    async def _connect(self) -> None:
        unconfirmed, self.unconfirmed = self.unconfirmed, ()
        await self.prepare()
        await self.driver.connect()
        self.unconfirmed = unconfirmed
        self._changes.forget()
        self.was_reached = True
        # After a failure an open port proves nothing: the device must answer first.
        device = self.driver.device
        self.connected = not self._problem or not (device.inputs or device.outputs)
        self.reading = not self.connected
        self.tried.set()

    async def _write_safe(self, safe: SafeValues) -> None:
        """The heartbeat stands still meanwhile, so that the device's watchdog can step in."""
        if not self.driver.device.outputs:
            return
        values, pause = [*map(safe.raw, self.outputs), *self._last_beat], _SAFE_RETRY
        self.refused = await self.driver.write(values)
        while wanted := self._left_to_write(safe, values):
            self.is_busy = self.driver.is_busy
            self._note_problems()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_SAFE_RETRY)
            wanted |= self._left_to_write(safe, values)
            values = [*map(safe.raw, self.outputs), *self._last_beat]
            self.refused = await self.driver.write_only(values, wanted)
        try:
            await self.driver.confirm()
        finally:
            self._note_confirmed(safe)

    def _left_to_write(self, safe: SafeValues, values: list[float]) -> set[int]:
        self._note_confirmed(safe)
        # A partner's 0 may have been lost, and `confirm` comes only after the wait.
        due = {*self.refused, *safe.waiting, *(self.driver.pending if self.is_waiting else ())}
        return {
            index
            for index, name in enumerate(self.outputs)
            if name in due or values[index] != safe.raw(name)
        }

    def _note_confirmed(self, safe: SafeValues) -> None:
        safe.note_confirmed(set(self.outputs).difference(self.refused, self.driver.pending))

    async def _serve(self) -> bool:
        """Do what is waiting, the write first. True if the device answered."""
        if self._to_write is None and not self.reading:
            self._wake = Handover(loop=self._loop)
            await self._wake
        answered, self._began = False, self._clock()
        if (values := self._to_write) is not None:
            if self.driver.device.outputs:
                await self._write_offered(values)
                answered = self.has_taken_a_write = True
                self.is_failing = False
            self._written = values
            if self._to_write is values:
                self._to_write = None
        if self.reading and self._safe is None:
            if self._nothing:
                began = time.monotonic()
                self._readings = await self.driver.read()
                now, self.round_trip = self._clock(), time.monotonic() - began
                self._pauses.look(now)
                self._read_at = now - self._pauses.total
                answered = self.has_sample = True
            self.reading = False
        self._on_answer()
        if answered:
            self.connected = True
            self._note_problems()
        return answered

    async def _write_offered(self, values: list[float]) -> None:
        if self._taken != values:
            both = zip(self._taken, values, strict=False)
            self._taken = [taken if taken == value else math.nan for taken, value in both]
        try:
            self.refused = await self._write(self._with_heartbeat(values))
        except Exception as error:  # with only the answers lost, the device still obeys
            self.unconfirmed = () if isinstance(error, Offline) else self.outputs
            raise
        self._taken, self.unconfirmed = values, () if self.driver.is_busy else self.refused

    async def _write(self, values: list[float]) -> Collection[str]:
        if not self._changes:
            return await self.driver.write(values)
        if self._clock() - self._taken_at > (self.driver.settings.watchdog or math.inf):
            self._changes.forget()  # the device may have gone to its safe values
        values, wanted = self._changes.pick(values)
        if len(wanted) == len(values):
            refused = await self.driver.write(values)
        else:
            refused = await self.driver.write_only(values, wanted)
        self._changes.note(values, refused)
        if self.driver.device.outputs[-1].name not in refused:  # the heartbeat, if there is one
            self._taken_at = self._clock()
        return refused

    def _with_heartbeat(self, values: list[float]) -> list[float]:
        if not self.driver.settings.heartbeat:
            return values
        self._beats = self._beats % 32766 + 1
        toggles = self.driver.device.outputs[-1].settings.type == "bool"
        return [*values, float(self._beats % 2 if toggles else self._beats)]

    def _fail(self, error: Exception) -> None:
        self._pauses.look(self._clock())
        had_no_chance = self._began < self._pauses.last_ended and self._safe is None
        self._written, self._began = None, math.inf
        self.connected = self.reading = False
        self.tried.set()
        self._on_answer()
        if had_no_chance:  # its timeout ran out while this process stood still
            self.unconfirmed = ()
            return
        self.errors += 1
        self._readings, self.is_failing = self._nothing, True
        expected = isinstance(error, DeviceError | OSError) and str(error)
        self._note(str(error) if expected else repr(error))

    def _note_problems(self) -> None:
        if self._problem or self.driver.problems:
            self._note("; ".join(f"{tag}: {why}" for tag, why in self.driver.problems.items()))

    def _note(self, problem: str) -> None:
        if problem != self._problem:
            level = logging.WARNING if problem else logging.INFO
            log.log(level, "device %s: %s", self.driver.device.name, problem or "working again")
        self._problem = problem
        self.fault.update(bool(problem))

    def _rouse(self) -> None:
        if self._wake is not None:
            self._wake.give(None)

    async def _sleep(self, seconds: float) -> None:
        """Wait before a retry, but not once a stop has come."""
        safe, end = self._safe, time.monotonic() + seconds
        while self._safe is safe and (left := end - time.monotonic()) > 0:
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
        input_index = {name: index for index, name in enumerate(inputs)}
        output_index = {name: index for index, name in enumerate(outputs)}
        self._inputs = [[input_index[tag.name] for tag in d.device.inputs] for d in drivers]
        self._outputs = [
            [output_index[tag.name] for tag in d.device.outputs if tag.name in outputs]
            for d in drivers
        ]
        self._row = [math.nan] * len(inputs)
        self._awaited: list[DeviceRunner] = []
        self._fresh: Handover[None] | None = None
        self._progress: asyncio.Future[None] | None = None
        self._tasks: list[asyncio.Task[bool]] = []
        self._settings = outputs

    async def start(self, patience: float) -> None:
        """Begin to connect, and give the devices a moment so that the first scan has readings."""
        self._tasks = [asyncio.create_task(runner.run()) for runner in self.runners]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                for runner in self.runners:
                    await runner.tried.wait()
                if (fresh := self.ask()) is not None:
                    await fresh

    def ask(self) -> Handover[None] | None:
        """Start the reads that are due. The future, if any, is done when all have answered."""
        now = self._clock()
        self._awaited = [runner for runner in self.runners if runner.ask(now)]
        self._fresh = Handover() if self._awaited else None
        return self._fresh

    def readings(self, inputs: Sequence[Input], outputs: Sequence[Output]) -> list[float]:
        """The latest raw readings, NaN where stale. Tells the tags how their devices fare."""
        now, row = self._clock(), self._row
        self._pauses.note_scan(now)
        for runner, reads, writes in zip(self.runners, self._inputs, self._outputs, strict=True):
            for index, raw in zip(reads, runner.readings(now), strict=True):
                row[index], inputs[index].out.fresh = raw, runner.has_sample
            runner.has_sample = False
            pending = runner.pending()
            for index in writes:
                output = outputs[index]
                output.write_failed = (
                    runner.is_failing or not runner.connected or output.name in runner.refused
                )
                output.answered = not runner.awaits_first_answer
                output.write_pending = output.name in pending
                output.unconfirmed = output.name in runner.unconfirmed
        return row

    def write(self, row: Sequence[float]) -> None:
        now = self._clock()
        for runner, writes in zip(self.runners, self._outputs, strict=True):
            runner.offer([row[index] for index in writes], now)

    async def written(self) -> None:
        """Wait until each device has taken its values, or has failed."""
        while any(runner.connected and runner.is_writing for runner in self.runners):
            self._progress = asyncio.get_running_loop().create_future()
            await self._progress

    async def prepare(self) -> None:
        """Do the drivers' slow start-up now, for a `go_safe` that may come later."""
        await asyncio.gather(*(runner.prepare() for runner in self.runners), return_exceptions=True)

    async def release(self) -> None:
        for runner in self.runners:
            await runner.driver.release()

    async def go_safe(
        self, patience: float | None = None, excludes: Excludes | None = None
    ) -> list[str]:
        """Write every safe value and disconnect. Returns the devices where that failed.

        A given `patience` is not extended for a busy device.
        """
        safe = SafeValues(self._settings, excludes or {}, self._are_on())
        for runner in self.runners:
            runner.stop(safe)
        tasks = self._tasks or [asyncio.create_task(runner.run()) for runner in self.runners]
        self._tasks = []
        if tasks:
            await asyncio.wait(tasks, timeout=patience or SAFE_PATIENCE)
        if patience is None and any(runner.is_busy for runner in self.runners):
            busy = [
                t for t, r in zip(tasks, self.runners, strict=True) if r.is_busy or r.is_waiting
            ]
            await asyncio.wait(busy, timeout=BUSY_PATIENCE)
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
            for name, raw in zip(runner.outputs, runner.offered, strict=False)
            if raw != self._settings[name].to_raw(0.0)
        }

    def _answered(self) -> None:
        if self._progress is not None and not self._progress.done():
            self._progress.set_result(None)
        if (fresh := self._fresh) is not None and not any(map(_is_reading, self._awaited)):
            self._fresh = None
            fresh.give(None)
