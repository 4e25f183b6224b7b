"""Forces a signal to a fixed value when a condition holds, and remembers why."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from controller.blocks.base import Block
from controller.component import Alarm
from controller.declarations import BlockSettings
from controller.keys import live
from controller.points import Point, Priority, Refused, Value
from controller.references import Condition, DrivenSource, WatchedName
from controller.settings import Duration, Name, NumberOrSwitch, Switch, Wait
from controller.signals import FORCED, KEPT, UNSENT, UNUSED, Signal
from controller.state import Restart, State
from controller.ticks import lasted
from controller.transfer_function import TransferFunction
from controller.wiring import Wiring

_REMOVED, _UNKNOWN_PAST = "a removed condition", "unknown"


class InterlockSettings(BlockSettings):
    SELECTS = True

    input: Annotated[DrivenSource, live(like="out")]
    force: NumberOrSwitch
    when: Annotated[dict[Name, Condition], Field(min_length=1, max_length=64)]
    latch: Switch = True
    delay: Wait = 0.0
    hold: Duration = 2.0
    reset_signal: WatchedName | None = None
    keep_integral: Switch = False
    priority: Priority = "critical"

    def linear_model(self, period: float) -> Mapping[str, TransferFunction]:
        return {self.input: TransferFunction([1])} if isinstance(self.input, str) else {}


class Interlock(Block):
    """A condition that cannot be judged makes the output bad for `hold`, and then trips it too.

    Until all conditions have been judged once after a start, it forces without latching, so that
    a device that is slow to come up needs no reset.
    """

    Settings = InterlockSettings
    STATE = ("true_for", "unknown_for", "is_armed", "reset_was_on", "forcing")
    COMMITTED = ("cause", "alarm")
    settings: InterlockSettings
    reset = False  # what the path reads as: it acts when written

    def __init__(self, name: str, settings: InterlockSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.input = self.driven("input", like=self.out)
        self.reset_signal = self.observed("reset_signal")
        self.operands = {
            name: wiring.signal(name) for test in settings.when.values() for name in test.names
        }
        message = settings.description or f"interlock {name} has tripped"
        self.alarm = Alarm(message, settings.priority)
        if settings.latch:
            self.latches = (self.alarm,)
        else:
            self.retained, self.committed = self.committed, ()
        bad = map(_bad_signal_in, settings.when)
        self.choices = ("none", *settings.when, _REMOVED, _UNKNOWN_PAST, *bad)
        self.cause = ""
        self.true_for = dict.fromkeys(settings.when, -1.0)  # negative while it is false
        self.unknown_for = 0.0
        self.is_armed = self.forcing = False
        self.reset_was_on = True  # a button that is stuck resets nothing

    @property
    def first_cause(self) -> int:
        if not self.cause:
            return 0
        return self.choices.index(self.cause if self.cause in self.choices else _REMOVED, 1)

    def trip(self) -> bool:
        if self.cause or not self.latches:
            return False
        self.cause = _UNKNOWN_PAST
        self.alarm.update(True)
        return True

    def describe(self) -> None:
        self.out.inherit(self.out.bkcal.like)
        self.out.is_bool = self.input.signal.is_bool and self.settings.force in (0, 1)

    def step(self, dt: float) -> None:
        settings, source = self.settings, self.input.signal
        values = {cause: test.value(self.operands) for cause, test in settings.when.items()}
        unknown = [cause for cause, value in values.items() if math.isnan(value)]
        self.is_armed = self.is_armed or not unknown
        self.unknown_for = lasted(self.unknown_for, dt, self.wiring.period) if unknown else 0.0
        for cause, value in values.items():
            if not math.isnan(value):
                since = self.true_for[cause]
                self.true_for[cause] = -1.0 if not value else since + dt if since >= 0 else 0.0
        causes = [c for c, since in self.true_for.items() if since + 1e-9 >= settings.delay]
        if self.is_armed and self.unknown_for > settings.hold:
            causes += map(_bad_signal_in, unknown)
        pressed = self.reset_signal.good and self.reset_signal.value != 0
        if (not settings.latch or (pressed and not self.reset_was_on)) and self._is_clear:
            self.cause = ""
        is_unknown = not self.reset_signal.good or self.wiring.is_retiming(settings.reset_signal)
        self.reset_was_on = pressed or is_unknown
        self.cause = self.cause or next(iter(causes), "")
        self.alarm.update(bool(self.cause))
        self.forcing = bool(self.cause) or not self.is_armed
        self.out.good = self.forcing or (source.good and not unknown)
        if self.out.good:
            self.out.value = settings.force if self.forcing else source.value

    @property
    def _is_clear(self) -> bool:
        return self.is_armed and not self.unknown_for and max(self.true_for.values()) < 0

    def feed_back(self) -> None:
        bkcal = self.out.bkcal
        if self.forcing:
            kept = KEPT if self.settings.keep_integral else 0
            self.input.report(UNUSED | FORCED | kept | bkcal.status & UNSENT, self.settings.force)
        else:
            self.input.report(bkcal.status, bkcal.readback)

    def passes_off(self, signal: Signal) -> bool:
        return self.input.signal.is_off and not self.forcing

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        self.is_armed &= restart.after == "scan"
        self.reset_was_on |= restart.is_stop

    def write(self, key: str, value: Value) -> None:
        if key != "reset":
            super().write(key, value)
        elif value and self.cause:
            if not self._is_clear:
                raise Refused(
                    "state", f"{self.name} cannot be reset while a condition holds or is bad"
                )
            self.cause = ""

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from self.alarm_points("tripped", "alarm", cause="first_cause")
        yield self.point("first_cause", kind="choice", choices=self.choices)
        yield self.point("reset", kind="bool", access="operator")


def _bad_signal_in(condition: str) -> str:
    return f"bad signal in {condition}"
