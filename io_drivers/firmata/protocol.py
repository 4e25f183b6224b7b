"""The part of Firmata that pins need: bytes in, messages out."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

DIGITAL_PORT, ANALOG_VALUE, REPORT_ANALOG, REPORT_DIGITAL = 0x90, 0xE0, 0xC0, 0xD0
SET_MODE, SET_DIGITAL_PIN, VERSION, RESET = 0xF4, 0xF5, 0xF9, 0xFF
_START_SYSEX, _END_SYSEX = 0xF0, 0xF7

# The first byte of a system-exclusive message; these are below 0x80, so they clash with no command.
MAPPING_QUERY, MAPPING, CAPABILITY_QUERY, CAPABILITIES = 0x69, 0x6A, 0x6B, 0x6C
STATE_QUERY, STATE, EXTENDED_ANALOG, FIRMWARE, SAMPLING_INTERVAL = 0x6D, 0x6E, 0x6F, 0x79, 0x7A

INPUT, OUTPUT, ANALOG, PWM, PULLUP = 0, 1, 2, 3, 11
NONE = 0x7F

_DATA = rb"[\x00-\x7f]"
_SYSEX = rb"\xf0" + _DATA + rb"+\xf7"
FROM_BOARD = re.compile(rb"[\x90-\x9f\xe0-\xef\xf9]" + _DATA + rb"{2}|" + _SYSEX)
FROM_HOST = re.compile(
    rb"[\x90-\x9f\xe0-\xef\xf4\xf5]%b{2}|[\xc0-\xdf]%b|[\xf9\xff]|%b" % (_DATA, _DATA, _SYSEX)
)
_UNFINISHED = re.compile(rb"(?:[\x80-\xef\xf4\xf5\xf9]%b?|\xf0%b{0,2048})\Z" % (_DATA, _DATA))


class Message(NamedTuple):
    kind: int
    channel: int  # a port, an analog input or a pin; 0 where the kind has none
    data: bytes


def take_messages(received: bytearray, grammar: re.Pattern[bytes]) -> tuple[list[Message], bool]:
    """Remove what is complete from the buffer. Returns its messages, and whether it held noise."""
    data, messages = bytes(received), []
    used = end = 0
    for match in grammar.finditer(data):
        raw, end = match[0], match.end()
        used += len(raw)
        if raw[0] < _START_SYSEX:
            messages.append(Message(raw[0] & 0xF0, raw[0] & 0x0F, raw[1:]))
        elif raw[0] != _START_SYSEX:
            messages.append(Message(raw[0], 0, raw[1:]))
        elif raw[1] in (STATE_QUERY, STATE, EXTENDED_ANALOG) and len(raw) > 3:
            messages.append(Message(raw[1], raw[2], raw[3:-1]))
        else:
            messages.append(Message(raw[1], 0, raw[2:-1]))
    unfinished = _UNFINISHED.search(data, end)
    received[:] = unfinished[0] if unfinished else b""
    return messages, used + len(received) < len(data)


def number(data: bytes) -> int:
    """Seven bits a byte, lowest first."""
    return sum(byte << 7 * index for index, byte in enumerate(data))


def septets(value: int) -> bytes:
    return bytes(value >> shift & 0x7F for shift in range(0, max(14, value.bit_length()), 7))


def sysex(kind: int, *data: int) -> bytes:
    return bytes([_START_SYSEX, kind, *data, _END_SYSEX])


def port_message(port: int, bits: int) -> bytes:
    return bytes([DIGITAL_PORT | port]) + septets(bits)


def analog_message(channel: int, value: int) -> bytes:
    if channel < 16 and value < 1 << 14:
        return bytes([ANALOG_VALUE | channel]) + septets(value)
    return sysex(EXTENDED_ANALOG, channel, *septets(value))


def decode_capabilities(data: bytes) -> list[dict[int, int]]:
    """For each pin, its modes and their resolution in bits."""
    pins = data.split(bytes([NONE]))[:-1]
    return [dict(zip(pin[::2], pin[1::2], strict=False)) for pin in pins]


def encode_capabilities(pins: Sequence[Mapping[int, int]]) -> bytes:
    rows = (b"".join(map(bytes, pin.items())) + bytes([NONE]) for pin in pins)
    return sysex(CAPABILITIES, *b"".join(rows))
