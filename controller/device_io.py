"""What passes between the scan and one driver: readings one way, output values the other."""

import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

from controller.changes import Changes
from controller.device_status import DeviceStatus
from controller.driver import Device, Driver, Offline
from controller.tags import OutputSettings
from controller.ticks import Pauses


def _poll_period(device: Device[Any]) -> float:
    """Half a period early, so that jitter does not push a poll to the next scan."""
    return max(0.0, (device.settings.poll_period or 0.0) - device.period / 2)


class DeviceReader:
    """Polls the inputs, and holds their readings until they are stale."""

    def __init__(self, driver: Driver[Any], status: DeviceStatus, pauses: Pauses) -> None:
        self._driver, self._status, self._pauses = driver, status, pauses
        settings, period = driver.settings, driver.device.period
        self._poll_period = _poll_period(driver.device)
        self._stale_after = settings.stale_after or max(
            1.0, 2 * settings.timeout, 3 * max(period, settings.poll_period or 0.0)
        )
        self._nothing = [math.nan] * len(driver.device.inputs)
        self._readings: Sequence[float] = self._nothing
        self._read_at = self._asked_at = -math.inf
        self._faultless_at = math.nan
        self._is_fresh = False  # no scan has taken these readings yet
        self.is_due = False

    def ask(self, now: float) -> bool:
        """True if this makes a read due."""
        if self.is_due or not self._status.connected or now - self._asked_at < self._poll_period:
            return False
        self.is_due, self._asked_at = True, now
        return True

    async def read(self, clock: Callable[[], float]) -> bool:
        """True if the device answered, which one without inputs is not asked to."""
        if self._nothing:
            began = time.monotonic()
            self._readings = await self._driver.read()
            self._status.round_trip = time.monotonic() - began
            self._pauses.look(now := clock())
            self._read_at, self._is_fresh = now - self._pauses.total, True
            if not self._driver.problems:
                self._faultless_at = self._read_at
        self.is_due = False
        return bool(self._nothing)

    def take(self, now: float) -> tuple[Sequence[float], bool]:
        """The readings for a scan, NaN if stale, and whether they are new to it."""
        now -= self._pauses.total
        self._status.reading_age = now - self._faultless_at
        is_fresh, self._is_fresh = self._is_fresh, False
        is_stale = now - self._read_at > self._stale_after
        return self._nothing if is_stale else self._readings, is_fresh

    def discard(self) -> None:
        self._readings = self._nothing


class DeviceWriter:
    """Sends the latest output values and the heartbeat, and knows which are confirmed."""

    def __init__(self, driver: Driver[Any], clock: Callable[[], float]) -> None:
        self._driver, self._clock, tags = driver, clock, driver.device.outputs
        self.outputs = [tag.name for tag in tags if isinstance(tag.settings, OutputSettings)]
        self._poll_period = _poll_period(driver.device)
        self._changes = Changes(driver.device)
        self.offered: list[float] = []
        self._taken: Sequence[float] = ()  # NaN where another value may be under way
        self._due_at = self._fed_at = -math.inf
        self._beats = 0
        self.is_due = self.must_repeat = self.is_failing = False
        self.refused: Collection[str] = ()
        self.unconfirmed: Collection[str] = ()  # although it is connected, and not busy

    @property
    def awaits_first_answer(self) -> bool:
        return not self._taken and self._due_at > -math.inf

    def pending(self) -> Collection[str]:
        """The outputs that the device is not known to hold at the value last offered."""
        if not self._taken:
            return self.outputs
        if self._taken == self.offered:
            return self._driver.pending
        values = zip(self.outputs, self._taken, self.offered, strict=True)
        return {*self._driver.pending, *(name for name, taken, last in values if taken != last)}

    def offer(self, values: list[float], now: float) -> bool:
        """These replace any values that still wait. True if a write is due."""
        is_polled = now - self._due_at >= self._poll_period or self._driver.pending
        if is_polled or self.is_due or self.must_repeat or values != self.offered:
            self.is_due, self._due_at = True, now
        self.offered = values
        return self.is_due

    async def write(self) -> bool:
        """True if the device answered, which one without outputs is not asked to."""
        values, driver = self.offered, self._driver
        if driver.device.outputs:
            if self._taken != values:
                both = zip(self._taken, values, strict=False)
                self._taken = [taken if taken == value else math.nan for taken, value in both]
            try:
                self.refused = await self._send([*values, *self.next_heartbeat()])
            except Exception as error:  # with only the answers lost, the device still obeys
                self.unconfirmed = () if isinstance(error, Offline) else self.outputs
                raise
            self._taken, self.is_failing = values, False
            self.unconfirmed = () if driver.is_busy else self.refused
        self.is_due, self.must_repeat = self.offered is not values, False
        return bool(driver.device.outputs)

    def reconnected(self) -> None:
        self._changes.forget()

    def next_heartbeat(self) -> list[float]:
        """The value that follows the outputs, if the device has a heartbeat."""
        if not self._driver.settings.heartbeat:
            return []
        self._beats = self._beats % 32766 + 1
        toggles = self._driver.device.outputs[-1].settings.type == "bool"
        return [float(self._beats % 2 if toggles else self._beats)]

    async def _send(self, values: list[float]) -> Collection[str]:
        driver = self._driver
        if not self._changes:
            return await driver.write(values)
        if self._clock() - self._fed_at > (driver.settings.watchdog or math.inf):
            self._changes.forget()  # the device may have gone to its safe values
        values, wanted = self._changes.pick(values)
        if len(wanted) == len(values):
            refused = await driver.write(values)
        else:
            refused = await driver.write_only(values, wanted)
        self._changes.note(values, refused)
        if driver.device.outputs[-1].name not in refused:  # the heartbeat, if there is one
            self._fed_at = self._clock()
        return refused
