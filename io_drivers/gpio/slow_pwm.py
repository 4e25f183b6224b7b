"""PWM with cycles so long that a new duty must not wait for the next one."""

import contextlib
import math
import threading
import time
from collections.abc import Callable


class Pulses:
    """One pulse a cycle, which ends as soon as it has lasted for the duty that now holds."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._is_on = False
        self._spent_cycle = -1  # a noisy duty must not make a relay chatter

    def advance(self, elapsed: float, duty: float) -> tuple[bool, float]:
        """The level, and how long it holds if the duty does."""
        cycle, phase = divmod(elapsed / self._period, 1)
        is_on = duty >= 1 or (phase < duty and cycle != self._spent_cycle)
        if self._is_on and not is_on:
            self._spent_cycle = math.floor(cycle)
        self._is_on = is_on
        return is_on, ((duty if is_on else 1) - phase) * self._period


class SlowPwm:
    """Switches one pin from a thread of its own, so that no edge waits for the scan."""

    def __init__(self, frequency: float, switch: Callable[[bool], object]) -> None:
        self._pulses, self._switch = Pulses(1 / frequency), switch
        self._began, self._duty, self._stopped = time.monotonic(), 0.0, False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="pwm", daemon=True)

    def set(self, duty: float) -> None:
        """The pin has its new level when this returns."""
        with self._changed:
            self._duty = duty
            self._apply()
            self._changed.notify()
        if self._thread.ident is None:
            self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify()

    def _apply(self) -> float:
        is_on, holds_for = self._pulses.advance(time.monotonic() - self._began, self._duty)
        self._switch(is_on)
        return holds_for

    def _run(self) -> None:
        with self._changed:
            while not self._stopped:
                holds_for = 0.01
                with contextlib.suppress(Exception):  # the next `set` meets it too, and reports it
                    holds_for = self._apply()
                self._changed.wait(holds_for)
