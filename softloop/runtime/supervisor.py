"""Starts, watches and stops the other processes. When the scan fails, it makes the outputs safe."""

import asyncio
import contextlib
import logging
import signal
import tempfile
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from typing import Any

from controller.devices import Devices
from controller.errors import BadInput, Failure
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.runtime import systemd
from softloop.runtime.channel import Channel, new_token, serve
from softloop.runtime.child import on_signal, on_stop_signals
from softloop.runtime.children import Child
from softloop.runtime.reloading import check_reloadable
from softloop.runtime.summary import Summary
from softloop.runtime.tasks import Tasks, first_of
from softloop.storage.folder import StateFolder
from softloop.storage.retained import Retained

log = logging.getLogger(__name__)

_GATEWAY_PATIENCE = 5.0
_EMULATOR_PATIENCE = 5.0


@dataclass(frozen=True)
class Options:
    emulate: bool = False
    duration: float | None = None
    web_port: int = 0
    show: Callable[[list[list[str]]], None] | None = None  # takes the rows of the live table


class Supervisor:
    def __init__(
        self, config: Config, folder: StateFolder, retained: Retained | None, options: Options
    ) -> None:
        self.config = self._first_config = config
        self.folder, self.retained, self.options = folder, retained, options
        self.summary = Summary()
        self._token = new_token()
        self._children: dict[str, Child] = {}
        self._sources: dict[str, int] = {}
        self._redirects: dict[str, dict[str, object]] = {}
        self._devices: Devices | None = None
        self._started_at: float | None = None
        self._outputs_are_safe, self._scan_tried_safe = True, False
        self._left_on: set[str] = set()  # devices that may still hold a value of ours
        self._reload_lock = asyncio.Lock()
        self._reloaded: asyncio.Queue[tuple[str, list[str]]] = asyncio.Queue()
        self._stop, self._devices_exist = asyncio.Event(), asyncio.Event()
        self._tasks = Tasks(self._stop.set)

    async def run(self) -> None:
        """Control until stopped. However it ends, the safe values are written first."""
        on_stop_signals(self._stop.set)
        if hasattr(signal, "SIGHUP"):
            on_signal(
                asyncio.get_running_loop(), signal.SIGHUP, lambda: self._tasks.begin(self._reload())
            )
        server, self._port = await serve(self._token, lambda c: self._tasks.begin(self._greet(c)))
        self.folder.announce(self._port, self._token, self.config.path)
        with contextlib.ExitStack() as stack:
            try:
                self._tasks.begin(self._keep_scan())
                if self.options.emulate:
                    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="softloop-"))
                    self._tasks.begin(self._keep_emulator(scratch))
                else:
                    self._devices_exist.set()
                await self._stop.wait()
            finally:
                await self._shut_down()
                server.close()
        self._tasks.raise_failure()
        if self._left_on and not self.options.emulate:
            names = ", ".join(sorted(self._left_on))
            raise Failure(f"stopped, but outputs may still be on. Check these devices: {names}")

    async def _spawn(self, role: str, **handlers: Callable[..., object]) -> Child:
        child = Child(role, handlers)
        await child.spawn(self._port, self._token)
        self._children[role] = child
        return child

    async def _greet(self, channel: Channel) -> None:
        with contextlib.suppress(ConnectionError):
            match await channel.receive():
                case ("child", role):
                    self._children[role].attach(channel)
                case ("reload",):
                    channel.send(*await self._reload())
                    channel.close()

    def _file(self, config: Config) -> dict[str, Any]:
        return {"text": config.text, "path": str(config.path), "emulated": self.options.emulate}

    @property
    def _elapsed(self) -> float:
        return 0.0 if self._started_at is None else time.monotonic() - self._started_at

    async def _keep_scan(self) -> None:
        failures: deque[float] = deque()
        while True:
            child = await self._spawn(
                "scan",
                statistics=self.summary.update,
                stopped=self._stopped,
                reloaded=self._reloaded.put_nowait,
            )
            await self._devices_exist.wait()
            if running := await child.start(self._scan_orders):
                self._scan_runs(*running)
            elif self._started_at is None and child.error:
                raise child.error
            why = await child.watch(self.config.controller.watchdog)
            await child.kill()
            log.error("the scan %s: writing the safe values", why)
            await self._write_safe()
            self.summary.scan_ended()
            settings = self.config.controller
            failures.append(time.monotonic())
            while failures[0] < failures[-1] - settings.restart_window:
                failures.popleft()
            if len(failures) > settings.max_restarts:
                raise Failure(f"the scan failed {len(failures)} times, so it is not started again")
            self.summary.restarts += 1

    def _scan_orders(self) -> dict[str, Any]:
        self._outputs_are_safe = self._scan_tried_safe = False
        retained, after = self.retained, "stop"
        if retained is not None:
            warm = retained.age() <= self.config.controller.warm_restart_within
            after = "stop" if warm else "long stop"
            log.info("retained state: %s", "resuming" if warm else "tuning only, after a long stop")
        return self._file(self.config) | {
            "redirects": self._redirects,
            "restarts": self.summary.restarts,
            "elapsed": self._elapsed,
            "checkpoint": asdict(retained.checkpoint) if retained else None,
            "after": after,
        }

    def _scan_runs(self, port: int, realtime: bool) -> None:
        self.summary.realtime = realtime
        self._offer("scan", port)
        if self._started_at is not None:
            return
        self._started_at = time.monotonic()
        if self.options.emulate:
            self._children["emulator"].send("scenario", 0.0)
        if self.options.duration is not None:
            asyncio.get_running_loop().call_later(self.options.duration, self._stop.set)
        # The gateway starts last, so that its imports do not hold up the first output.
        self._tasks.begin(self._keep_gateway())
        self._tasks.begin(self._prepare_devices())
        self._tasks.begin(systemd.keep_notified())

    def _stopped(self, unsafe: list[str], absent: list[str], statistics: Any) -> None:
        self._scan_tried_safe = True
        self._note_unsafe(unsafe, absent)
        self.summary.update(statistics)

    def _own_devices(self) -> Devices:
        if self._devices is None:
            config = self.config.redirected(self._redirects)
            drivers = [driver for driver in config.drivers() if driver.device.outputs]
            self._devices = Devices(drivers, list(config.inputs), config.outputs)
        return self._devices

    async def _prepare_devices(self) -> None:
        await self._own_devices().prepare()

    async def _write_safe(self) -> None:
        if not self._outputs_are_safe:
            self._note_unsafe(await self._own_devices().go_safe())

    def _note_unsafe(self, devices: list[str], absent: Collection[str] = ()) -> None:
        """`absent` are those that this scan never reached."""
        self._outputs_are_safe = not devices
        self._left_on = {name for name in devices if name in self._left_on or name not in absent}
        for name in devices:
            log.error("device %s: its safe values could NOT be written", name)

    async def _keep_emulator(self, scratch: str) -> None:
        while True:
            child = await self._spawn("emulator")
            orders = self._file(self._first_config) | {"folder": scratch}
            if running := await child.start(lambda: orders | {"redirects": self._redirects}):  # noqa: B023
                port, self._redirects = running
                self._offer("plant", port)
                self._devices_exist.set()
                if self._started_at is not None:
                    child.send("scenario", self._elapsed)
            elif not self._devices_exist.is_set():
                raise child.error or Failure("the emulator did not start")
            await self._replace(child, _EMULATOR_PATIENCE)

    async def _keep_gateway(self) -> None:
        has_served = False

        def serves() -> None:
            nonlocal has_served
            has_served = True

        def retain(document: dict[str, Any]) -> None:
            self.retained = Retained.from_document(document)

        orders = self._file(self._first_config) | {
            "folder": str(self.folder.path),
            "run": time.time(),
            "web_port": self.options.web_port,
            "table": self.options.show is not None,
        }
        while True:
            child = await self._spawn(
                "gateway", serving=serves, retained=retain, table=self.options.show or print
            )
            # Even if a stop comes first, it must come up to store the scan's last state.
            await asyncio.shield(self._start_gateway(child, orders))
            await self._replace(child, _GATEWAY_PATIENCE)
            if child.error and not has_served:
                raise child.error

    async def _start_gateway(self, child: Child, orders: dict[str, Any]) -> None:
        if await child.start(lambda: orders) is not None:
            for source in self._sources.items():
                child.send("source", *source)

    def _offer(self, source: str, port: int) -> None:
        self._sources[source] = port
        if (gateway := self._children.get("gateway")) and gateway.running.done():
            gateway.send("source", source, port)

    async def _replace(self, child: Child, patience: float) -> None:
        began = time.monotonic()
        why = await child.watch(patience)
        await child.kill()
        log.warning("the %s %s; control goes on", child.role, why)
        await asyncio.sleep(max(0.0, 1.0 - (time.monotonic() - began)))

    async def _reload(self) -> tuple[int, list[str]]:
        """Returns an exit status and lines for the user."""
        async with self._reload_lock:
            try:
                config = await asyncio.to_thread(load, self.config.path)
                later = check_reloadable(self._first_config, config, self.options.emulate)
                notes = await self._hand_to_scan(config)
            except (BadInput, Failure) as error:
                log.error("not reloaded: %s", error)
                return 2 if isinstance(error, BadInput) else 1, [f"not reloaded: {error}"]
            self.config = config
            lines = [f"reloaded {config.path}", *notes, *later]
            for line in lines:
                log.info("%s", line)
            return 0, lines

    async def _hand_to_scan(self, config: Config) -> list[str]:
        scan = self._children["scan"]
        if not scan.running.done() or self._stop.is_set():
            raise Failure("the scan is starting or stopping")
        scan.send("reload", config.text)
        answer = asyncio.ensure_future(self._reloaded.get())
        await first_of(answer, scan.ended)
        if answer.cancel():
            raise Failure("the scan ended meanwhile")
        error, notes = answer.result()
        if error:
            raise BadInput(error)
        return notes

    async def _shut_down(self) -> None:
        systemd.notify("STOPPING=1")
        await self._tasks.cancel()
        if scan := self._children.get("scan"):
            scan.send("stop")
            await scan.watch(self.config.controller.watchdog)
            await scan.kill()
        if not self._scan_tried_safe:
            await self._write_safe()
        await asyncio.gather(*(child.stop(10.0) for child in self._children.values()))
        if self._devices is not None:
            await self._devices.release()
        if self._outputs_are_safe and self._started_at is not None:
            log.info("stopped; the outputs are at their safe values")
