"""Reads and writes one channel of a chip, in volts, amperes and degrees. All of it blocks."""

import errno
import math
import os
import time
from pathlib import Path

from controller.sensors.platinum import platinum_celsius
from io_drivers.iio.chips import Chip, attribute, part_of
from io_drivers.iio.settings import Channel, IioSettings, bits_of
from io_drivers.kernel_files import read_file
from io_drivers.raw_numbers import clamp, whole

# How many of the kernel's units make one of ours, by kind of channel.
IIO_UNITS = {
    **dict.fromkeys(("voltage", "current", "power", "temp", "humidityrelative"), 1000),
    **dict.fromkeys(("pressure", "resistance", "illuminance", "concentration"), 1),
}
HWMON_UNITS = {"in": 1000, "curr": 1000, "temp": 1000, "humidity": 1000, "fan": 1, "power": 10**6}

_THERMOCOUPLE_CHIPS = ("maxim_thermocouple", "max6675", "max31855", "max31856")
_ADS1115_ENDS, _ADS1015_ENDS = (-32768, 32767), (-2048, 2047)
_COARSEST_ADS1115_STEP = 0.1875  # in millivolts. The kernel gives both chips one name
_MAX31865_STEPS = 32768


class Channels:
    """The channels of a chip that has been found. Errors are `OSError` or `ValueError`."""

    def __init__(self, chip: Chip, settings: IioSettings) -> None:
        self._chip, self._settings, self._part = chip, settings, part_of(chip.chip)
        # The real folder is named for the bus address, while a link's number can pass to another.
        self._folder = Path(chip.folder).resolve()
        self._name = attribute(self._folder / "name")

    def is_present(self) -> bool:
        return self._folder.is_dir() and attribute(self._folder / "name") == self._name

    def read(self, channel: Channel) -> float:
        folder, name = self._folder, channel.name
        if channel.kind in HWMON_UNITS and (folder / f"{name}_input").exists():
            if attribute(folder / f"{name}_fault") == "1":
                raise ValueError("the chip reports a fault of this sensor")
            return self._number(f"{name}_input") / HWMON_UNITS[channel.kind]
        if channel.kind in IIO_UNITS and (folder / f"in_{name}_input").exists():
            return self._number(f"in_{name}_input") / IIO_UNITS[channel.kind]
        if channel.kind not in IIO_UNITS or not (folder / f"in_{name}_raw").exists():
            raise self._absent(channel)
        count = self._number(f"in_{name}_raw")
        if self._part == "max31865":
            return self._platinum(count)
        scale, offset = self._scaling("in", channel)
        self._check_count(count, scale)
        return (count + offset) * scale / IIO_UNITS[channel.kind]

    def write(self, channel: Channel, value: float) -> None:
        if channel.kind == "pwm":
            self._write_duty(channel, clamp(value, 0, 1))
            return
        if not (self._folder / f"out_{channel.name}_raw").exists():
            raise self._absent(channel)
        scale, offset = self._scaling("out", channel)
        bits = bits_of(self._part)
        ends = (0, 2**bits - 1) if bits else (-(2**31), 2**31 - 1)  # then the kernel refuses
        count = whole(value * IIO_UNITS[channel.kind] / scale - offset, *ends)
        self._put(f"out_{channel.name}_raw", count)
        if attribute(self._folder / f"out_{channel.name}_powerdown") == "1":
            self._put(f"out_{channel.name}_powerdown", 0)

    def _check_count(self, count: float, scale: float) -> None:
        ends = _ADS1015_ENDS if scale > _COARSEST_ADS1115_STEP else _ADS1115_ENDS
        if self._part in ("ads1015", "ads1115") and count in ends:
            raise ValueError(
                "the voltage is beyond the converter's range. Lower the overlay's gain"
            )
        # SPI has no acknowledgement: a chip that is not there reads as zeros, so as 0 degrees.
        if self._part in _THERMOCOUPLE_CHIPS and count == 0:
            files = self._folder.glob("in_temp*_raw")
            if not any(self._number(file.name) for file in files):
                raise ValueError("the chip sends only zeros. Check its supply and its SPI wires")

    def _platinum(self, count: float) -> float:
        """The kernel's scale for a MAX31865 gives no temperature: the count is a ratio."""
        if not (reference := self._settings.reference_resistor):
            raise ValueError("a MAX31865 needs the key reference_resistor")
        ratio = count / _MAX31865_STEPS * reference / self._settings.rtd_resistance
        celsius = platinum_celsius(ratio)
        is_faulty = count >= _MAX31865_STEPS - 1 or attribute(self._folder / "fault_ovuv") == "1"
        if is_faulty or math.isnan(celsius):
            raise ValueError("the sensor is open or shorted, or the chip is not connected")
        return celsius

    def _scaling(self, direction: str, channel: Channel) -> tuple[float, float]:
        """Read anew each time, since another program can change a converter's gain."""
        volts, bits = self._settings.reference_voltage, bits_of(self._part)
        if volts and bits:
            return 1000 * volts / 2**bits, 0.0
        # A channel's own file wins over that of its kind; differential channels share another.
        kind = f"{channel.kind}-{channel.kind}" if "-" in channel.name else channel.kind
        stems = [f"{direction}_{stem}_" for stem in (channel.name, kind, channel.kind)]
        stems += [f"{direction}_", ""]

        def first(what: str) -> float:
            files = (stem + what for stem in stems if (self._folder / (stem + what)).exists())
            return self._number(file) if (file := next(files, None)) else 0.0

        try:
            scale = first("scale")
        except OSError:  # as it does where the overlay names no reference voltage
            scale = 0.0
        if not scale:
            remedy = ". Add the key reference_voltage" if bits else ""
            raise ValueError(f"the kernel gives no scale for {channel.name}{remedy}")
        return scale, first("offset")

    def _write_duty(self, channel: Channel, duty: float) -> None:
        """Set up whatever is not as it should be. The channel stays exported: it holds `safe`."""
        name, folder = channel.name, self._folder / channel.name
        if name not in self._chip.addresses:
            raise self._absent(channel)
        if not folder.exists():
            self._put("export", name.removeprefix("pwm"))
            # udev hands the new files to the gpio group a moment later.
            give_up = time.monotonic() + self._settings.timeout / 2
            while not os.access(folder / "enable", os.W_OK) and time.monotonic() < give_up:
                time.sleep(0.01)
        assert self._settings.pwm_frequency
        period = round(1e9 / self._settings.pwm_frequency)
        if attribute(folder / "period") != str(period):
            # The kernel refuses a period below the duty, and anything at all while it is 0.
            if attribute(folder / "duty_cycle") != "0":
                self._put(f"{name}/duty_cycle", 0)
            self._put(f"{name}/period", period)
        if attribute(folder / "polarity") == "inversed":
            self._put(f"{name}/enable", 0)
            self._put(f"{name}/polarity", "normal")
        self._put(f"{name}/duty_cycle", round(duty * period))
        if attribute(folder / "enable") != "1":
            self._put(f"{name}/enable", 1)

    def _number(self, file: str) -> float:
        try:
            text = read_file(self._folder / file).strip()
        except OSError as error:
            if self._part in _THERMOCOUPLE_CHIPS and error.errno in (errno.EINVAL, errno.EIO):
                raise OSError("the thermocouple is open or shorted") from None
            raise OSError(f"cannot read {file}: {error.strerror}") from None
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise ValueError(f"{file} holds {text[:30]!r}, not a number")

    def _put(self, file: str, value: object) -> None:
        try:
            descriptor = os.open(self._folder / file, os.O_WRONLY | os.O_TRUNC)
            try:
                os.write(descriptor, f"{value}\n".encode())
            finally:
                os.close(descriptor)
        except PermissionError:
            raise OSError(
                f"no permission to write {self._folder / file}. Join the gpio group; a DAC also "
                "needs the udev rule in the manual"
            ) from None
        except OSError as error:
            raise OSError(f"cannot write {value} to {file}: {error.strerror}") from None

    def _absent(self, channel: Channel) -> OSError:
        known = ", ".join(self._chip.addresses) or "none"
        return OSError(f"the chip has no such channel as {channel.name} (it has: {known})")
