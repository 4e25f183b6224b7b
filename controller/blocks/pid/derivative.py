"""A PID's derivative term."""

import math
from collections.abc import Sequence

from controller.signals import Signal
from controller.state import Stateful


class Derivative(Stateful):
    """kd s / (lag s + 1), exact for a measurement that moves in a straight line between samples.

    A sample that comes several scans after the last one is spread over as many scans.
    """

    STATE = ("value", "last_pv", "last_y", "unsampled_for", "rise", "rise_time")

    def __init__(self, pv: Signal, inputs: Sequence[Signal]) -> None:
        self._pv = pv
        self.inputs = inputs  # those from which the measurement comes
        self.restart(0.0)
        self.tune(0.0, 0.0)

    def tune(self, gain: float, lag: float) -> None:
        self._gain, self._lag, self._dt = gain, lag, math.nan

    def restart(self, y: float) -> None:
        self.last_pv, self.last_y = self._pv.value, y
        self.value = self.unsampled_for = self.rise = self.rise_time = 0.0

    def step(self, setpoint_rise: float, y: float, dt: float) -> float:
        if dt != self._dt:
            self._dt, self._decay = dt, math.exp(-dt / self._lag) if self._lag else 0.0
            self._slope_gain = self._gain * (1 - self._decay) / dt
        pv = self._pv.value
        if pv == self.last_pv or self.unsampled_for or self.rise_time:
            rise = self._share_of_the_rise(y, dt)
        else:
            rise, self.last_y, self.last_pv = y - self.last_y, y, pv
        self.value = value = self._decay * self.value + self._slope_gain * (setpoint_rise - rise)
        return value

    def _share_of_the_rise(self, y: float, dt: float) -> float:
        self.unsampled_for += dt
        if self._pv.value != self.last_pv or any(signal.fresh for signal in self.inputs):
            self.rise += y - self.last_y
            self.rise_time = max(self.rise_time, self.unsampled_for)
            self.last_pv, self.last_y, self.unsampled_for = self._pv.value, y, 0.0
        is_last = self.rise_time < 1.001 * dt
        share = self.rise if is_last else self.rise * dt / self.rise_time
        self.rise, self.rise_time = self.rise - share, 0.0 if is_last else self.rise_time - dt
        return share
