"""Makes a change of settings bumpless in a block that has no integral to absorb it."""

import math

from controller.signals import HUGE, Signal
from controller.state import Stateful


class Fade(Stateful):
    """Keeps the output where it was, then lets the difference die away."""

    STATE = ("offset", "armed")

    def __init__(self) -> None:
        self.offset = 0.0
        self.armed = False

    def apply(self, out: Signal, value: float, lag: float, dt: float) -> None:
        if self.armed and abs(value) <= HUGE:
            self.offset, self.armed = out.value - value, False
        self.offset *= math.exp(-dt / lag) if lag else 0.0
        out.set(value + self.offset)
