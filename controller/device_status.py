"""How a device fares: its state, its alarm, and the `devices.X.*` paths."""

import logging
import math
from collections.abc import Iterator, Mapping
from enum import IntEnum

from controller.component import Alarm, Component
from controller.points import Point

log = logging.getLogger("controller.devices")


class DeviceState(IntEnum):
    CLOSED = 0  # no link and no fault: before the first connection, and after a stop
    OPEN = 1  # the link is open, and the device has yet to answer
    ONLINE = 2
    REFUSING = 3  # it answers, but refuses a tag
    FAILED = 4  # until it answers again: after a failure an open port proves nothing


class DeviceStatus(Component):
    def __init__(self, device: str) -> None:
        super().__init__(f"devices.{device}")
        self.device = device
        self.current = DeviceState.CLOSED
        self.was_reached = False
        self.errors = 0
        self.round_trip, self.reading_age = 0.0, math.nan
        self.fault = Alarm(f"device {device} does not answer or refuses a tag")
        self._problem = ""

    def points(self) -> Iterator[Point]:
        states = tuple(state.name.lower() for state in DeviceState)
        yield self.point("state", "current", kind="choice", choices=states)
        yield self.point("connected", kind="bool")
        yield self.point("errors", kind="integer")
        yield self.point("round_trip", unit="s", description="of the last read")
        yield self.point("reading_age", unit="s", description="since a read without a fault")
        yield from self.alarm_points("fault", "fault")

    @property
    def connected(self) -> bool:
        return DeviceState.OPEN <= self.current <= DeviceState.REFUSING

    @property
    def has_fault(self) -> bool:
        return self.current >= DeviceState.REFUSING

    @property
    def has_worked(self) -> bool:
        return self.current == DeviceState.ONLINE or not math.isnan(self.reading_age)

    def opened(self, has_tags: bool) -> None:
        self.was_reached = True
        if not has_tags:  # it will never be asked anything
            self.current = DeviceState.REFUSING if self._problem else DeviceState.ONLINE
        elif not self._problem:
            self.current = DeviceState.OPEN

    def answered(self, problems: Mapping[str, str]) -> None:
        self.current = DeviceState.REFUSING if problems else DeviceState.ONLINE
        if problems or self._problem:
            self._report("; ".join(f"{tag}: {why}" for tag, why in problems.items()))

    def failed(self, problem: str) -> None:
        self.current = DeviceState.FAILED
        self.errors += 1
        self._report(problem)

    def closed(self) -> None:
        self.current = DeviceState.FAILED if self._problem else DeviceState.CLOSED

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            level = logging.WARNING if problem else logging.INFO
            log.log(level, "device %s: %s", self.device, problem or "working again")
        self._problem = problem
        self.fault.update(bool(problem))
