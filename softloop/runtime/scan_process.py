"""The scan process. While it scans it touches no disk and waits for no other process."""

import asyncio
import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, assert_never

from controller.checkpoint import adopt, capture
from controller.devices import Devices
from controller.durations import NANOSECONDS, format_duration
from controller.errors import BadInput, Failure
from controller.program import Program
from controller.realtime import Grant, freeze_garbage, go_realtime
from controller.scan import Scan, System
from controller.scenario import Timeline
from controller.timers import Timer, best_timer
from controller.trips import check_nothing_is_cut_short
from controller.user_code import UserCode
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.runtime import messages
from softloop.runtime.channel import new_token
from softloop.runtime.checkpoint_scheduler import CheckpointScheduler
from softloop.runtime.child import Parent, run_child
from softloop.runtime.publisher import Publisher
from softloop.runtime.reloading import CODE_TIMEOUT, in_force
from softloop.runtime.restoring import restored
from softloop.runtime.tasks import Tasks, first_of, in_own_thread
from softloop.storage.slots import PreallocatedSlots

if TYPE_CHECKING:
    from softloop.runtime.pacer import Pacer

log = logging.getLogger("softloop.scan")

BEAT_EVERY = 0.1
_CONNECT_TIMEOUT = 0.5
_GATEWAY_TIMEOUT = 8.0  # to start, if it is not up at the stop
_LONGEST_STOP = 20.0


class ScanProcess:
    def __init__(self, parent: Parent[messages.StartScan, messages.ToScan, messages.FromScan]):
        self.parent, start = parent, parent.start
        config = parse(start.first_text, parent.file)
        self.pacer: Pacer | None = None
        if parent.emulated:
            from softloop.runtime.built_in import as_emulated

            config = as_emulated(config, start.redirects, parent.speed)
        self.config = config
        if start.text != start.first_text:
            config = in_force(config, parse(start.text, parent.file))
        self.system = System(config.period, start.restarts)
        self._checkpoints = CheckpointScheduler(start.generation, parent.send, self._publish_state)
        self.publisher = Publisher(self._checkpoints.for_frame)
        clock = self._take_pacer(parent.speed) if parent.speed else time.monotonic
        self.devices = Devices(config.drivers(), list(config.inputs), config.outputs, clock)
        self._code = UserCode(start.code)
        program = restored(lambda: self._program(config, self._code), start)
        timer = best_timer() if config.controller.realtime else Timer()
        self.scan = Scan(program, self.devices, timer, self._after_step)
        self.elapsed = start.elapsed
        events = config.scenario.events if parent.emulated else ()
        self.timeline = Timeline(e for e in events if not e.is_for_plant and e.at >= self.elapsed)
        self._beat_due = self._statistics_due = 0.0
        self._loop = asyncio.get_running_loop()
        self._may_proceed: asyncio.Future[None] = self._loop.create_future()
        self._tasks = Tasks(parent.stopping.set)
        self._identity = new_token()
        self._install(config, program)

    async def run(self) -> None:
        parent, settings = self.parent, self.config.controller
        port = await self.publisher.listen(parent.token)
        parent.listen(self._obey)
        parent.send_always(messages.Built(self._code.files))
        freeze_garbage()
        sys.setswitchinterval(0.0005)  # how long a helper thread can keep the scan waiting
        stopping = asyncio.ensure_future(parent.stopping.wait())
        await first_of(self._may_proceed, stopping)
        if parent.stopping.is_set():
            if parent.is_gone:  # an unclean end may have left the outputs on
                await self.devices.go_safe(excludes=self._excludes)
            return
        await self.devices.start(_CONNECT_TIMEOUT)
        # A scan that may never rest would starve the machine at a real-time priority.
        grant = go_realtime(settings.priority) if settings.realtime and not self.pacer else Grant()
        self.system.realtime = bool(grant.priority)
        period = format_duration(settings.period)
        how = f"--speed {parent.speed:g}" if self.pacer else f"{self.scan.timer.name}, {grant}"
        log.info("scanning every %s: %s", period, how)
        parent.send_always(messages.Running(port))
        if self.pacer:
            self._tasks.begin(self._run_paced(self.pacer))
        else:
            self._play_scenario()
            self.system.schedule.deadline = time.monotonic_ns()
            self._tasks.begin(self.scan.run(self.system.schedule, settings.spin))
        if settings.period > BEAT_EVERY or self.pacer:
            self._tasks.begin(self._beat_between_scans())
        await stopping
        await self._tasks.cancel()
        await self._stop()
        self._tasks.raise_failure()

    def _take_pacer(self, speed: float) -> Callable[[], float]:
        """Returns the plant's clock."""
        from softloop.runtime.pacer import Pacer

        self.pacer = pacer = Pacer(speed, self.parent.token)
        self.publisher.clock = lambda: self.parent.origin + pacer.time
        return lambda: pacer.time

    async def _run_paced(self, pacer: "Pacer") -> None:
        def begin(elapsed: float) -> None:
            self.elapsed = elapsed
            self.timeline.due(elapsed - self.config.period)  # an earlier scan has played these
            self._play_scenario()

        await pacer.run(self.scan, self.system.schedule, self.parent.start.until, begin)
        self.parent.send_always(messages.Finished())

    def _obey(self, order: messages.ToScan) -> None:
        match order:
            case messages.Proceed():
                self._may_proceed.set_result(None)
            case messages.Swap(text):
                self._tasks.begin(self._reload(text))
            case messages.Clock(port):
                assert self.pacer
                self.pacer.follow(port)
            case messages.Serving():
                assert self.pacer
                self.pacer.is_watched.set()
            case _:
                assert_never(order)

    async def _stop(self) -> None:
        parent = self.parent
        self._tasks.begin(self._beat_while_stopping())
        unsafe = await self.devices.go_safe(excludes=self._excludes)
        absent = [status.device for status in self.devices.statuses if not status.was_reached]
        parent.send_always(messages.Stopped(unsafe, absent))
        parent.send_always(self._statistics())
        self.publisher.tell(messages.Stopped(unsafe, absent))
        self._checkpoints.is_stopped = True
        self._publish_state()
        if parent.is_gone:  # and the gateway may be gone too
            with contextlib.suppress(OSError):
                slots = PreallocatedSlots(parent.folder.retained(parent.emulated), "supervisor")
                slots.store(self._checkpoints.latest.retained())
        await self.publisher.close(timeout=0.3 if parent.is_gone else _GATEWAY_TIMEOUT)
        await self.devices.release()

    async def _beat_while_stopping(self) -> None:
        for _ in range(round(_LONGEST_STOP / BEAT_EVERY)):
            self.parent.send(messages.Alive())
            self.publisher.tell(messages.Stopping())
            await asyncio.sleep(BEAT_EVERY)

    def _program(self, config: Config, code: UserCode) -> Program:
        with code.in_use():
            own = [self.system, self.pacer] if self.pacer else [self.system]
            return config.program(beside=[*own, *self.devices.statuses])

    def _install(self, config: Config, program: Program) -> None:
        self.scan.program, self._excludes = program, config.graph.excludes
        self._checkpoints.follow(program)
        self.publisher.alarm_texts = lambda: program.tag_alarms.texts
        self.publisher.announce(
            program.table,
            program.apply,
            text=config.text,
            file_tuning=program.file_tuning,
            scan=self._identity,
            pid=os.getpid(),
        )

    def _publish_state(self, dt: float = 0.0) -> None:
        """Send a frame now, with a capture that must be stored."""
        self._checkpoints.commit()
        self.publisher.publish(dt, at_once=True)

    def _after_step(self, dt: float) -> None:
        if self.scan.program.must_be_stored:
            # Before the outputs leave: no device may show a trip that a crash could still undo.
            self._publish_state(dt)
        else:
            self.publisher.publish_soon(dt)
        self.elapsed = (self.pacer.time if self.pacer else self.elapsed) + dt
        self._play_scenario()
        if time.monotonic() >= self._beat_due:
            self._loop.call_soon(self._beat)

    def _play_scenario(self) -> None:
        for event in self.timeline.due(self.elapsed):
            if event.set in self.scan.program.table.points:
                self.publisher.play(event)

    def _beat(self) -> None:
        now = time.monotonic()
        if now >= self._statistics_due:
            self._statistics_due = now + 1.0
            self.system.update_percentiles()
            self.parent.send(self._statistics())
        elif now >= self._beat_due:
            self._beat_due = now + 0.9 * BEAT_EVERY
            self.parent.send(messages.Alive())
            self.publisher.beat()

    async def _beat_between_scans(self) -> None:
        while True:
            await asyncio.sleep(BEAT_EVERY)
            due = self.system.schedule.deadline + BEAT_EVERY * NANOSECONDS
            if self.pacer or time.monotonic_ns() < due:  # the emulator has a watchdog of its own
                self._beat()

    def _statistics(self) -> messages.Statistics:
        schedule = self.system.schedule
        counts, worst = dict(schedule.lateness.counts), schedule.lateness.worst
        return messages.Statistics(
            schedule.scans, schedule.missed, counts, worst, self.system.realtime
        )

    async def _reload(self, text: str) -> None:
        """Build the new program in a thread while scans go on, then swap between two of them."""
        code = self._code.for_reload()

        def build() -> tuple[Config, Program, list[str]]:
            config = in_force(self.config, parse(text, self.config.path))
            return config, self._program(config, code), code.edited_on_disk()

        try:
            await first_of(building := in_own_thread(build), within=CODE_TIMEOUT)
            if building.cancel():
                raise BadInput(f"the blocks were not built within {CODE_TIMEOUT:g} s")
            config, program, waiting = building.result()
            self.publisher.publish()
            saved = capture(self.scan.program)
            check_nothing_is_cut_short(self.scan.program, program, saved)
            notes = adopt(program, saved, "scan")
        except Exception as error:  # whatever is wrong with the new program, the old one goes on
            cause = str(error) if isinstance(error, BadInput | Failure) else repr(error)
            self.parent.send_always(messages.NotSwapped(not isinstance(error, Failure), cause))
            return
        self._code = code
        self._install(config, program)
        self._publish_state()
        self.parent.send_always(messages.Swapped(code.files, notes, waiting))


if __name__ == "__main__":
    run_child(messages.SCAN, lambda parent: ScanProcess(parent).run())
