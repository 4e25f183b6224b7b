"""The driver for our own sketch: one exchange a scan, and a watchdog on the board."""

import logging
import math
import random
import time
from collections.abc import Collection, Sequence

from controller.driver import Device, DeviceError
from controller.errors import SettingsError
from controller.settings import Switch
from io_drivers.arduino import protocol
from io_drivers.arduino.protocol import MODES, Frame, Order, Report
from io_drivers.pins import Pin, PinSettings, output_warnings, pins_of
from io_drivers.raw_numbers import safe_raw, whole
from io_drivers.serial_board import BoardSettings, SerialBoard

log = logging.getLogger(__name__)

_LONGEST_WATCHDOG = 65.0  # milliseconds in 16 bits
_TRIES = 2  # reconnecting resets the board, which is too much for one damaged frame


class ArduinoSettings(BoardSettings, PinSettings):
    fresh_reads: Switch = False  # a second exchange each scan, for readings a period younger


class Arduino(SerialBoard[ArduinoSettings]):
    """A write carries the outputs, and its reply the readings for the next scan."""

    Settings = ArduinoSettings
    emulator_class = "plant_emulator.devices.arduino:ArduinoEmulator"
    FIRMWARE = "the softloop_io sketch"
    needs_every_write = True  # each feeds the board's watchdog

    def __init__(self, device: Device[ArduinoSettings]) -> None:
        super().__init__(device)
        self._inputs, self._outputs = pins_of(device)
        for pins, most in (
            (self._inputs, protocol.MOST_INPUTS),
            (self._outputs, protocol.MOST_OUTPUTS),
        ):
            if len(pins) > most:
                raise pins[most].tag.error(f"the sketch takes at most {most} of these on a board")
        self._interval = max(device.period, self.settings.poll_period or 0.0)
        self.watchdog = self.settings.watchdog or min(
            max(1.0, 3 * self._interval), _LONGEST_WATCHDOG
        )
        if self._outputs and not 1.5 * self._interval <= self.watchdog <= _LONGEST_WATCHDOG:
            raise SettingsError(
                ("devices", device.name, "watchdog"),
                f"outputs are written every {self._interval:g} s. The watchdog must be at least "
                f"1.5 times that, and at most {_LONGEST_WATCHDOG:g} s",
            )
        self._wanted = [(pin.number, MODES[pin.kind]) for pin in self._inputs]
        self._safe = [whole(safe_raw(pin.tag), 0, pin.full_scale) for pin in self._outputs]
        self._sequence = random.randrange(256)  # unlike that of a process before this one
        self._unread: Report | None = None
        self._unread_until = 0.0

    def warnings(self) -> list[str]:
        return output_warnings(self._outputs)

    async def greet(self, deadline: float) -> bool:
        self._unread = None
        self._send(protocol.HELLO, b"")
        while await self.line.wait(deadline):
            for frame in protocol.take_frames(self.line.received):
                # Any hello will do, also the one with which the sketch announces its start.
                name, version = frame.payload[:8], int.from_bytes(frame.payload[8:9])
                if frame.kind == protocol.HELLO | protocol.REPLY and name == protocol.NAME:
                    if version != protocol.VERSION:
                        raise DeviceError(
                            f"the sketch speaks protocol {version}, not {protocol.VERSION}. "
                            "Flash the softloop_io sketch that came with this version"
                        )
                    return True
        return False

    async def read_board(self) -> Sequence[float]:
        report, self._unread = self._unread, None
        if report is None or time.monotonic() > self._unread_until:
            report = await self._exchange(Order(0, (), self._wanted))
        return [
            float(reading) if self._usable(pin, reading != protocol.UNUSABLE) else math.nan
            for pin, reading in zip(self._inputs, report.readings, strict=True)
        ]

    async def write_board(self, values: Sequence[float]) -> Collection[str]:
        outputs = [
            (pin.number, MODES[pin.kind], whole(value, 0, pin.full_scale), safe)
            for pin, value, safe in zip(self._outputs, values, self._safe, strict=True)
        ]
        watchdog_ms = whole(1000 * self.watchdog, 1, 65535)
        report = await self._exchange(Order(watchdog_ms, outputs, self._wanted))
        if report.tripped:
            log.warning("device %s: its watchdog had applied the safe values", self.device.name)
        if not self.settings.fresh_reads:
            self._unread = report
            self._unread_until = time.monotonic() + 1.5 * self._interval
        return [
            pin.tag.name
            for index, pin in enumerate(self._outputs)
            if not self._usable(pin, not report.refused >> index & 1)
        ]

    async def _exchange(self, order: Order) -> Report:
        for _ in range(_TRIES):
            expected = self._send(protocol.EXCHANGE, order.encode())
            deadline = time.monotonic() + self.settings.timeout / _TRIES
            while await self.line.wait(deadline):
                for frame in protocol.take_frames(self.line.received):
                    report = Report.decode(frame.payload, len(self._inputs))
                    if report and frame[:2] == expected:
                        return report
        raise self.silence()

    def _send(self, kind: int, payload: bytes) -> tuple[int, int]:
        """Returns the kind and sequence number that the reply will have."""
        self._sequence = (self._sequence + 1) % 256
        self.line.send(Frame(kind, self._sequence, payload).encode())
        return kind | protocol.REPLY, self._sequence

    def _usable(self, pin: Pin, usable: bool) -> bool:
        if usable:
            self.problems.pop(pin.tag.name, None)
        else:
            self.problems[pin.tag.name] = (
                f"the board has no pin {pin.kind}:{pin.number}, or drives it as an output"
            )
        return usable
