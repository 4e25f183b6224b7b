"""The measurements, outputs and disturbances of an MPC, each with its own memory."""

from typing import ClassVar, NamedTuple

from controller.blocks.loops.output_stage import OutputStage
from controller.blocks.loops.setpoint_stage import SetpointStage
from controller.blocks.loops.starts import FIRST_STEPS, Start
from controller.blocks.mpc.problem import Room
from controller.signals import FREE, GLITCH, HIGH, HUGE, LOW, OVERRIDDEN, STUCK, Signal
from controller.state import Stateful


class Reading(Stateful):
    """A signal as the model sees it: counted from an `origin`, and lost after more than a gap."""

    STATE: ClassVar[tuple[str, ...]] = ("origin", "bad_for", "last", "total")

    def __init__(self, signal: Signal, may_drop_out: bool) -> None:
        """One that `may_drop_out` goes on, once it is back, from what the model expects.

        Control has gone on without it, so what changed unseen must not come as a step.
        """
        self.signal, self._may_drop_out = signal, may_drop_out
        self.origin = self.last = 0.0
        self.total = 0.0  # of a disturbance, its integral over the sample
        self.bad_for = HUGE

    @property
    def is_lost(self) -> bool:
        return self.bad_for > GLITCH

    @property
    def was_read(self) -> bool:
        return self.bad_for < HUGE

    def look(self, expected: float, dt: float) -> None:
        if self.signal.good:
            if self.is_lost and (self._may_drop_out or not self.was_read):
                self.origin = self.signal.value - expected
            self.last, self.bad_for = self.signal.value - self.origin, 0.0
        else:
            self.bad_for += dt


class Goal(NamedTuple):
    """What the plan does for one measurement."""

    weight: float  # of its error; 0 if it has only limits
    zone: tuple[float, float] | None = None
    pv_limits: tuple[float, float] | None = None


class ControlledVariable(Reading):
    STATE = ("has_reading", "lead_in")

    def __init__(self, setpoint: SetpointStage, may_drop_out: bool) -> None:
        super().__init__(setpoint.pv, may_drop_out)
        self.setpoint = setpoint
        self.goal = Goal(1.0)
        self.has_reading = False  # since the last sample
        self.lead_in = 0.0  # added to the setpoint after a start, and fading


class ManipulatedVariable(Stateful):
    STATE = ("planned", "is_free", "origin", "total")

    def __init__(self, output: OutputStage, is_alone: bool) -> None:
        self.output, self.out, self._is_alone = output, output.out, is_alone
        self.move_weight = 1.0
        self.planned = self.out.value
        self._is_starting = False
        self.is_free = False  # the plan moves it in this scan
        self.origin = self.total = 0.0  # its value at the start, and its integral over the sample

    def control(self, dt: float) -> None:
        self.is_free, self._is_starting = True, self._is_alone and bool(self.output.start)
        if not self.output.start and self.output.balance.value:
            self.output.balance.fade(dt)

    def follow(self, dt: float) -> None:
        self.is_free = False
        self.planned += self.output.drift(dt) * (self.out.value - self.planned)

    def begin(self) -> tuple[Start, float]:
        """Go on from the output that was learnt. Returns how, and how long the way there takes."""
        output = self.output
        present, start = self.out.value, output.take_control()
        fade = output.fade_time(start)
        if output.rate or start is Start.CHOSEN:
            self.planned = present
        output.balance.begin(present - self.planned, fade)
        if start in FIRST_STEPS:
            self.out.bkcal.report(FREE, self.out.value)  # its safe value is no limit
        return start, fade

    @property
    def blocked(self) -> int:
        """The directions in which something downstream does not follow."""
        return self.out.bkcal.status & STUCK

    @property
    def present(self) -> float:
        """Where a plan starts from."""
        output = self.output
        if not self.is_free:
            return output.readback if self.out.good or output.unused else self.planned
        if self.blocked in (HIGH, LOW) or self.out.bkcal.status & OVERRIDDEN:
            return output.clamp(self.out.bkcal.readback)
        # After a stop it ramps from its safe value. Other outputs must plan around that.
        return self.out.value if output.rate and not self._is_starting else self.planned

    def room(self, sample_time: float, blocked: int) -> Room:
        output, now = self.output, self.present
        low = 0.0 if blocked & LOW else output.low - now
        high = 0.0 if blocked & HIGH else output.high - now
        return Room(low, high, output.rate * sample_time or HUGE)

    def take(self, move: float, sample_time: float) -> None:
        output, (low, high, largest) = self.output, self.room(sample_time, FREE)
        self.planned = output.clamp(self.present + move)
        if self.out.bkcal.status & OVERRIDDEN:
            output.balance.clear()
        near = 1e-7 * min(output.high - output.low, largest, abs(self.planned) + 1)
        is_high, is_low = move >= min(high, largest) - near, move <= max(low, -largest) + near
        output.limit = HIGH * is_high | LOW * is_low | self.blocked
