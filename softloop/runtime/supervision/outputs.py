"""What the supervisor knows of the outputs, and its own way to make them safe."""

import asyncio
from collections.abc import Callable, Collection

from controller.devices import Devices
from softloop.config.model import Config
from softloop.runtime.fail_safe import report_unsafe
from softloop.runtime.tasks import first_of


class Outputs:
    def __init__(
        self,
        config: Callable[[], Config],
        reloaded: Callable[[], Config],
        left_on: Collection[str],
    ) -> None:
        """`config` is asked once its devices exist. `left_on` are those of an unclean end."""
        self.left_on = set(left_on)  # devices that may hold a value of ours
        self.are_safe = not left_on
        self.scan_has_tried = False
        self._scan_missed_some = False
        self._config, self._reloaded = config, reloaded
        self._devices: Devices | None = None
        self._writing: asyncio.Task[None] | None = None
        self._unreached: list[str] = []  # by the latest write of ours
        self._enough: asyncio.Future[None] | None = None  # while `keep_trying` is at work

    @property
    def may_be_on(self) -> bool:
        return bool(self.left_on) or not (self.are_safe or self.scan_has_tried)

    @property
    def is_trying(self) -> bool:
        return self._writing is not None and not self._writing.done()

    async def prepare(self) -> None:
        await self._own_devices().prepare()

    async def hand_to_scan(self) -> None:
        """Returns once no safe write of ours is under way."""
        await self._stop_trying()
        if self._writing is not None:
            await asyncio.shield(self._writing)
        self.are_safe = self.scan_has_tried = False

    def scan_stopped(self, unsafe: list[str], absent: Collection[str]) -> None:
        """`absent` are the devices that this scan never reached."""
        self.scan_has_tried = True
        self._note(unsafe, absent)
        self._scan_missed_some = not self.left_on.isdisjoint(absent)

    async def make_safe(self, timeout: float | None = None) -> None:
        """The write goes on if its caller is cancelled, and the next caller waits for it."""
        await self._stop_trying()
        if not (self.are_safe or self.is_trying):
            self._writing = asyncio.create_task(self._write(timeout))
        if self._writing is not None:
            await asyncio.shield(self._writing)

    def keep_trying(self) -> None:
        """After `make_safe`: go on with the devices that it missed, until something else is due."""
        if not self.are_safe and self._unreached and not self.is_trying:
            self._enough = asyncio.get_running_loop().create_future()
            self._writing = asyncio.create_task(self._try_until(self._enough))

    async def finish(self) -> None:
        """The last write, unless the scan has spent its timeout on every device that matters."""
        await self._stop_trying()
        if self._writing is not None:
            await self._writing  # it may have had a short timeout
        if not self.scan_has_tried or self._scan_missed_some:
            await self.make_safe()

    async def release(self) -> None:
        if self._devices is not None:
            await self._devices.release()

    async def _try_until(self, enough: asyncio.Future[None]) -> None:
        # A runner that `go_safe` has stopped does nothing but try its safe values.
        tries = {
            runner.driver.device.name: asyncio.create_task(runner.run())
            for runner in self._own_devices().runners
            if runner.driver.device.name in self._unreached
        }
        await first_of(ended := asyncio.gather(*tries.values(), return_exceptions=True), enough)
        for task in tries.values():
            task.cancel()
        results = zip(tries, await ended, strict=True)
        self._unreached = [name for name, is_taken in results if is_taken is not True]
        self.are_safe = not self._unreached
        self.left_on &= set(self._unreached)

    async def _stop_trying(self) -> None:
        if self._enough is not None and self._writing is not None:
            self._enough.cancel()
            await asyncio.shield(self._writing)
            self._enough = None

    async def _write(self, timeout: float | None) -> None:
        excludes = self._reloaded().graph.excludes
        self._unreached = unsafe = await self._own_devices().go_safe(timeout, excludes)
        # Unless the scan said what it reached, it may have driven any of them.
        self._note(unsafe, absent=unsafe if self.scan_has_tried else ())

    def _note(self, unsafe: list[str], absent: Collection[str]) -> None:
        self.are_safe = not unsafe
        self.left_on = {name for name in unsafe if name in self.left_on or name not in absent}
        report_unsafe(unsafe)

    def _own_devices(self) -> Devices:
        if self._devices is None:
            config = self._config()
            drivers = [driver for driver in config.drivers() if driver.device.outputs]
            self._devices = Devices(drivers, list(config.inputs), config.outputs)
        return self._devices
