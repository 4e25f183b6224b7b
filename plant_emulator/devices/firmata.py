"""A plant as a board that runs StandardFirmata 2.5. Like the real one, it has no watchdog."""

import asyncio
import math

from io_drivers.firmata import protocol
from io_drivers.firmata.protocol import INPUT, OUTPUT, PULLUP, PWM, Message, number, sysex
from io_drivers.pins import pins_of
from io_drivers.raw_numbers import whole
from plant_emulator.devices.serial_port import SerialEmulator

_VERSION = (2, 5)
_NAME = b"".join(protocol.septets(letter) for letter in b"softloop emulator")
_DIGITAL = {INPUT: 1, OUTPUT: 1, PULLUP: 1, PWM: 8}
_NO_READING = 0x3FFF  # Firmata has no quality, but no 10-bit converter gives this


class FirmataEmulator(SerialEmulator):
    """Laid out like an Uno, with more pins if the file names them."""

    _sampler: asyncio.TimerHandle | None = None

    async def start(self) -> dict[str, object]:
        inputs, outputs = pins_of(*self.devices)
        self._analog = {pin.number: pin.tag.name for pin in inputs if pin.kind == "analog"}
        self._digital = {pin.number: pin.tag.name for pin in inputs if pin.kind != "analog"}
        self._outputs = {pin.number: pin for pin in outputs}
        first_analog = max(13, *self._digital, *self._outputs, 0) + 1
        channels = range(max(5, *self._analog, 0) + 1)
        self._mapping = [protocol.NONE] * first_analog + list(channels)
        self._board: list[dict[int, int]] = [{}, {}] + [_DIGITAL] * (first_analog - 2)
        self._board += [{protocol.ANALOG: 10}] * len(channels)
        self._reset()
        keys = await super().start()
        self._sample()
        return keys

    async def stop(self) -> None:
        if self._sampler:
            self._sampler.cancel()
        await super().stop()

    async def receive(self, received: bytearray) -> None:
        for message in protocol.take_messages(received, protocol.FROM_HOST)[0]:
            self._obey(message)
            self._answer(message)

    def _reset(self) -> None:
        self._modes = {
            at: OUTPUT if OUTPUT in modes else protocol.ANALOG
            for at, modes in enumerate(self._board)
            if modes
        }
        self._states = dict.fromkeys(self._modes, 0)
        self._reported_channels: set[int] = set()
        self._reported_ports: dict[int, bytes] = {}  # with the last message sent
        self._interval = 0.019

    def _obey(self, message: Message) -> None:
        kind, channel, data = message
        if kind == protocol.SET_MODE and data[0] in self._modes and data[1] in self._board[data[0]]:
            self._modes[data[0]] = data[1]
            self._drive(data[0], data[1], 0)
        elif kind == protocol.SET_DIGITAL_PIN:
            self._drive(data[0], OUTPUT, min(data[1], 1))
        elif kind == protocol.DIGITAL_PORT:
            for bit in range(8):
                self._drive(8 * channel + bit, OUTPUT, number(data) >> bit & 1)
        elif kind in (protocol.ANALOG_VALUE, protocol.EXTENDED_ANALOG):
            self._drive(channel, PWM, min(number(data), 255))
        elif kind == protocol.SAMPLING_INTERVAL:
            self._interval = max(number(data[:2]), 1) / 1000
        elif kind == protocol.RESET:
            self._reset()
            for at in self._outputs:
                self._drive(at, OUTPUT, 0)

    def _answer(self, message: Message) -> None:
        kind, channel, data = message
        if kind == protocol.REPORT_ANALOG:
            self._reported_channels.discard(channel)
            if data[0]:
                self._reported_channels.add(channel)
                self.send(self._analog_message(channel))
        elif kind == protocol.REPORT_DIGITAL:
            self._reported_ports.pop(channel, None)
            if data[0]:
                self._report_port(channel)
        elif kind == protocol.STATE_QUERY and channel in self._modes:
            state = protocol.septets(self._states[channel])
            self.send(sysex(protocol.STATE, channel, self._modes[channel], *state))
        elif kind == protocol.VERSION:
            self.send(bytes([protocol.VERSION, *_VERSION]))
        elif kind == protocol.FIRMWARE:
            self.send(sysex(protocol.FIRMWARE, *_VERSION, *_NAME))
        elif kind == protocol.CAPABILITY_QUERY:
            self.send(protocol.encode_capabilities(self._board))
        elif kind == protocol.MAPPING_QUERY:
            self.send(sysex(protocol.MAPPING, *self._mapping))

    def _drive(self, at: int, mode: int, count: int) -> None:
        """A pin in another mode ignores the write."""
        if self._modes.get(at) == mode:
            self._states[at] = count
            if pin := self._outputs.get(at):
                share = count / 255 if mode == PWM else count
                self.terminals.write(pin.tag.name, whole(share * pin.full_scale, 0, pin.full_scale))

    def _analog_message(self, channel: int) -> bytes:
        raw = self.terminals.read(self._analog[channel]) if channel in self._analog else 0.0
        count = _NO_READING if math.isnan(raw) else whole(raw, 0, 1023)
        return protocol.analog_message(channel, count)

    def _report_port(self, port: int) -> None:
        bits = sum(
            (self.terminals.read(name) >= 0.5) << at % 8
            for at, name in self._digital.items()
            if at // 8 == port and self._modes[at] in (INPUT, PULLUP)
        )
        message = protocol.port_message(port, bits)
        if message != self._reported_ports.get(port):
            self._reported_ports[port] = message
            self.send(message)

    def _sample(self) -> None:
        self._sampler = asyncio.get_running_loop().call_later(self._interval, self._sample)
        for channel in self._reported_channels:
            self.send(self._analog_message(channel))
        for port in self._reported_ports:
            self._report_port(port)
