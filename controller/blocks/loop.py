"""A PID or MPC as the rest of the program meets it: restarts, orders and paths."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from controller.blocks.loops.core import LoopCore
from controller.blocks.loops.experiment import STATES
from controller.blocks.loops.modes import MODE_NAMES, Event, Mode, Start
from controller.blocks.loops.settings import LoopSettings
from controller.points import Point, Refused, Value
from controller.signals import (
    LIMIT_TEXTS,
    Signal,
)
from controller.state import Restart, State

__all__ = ["Loop", "LoopSettings"]

RESUME_WITHIN = 60.0  # without good inputs by then, the restored output is out of date


class Loop(LoopCore):
    """The base of the controllers. None of this runs in the middle of a scan."""

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        self.tracking = self.tracking and self.track is not None
        self.taken_away = self.taken_away and bool(self.latches)
        self.is_off &= self._has_options
        if self.mode is Mode.MANUAL and not self.is_manual:  # an edit of the file has put it there
            self.manual = self.out.value
        if restart.is_long and self.latched.active:
            self._start_at(self.out.value if self.out.at_stop is None else self.out.at_stop)
            self.start = Start.INTERRUPTED
        if self.taken_away or self.latched.active:
            self._latch()
        self._enter(self.mode)
        if restart.after == "edit":
            self._end_test()
            self.note(Event.EDITED)
        elif restart.after == "stop":
            self._end_test()
            if self.mode is Mode.MANUAL and self.start is Start.CHOSEN:
                self.manual_is_new = True  # it stays a chosen output, as a forced one stays forced
            self.note(Event.STOPPED)
            self.interrupted_for += restart.stopped_for
            self.resume_for = RESUME_WITHIN

    def take_over(self, signal: Signal) -> None:
        self._start_at(signal.use.applied)

    def _start_at(self, value: float) -> None:
        if self.start is Start.COLD:
            self.ramp_restarts = True
            if self.pv.good:  # which is where its outer loop takes over in turn
                self.working_setpoint, self.out.good = self.pv.value, True
        elif self.out.use.status or math.isclose(value, self.out.value):
            self.note(Event.EDITED)  # it is left where it was, so there is nothing to learn
            return
        self.manual = self.out.value = self.clamp(value)
        self.note(Event.CHOSEN)

    def _end_test(self) -> None:
        if self.experiment.running:
            self.out.value = self.experiment.origin
            self.experiment.cancel("aborted: restart")
            self._enter(self.mode)

    @property
    def setpoint(self) -> float:
        return self.target.value

    @property
    def has_setpoint(self) -> bool:
        return self.remote.signal.good if self.remote and self.mode is Mode.CASCADE else True

    def command(self, order: Mapping[str, Any]) -> None:
        """Start or stop a test."""
        if order.get("stop"):
            self.experiment.abort(order["stop"])
            return
        is_taken = self.experiment.running or self.tracking or self.not_in_use
        if is_taken or not (self.pv.good and self.out.good):
            raise Refused("state", f"{self.name} is under test, has a bad input or is not in use")
        self.experiment.start(order, self.out.value, (self.low, self.high))
        self._enter(self.mode)

    def write(self, key: str, value: Value) -> None:
        before = self.mode, self.manual, self.local.value, self.settings
        if key == "output":
            if self.mode is not Mode.MANUAL:
                raise Refused("state", f"{self.name}.output can be written only in manual")
            check_within(self.path(key), float(value), self.settings.limits)
            is_settled = self.start is Start.CHOSEN or self.not_in_use
            if value != self.manual or self.taken_away or not is_settled:
                self.manual, self.manual_is_new, self.taken_away = float(value), True, False
        elif key == "mode":
            self._switch(self._mode_named(value))
        elif key == "setpoint":
            if self.mode is Mode.CASCADE:
                source = self.settings.setpoint
                raise Refused("state", f"{self.name} is in cascade: {source} sets its setpoint")
            if self.mode is Mode.MANUAL and self.settings.setpoint_follows:
                raise Refused("state", f"in manual, the setpoint of {self.name} follows its pv")
            check_within(self.path(key), float(value), self._setpoint_range())
            self.tune({key: value})
        else:
            super().write(key, value)
        if before != (self.mode, self.manual, self.local.value, self.settings):
            self.experiment.abort("aborted: operator")

    def tune(self, values: Mapping[str, Value]) -> None:
        rest = dict(values)
        mode = self._mode_named(rest.pop("mode")) if "mode" in rest else self.mode
        if "setpoint" in rest:
            check_within(self.path("setpoint"), float(rest["setpoint"]), self.pv.range)
        setpoint = rest.pop("setpoint", rest.pop("local_setpoint", None))
        if rest:
            super().tune(rest)
        if setpoint is not None:
            self.local.value, self.needs_setpoint = float(setpoint), False
        self._enter(mode)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        unit, wired = self.pv.unit, self.remote is not None
        yield self.signal_point("pv", "pv")
        # Live limits are checked by the write itself; only the fixed range goes on the point.
        yield self.point(
            "setpoint",
            "setpoint" if wired else "local.value",
            quality="has_setpoint" if wired else "",
            unit=unit,
            range=self.pv.range,
            access="operator",
            retained=not wired,
        )
        if wired:
            yield self.point("local_setpoint", "local.value", unit=unit, retained=True)
        yield self.point("working_setpoint", unit=unit, description="after limits and ramp")
        like = self.out.use.like
        span = like.range if like else None
        yield self.signal_point("output", "out", access="operator", range=span or self.out.range)
        yield self.point(
            "mode", kind="choice", choices=MODE_NAMES, access="operator", retained=True
        )
        yield self.point("limit", kind="choice", choices=LIMIT_TEXTS)
        yield self.point("test", "experiment.status", kind="choice", choices=STATES)
        yield from self.pair("limits", self.out.unit)
        yield from self.pair("setpoint_limits", unit)
        yield self.parameter("rate_limit", unit=f"{self.out.unit or 1}/s", description="0 for none")
        yield self.parameter("setpoint_ramp", unit=f"{unit or 1}/s", description="0 for none")
        if self.settings.balance_time is not None:
            yield self.parameter("balance_time", unit="s", description="0 for at once")
        if self.track:
            yield self.point("tracking", kind="bool")
        if self.latches:
            yield from self.alarm_points("latched", "latched")
        if self.carry_on:
            yield from self.alarm_points("carrying_on", "carry_on.alarm")
        if self.loop_break:
            yield from self.alarm_points("loop_break", "loop_break.alarm")

    def _mode_named(self, name: Value) -> Mode:
        if name == "cascade" and self.remote is None:
            raise Refused("range", f"{self.name} cannot cascade: its setpoint names no signal")
        return Mode[str(name).upper()]


def check_within(path: str, value: float, limits: tuple[float, float] | None) -> None:
    if limits and not limits[0] <= value <= limits[1]:
        raise Refused("range", f"{path} must be from {limits[0]:g} to {limits[1]:g}, not {value:g}")
