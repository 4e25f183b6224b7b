"""What PID and MPC share: modes, setpoint handling, manual output and limit feedback."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from controller.blocks.base import Block, BlockSettings
from controller.blocks.experiment import STATES, Experiment
from controller.component import Alarm
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.settings import Number, Positive, Range, Source, TimeUnit
from controller.signals import (
    FREE,
    HIGH,
    HUGE,
    LIMIT_TEXTS,
    LOW,
    STUCK,
    UNUSED,
    Signal,
    mirrored,
)
from controller.wiring import Wiring

MODES = ("manual", "auto", "cascade")
MANUAL, AUTO, CASCADE = range(3)

# How the next automatic step must begin.
RUNNING = 0
TRANSFER = 1  # from the present output
RECOVER = 2  # the same, after bad inputs
RESUME = 3  # from the restored output, whatever the consumer did meanwhile
COLD = 4

RESUME_WITHIN = 60.0  # without good inputs by then, the restored output is out of date


class LoopSettings(BlockSettings):
    time_unit: TimeUnit | None = None
    pv: str
    setpoint: Source
    mode: Literal["manual", "auto", "cascade"] | None = None
    limits: Range | None = None
    rate_limit: Positive | None = None
    initial_output: Number = 0.0
    setpoint_limits: Range | None = None
    setpoint_ramp: Positive | None = None
    on_fault: Literal["resume", "manual"] = "resume"

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.mode == "cascade" and not isinstance(self.setpoint, str):
            raise SettingsError(("mode",), "cascade needs a setpoint that names a signal")
        return self

    def warnings(self, period: float) -> Iterator[tuple[str, str]]:
        limits, given = self.limits, "initial_output" in self.model_fields_set
        if given and limits and not limits[0] <= self.initial_output <= limits[1]:
            yield "initial_output", "is outside the limits, so the nearest limit is used"


class Loop(Block):
    """A controller with a measurement, a setpoint and one output."""

    STATE: ClassVar[tuple[str, ...]] = (
        *Block.STATE,
        *("pending", "limit", "manual", "manual_is_new", "working_setpoint", "setpoint_limit"),
        *("needs_setpoint", "taken_away", "latched", "experiment", "resume_for"),
    )
    REMOVABLE: ClassVar[tuple[str, ...]] = ("rate_limit", "setpoint_ramp")

    def __init__(self, name: str, settings: LoopSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.pv = self.observed("pv")
        wired = isinstance(settings.setpoint, str)
        self.remote = self.driven("setpoint", like=self.pv) if wired else None
        self.local = Signal(0.0 if isinstance(settings.setpoint, str) else settings.setpoint, True)
        self.needs_setpoint = wired  # a local one, which then starts at the measurement
        self.experiment = Experiment(wiring.signals)
        self.latched = Alarm(f"{name} went to manual after a fault")
        self.latches = (self.latched,) if settings.on_fault == "manual" else ()
        self.reversed = False
        self.pending = COLD
        self.limit = self.setpoint_limit = FREE
        self.low, self.high = settings.limits or (-HUGE, HUGE)
        self.manual = self.out.value = self.clamp(settings.initial_output)
        self.working_setpoint = self.local.value
        self.manual_is_new = self.taken_away = False
        self.resume_for = 0.0
        self._enter(MODES.index(settings.mode) if settings.mode else CASCADE if wired else AUTO)

    def configure(self) -> None:
        super().configure()
        settings = self.settings
        self.low, self.high = settings.limits or (-HUGE, HUGE)
        self.rate: float = settings.rate_limit or 0.0
        self.shapes_setpoint = bool(settings.setpoint_limits or settings.setpoint_ramp)
        self.out.value = self.clamp(self.out.value)
        if not self.shapes_setpoint:
            self.setpoint_limit = FREE

    def describe(self) -> None:
        self.out.range = self.settings.limits
        self.inherit(self.out.use.like)
        if self.remote is None and (allowed := self._setpoint_range()):
            low, high = allowed
            if not low <= self.local.value <= high:
                raise SettingsError(
                    ("blocks", self.name, "setpoint"),
                    f"{self.local.value:g} is outside the setpoint's range, {low:g} to {high:g}",
                )

    @property
    def setpoint(self) -> float:
        return self.target.value

    @property
    def has_setpoint(self) -> bool:
        return self.target.good

    def clamp(self, value: float) -> float:
        return self.high if value > self.high else self.low if value < self.low else value

    def reach(self, dt: float) -> tuple[float, float]:
        """The lowest and highest output that the limits allow in this step."""
        if not self.rate:
            return self.low, self.high
        move = self.rate * dt
        return self.clamp(self.out.value - move), self.clamp(self.out.value + move)

    def approach(self, value: float, dt: float) -> None:
        low, high = self.reach(dt)
        self.out.value = min(max(value, low), high)
        self.out.good = True

    def shaped_setpoint(self, dt: float) -> float:
        """The setpoint after its limits and ramp. A ramp starts from the measurement."""
        wanted = value = self.target.value
        if limits := self.settings.setpoint_limits:
            value = min(max(value, limits[0]), limits[1])
        if ramp := self.settings.setpoint_ramp:
            start = self.pv.value if self.pending == COLD else self.working_setpoint
            value = min(max(value, start - ramp * dt), start + ramp * dt)
        self.setpoint_limit = HIGH if value < wanted else LOW if value > wanted else FREE
        return value

    def begin(self) -> bool:
        """Call before an automatic step while `pending`. False if the loop latched instead."""
        if self.needs_setpoint and self.mode == AUTO:
            self.local.value, self.needs_setpoint = self.pv.value, False
        if self.taken_away and self.settings.on_fault == "manual":
            self.latched.update(True)
            self._switch(MANUAL)
        self.taken_away = False
        return self.automatic

    def stand_by(self, dt: float) -> None:
        """A step without the control law: in a test, in manual, or with a bad input."""
        out, use = self.out, self.out.use
        started = self.pending < RESUME
        unused = started and use.status & UNUSED
        self.limit = UNUSED if unused else FREE
        if unused and not self.manual_is_new:
            self.manual = out.value = self.clamp(use.applied)
        if self.experiment.running:
            wanted = self.experiment.step(use.status, out.value, dt)
            self.approach(out.value if unused else wanted, dt)
            self._enter(self.mode)
        elif self.mode == MANUAL:
            self.manual_is_new = False
            self.approach(self.manual, dt)
        else:
            out.good = False
            self.taken_away = self.taken_away or bool(unused)
            if started:
                self.pending = self.pending or RECOVER
            elif self.pending == RESUME:
                self.resume_for -= dt
                self.pending = RESUME if self.resume_for > 0 else RECOVER
            return
        self.pending = TRANSFER
        ramps = self.settings.setpoint_ramp and self.pv.good
        self.working_setpoint = self.pv.value if ramps else self.target.value

    def feed_back(self) -> None:
        link = self.remote
        assert link is not None
        if self.mode == CASCADE and self.automatic and not self.limit & UNUSED:
            if not self.out.good:
                link.status, link.applied = STUCK, link.signal.value
            elif status := self.limit | (self.out.use.status & STUCK):
                # While the output is limited, the measurement is all the setpoint achieves.
                link.status = (mirrored(status) if self.reversed else status) | self.setpoint_limit
                link.applied = self.pv.value
            else:
                link.status, link.applied = self.setpoint_limit, self.working_setpoint
        elif self.mode == AUTO and not self.needs_setpoint:
            link.report(UNUSED, self.local.value)
        else:
            link.report(UNUSED, self.pv.value if self.pv.good else link.signal.value)

    def resume(self) -> None:
        if self.experiment.running:
            self.out.value = self.experiment.origin
            self.experiment.cancel("aborted: restart")
        if self.pending != COLD:
            self.take_over(self.out.value)

    def take_over(self, value: float) -> None:
        self.manual = self.out.value = self.clamp(value)
        self.pending, self.resume_for = RESUME, RESUME_WITHIN
        self._enter(self.mode)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._enter(self.mode)

    def command(self, order: Mapping[str, Any]) -> None:
        """Start or stop a test."""
        if order.get("stop"):
            self.experiment.abort(order["stop"])
            return
        if self.experiment.running or self.limit & UNUSED or not (self.pv.good and self.out.good):
            raise Refused("state", f"{self.name} is under test, has a bad input or is not in use")
        self.experiment.start(order, self.out.value, (self.low, self.high))
        self._enter(self.mode)

    def write(self, key: str, value: Value) -> None:
        if key == "output":
            if self.mode != MANUAL:
                raise Refused("state", f"{self.name}.output can be written only in manual")
            _check_within(self.path(key), float(value), self.settings.limits)
            self.manual, self.manual_is_new = float(value), True
        elif key == "mode":
            self._switch(self._mode_named(value))
        elif key == "setpoint":
            if self.mode == CASCADE:
                source = self.settings.setpoint
                raise Refused("state", f"{self.name} is in cascade: {source} sets its setpoint")
            _check_within(self.path(key), float(value), self._setpoint_range())
            self.tune({key: value})
        else:
            super().write(key, value)
        self.experiment.abort("aborted: operator")

    def tune(self, values: Mapping[str, Value]) -> None:
        rest = dict(values)
        mode = self._mode_named(rest.pop("mode")) if "mode" in rest else self.mode
        if "setpoint" in rest:
            _check_within(self.path("setpoint"), float(rest["setpoint"]), self.pv.range)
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
        yield self.point("mode", kind="choice", choices=MODES, access="operator", retained=True)
        yield self.point("limit", kind="choice", choices=LIMIT_TEXTS)
        yield self.point("test", "experiment.status", kind="choice", choices=STATES)
        yield from self.pair("limits", self.out.unit)
        yield from self.pair("setpoint_limits", unit)
        yield self.parameter("rate_limit", unit=f"{self.out.unit or 1}/s", description="0 for none")
        yield self.parameter("setpoint_ramp", unit=f"{unit or 1}/s", description="0 for none")
        if self.settings.on_fault == "manual":
            yield from self.alarm_points("latched", "latched")

    def _setpoint_range(self) -> tuple[float, float] | None:
        allowed: tuple[float, float] | None = self.settings.setpoint_limits or self.pv.range
        return allowed

    def _mode_named(self, name: Value) -> int:
        if name == "cascade" and self.remote is None:
            raise Refused("range", f"{self.name} cannot cascade: its setpoint names no signal")
        return MODES.index(name)

    def _switch(self, mode: int) -> None:
        """Change mode from where output and setpoint stand now."""
        if mode == self.mode:
            return
        if self.remote is not None and self.mode == CASCADE and self.pending != COLD:
            self.local.value, self.needs_setpoint = self.working_setpoint, False
        if mode == MANUAL:
            if self.out.use.status & UNUSED:
                self.out.value = self.clamp(self.out.use.applied)
            self.manual = self.experiment.origin if self.experiment.running else self.out.value
        else:
            self.latched.update(False)
        self.taken_away = False
        if self.pending < RESUME:
            self.pending = TRANSFER
        self._enter(mode)

    def _enter(self, mode: int) -> None:
        self.mode = mode
        self.automatic = mode != MANUAL and not self.experiment.running
        self.target = self.remote.signal if self.remote and mode == CASCADE else self.local


def _check_within(path: str, value: float, limits: tuple[float, float] | None) -> None:
    if limits and not limits[0] <= value <= limits[1]:
        raise Refused("range", f"{path} must be from {limits[0]:g} to {limits[1]:g}, not {value:g}")
