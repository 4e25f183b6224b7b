"""The scan process. Once it runs it touches no disk and waits for no other process."""

import asyncio
import logging
import sys
import time
from dataclasses import replace
from pathlib import Path

from controller.checkpoint import Checkpoint, adopt, capture, capture_parts
from controller.devices import Devices
from controller.durations import NANOSECONDS, format_duration
from controller.errors import BadInput
from controller.program import Program
from controller.realtime import Grant, freeze_garbage, go_realtime
from controller.scan import Scan, System
from controller.scenario import Timeline
from controller.timers import Timer, best_timer
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.runtime.channel import new_token
from softloop.runtime.child import Parent, run_child
from softloop.runtime.publisher import Publisher
from softloop.runtime.tasks import Tasks

log = logging.getLogger("softloop.scan")

BEAT_EVERY = 0.1
_CONNECT_PATIENCE = 0.5
_GATEWAY_PATIENCE = 8.0  # to start, if it is not up at the stop
_LONGEST_STOP = 20.0


class ScanProcess:
    def __init__(self, parent: Parent) -> None:
        self.parent, spec = parent, parent.spec
        self.config = config = parse(spec["text"], Path(spec["path"])).redirected(spec["redirects"])
        self.devices = Devices(config.drivers(), list(config.inputs), config.outputs)
        self.system = System(config.period, spec["restarts"])
        self.publisher = Publisher(lambda: capture_parts(self.scan.program))
        timer = best_timer() if config.controller.realtime else Timer()
        self.scan = Scan(self._restored_program(), self.devices, timer, self._after_step)
        self.elapsed: float = spec["elapsed"]
        events = config.scenario.events if spec["emulated"] else ()
        self.timeline = Timeline(e for e in events if not e.is_for_plant and e.at >= self.elapsed)
        self._beat_due = self._statistics_due = 0.0
        self._tasks = Tasks(parent.stopping.set)
        self._identity = new_token()  # tells the history whether a frame continues the last one

    async def run(self) -> None:
        parent, settings = self.parent, self.config.controller
        self._announce(self.config)
        port = await self.publisher.listen(parent.token)
        parent.listen(reload=lambda text: self._tasks.begin(self._reload(text)))
        freeze_garbage()
        sys.setswitchinterval(0.0005)  # how long a helper thread can keep the scan waiting
        await self.devices.start(_CONNECT_PATIENCE)
        grant = go_realtime(settings.priority) if settings.realtime else Grant()
        self.system.realtime = bool(grant.priority)
        period = format_duration(settings.period)
        log.info("scanning every %s: %s, %s", period, self.scan.timer.name, grant)
        parent.send("running", port, self.system.realtime)
        self._play_scenario()
        self.system.schedule.deadline = time.monotonic_ns()
        self._tasks.begin(self.scan.run(self.system.schedule, settings.spin))
        if settings.period > BEAT_EVERY:
            self._tasks.begin(self._beat_between_scans())
        await parent.stopping.wait()
        await self._tasks.cancel()
        await self._stop()
        self._tasks.raise_failure()

    async def _stop(self) -> None:
        self._tasks.begin(self._beat_while_stopping())
        unsafe = await self.devices.go_safe()
        absent = [r.driver.device.name for r in self.devices.runners if not r.was_reached]
        self.parent.send("stopped", unsafe, absent, self._statistics())
        self.publisher.publish(0.0, checkpoint=True)
        await self.publisher.close(patience=0.3 if self.parent.is_gone else _GATEWAY_PATIENCE)
        await self.devices.release()

    async def _beat_while_stopping(self) -> None:
        for _ in range(round(_LONGEST_STOP / BEAT_EVERY)):
            self.parent.send("alive")
            await asyncio.sleep(BEAT_EVERY)

    def _restored_program(self) -> Program:
        program = self._program(self.config)
        if saved := self.parent.spec["checkpoint"]:
            try:
                notes = adopt(program, Checkpoint(**saved), self.parent.spec["after"])
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                log.warning("the retained state does not fit (%r): starting cold", error)
                return self._program(self.config)
            for note in notes:
                log.info("%s", note)
        return program

    def _program(self, config: Config) -> Program:
        return config.program(beside=[self.system, *self.devices.runners])

    def _announce(self, config: Config) -> None:
        program = self.scan.program
        self.publisher.announce(
            program.table,
            program.apply,
            text=config.text,
            file_tuning=program.file_tuning,
            scan=self._identity,
        )

    def _after_step(self, dt: float) -> None:
        self.publisher.publish_soon(dt)
        self.elapsed += dt
        self._play_scenario()
        asyncio.get_running_loop().call_soon(self._beat)

    def _play_scenario(self) -> None:
        for event in self.timeline.due(self.elapsed):
            if event.set in self.scan.program.table.points:
                self.publisher.play(event)

    def _beat(self) -> None:
        now = time.monotonic()
        if now >= self._statistics_due:
            self._statistics_due = now + 1.0
            self.system.update_percentiles()
            self.parent.send("statistics", self._statistics())
        elif now >= self._beat_due:
            self._beat_due = now + 0.9 * BEAT_EVERY
            self.parent.send("alive")

    async def _beat_between_scans(self) -> None:
        while True:
            await asyncio.sleep(BEAT_EVERY)
            if time.monotonic_ns() < self.system.schedule.deadline + BEAT_EVERY * NANOSECONDS:
                self._beat()

    def _statistics(self) -> tuple[int, int, dict[int, int], float]:
        schedule = self.system.schedule
        lateness = schedule.lateness
        return schedule.scans, schedule.missed, dict(lateness.counts), lateness.worst

    async def _reload(self, text: str) -> None:
        """Build the new program in a thread while scans go on, then swap between two of them."""

        def build() -> tuple[Config, Program]:
            new, old = parse(text, self.config.path), self.config
            inputs = {name: new.inputs[name] for name in old.inputs}
            new = replace(new, inputs=inputs, outputs={n: new.outputs[n] for n in old.outputs})
            return new, self._program(new)

        try:
            config, program = await asyncio.to_thread(build)
            self.publisher.publish(0.0)
            notes = adopt(program, capture(self.scan.program), "scan")
        except Exception as error:  # whatever is wrong with the new program, the old one goes on
            cause = str(error) if isinstance(error, BadInput) else repr(error)
            self.parent.send("reloaded", (cause, []))
            return
        self.scan.program = program
        self._announce(config)
        self.publisher.publish(0.0, checkpoint=True)
        self.parent.send("reloaded", ("", notes))


if __name__ == "__main__":
    run_child("scan", lambda parent: ScanProcess(parent).run())
