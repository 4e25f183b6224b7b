"""The measurements, outputs and disturbances of a `multivariable_mpc`, each with its own memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from controller.blocks.loop import Loop, check_within
from controller.blocks.loops.modes import FIRST_STEPS, Mode, Start
from controller.blocks.loops.settings import LoopSettings
from controller.blocks.mpc_problem import Room
from controller.blocks.multivariable.settings import ControlledSettings, ManipulatedSettings, Weight
from controller.component import Component
from controller.errors import SettingsError
from controller.points import Point, Refused, Value
from controller.references import (
    Source,
)
from controller.signals import FREE, GLITCH, HIGH, HUGE, LOW, OVERRIDDEN, STUCK, Signal
from controller.state import Restart, State, Stateful
from controller.wiring import Wiring

_OUTPUT_PATHS = ("", "output", "mode", "limit", "limits", "rate_limit", "tracking")


class Reading(Stateful):
    """A signal as the model sees it: counted from an `origin`, and lost after more than a gap."""

    STATE = ("origin", "bad_for", "last")

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.origin = self.last = 0.0
        self.bad_for = HUGE

    @property
    def is_lost(self) -> bool:
        return self.bad_for > GLITCH

    def look(self, expected: Callable[[], float], dt: float) -> None:
        """One that is back goes on from what the model expects: what changed unseen is no step."""
        if self.signal.good:
            if self.is_lost:
                self.origin = self.signal.value - expected()
            self.last, self.bad_for = self.signal.value - self.origin, 0.0
        else:
            self.bad_for += dt


class Controlled(Component):
    """A measurement, and where it should be."""

    STATE = (
        *("reading", "has_reading", "unaimed_for", "in_control", "working_setpoint", "lead_in"),
        *("status", "ramp_restarts"),
    )
    REMOVABLE = ("setpoint_ramp",)
    settings: ControlledSettings

    def __init__(self, block: str, key: str, settings: ControlledSettings, wiring: Wiring) -> None:
        super().__init__(f"{block}.{key}", settings)
        self.location = ("blocks", block, "controlled", key)
        self.pv = wiring.signal(settings.pv)
        end = f"{block}.controlled.{key}.setpoint"
        self.link = wiring.link(end, settings.setpoint or 0.0, like=self.pv)
        self.target, self.is_wired = self.link.signal, isinstance(settings.setpoint, str)
        self.reading = Reading(self.pv)
        self.has_reading = self.in_control = False  # the first: since the last sample
        self.unaimed_for = HUGE  # the time without a good setpoint
        self.working_setpoint, self.lead_in = self.target.value, 0.0
        self.status, self.ramp_restarts = FREE, True
        self.on_change: Callable[[], None] = lambda: None

    @property
    def is_good(self) -> bool:
        return self.pv.good and self.target.good

    @property
    def is_lost(self) -> bool:
        return self.reading.is_lost or self.unaimed_for > GLITCH

    @property
    def is_guarded_unseen(self) -> bool:
        """Whether it has dropped out, and its soft limits go on acting on the model."""
        was_read = self.reading.bad_for < HUGE
        return bool(
            self.settings.pv_limits and self.is_lost and was_read and not self.target.is_off
        )

    def configure(self) -> None:
        if isinstance(self.settings.setpoint, float):
            self.target.value = self.settings.setpoint
        self.on_change()

    def check_setpoint(self) -> None:
        allowed, setpoint = self.settings.setpoint_limits or self.pv.range, self.settings.setpoint
        if allowed and isinstance(setpoint, float) and not allowed[0] <= setpoint <= allowed[1]:
            cause = (
                f"{setpoint:g} is outside the setpoint's range, {allowed[0]:g} to {allowed[1]:g}"
            )
            raise SettingsError((*self.location, "setpoint"), cause)

    def shape_setpoint(self, dt: float) -> None:
        """Apply its limits and ramp. After an interruption the ramp starts from the measurement."""
        settings, wanted = self.settings, self.target.value
        low, high = settings.setpoint_limits or (-HUGE, HUGE)
        value = min(max(wanted, low), high)
        if settings.setpoint_ramp:
            origin = self.pv.value if self.ramp_restarts else self.working_setpoint
            move = settings.setpoint_ramp * dt * self.in_control
            value = min(max(value, origin - move), origin + move)
        self.working_setpoint, self.ramp_restarts = value, not self.in_control
        self.status = HIGH if value < wanted else LOW if value > wanted else FREE

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if restart.is_stop:
            self.reading.bad_for += restart.stopped_for
            self.ramp_restarts = True

    def write(self, key: str, value: Value) -> None:
        if key == "setpoint":
            if self.is_wired:
                raise Refused("state", f"{self.settings.setpoint} sets {self.path(key)}")
            check_within(self.path(key), float(value), self.settings.setpoint_limits)
        super().write(key, value)

    def points(self) -> Iterator[Point]:
        unit = self.pv.unit
        yield self.signal_point("pv", "pv")
        if self.is_wired:
            yield self.signal_point("setpoint", "target", unit=unit, range=self.pv.range)
        elif self.settings.setpoint is not None:
            yield self.parameter("setpoint", "operator", unit=unit, range=self.pv.range)
        if self.settings.setpoint is not None:
            yield self.point("working_setpoint", unit=unit, description="after limits and ramp")
            yield self.parameter("setpoint_ramp", unit=f"{unit or 1}/s", description="0 for none")
        yield self.point("in_control", kind="bool")
        yield self.parameter("weight")
        for key in ("zone", "pv_limits", "setpoint_limits"):
            yield from self.pair(key, unit)


class _OutputAsLoop(LoopSettings):
    type: str = ""
    pv: Source = 0.0  # type: ignore[assignment]
    setpoint: Source = 0.0
    move_weight: Weight = 1.0


class Manipulated(Loop):
    """One output. It is a loop whose law is the block's plan, so modes, tracking, trips and
    restarts act on it as on any other. Of its `pv` only the quality counts."""

    STATE = ("planned", "is_free", "origin", "total")

    def __init__(
        self,
        name: str,
        settings: ManipulatedSettings,
        shared: dict[str, object],
        reset_time: float,
        wiring: Wiring,
    ) -> None:
        given = {key: getattr(settings, key) for key in settings.model_fields_set - {"needs"}}
        super().__init__(name, _OutputAsLoop.checked(shared | given), wiring)
        self._reset_time = reset_time
        self.planned = self.out.value
        self.is_free = False  # the plan moves it in this scan
        self.origin = self.total = 0.0  # its value at the start, and its integral over the sample
        self.is_told_off = False
        self.on_change: Callable[[], None] = lambda: None
        self.configure()

    def configure(self) -> None:
        super().configure()
        self.planned = self.clamp(self.planned)
        self.on_change()

    @property
    def reset_time(self) -> float:
        return self._reset_time

    @property
    def applied(self) -> float:
        return self.out.value if self.start in FIRST_STEPS else self.out.use.applied

    def _is_told_off(self) -> bool:
        return self.is_told_off and self.mode is Mode.AUTO

    def control(self, dt: float) -> None:
        self.is_free = True
        if not self.start and self.transfer.value:
            self.transfer.fade(dt)

    def follow(self, dt: float) -> None:
        self.is_free = False
        self.planned += self.drift(dt) * (self.out.value - self.planned)

    def catch_up(self, gap: float) -> None:
        """The observer has run on, and a plan that fell due in the gap is still due."""

    def begin(self) -> tuple[Start, float]:
        """Go on from the output that was learnt. Returns how, and how long the transfer takes."""
        standing, start = self.out.value, self.take_control()
        fade = self.fade_time(start)
        if self.rate or start is Start.CHOSEN:
            self.planned = standing
        self.transfer.begin(standing - self.planned, fade)
        if start in FIRST_STEPS:
            self.out.use.report(FREE, self.out.value)  # its safe value is no limit
        return start, fade

    @property
    def blocked(self) -> int:
        """The directions in which something downstream does not follow."""
        return self.out.use.status & STUCK

    @property
    def present(self) -> float:
        """Where a plan starts from."""
        if not self.is_free:
            return self.applied if self.out.good or self.not_in_use else self.planned
        if self.blocked in (HIGH, LOW) or self.out.use.status & OVERRIDDEN:
            return self.clamp(self.out.use.applied)
        return self.out.value if self.rate else self.planned

    def room(self, sample_time: float, blocked: int) -> Room:
        now = self.present
        ends = 0.0 if blocked & LOW else self.low - now, 0.0 if blocked & HIGH else self.high - now
        return Room(ends, ends, self.rate * sample_time or HUGE)

    def take(self, move: float, sample_time: float) -> None:
        (low, high), _, largest = self.room(sample_time, FREE)
        self.planned = self.clamp(self.present + move)
        if self.out.use.status & OVERRIDDEN:
            self.transfer.clear()
        near = 1e-7 * min(self.high - self.low, largest, abs(self.planned) + 1)
        is_high, is_low = move >= min(high, largest) - near, move <= max(low, -largest) + near
        self.limit = HIGH * is_high | LOW * is_low | self.blocked

    def write(self, key: str, value: Value) -> None:
        super().write(key or "output", value)

    def points(self) -> Iterator[Point]:
        for point in super().points():
            key = point.path[len(self.name) + 1 :]
            if key == "mode":
                yield replace(point, choices=point.choices[:2])
            elif key.partition(".")[0] in _OUTPUT_PATHS:
                yield point if key else replace(point, access="operator")
        yield self.parameter("move_weight", description="times the block's")
