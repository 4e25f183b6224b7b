"""The driver for Firmata. It has no checksum, so every write is read back."""

import math
import time
from collections.abc import Collection, Iterable, Sequence

from controller.driver import Device, DeviceError
from controller.settings import Duration
from io_drivers.firmata import protocol
from io_drivers.firmata.protocol import ANALOG_VALUE, DIGITAL_PORT, STATE, number, sysex
from io_drivers.pins import (
    Pin,
    PinSettings,
    no_watchdog_warning,
    output_warnings,
    pins_of,
    refuse_watchdog,
)
from io_drivers.raw_numbers import clamp, whole
from io_drivers.serial_board import BoardSettings, SerialBoard
from io_drivers.serial_line import Baud

Key = tuple[int, int]  # a message's kind and channel
Question = tuple[bytes, Key | None]  # what to send, and the answer to wait for

_OLDEST = (2, 4)  # the first to send a value as soon as its report is switched on
_BURST = 48  # an Uno's serial buffer holds 64 bytes
_OUTPUT_MODES = {"digital": protocol.OUTPUT, "pwm": protocol.PWM}


class FirmataSettings(BoardSettings, PinSettings):
    baud: Baud = 57600
    reset_time: Duration = 6.0  # it blinks its version before it listens


class Firmata(SerialBoard[FirmataSettings]):
    """Asks for each reading, so that a constant value can be told from a dead board."""

    Settings = FirmataSettings
    emulator_class = "plant_emulator.devices.firmata:FirmataEmulator"
    FIRMWARE = "StandardFirmata"

    def __init__(self, device: Device[FirmataSettings]) -> None:
        super().__init__(device)
        refuse_watchdog(device)
        self._inputs, self._outputs = pins_of(device)
        self._modes: dict[str, int] = {}  # by tag, for the pins that the board has
        self._tops: dict[str, int] = {}  # by tag: the highest count in that mode
        self._ports: dict[int, int] = {}  # the eight pins that one digital write sets
        self._noisy = False
        self._reports_duty = False  # ConfigurableFirmata gives every PWM pin's state as 0

    def warnings(self) -> list[str]:
        return no_watchdog_warning(self.device, "Firmata") + output_warnings(self._outputs)

    async def greet(self, deadline: float) -> bool:
        self.line.send(bytes([protocol.VERSION]))
        while await self.line.wait(deadline):
            messages, noisy = protocol.take_messages(self.line.received, protocol.FROM_BOARD)
            for message in messages:
                if message.kind == protocol.VERSION and not noisy:
                    if tuple(message.data) < _OLDEST:
                        raise DeviceError("its Firmata is older than 2.4. Flash a newer one")
                    return True
        return False

    async def connect(self) -> None:
        await super().connect()
        abilities, mapping = (protocol.CAPABILITIES, 0), (protocol.MAPPING, 0)
        answers = await self._ask(
            [
                (sysex(protocol.CAPABILITY_QUERY), abilities),
                (sysex(protocol.FIRMWARE), None),
                (sysex(protocol.MAPPING_QUERY), mapping),
            ]
        )
        name = answers.get((protocol.FIRMWARE, 0), b"")[2::2]
        self._reports_duty = name.startswith(b"StandardFirmata")
        board = protocol.decode_capabilities(answers[abilities])
        await self._set_up_inputs(self._match_pins(board, answers[mapping]), board)

    async def read_board(self) -> Sequence[float]:
        pins = [pin for pin in self._inputs if pin.tag.name in self._modes]
        questions: list[Question] = []
        for pin in pins:
            kind, channel = key = _report_key(pin)
            report = protocol.REPORT_ANALOG if kind == ANALOG_VALUE else protocol.REPORT_DIGITAL
            questions.append((bytes([report | channel, 1, report | channel, 0]), key))
            if kind == DIGITAL_PORT:
                questions.append(_state_of(pin.number))
        answers = await self._ask(dict.fromkeys(questions))
        return [self._reading(pin, answers) if pin in pins else math.nan for pin in self._inputs]

    async def write_board(self, values: Sequence[float]) -> Collection[str]:
        counts = {}
        for pin, value in zip(self._outputs, values, strict=True):
            if top := self._tops.get(pin.tag.name):
                counts[pin] = whole(clamp(value, 0, pin.full_scale) * top / pin.full_scale, 0, top)
        # A change of mode drives the pin low, so it is sent only where the mode proves wrong.
        wrong = await self._drive(counts, set_mode=())
        if wrong:
            wrong = await self._drive(counts, [pin for pin, bad_mode in wrong.items() if bad_mode])
        for pin in counts:
            self._note(pin, "the board did not take the value" if pin in wrong else "")
        return [pin.tag.name for pin in self._outputs if pin in wrong or pin not in counts]

    def _match_pins(self, board: list[dict[int, int]], channels: bytes) -> dict[int, int]:
        """Note which tags the board can serve. Returns the mode for each input, by pin number."""
        self._modes, self._tops = {}, {}
        taken: set[int] = set()
        input_modes = {}
        for pin in (*self._outputs, *self._inputs):
            at = channels.find(pin.number) if pin.kind == "analog" else pin.number
            modes = board[at] if 0 <= at < len(board) and at not in taken else {}
            if pin in self._outputs:
                mode = _OUTPUT_MODES[pin.kind]
            elif pin.kind == "pullup" and protocol.PULLUP in modes:
                mode = protocol.PULLUP
            else:
                mode = protocol.ANALOG if pin.kind == "analog" else protocol.INPUT
            if not 1 <= modes.get(mode, 0) <= 28:
                self._note(pin, f"the board has no free pin {pin.kind}:{pin.number}")
                continue
            taken.add(at)
            self._modes[pin.tag.name], self._tops[pin.tag.name] = mode, 2 ** modes[mode] - 1
            if pin in self._inputs:
                input_modes[at] = mode
        return input_modes

    async def _set_up_inputs(self, modes: dict[int, int], board: list[dict[int, int]]) -> None:
        # Before 2.5, a pull-up is switched on by writing 1 to an input.
        pullups = [
            pin.number
            for pin in self._inputs
            if pin.kind == "pullup" and self._modes.get(pin.tag.name) == protocol.INPUT
        ]
        written = [pin.number for pin in self._outputs if pin.kind == "digital"] + pullups
        self._ports = {at // 8: 0 for at in written}
        neighbours = [at for at, able in enumerate(board) if able and at // 8 in self._ports]
        setting: list[Question] = [(_set_mode(at, mode), None) for at, mode in modes.items()]
        answers = await self._ask([*setting, *map(_state_of, neighbours)])
        if self._noisy:
            raise DeviceError(f"noise on {self.settings.port}")
        for at in neighbours:
            state = answers[STATE, at]
            if at in pullups or (state[:1] in (b"\0", b"\1") and number(state[1:])):
                self._ports[at // 8] |= 1 << at % 8
        for port in {at // 8 for at in pullups}:
            self.line.send(protocol.port_message(port, self._ports[port]))

    def _reading(self, pin: Pin, answers: dict[Key, bytes]) -> float:
        count, top = number(answers[_report_key(pin)]), self._tops[pin.tag.name]
        if pin.kind != "analog":
            count = count >> pin.number % 8 & 1
            mode = answers[STATE, pin.number][:1]
            if mode != bytes([self._modes[pin.tag.name]]) and not self._noisy:
                raise DeviceError("the board has restarted. Check its power supply")
        garbled = self._noisy or count > top
        self._note(pin, "the reading was garbled" if garbled else "")
        return math.nan if garbled else count * pin.full_scale / top

    async def _drive(self, counts: dict[Pin, int], set_mode: Iterable[Pin]) -> dict[Pin, bool]:
        """Write and read back. Returns the pins that differ: True where the mode does."""
        commands = [_set_mode(pin.number, self._modes[pin.tag.name]) for pin in set_mode]
        ports = set()
        for pin, count in counts.items():
            if pin.kind == "pwm":
                copies = 1 if self._reports_duty else 2  # the loss of one would go unseen
                commands += copies * [protocol.analog_message(pin.number, count)]
            else:
                port, bit = divmod(pin.number, 8)
                self._ports[port] = self._ports[port] & ~(1 << bit) | count << bit
                ports.add(port)
        commands += [protocol.port_message(port, self._ports[port]) for port in ports]
        writes: list[Question] = [(command, None) for command in commands]
        answers = await self._ask([*writes, *(_state_of(pin.number) for pin in counts)])
        wrong = {}
        for pin, count in counts.items():
            state = answers[STATE, pin.number]
            bad_mode = state[:1] != bytes([self._modes[pin.tag.name]])
            reported = number(state[1:])
            if pin.kind == "pwm" and not (bad_mode or self._noisy or self._reports_duty):
                self._reports_duty = 0 < reported == count
                reported = reported or count
            if bad_mode or reported != count:
                wrong[pin] = bad_mode
        return wrong

    async def _ask(self, questions: Iterable[Question]) -> dict[Key, bytes]:
        """Send in bursts that the board can hold, and collect the answers."""
        answers: dict[Key, bytes] = {}
        self._noisy = False
        # Whole messages only: the rest of a periodic report that was cut would look like noise.
        protocol.take_messages(self.line.received, protocol.FROM_BOARD)
        burst, awaited = b"", set()
        for data, key in questions:
            burst += data
            if key:
                awaited.add(key)
            if len(burst) >= _BURST:
                await self._collect(burst, awaited, answers)
                burst, awaited = b"", set()
        await self._collect(burst, awaited, answers)
        return answers

    async def _collect(self, burst: bytes, awaited: set[Key], answers: dict[Key, bytes]) -> None:
        if not awaited:
            burst, awaited = burst + bytes([protocol.VERSION]), {(protocol.VERSION, 0)}
        self.line.send(burst)
        deadline = time.monotonic() + self.settings.timeout
        while awaited:
            if not await self.line.wait(deadline):
                raise self.silence()
            messages, noisy = protocol.take_messages(self.line.received, protocol.FROM_BOARD)
            self._noisy |= noisy
            for kind, channel, data in messages:
                if (kind, channel) in awaited or kind == protocol.FIRMWARE:
                    awaited.discard((kind, channel))
                    answers[kind, channel] = data

    def _note(self, pin: Pin, problem: str) -> None:
        if problem:
            self.problems[pin.tag.name] = problem
        else:
            self.problems.pop(pin.tag.name, None)


def _report_key(pin: Pin) -> Key:
    return (ANALOG_VALUE, pin.number) if pin.kind == "analog" else (DIGITAL_PORT, pin.number // 8)


def _state_of(pin: int) -> Question:
    return sysex(protocol.STATE_QUERY, pin), (STATE, pin)


def _set_mode(pin: int, mode: int) -> bytes:
    return bytes([protocol.SET_MODE, pin, mode])
