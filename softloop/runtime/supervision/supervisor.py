"""Starts, watches and stops the other processes. When the scan fails, it makes the outputs safe."""

import asyncio
import contextlib
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, assert_never

from controller.errors import Failure
from softloop.config.model import Config
from softloop.config.sections import ControllerSettings
from softloop.runtime import messages, systemd
from softloop.runtime.awake import kept_awake
from softloop.runtime.channel import Channel, connect, new_token, serve
from softloop.runtime.child import on_stop_signals
from softloop.runtime.early_stop import EarlyStop
from softloop.runtime.fail_safe import LeftOn
from softloop.runtime.messages import EMULATOR, GATEWAY, SCAN
from softloop.runtime.supervision.children import Child, Children
from softloop.runtime.supervision.outputs import Outputs
from softloop.runtime.supervision.reloader import Reloader
from softloop.runtime.supervision.retained_state import RetainedState
from softloop.runtime.supervision.summary import Summary
from softloop.runtime.tasks import Tasks, until_beat
from softloop.runtime.terminal import Terminal
from softloop.storage.files import scratch_folder
from softloop.storage.folder import StateFolder

log = logging.getLogger(__name__)

_GATEWAY_TIMEOUT = 5.0
_EMULATOR_TIMEOUT = 5.0
_CONNECT_TIMEOUT = 5.0  # for a scan that is built to begin scanning
_UNSAFE_START = 3.0  # how long outputs that were left on may wait for the scan
_SAFE_BEFORE_RESTART = 3.0  # how long one dead device may keep the others without control
_BEAT_EVERY = 0.5


@dataclass(frozen=True)
class Options:
    emulate: bool = False
    duration: float | None = None
    web_port: int = 0
    show: Callable[[list[list[str]]], None] | None = None  # takes the rows of the live table
    left_on: Collection[str] = ()  # devices that an unclean end may have left driven
    speed: float | None = None  # of an emulation. `duration` is then in the plant's time
    watcher: Callable[[str, Channel], None] | None = None  # takes the frames, with no gateway


class Supervisor:
    def __init__(
        self, config: Config, folder: StateFolder, state: RetainedState, options: Options
    ) -> None:
        self.summary = Summary()
        self.outputs = Outputs(
            self._config_of_devices, lambda: self._reloader.config, options.left_on
        )
        self._first_config, self._folder, self._state = config, folder, state
        self._options = options
        self._sources: dict[str, int] = {}
        self._redirects: messages.Redirects = {}
        self._clock_port = 0
        self._started_at: float | None = None
        self._has_served = False
        self._stop, self._devices_exist = asyncio.Event(), asyncio.Event()
        self._tasks = Tasks(self._stop.set)

    async def run(self, terminal: Terminal, early_stop: EarlyStop) -> None:
        """Control until stopped. However it ends, the safe values are written first."""
        on_stop_signals(self._stop.set)
        if early_stop.is_asked:
            self._stop.set()
        token, file, emulate = new_token(), self._first_config.path, self._options.emulate
        server, port = await serve(token, lambda channel: self._tasks.begin(self._greet(channel)))
        self._token, folder, speed = token, str(self._folder.path), self._options.speed
        self._children = Children(
            messages.Invitation(
                port, token, os.getpid(), str(file), folder, emulate, speed, time.time()
            )
        )
        self._reloader = Reloader(self._first_config, self._children)
        terminal.watch(self._hang_up)
        self._folder.announce(port, token, file, emulate)
        beating = asyncio.create_task(self._beat())  # it goes on while all else is stopped
        with contextlib.ExitStack() as stack:
            stack.callback(self._folder.withdraw)
            if not emulate and self._first_config.devices:
                stack.enter_context(kept_awake())
            try:
                self._tasks.begin(self._keep_scan())
                if emulate:
                    scratch = stack.enter_context(scratch_folder())
                    self._tasks.begin(self._keep_emulator(scratch))
                else:
                    self._devices_exist.set()
                await self._stop.wait()
            finally:
                await self._shut_down()
                beating.cancel()
                server.close()
        if self.outputs.left_on and not emulate:
            if self._tasks.failure:
                log.error("%s", self._tasks.failure)
            raise LeftOn(self.outputs.left_on)
        self._tasks.raise_failure()

    @property
    def _settings(self) -> ControllerSettings:
        return self._reloader.config.controller

    @property
    def _elapsed(self) -> float:
        return 0.0 if self._started_at is None else time.monotonic() - self._started_at

    def _config_of_devices(self) -> Config:
        if not self._options.emulate:
            return self._first_config
        from softloop.runtime.built_in import as_emulated

        return as_emulated(self._first_config, self._redirects, self._options.speed)

    async def _greet(self, channel: Channel) -> None:
        link = messages.Link[messages.Reloaded, messages.Join | messages.Reload](channel)
        with contextlib.suppress(ConnectionError):
            match await link.receive():
                case messages.Join(role):
                    self._children.attach(role, channel)
                case messages.Reload(who):
                    try:
                        link.send(await self._reloader.reload(who))
                    finally:
                        channel.close()

    def _hang_up(self) -> None:
        if not self._stop.is_set():
            self._tasks.begin(self._reloader.reload("SIGHUP"))

    async def _keep_scan(self) -> None:
        failures: deque[float] = deque()
        while True:
            self._built: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            scan = await self._children.spawn(SCAN, self._hear_scan)
            await self._devices_exist.wait()
            if await self._start_scan(scan):
                self._scan_runs(scan.running.result().port)
            elif self._started_at is None and scan.error:
                raise scan.error
            why = await scan.watch(lambda: self._settings.watchdog)
            await scan.kill()
            log.error("the scan %s: writing the safe values", why)
            await self.outputs.make_safe(_SAFE_BEFORE_RESTART)
            self.summary.scan_ended()
            failures.append(time.monotonic())
            while failures[0] < failures[-1] - self._settings.restart_window:
                failures.popleft()
            if len(failures) > self._settings.max_restarts:
                raise systemd.GaveUp(
                    f"the scan failed {len(failures)} times, so it is not started again"
                )
            self.summary.restarts += 1
            self.outputs.keep_trying()

    async def _start_scan(self, scan: Child[messages.StartScan, messages.ToScan, Any]) -> bool:
        state = self._state
        after = state.begin_scan(self._settings.warm_restart_within)
        scan.start(
            messages.StartScan(
                first_text=self._first_config.text,
                text=self._reloader.config.text,
                code=self._reloader.code,
                redirects=self._redirects,
                restarts=self.summary.restarts,
                elapsed=0.0 if self._options.speed else self._elapsed,
                generation=state.generation,
                retained=state.retained.document() if state.retained else None,
                after=after,
                is_stale=state.is_stale,
                until=self._options.duration,
            )
        )
        if self._clock_port:
            scan.send(messages.Clock(self._clock_port))
            if self._has_served or self._options.watcher:
                scan.send(messages.Serving())
        if not await scan.reaches(self._built, _UNSAFE_START):
            if not self.outputs.is_trying:
                await self.outputs.make_safe()
                self.outputs.keep_trying()
            if not await scan.reaches(self._built):
                return False
        await self.outputs.hand_to_scan()
        scan.send(messages.Proceed())
        return await scan.reaches(scan.running, max(_CONNECT_TIMEOUT, self._settings.watchdog))

    def _hear_scan(self, report: messages.FromScan) -> None:
        match report:
            case messages.Built(code):
                self._reloader.code = code
                self._built.set_result(None)
            case messages.Statistics():
                self.summary.update(report)
            case messages.Saved():
                self._state.store.take(report)
            case messages.Swapped() | messages.NotSwapped():
                self._reloader.answered(report)
            case messages.Finished():
                self._stop.set()
            case messages.Stopped(unsafe, absent):
                self.outputs.scan_stopped(unsafe, absent)
            case _:
                assert_never(report)

    def _scan_runs(self, port: int) -> None:
        self._offer("scan", port)
        if self._started_at is not None:
            return
        self._started_at = time.monotonic()
        self._children.send(EMULATOR, messages.PlayScenario(0.0))
        if self._options.duration is not None and not self._options.speed:
            asyncio.get_running_loop().call_later(self._options.duration, self._stop.set)
        # The gateway starts last, so that its imports do not hold up the first output.
        if not self._options.watcher:
            self._tasks.begin(self._keep_gateway())
        self._tasks.begin(self.outputs.prepare())
        self._tasks.begin(systemd.keep_notified())

    async def _keep_emulator(self, scratch: str) -> None:
        def redirected(report: messages.Redirected) -> None:
            self._redirects, self._clock_port = report
            if self._clock_port and self._devices_exist.is_set():
                self._children.send(SCAN, messages.Clock(self._clock_port))

        text, is_watched = self._first_config.text, bool(self._options.watcher)
        while True:
            child = await self._children.spawn(EMULATOR, redirected)
            child.start(messages.StartEmulator(text, scratch, self._redirects, is_watched))
            if await child.reaches(child.running):
                self._offer("plant", child.running.result().port)
                self._devices_exist.set()
                if self._started_at is not None:
                    child.send(messages.PlayScenario(self._elapsed))
            elif not self._devices_exist.is_set():
                raise child.error or Failure("the emulator did not start")
            await self._replace(child, _EMULATOR_TIMEOUT)

    async def _keep_gateway(self) -> None:
        text, began, options = self._first_config.text, time.time(), self._options
        while True:
            child = await self._children.spawn(GATEWAY, self._hear_gateway)
            shows_table = options.show is not None
            child.start(
                messages.StartGateway(text, began, options.web_port, shows_table, self._sources)
            )
            for record in self._reloader.unrecorded.values():
                child.send(record)
            await child.reaches(child.running)
            await self._replace(child, _GATEWAY_TIMEOUT)
            if child.error and not self._has_served:
                raise child.error

    def _hear_gateway(self, report: messages.FromGateway) -> None:
        match report:
            case messages.Serving():
                self._has_served = True
                if self._options.speed:
                    self._children.send(SCAN, report)
            case messages.Table(rows):
                if self._options.show:
                    self._options.show(rows)
            case messages.Saved():
                self._state.store.take(report)
            case messages.Recorded(number):
                self._reloader.unrecorded.pop(number, None)
            case _:
                assert_never(report)

    async def _beat(self) -> None:
        while True:
            self._children.send(GATEWAY, messages.Alive())
            await asyncio.sleep(until_beat(_BEAT_EVERY))

    def _offer(self, source: str, port: int) -> None:
        self._sources[source] = port
        self._children.send(GATEWAY, messages.Source(source, port))
        if watcher := self._options.watcher:

            async def attach() -> None:
                watcher(source, await connect(port, self._token))

            self._tasks.begin(attach())

    async def _replace(self, child: Child[Any, Any, Any], timeout: float) -> None:
        began = time.monotonic()
        why = await child.watch(lambda: timeout)
        await child.kill()
        log.warning("the %s %s; control goes on", child.role.name, why)
        await asyncio.sleep(max(0.0, 1.0 - (time.monotonic() - began)))

    async def _shut_down(self) -> None:
        systemd.notify("STOPPING=1")
        await self._tasks.cancel()
        if scan := self._children.latest(SCAN):
            scan.send(messages.Stop())
            await scan.watch(lambda: self._settings.watchdog)
            await scan.kill()
        await self.outputs.finish()
        await self._children.stop(10.0)
        await self._state.close()
        await self.outputs.release()
        if self.outputs.are_safe and self._started_at is not None:
            log.info("stopped; the outputs are at their safe values")
