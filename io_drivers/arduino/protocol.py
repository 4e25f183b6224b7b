"""The sketch's protocol, bytes in and values out. docs/drivers/arduino.md has the layout."""

import binascii
import struct
from collections.abc import Sequence
from typing import NamedTuple

NAME, VERSION = b"softloop", 1
HELLO, EXCHANGE = 0x01, 0x02
REPLY = 0x80  # added to the kind, so that an echo is no answer
MODES = {"analog": 0, "digital": 1, "pullup": 2, "pwm": 3}
MOST_OUTPUTS, MOST_INPUTS = 16, 24
UNUSABLE = 0xFFFF  # in place of a reading

_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_LONGEST_FRAME = 256


class Frame(NamedTuple):
    kind: int
    sequence: int
    payload: bytes = b""

    def encode(self) -> bytes:
        """SLIP around the kind, sequence number, payload and CRC-16/CCITT-FALSE."""
        body = bytes([self.kind, self.sequence]) + self.payload
        body += binascii.crc_hqx(body, 0xFFFF).to_bytes(2)
        return _END + body.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + _END


def take_frames(received: bytearray) -> list[Frame]:
    """Remove all that is complete from the buffer, and return the frames that are sound."""
    *chunks, rest = bytes(received).split(_END)
    received[:] = rest[-_LONGEST_FRAME:]
    bodies = (c.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE) for c in chunks)
    return [
        Frame(body[0], body[1], body[2:-2])
        for body in bodies
        if len(body) >= 4 and binascii.crc_hqx(body, 0xFFFF) == 0
    ]


class Order(NamedTuple):
    """An exchange's request. It is complete in itself, so a board that restarts needs no set-up."""

    watchdog_ms: int
    outputs: Sequence[tuple[int, ...]]  # pin, mode, value, safe value
    inputs: Sequence[tuple[int, ...]]  # pin, mode

    def encode(self) -> bytes:
        head = struct.pack(">HBB", self.watchdog_ms, len(self.outputs), len(self.inputs))
        return head + b"".join(map(bytes, (*self.outputs, *self.inputs)))

    @classmethod
    def decode(cls, payload: bytes) -> "Order | None":
        if len(payload) < 4 or len(payload) != 4 + 4 * payload[2] + 2 * payload[3]:
            return None
        middle = 4 + 4 * payload[2]
        outputs = list(struct.iter_unpack("4B", payload[4:middle]))
        inputs = list(struct.iter_unpack("2B", payload[middle:]))
        return cls(int.from_bytes(payload[:2]), outputs, inputs)


class Report(NamedTuple):
    """An exchange's reply."""

    tripped: bool  # the watchdog had applied the safe values before this exchange
    refused: int  # a bit per output
    readings: Sequence[int]

    def encode(self) -> bytes:
        return struct.pack(f">?H{len(self.readings)}H", self.tripped, self.refused, *self.readings)

    @classmethod
    def decode(cls, payload: bytes, inputs: int) -> "Report | None":
        if len(payload) != 3 + 2 * inputs:
            return None
        tripped, refused, *readings = struct.unpack(f">?H{inputs}H", payload)
        return cls(tripped, refused, readings)
