"""The pins through one of gpiozero's other back ends, such as pigpio or its mock pins."""

import contextlib
import warnings
from typing import Any

import gpiozero

from controller.driver import DeviceError
from io_drivers.gpio.header import INSTALL
from io_drivers.pins import Pin

_PULL_UP = {"pullup": True, "pulldown": False, "digital": None}


class GpiozeroHeader:
    """PWM is the back end's own."""

    def __init__(self, pwm_frequency: float) -> None:
        self._frequency = pwm_frequency
        self._claimed: dict[Pin, Any] = {}
        self._levels: dict[Pin, float] = {}  # as last set; a back end may round what it reports
        try:
            with warnings.catch_warnings(action="ignore"):  # one for each back end that it lacks
                gpiozero.Device.ensure_pin_factory()
        except Exception as error:  # each back end has exceptions of its own
            raise DeviceError(f"{INSTALL}. gpiozero has no other way to them: {error}") from None

    def claim_input(self, pin: Pin) -> None:
        if pin not in self._claimed:
            pull_up = _PULL_UP[pin.kind]
            self._claimed[pin] = gpiozero.InputDevice(
                pin.number, pull_up=pull_up, active_state=True if pull_up is None else None
            )

    def level(self, pin: Pin) -> float:
        # The level itself: gpiozero's `value` is inverted on a pin with a pull-up.
        return float(self._claimed[pin].pin.state)

    def drive(self, pin: Pin, level: float) -> None:
        if pin in self._claimed:
            if level != self._levels[pin]:  # setting a duty anew may restart the cycle
                self._claimed[pin].value = level
        elif pin.kind == "pwm":
            self._claimed[pin] = gpiozero.PWMOutputDevice(
                pin.number, initial_value=level, frequency=self._frequency
            )
        else:
            self._claimed[pin] = gpiozero.OutputDevice(pin.number, initial_value=bool(level))
        self._levels[pin] = level

    def free(self) -> None:
        while self._claimed:
            with contextlib.suppress(Exception):
                self._claimed.popitem()[1].close()

    def close(self) -> None:
        self.free()
