"""Writes one device's safe values at a stop, and retries until they are confirmed."""

import asyncio
from collections.abc import Collection
from typing import Any

from controller.device_io import DeviceWriter
from controller.device_status import DeviceStatus
from controller.driver import Driver
from controller.safe_values import SafeValues

FIRST_RETRY, _SLOWEST_RETRY = 0.1, 0.5


class SafeWriter:
    """The heartbeat stands still meanwhile, so that the device's watchdog can step in."""

    def __init__(self, driver: Driver[Any], writer: DeviceWriter, safe: SafeValues) -> None:
        self._driver, self._outputs, self._safe = driver, writer.outputs, safe
        self._last_beat = writer.next_heartbeat()
        self._refused: Collection[str] = ()
        self.is_busy = False

    @property
    def is_waiting(self) -> bool:
        """Whether one of its outputs is held off, until another is confirmed at 0."""
        return not self._safe.waiting.keys().isdisjoint(self._outputs)

    async def write(self, status: DeviceStatus) -> None:
        driver, values, pause = self._driver, self._values(), FIRST_RETRY
        self._refused = await driver.write(values)
        while wanted := self._left_to_write(values):
            self.is_busy = driver.is_busy
            status.answered(driver.problems)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _SLOWEST_RETRY)
            wanted |= self._left_to_write(values)
            values = self._values()
            self._refused = await driver.write_only(values, wanted)
        try:
            await driver.confirm()
        finally:
            self._note_confirmed()

    def _values(self) -> list[float]:
        return [*map(self._safe.raw, self._outputs), *self._last_beat]

    def _left_to_write(self, values: list[float]) -> set[int]:
        self._note_confirmed()
        # A partner's 0 may have been lost, and `confirm` comes only after the wait.
        pending = self._driver.pending if self.is_waiting else ()
        due = {*self._refused, *self._safe.waiting, *pending}
        return {
            index
            for index, name in enumerate(self._outputs)
            if name in due or values[index] != self._safe.raw(name)
        }

    def _note_confirmed(self) -> None:
        self._safe.note_confirmed({*self._outputs}.difference(self._refused, self._driver.pending))
