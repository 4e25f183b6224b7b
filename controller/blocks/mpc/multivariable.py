"""The `multivariable_mpc` block: several measurements, controlled by several outputs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from controller.blocks.base import Block
from controller.blocks.loops.loop_break import LoopBreak
from controller.blocks.loops.modes import MODE_NAMES, ActualMode, Mode
from controller.blocks.loops.output_stage import OutputStage
from controller.blocks.loops.setpoint_stage import SetpointStage
from controller.blocks.loops.starts import Start
from controller.blocks.mpc.design import matrix_design
from controller.blocks.mpc.law import PredictiveLaw
from controller.blocks.mpc.model import reset_time
from controller.blocks.mpc.multivariable_settings import (
    ControlledSettings,
    ManipulatedSettings,
    MultivariableSettings,
)
from controller.blocks.mpc.variables import ControlledVariable, Goal, ManipulatedVariable, Reading
from controller.component import Alarm, Component
from controller.errors import Location, SettingsError
from controller.points import Point, Refused, Value
from controller.signals import FORCED, GLITCH, HUGE, STUCK, UNUSED, Signal, through_gain
from controller.state import Restart, State
from controller.wiring import Wiring


class Controlled(Component):
    """The paths of a measurement, and whether it is under control."""

    STATE = ("setpoint", "unaimed_for", "in_control", "loop_break")
    settings: ControlledSettings

    def __init__(self, block: "MultivariableMpc", key: str) -> None:
        settings, wiring = block.settings.controlled[key], block.wiring
        super().__init__(block.path(key), settings)
        self.pv = wiring.signal(settings.pv)
        end = block.path(f"controlled.{key}.setpoint")
        link = wiring.link(end, wiring.signal(settings.setpoint or 0.0), like=self.pv)
        self.setpoint = SetpointStage(self.pv, link, isinstance(settings.setpoint, str))
        self.setpoint.ramp_restarts = True
        self.target, self.cv = link.signal, ControlledVariable(self.setpoint, may_drop_out=True)
        is_watched = block.settings.loop_break and settings.setpoint is not None
        self.loop_break = LoopBreak(self.name, block.settings) if is_watched else None
        self.served_by: list[tuple[Manipulated, float]] = []  # each with its gain
        self.in_control = False
        self.unaimed_for = HUGE  # the time without a good setpoint

    @property
    def is_good(self) -> bool:
        return self.pv.good and self.target.good

    @property
    def is_lost(self) -> bool:
        return self.cv.is_lost or self.unaimed_for > GLITCH

    @property
    def is_guarded_unseen(self) -> bool:
        """Whether it has dropped out, and its soft limits go on acting on the model."""
        is_guarded = self.settings.pv_limits and self.cv.was_read and not self.target.is_off
        return bool(is_guarded) and self.is_lost

    def configure(self) -> None:
        settings = self.settings
        if isinstance(settings.setpoint, float):
            self.target.value = settings.setpoint
        self.setpoint.configure(settings.setpoint_limits, settings.setpoint_ramp)
        self.cv.goal = Goal(settings.weight * settings.has_aim, settings.zone, settings.pv_limits)

    def feed_back(self) -> None:
        """A setpoint is limited in a direction only if every output that serves it is."""
        if (link := self.setpoint.remote) is None:
            return
        measured = self.pv.value if self.pv.good else self.target.value
        stages = [part.output for part, _ in self.served_by]
        if all(stage.unused or not stage.is_automatic for stage in stages):
            is_forced = any(stage.start is Start.INTERRUPTED for stage in stages)
            link.report(UNUSED | FORCED * is_forced, measured)
            return
        status = STUCK
        for part, gain in self.served_by:
            if part.mv.is_free and self.is_good:
                status &= through_gain(part.output.limit | part.mv.blocked, gain)
        link.report(status | self.setpoint.limit, measured if status else self.setpoint.working)

    def write(self, key: str, value: Value) -> None:
        if key == "setpoint":
            if self.setpoint.remote:
                raise Refused("state", f"{self.settings.setpoint} sets {self.path(key)}")
            self.setpoint.check_write(self.path(key), float(value))
        super().write(key, value)

    def points(self) -> Iterator[Point]:
        unit = self.pv.unit
        yield self.signal_point("pv", "pv")
        yield from self.live_points()
        if self.setpoint.remote:
            yield self.signal_point("setpoint", "target", unit=unit, range=self.pv.range)
        elif self.settings.setpoint is not None:
            yield self.parameter("setpoint", range=self.pv.given_range)
        if self.settings.setpoint is not None:
            about = "after limits and ramp"
            yield self.point("working_setpoint", "setpoint.working", unit=unit, description=about)
        yield self.point("in_control", kind="bool")


class Manipulated(Component):
    """The paths of an output, which has the output stage of any loop."""

    STATE = ("out", "output")
    settings: ManipulatedSettings

    def __init__(self, block: "MultivariableMpc", key: str) -> None:
        shared, settings = block.settings, block.settings.manipulated[key]
        super().__init__(block.path(key), settings)
        mode, latches = Mode[(settings.mode or shared.mode).upper()], shared.on_fault == "manual"
        self.output = OutputStage(self.name, settings, mode, latches, block.wiring)
        self.out, self.mv = self.output.out, ManipulatedVariable(self.output, is_alone=False)
        self.out.unit, self._balance_time = settings.unit, shared.balance_time
        models = {row: model for row in block.controlled if (model := shared.model(row, key))}
        self.output.reset_time = min(reset_time(m, block.wiring.period) for m in models.values())
        self.moves = [block.controlled[row] for row in models]
        for part, model in zip(self.moves, models.values(), strict=True):
            part.served_by += [(self, model.gain)] if model.gain else []
        # A bare limit is no reason to keep it on.
        self._serves = [part for part in self.moves if part.settings.has_aim] or self.moves
        self._needs = [block.controlled[row] for row in settings.needs]

    def configure(self) -> None:
        self.output.configure(self.settings, self._balance_time)
        self.mv.move_weight = self.settings.move_weight

    def step(self, dt: float) -> None:
        served, needed = self._serves, self._needs
        is_fed = any(part.is_good for part in served) and all(part.pv.good for part in needed)
        is_off = all(p.target.is_off for p in served) or any(p.target.is_off for p in needed)
        if self.output.step(is_fed, is_off, dt):
            self.output.bridge_gap()
            self.mv.control(dt)
        else:
            self.mv.follow(dt)

    def write(self, key: str, value: Value) -> None:
        if key == "mode":
            self.output.switch(Mode[str(value).upper()])
        elif key in ("", "output"):
            self.output.set_manual(float(value))
        else:
            super().write(key, value)

    def tune(self, values: Mapping[str, Value]) -> None:
        super().tune({key: value for key, value in values.items() if key != "mode"})
        if "mode" in values:
            self.output.start_in(Mode[str(values["mode"]).upper()])

    def points(self) -> Iterator[Point]:
        yield self.signal_point("", "out", access="operator")
        yield from self.output.points(self, MODE_NAMES[:2])
        yield from self.live_points()


class MultivariableMpc(Block):
    """Each plan is made for the measurements and outputs that are there."""

    Settings = MultivariableSettings
    STATE = ("law", "controlled", "manipulated", "degraded", "grace", "loop_break")
    COMMITTED = ("latched", "latched_outputs")
    settings: MultivariableSettings

    def __init__(self, name: str, settings: MultivariableSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        for wire in wiring.graph.reports.get(name, ()):
            first = self.path(next(iter(settings.manipulated)))
            raise SettingsError((), f'{wire.end} must name one of its outputs, as "{first}"')
        self.controlled = {key: Controlled(self, key) for key in settings.controlled}
        self.manipulated = {key: Manipulated(self, key) for key in settings.manipulated}
        self.parts: dict[str, Controlled | Manipulated] = {**self.controlled, **self.manipulated}
        with np.errstate(all="ignore"):
            design = matrix_design(settings, wiring.period)
        self.law = PredictiveLaw(
            name,
            design,
            {key: part.cv for key, part in self.controlled.items()},
            {key: part.mv for key, part in self.manipulated.items()},
            [Reading(wiring.signal(s), may_drop_out=True) for s in settings.disturbances.values()],
        )
        self.feeds_back = True
        self.degraded = Alarm(f"{name} has lost a signal, and goes on without it")
        self.grace = GLITCH  # for the first readings after a cold start
        message = f"an output of {name} stands at its limit, and a measurement does not answer"
        self.loop_break = Alarm(message, causes=tuple(self.controlled))
        self.latched = Alarm(f"an output of {name} went to manual after a fault")
        self.latched_outputs = ""
        if settings.on_fault == "manual":
            self.latches = (self.latched,)
        else:
            self.committed = ()

    def configure(self) -> None:
        for part in self.parts.values():
            part.configure()
        self.law.configure(self.settings)

    def describe(self) -> None:
        for key, part in self.controlled.items():
            if complaint := part.settings.setpoint is not None and part.setpoint.complaint():
                raise SettingsError(("blocks", self.name, "controlled", key, "setpoint"), complaint)
        for output in self.manipulated.values():
            output.out.range = output.settings.limits
            output.out.inherit(output.out.bkcal.like)

    def step(self, dt: float) -> None:
        law, aims, outputs = self.law, self.controlled.values(), list(self.manipulated.values())
        law.observe(dt)
        for output in outputs:
            output.step(dt)
        # An output that has only missed some samples keeps its place, and stands still.
        columns = [
            j
            for j, part in enumerate(outputs)
            if part.mv.is_free or (j in law.columns and part.output.gap <= GLITCH)
        ]
        for aim in aims:
            aim.unaimed_for = 0.0 if aim.target.good else aim.unaimed_for + dt
            is_served = any(aim in outputs[j].moves for j in columns)
            aim.in_control = is_served and not (aim.is_lost or aim.target.is_off)
            aim.setpoint.step(aim.target, dt * aim.in_control)
            aim.setpoint.ramp_restarts = not aim.in_control
        rows = [i for i, aim in enumerate(aims) if aim.in_control]
        law.act(rows, [i for i, aim in enumerate(aims) if aim.is_guarded_unseen], columns, dt)
        self.out.set(float(len(rows)))
        is_short = any(aim.is_lost for aim in aims) or any(load.is_lost for load in law.loads)
        self.degraded.update(is_short and bool(columns) and not self.grace)
        self.grace = max(self.grace - dt, 0.0)
        self._watch(dt)

    def _watch(self, dt: float) -> None:
        broken = ""
        for key, aim in self.controlled.items():
            if aim.loop_break:
                serving = [(part.output, gain < 0) for part, gain in aim.served_by]
                aim.loop_break.step(aim.setpoint, serving if aim.in_control else [], dt)
                broken = broken or key * aim.loop_break.alarm.active
        self.loop_break.update(bool(broken), broken)
        latched = [key for key, part in self.manipulated.items() if part.output.latched.active]
        self.latched_outputs = " ".join(latched)
        self.latched.update(bool(latched))

    def passes_off(self, signal: Signal) -> bool:
        return self._stage_of(signal).actual_mode is ActualMode.OFF

    def take_over(self, signal: Signal) -> None:
        self._stage_of(signal).take_over(signal.bkcal.readback)

    def _stage_of(self, signal: Signal) -> OutputStage:
        return next(part.output for part in self.manipulated.values() if part.out is signal)

    def feed_back(self) -> None:
        for aim in self.controlled.values():
            aim.feed_back()

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        for key, part in self.manipulated.items():
            part.output.latched.update(key in self.latched_outputs.split())
            if restart.is_long or key in state["manipulated"]:
                part.output.resume(restart)
        for aim in self.controlled.values() if restart.after == "stop" else ():
            aim.cv.bad_for += restart.stopped_for
            aim.setpoint.ramp_restarts = True

    @property
    def mode(self) -> Mode:
        """Auto while any output is."""
        return max(part.output.mode for part in self.manipulated.values())

    def read(self, key: str) -> Value:
        name, _, rest = key.partition(".")
        return self.parts[name].read(rest) if name in self.parts else super().read(key)

    def write(self, key: str, value: Value) -> None:
        name, _, rest = key.partition(".")
        if name in self.parts:
            self._change_parts(lambda: self.parts[name].write(rest, value))
        elif key == "mode":
            for output in self.manipulated.values():
                output.write(key, value)
        else:
            super().write(key, value)

    def tune(self, values: Mapping[str, Value]) -> None:
        grouped: dict[str, dict[str, Value]] = {}
        for key, value in values.items():
            name, _, rest = key.partition(".")
            name, rest = (name, rest) if name in self.parts else ("", key)
            grouped.setdefault(name, {})[rest] = value
        super().tune(grouped.pop("", {}))
        self._change_parts(lambda: [self.parts[name].tune(own) for name, own in grouped.items()])

    def _change_parts(self, change: Callable[[], object]) -> None:
        """The law may refuse what each part has accepted."""
        before = {part: part.settings for part in self.parts.values()}
        change()
        try:
            self.law.configure(self.settings)
        except (ValueError, ArithmeticError) as error:
            for part, settings in before.items():
                part.settings = settings
            self.configure()
            raise Refused("range", f"{self.name}.{error}") from None

    def as_settings(self, values: Mapping[str, Value]) -> dict[Location, Value | None]:
        changes: dict[Location, Value | None] = {}
        for key, value in values.items():
            name, _, rest = key.partition(".")
            if name in self.parts:
                table = "controlled" if name in self.controlled else "manipulated"
                own = self.parts[name].as_settings({rest: value})
                changes |= {(table, name, *location): each for location, each in own.items()}
            else:
                changes |= super().as_settings({key: value})
        return changes

    def points(self) -> Iterator[Point]:
        about = self.settings.description or "the number of measurements under control"
        yield self.signal_point("", "out", description=about)
        yield self.point("mode", kind="choice", choices=MODE_NAMES[:2], access="operator")
        for key, part in self.parts.items():
            for point in part.points():
                attribute, quality = (
                    name and f"parts.{key}.{name}" for name in (point.attribute, point.quality)
                )
                yield replace(point, attribute=attribute, quality=quality)
        yield from self.live_points()
        yield self.point("sample_time", "law.design.sample_time", unit="s")
        yield self.point("horizon", "law.design.horizon", kind="integer")
        yield from self.alarm_points("solver_failed", "law.solver_failed")
        yield from self.alarm_points("degraded", "degraded")
        if self.settings.loop_break:
            yield from self.alarm_points("loop_break", "loop_break")
        if self.latches:
            yield from self.alarm_points("latched", "latched")
