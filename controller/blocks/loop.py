"""A controller with one measurement and one output: a setpoint stage, a law and an output stage."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Protocol

from controller.blocks.base import Block
from controller.blocks.loops.experiment import STATES
from controller.blocks.loops.loop_break import LoopBreak
from controller.blocks.loops.modes import MODE_NAMES, ActualMode, Mode
from controller.blocks.loops.options import CarryOn
from controller.blocks.loops.output_stage import OutputStage
from controller.blocks.loops.setpoint_stage import SetpointStage, check_within
from controller.blocks.loops.settings import LoopSettings
from controller.blocks.loops.starts import FIRST_STEPS, Cause, Start
from controller.declarations import Doubt
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.signals import FORCED, GLITCH, KEPT, STUCK, UNUSED, Signal, mirrored
from controller.state import Restart, State
from controller.wiring import Wiring

__all__ = ["Loop", "LoopSettings"]


class ControlLaw(Protocol):
    is_reverse_acting: bool

    def control(self, gap: float, dt: float) -> None:
        """Set the output and its `limit`. `gap` is a time before this step that had no sample."""

    def follow(self, dt: float) -> None:
        """Keep up with a scan in which something else had the output."""


class Loop(Block):
    STATE: ClassVar[tuple[str, ...]] = ("setpoint", "law", "output", "carry_on", "loop_break")
    COMMITTED = ("latched",)
    ABSORBS_CHANGES = True
    law: ControlLaw

    def __init__(self, name: str, settings: LoopSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv = self.observed("pv")
        self.needed = [self.pv]  # by the law, beside the setpoint
        self.carry_on = CarryOn(name) if settings.carry_on else None
        self.loop_break = LoopBreak(name, settings) if settings.loop_break else None
        self.feeds_back = is_wired = isinstance(settings.setpoint, str)
        link = wiring.link(self.path("setpoint"), wiring.signal(settings.setpoint), like=self.pv)
        self.setpoint = SetpointStage(self.pv, link, is_wired)
        if isinstance(settings.setpoint, str):
            self.setpoint.cascaded = self.held("setpoint", settings.setpoint)
        mode = Mode[(settings.mode or ("cascade" if is_wired else "auto")).upper()]
        self.output = OutputStage(name, settings, mode, settings.on_fault == "manual", wiring)
        self.output.before_a_switch = self._keep_the_cascaded_setpoint
        self.latched = self.output.latched
        if self.output.latches:
            self.latches = (self.latched,)
        else:
            self.committed = ()

    def held(self, role: str, source: str) -> Signal:
        """The signal, or its stand-in if the loop is to carry on without it."""
        signal = self.wiring.signal(source)
        if self.carry_on and role in self.settings.carry_on:
            return self.carry_on.stand_in(source, signal)
        return signal

    def configure(self) -> None:
        super().configure()
        self.setpoint.configure(self.settings.setpoint_limits, self.settings.setpoint_ramp)
        self.output.configure(self.settings, self.settings.balance_time)

    def describe(self) -> None:
        self.out.range = self.settings.limits
        self.out.inherit(self.out.bkcal.like)
        if complaint := self.setpoint.complaint():
            raise SettingsError(("blocks", self.name, "setpoint"), complaint)

    def doubts(self) -> Iterator[Doubt]:
        like = self.out.bkcal.like
        if not self.wiring.graph.wires_from[self.name]:
            yield "", "nothing uses this loop's output"
        elif not (self.settings.limits or (like and like.range)):
            yield "", "without limits here or a range downstream it can wind up"

    @property
    def target(self) -> Signal:
        is_cascaded = self.setpoint.remote and self.output.mode is Mode.CASCADE
        return self.setpoint.cascaded if is_cascaded else self.setpoint.local

    def step(self, dt: float) -> None:
        setpoint, output, target = self.setpoint, self.output, self.target
        if self.carry_on and (away_for := self.carry_on.step(dt)) > GLITCH and output.is_automatic:
            output.note(Cause.FAULT)  # what changed unseen must not come as a step
            output.interrupted_for = max(output.interrupted_for, away_for)
        is_fed = target.good
        for signal in self.needed:
            is_fed = is_fed and signal.good
        if output.step(is_fed, target.is_off, dt):
            if output.start and output.start in FIRST_STEPS:
                setpoint.ramp_restarts = True
            setpoint.step(target, dt)
            self.law.control(output.bridge_gap(), dt)
        else:
            if output.unused or not output.is_automatic:
                follows_pv = self.settings.setpoint_follows and output.mode is Mode.MANUAL
                setpoint.wait(self.target, follows_pv)
            self.law.follow(dt)
        if self.loop_break:
            self.loop_break.step(setpoint, [(output, self.law.is_reverse_acting)], dt)

    def passes_off(self, signal: Signal) -> bool:
        return self.output.actual_mode is ActualMode.OFF

    def feed_back(self) -> None:
        setpoint, output, link = self.setpoint, self.output, self.setpoint.remote
        assert link is not None
        measured = self.pv.value if self.pv.good else link.signal.value
        if output.mode is Mode.AUTO and not setpoint.is_unset:
            link.report(UNUSED, setpoint.local.value)
        elif output.mode is not Mode.CASCADE or not output.is_automatic:
            link.report(UNUSED | FORCED * (output.start is Start.INTERRUPTED), measured)
        elif output.unused:
            link.report(output.unused, measured)
        elif output.start in FIRST_STEPS and output.interrupted_for:  # it waits for its inputs
            link.report(UNUSED | FORCED | KEPT, measured)
        elif not (self.out.good and link.signal.good):
            link.report(STUCK, link.signal.value)
        elif status := output.limit | (self.out.bkcal.status & STUCK):
            # While the output is limited, the measurement is all the setpoint achieves.
            status = mirrored(status) if self.law.is_reverse_acting else status
            link.report(status | setpoint.limit, self.pv.value)
        else:
            link.report(setpoint.limit, setpoint.working)

    def _keep_the_cascaded_setpoint(self) -> None:
        if self.output.mode is Mode.CASCADE and self.output.start is not Start.COLD:
            self.setpoint.set_local(self.setpoint.working)

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        self.output.resume(restart)

    def take_over(self, signal: Signal) -> None:
        if self.output.start is Start.COLD:
            self.setpoint.ramp_restarts = True
            if self.pv.good:  # which is where its outer loop takes over in turn
                self.setpoint.working, self.out.good = self.pv.value, True
        self.output.take_over(signal.bkcal.readback)

    def command(self, order: Mapping[str, Any]) -> None:
        output = self.output
        if order.get("stop"):
            output.experiment.abort(order["stop"])
            return
        is_taken = output.actual_mode in (ActualMode.TEST, ActualMode.TRACKING) or output.unused
        if is_taken or not (self.pv.good and self.out.good):
            raise Refused("state", f"{self.name} is under test, has a bad input or is not in use")
        output.experiment.start(order, self.out.value, (output.low, output.high))
        output.derive_mode()

    def write(self, key: str, value: Value) -> None:
        output, local = self.output, self.setpoint.local
        before = output.mode, output.manual, local.value, self.settings
        if key == "output":
            output.set_manual(float(value))
        elif key == "mode":
            output.switch(self._mode_named(value))
        elif key == "setpoint":
            if output.mode is Mode.CASCADE:
                source = self.settings.setpoint
                raise Refused("state", f"{self.name} is in cascade: {source} sets its setpoint")
            if output.mode is Mode.MANUAL and self.settings.setpoint_follows:
                raise Refused("state", f"in manual, the setpoint of {self.name} follows its pv")
            self.setpoint.check_write(self.path(key), float(value))
            self.tune({key: value})
        else:
            super().write(key, value)
        if before != (output.mode, output.manual, local.value, self.settings):
            output.experiment.abort("aborted: operator")

    def tune(self, values: Mapping[str, Value]) -> None:
        rest = dict(values)
        mode = self._mode_named(rest.pop("mode")) if "mode" in rest else self.output.mode
        if "setpoint" in rest:
            check_within(self.path("setpoint"), float(rest["setpoint"]), self.pv.given_range)
        setpoint = rest.pop("setpoint", rest.pop("local_setpoint", None))
        super().tune(rest)
        if setpoint is not None:
            self.setpoint.set_local(float(setpoint))
        if mode is not self.output.mode:
            self.output.start_in(mode)

    def _mode_named(self, name: Value) -> Mode:
        if name == "cascade" and self.setpoint.remote is None:
            raise Refused("range", f"{self.name} cannot cascade: its setpoint names no signal")
        return Mode[str(name).upper()]

    @property
    def target_value(self) -> float:
        return self.target.value

    @property
    def has_setpoint(self) -> bool:
        remote = self.setpoint.remote
        return remote.signal.good if remote and self.output.mode is Mode.CASCADE else True

    def points(self) -> Iterator[Point]:
        yield from super().points()
        unit, is_wired = self.pv.unit, self.setpoint.remote is not None
        yield self.signal_point("pv", "pv")
        # Live limits are checked by the write itself; only the fixed range goes on the point.
        yield self.point(
            "setpoint",
            "target_value",
            quality="has_setpoint" if is_wired else "",
            unit=unit,
            range=self.pv.given_range,
            access="operator",
            retained=not is_wired,
        )
        if is_wired:
            yield self.point("local_setpoint", "setpoint.local.value", unit=unit, retained=True)
        yield self.point(
            "working_setpoint", "setpoint.working", unit=unit, description="after limits and ramp"
        )
        yield from self.output.points(self, MODE_NAMES)
        yield self.point("test", "output.experiment.status", kind="choice", choices=STATES)
        if self.latches:
            yield from self.alarm_points("latched", "latched")
        if self.carry_on:
            yield from self.alarm_points("carrying_on", "carry_on.alarm")
        if self.loop_break:
            yield from self.alarm_points("loop_break", "loop_break.alarm")
