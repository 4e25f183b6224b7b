"""The pins through lgpio itself.

gpiozero on top of it would keep pins after closing them, cut a duty to whole percent, and pull an
output low before its first value.
"""

import contextlib
import functools
import importlib
import os
import tempfile
from typing import Any

from controller.driver import DeviceError
from io_drivers.gpio.slow_pwm import SlowPwm
from io_drivers.pins import Pin
from io_drivers.raw_numbers import safe_raw

_SLOW_BELOW = 5.0  # Hz. lgpio's edges are steadier, but it takes a duty only at a cycle's start
_CHIP_NUMBERS = (0, 4)  # a Pi 5's first kernels had the header on chip 4
_HEADER_LABELS = ("pinctrl-bcm2835", "pinctrl-bcm2711", "pinctrl-rp1")
_BIASES = {"pullup": "SET_PULL_UP", "pulldown": "SET_PULL_DOWN", "digital": "SET_PULL_NONE"}


def import_lgpio() -> Any:
    """Its import makes a pipe in the working directory, so lend it one that it can write to.

    Call it in the event loop, lest a process be started or a file be opened from there meanwhile.
    """
    own_choice = os.environ.pop("LG_WD", None)
    try:
        with (
            contextlib.suppress(OSError),
            tempfile.TemporaryDirectory(prefix="softloop-") as folder,
            contextlib.chdir(folder),
        ):
            return importlib.import_module("lgpio")
        return importlib.import_module("lgpio")
    except OSError as error:
        raise DeviceError(
            f"lgpio cannot make its pipe in the temporary or the working directory: {error}"
        ) from None
    except ImportError as error:
        raise DeviceError(f"lgpio is installed, but cannot be loaded: {error}") from None
    finally:
        if own_choice is not None:
            os.environ["LG_WD"] = own_choice


class LgpioHeader:
    """Holds the chip, which keeps nobody out, and claims each pin when it is first used."""

    def __init__(self, lgpio: Any, pwm_frequency: float) -> None:
        self._lgpio, self._frequency = lgpio, pwm_frequency
        self._chip = self._open_chip()
        self._inputs: set[Pin] = set()
        self._levels: dict[Pin, float] = {}  # of the claimed outputs
        self._slow: dict[Pin, SlowPwm] = {}
        self._pulsed: set[Pin] = set()  # by lgpio's own thread

    def claim_input(self, pin: Pin) -> None:
        if pin not in self._inputs:
            bias = getattr(self._lgpio, _BIASES[pin.kind])
            self._lgpio.gpio_claim_input(self._chip, pin.number, bias)
            self._inputs.add(pin)

    def level(self, pin: Pin) -> float:
        return float(self._lgpio.gpio_read(self._chip, pin.number))

    def drive(self, pin: Pin, level: float) -> None:
        if pin not in self._levels:
            self._lgpio.gpio_claim_output(self._chip, pin.number, int(level == 1))
        self._levels[pin] = level
        if pin.kind == "pwm" and self._frequency < _SLOW_BELOW:
            if pin not in self._slow:
                self._slow[pin] = SlowPwm(self._frequency, functools.partial(self._switch, pin))
            self._slow[pin].set(level)
            return
        if 0 < level < 1 or pin in self._pulsed:
            self._lgpio.tx_pwm(self._chip, pin.number, self._frequency, 100 * level)
            self._pulsed.add(pin)
        if level in (0, 1):  # also in the middle of a pulse
            self._switch(pin, level == 1)

    def free(self) -> None:
        while self._slow:
            self._slow.popitem()[1].stop()
        for pin in (*self._levels, *self._inputs):
            with contextlib.suppress(self._lgpio.error):
                self._park(pin)
            with contextlib.suppress(self._lgpio.error):
                self._lgpio.gpio_free(self._chip, pin.number)
        self._inputs, self._levels, self._pulsed = set(), {}, set()

    def close(self) -> None:
        self.free()
        self._lgpio.gpiochip_close(self._chip)

    def _switch(self, pin: Pin, is_high: bool) -> None:
        self._lgpio.gpio_write(self._chip, pin.number, int(is_high))

    def _park(self, pin: Pin) -> None:
        """A Pi goes on driving a freed pin, which is right only at a steady, safe level."""
        if pin in self._pulsed:
            self._lgpio.tx_pwm(self._chip, pin.number, 0, 0)
        if (level := self._levels.get(pin)) is None:
            return
        if level in (0, 1) and level == safe_raw(pin.tag):
            self._switch(pin, level == 1)
        else:
            self._lgpio.gpio_claim_input(self._chip, pin.number, self._lgpio.SET_PULL_NONE)

    def _open_chip(self) -> int:
        lgpio = self._lgpio
        for number in _CHIP_NUMBERS:
            with contextlib.suppress(lgpio.error):
                chip: int = lgpio.gpiochip_open(number)
                if lgpio.gpio_get_chip_info(chip)[3] in _HEADER_LABELS:
                    return chip
                lgpio.gpiochip_close(chip)
        try:
            os.close(os.open("/dev/gpiochip0", os.O_RDWR))
        except PermissionError:
            raise DeviceError(
                "permission denied for /dev/gpiochip0. Join the gpio group with "
                '"sudo usermod -aG gpio $USER", then log in again'
            ) from None
        except OSError as error:
            raise DeviceError(
                f"/dev/gpiochip0: {error.strerror}. The gpio driver needs a Raspberry Pi"
            ) from None
        return int(lgpio.gpiochip_open(_chip_by_model()))


def _chip_by_model() -> int:
    """For a chip with a label that is new to us. Another computer's lines must not be driven."""
    try:
        from gpiozero.pins.lgpio import LGPIOFactory

        factory = LGPIOFactory()
    except Exception:  # gpiozero is missing, or knows no such board
        raise DeviceError("this computer's GPIO chip is not a Raspberry Pi's") from None
    with contextlib.closing(factory):
        return int(factory.chip)
