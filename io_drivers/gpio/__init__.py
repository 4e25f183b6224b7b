"""A Raspberry Pi's own pins."""

from io_drivers.gpio.driver import Gpio, GpioSettings

__all__ = ["Gpio", "GpioSettings"]
