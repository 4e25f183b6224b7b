"""A block of one's own: simple-pid, wrapped for softloop. It needs `pip install simple-pid`."""

from simple_pid import PID


class SimplePid:
    def __init__(self, kp: float, ki: float, kd: float, setpoint: float) -> None:
        # Each is a live path: a write sets the attribute of the same name.
        self.kp, self.ki, self.kd, self.setpoint = kp, ki, kd, setpoint
        self.pid = PID(sample_time=None, output_limits=(0, 100))
        self.follow: float | None = None

    def feedback(self, limit: str, applied: float) -> None:
        """Optional: told before each step what became of the last output."""
        self.follow = applied if limit == "not in use" else None

    def step(self, dt: float, pv: float) -> float:
        self.pid.tunings = self.kp, self.ki, self.kd
        self.pid.setpoint = self.setpoint
        if self.follow is not None:
            self.pid.auto_mode = False
            self.pid.set_auto_mode(True, last_output=self.follow - self.kp * (self.setpoint - pv))
        return float(self.pid(pv, dt=dt))
