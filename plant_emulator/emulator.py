"""Advances the plants on the clock, and gives the device emulators their terminals."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from controller.driver import Device
from controller.errors import BadInput, Failure
from controller.scenario import Event, Timeline
from controller.tags import InputSettings, OutputSettings
from plant_emulator.process import Process

log = logging.getLogger(__name__)

_LONGEST_CATCH_UP = 60.0


class Emulator:
    """Time moves in whole quanta, whenever a terminal is touched and at each `catch_up`.

    After `hold`, only `advance_to` moves it, until `follow_clock`.
    """

    def __init__(
        self,
        process: Process,
        devices: Iterable[Device[Any]],
        inputs: Mapping[str, InputSettings],
        outputs: Mapping[str, OutputSettings],
        period: float,
    ) -> None:
        self.process = process
        self._readers = {name: process.raw_reader(name, tag) for name, tag in inputs.items()}
        self._outputs = outputs
        self._quantum = min(max(period / 10, 1e-3), 0.02)
        self._period = period
        self._quanta = 0
        self._is_held = False
        self._failure: BadInput | Failure | None = None
        self.on_write: Callable[[], None] = lambda: None
        self._origin = time.monotonic()
        self._scenario_origin = 0.0
        self._timeline = Timeline(())
        self._apply: Callable[[Event], None] = lambda event: None
        self._raw = {name: tag.to_raw(tag.safe or 0.0) for name, tag in outputs.items()}
        self._watchdogs = {
            f"{device.name}.heartbeat": _Watchdog(device)
            for device in devices
            if device.settings.heartbeat and device.settings.watchdog
        }
        self._blocked: set[str] = set()

    @property
    def time(self) -> float:
        """Since the scenario began."""
        return self._quanta * self._quantum - self._scenario_origin

    def hold(self) -> None:
        """Stop the time where it began."""
        self._is_held = True

    def follow_clock(self) -> None:
        self._is_held, self._origin = False, time.monotonic() - self._quanta * self._quantum

    def advance_to(self, moment: float) -> None:
        """Move held time on by whole periods, in the order that a simulation has."""
        self._quantum = self._period
        wanted = round(moment / self._period)
        self._quanta = max(self._quanta, wanted - math.ceil(_LONGEST_CATCH_UP / self._period))
        self._play_events()
        while self._quanta < wanted:
            self._advance(1)
            self._play_events()

    def start_scenario(self, events: Iterable[Event], apply: Callable[[Event], None]) -> None:
        self.catch_up()
        self._timeline, self._apply = Timeline(events), apply
        self._scenario_origin = self._quanta * self._quantum

    def catch_up(self) -> None:
        if self._failure:
            raise self._failure
        if self._is_held:
            return
        behind = int((time.monotonic() - self._origin) / self._quantum) - self._quanta
        if (asleep := behind - int(_LONGEST_CATCH_UP / self._quantum)) > 0:
            self._quanta, behind = self._quanta + asleep, behind - asleep
        while behind > 0:
            self._play_events()
            self._advance(count := min(behind, 10))
            behind -= count

    def read(self, name: str) -> float:
        if not self._caught_up():
            return math.nan
        return self._readers[name]() if name in self._readers else self._raw.get(name, 0.0)

    def write(self, name: str, raw: float) -> None:
        self._caught_up()
        if (watchdog := self._watchdogs.get(name)) and raw != self._raw.get(name):
            watchdog.silent_for = 0.0
            self._blocked -= {tag.name for tag in watchdog.device.outputs}
        if name not in self._blocked and math.isfinite(raw):
            self._drive(name, raw)
        self.on_write()

    def _caught_up(self) -> bool:
        """A device emulator cannot report a plant's failure, so the next `catch_up` does."""
        try:
            self.catch_up()
        except (BadInput, Failure) as failure:
            self._failure = failure.with_traceback(None)
        return self._failure is None

    def _play_events(self) -> None:
        for event in self._timeline.due(self.time):
            self._apply(event)

    def _advance(self, quanta: int) -> None:
        for watchdog in self._watchdogs.values():
            if watchdog.expires(quanta * self._quantum):
                self._go_safe(watchdog.device)
        self.process.advance(quanta * self._quantum)
        self._quanta += quanta

    def _drive(self, name: str, raw: float) -> None:
        self._raw[name] = raw
        if name in self._outputs:
            self.process.actuators[name].mean = self._outputs[name].to_value(raw)

    def _go_safe(self, device: Device[Any]) -> None:
        log.warning("emulated device %s: no heartbeat, so its outputs go safe", device.name)
        for name in (tag.name for tag in device.outputs if tag.name in self._outputs):
            self._drive(name, self._outputs[name].to_raw(self._outputs[name].safe or 0.0))
            self._blocked.add(name)


class _Watchdog:
    """Armed by the first heartbeat; once it has run out, outputs stay safe until the next."""

    def __init__(self, device: Device[Any]) -> None:
        self.device = device
        self.silent_for = -math.inf

    def expires(self, dt: float) -> bool:
        self.silent_for += dt
        expired = bool(self.silent_for > self.device.settings.watchdog)
        if expired:
            self.silent_for = -math.inf
        return expired
