"""A loop's setpoint: local or remote, and then limited and ramped."""

from controller.points import Refused
from controller.signals import FREE, HIGH, HUGE, LOW, BackCalculation, Signal
from controller.state import Stateful


class SetpointStage(Stateful):
    STATE = ("working", "limit", "is_unset", "ramp_restarts")

    def __init__(self, pv: Signal, link: BackCalculation, is_wired: bool) -> None:
        """`link` leads to the setpoint of the file, which may be a constant."""
        self.pv = pv
        self.remote = link if is_wired else None
        self.cascaded = link.signal  # or its stand-in, in a loop that carries on without it
        self.local = Signal(0.0, good=True) if is_wired else link.signal
        self.is_unset = is_wired  # the local one, which then starts at the measurement
        self.working = self.local.value
        self.ramp_restarts = False
        self.limit = FREE
        self.configure(None, None)

    def configure(self, limits: tuple[float, float] | None, ramp: float | None) -> None:
        self.limits, self.ramp = limits, ramp or 0.0
        if not (limits or ramp):
            self.limit = FREE

    @property
    def allowed(self) -> tuple[float, float]:
        return self.limits or self.pv.given_range or (-HUGE, HUGE)

    def complaint(self) -> str:
        """Of a constant in the file that is not allowed."""
        (low, high), value = self.allowed, self.local.value
        if self.remote or low <= value <= high:
            return ""
        return f"{value:g} is outside the setpoint's range, {low:g} to {high:g}"

    def check_write(self, path: str, value: float) -> None:
        check_within(path, value, self.limits or self.pv.present_range)

    def set_local(self, value: float) -> None:
        self.local.value, self.is_unset = value, False

    def step(self, target: Signal, dt: float) -> None:
        """Set `working`. A ramp that restarts begins at the measurement."""
        if self.is_unset and target is self.local:
            self.set_local(self.pv.value)
        wanted = value = target.value
        if self.limits:
            value = min(max(value, self.limits[0]), self.limits[1])
        if self.ramp:
            origin = self.pv.value if self.ramp_restarts else self.working
            value = min(max(value, origin - self.ramp * dt), origin + self.ramp * dt)
        self.working, self.ramp_restarts = value, False
        self.limit = HIGH if value < wanted else LOW if value > wanted else FREE

    def wait(self, target: Signal, follows_pv: bool) -> None:
        """A scan in which something else has the output."""
        if follows_pv and self.pv.good:
            low, high = self.allowed
            self.set_local(min(max(self.pv.value, low), high))
        self.ramp_restarts = True
        self.working = self.pv.value if self.ramp and self.pv.good else target.value


def check_within(path: str, value: float, limits: tuple[float, float] | None) -> None:
    if limits and not limits[0] <= value <= limits[1]:
        raise Refused("range", f"{path} must be from {limits[0]:g} to {limits[1]:g}, not {value:g}")
