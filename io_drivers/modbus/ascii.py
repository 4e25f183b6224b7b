"""Modbus ASCII: the same bus as RTU's, with frames as lines of hexadecimal digits."""

import re
from collections.abc import Iterator

from pymodbus.framer import FramerAscii
from pymodbus.pdu import DecodePDU

from io_drivers.modbus.bus import Framing
from io_drivers.modbus.messages import Request
from io_drivers.modbus.rtu import ModbusRtu, ModbusSerialSettings

_FRAMER = FramerAscii(DecodePDU(is_server=False))
_LINE = re.compile(rb":((?:[0-9A-Fa-f]{2}){3,255})\r\n")


def frames_in(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The unit and PDU of each line with a right checksum."""
    for digits in _LINE.findall(data):
        body = bytes.fromhex(digits.decode())
        if FramerAscii.check_LRC(body[:-1], body[-1]):
            yield body[0], body[1:-1]


def _find_reply(data: bytes, unit_id: int, request: Request) -> bytes | None:
    own = (pdu for unit, pdu in frames_in(data) if unit == unit_id)
    return next(filter(request.is_answered_by, own), None)


ASCII = Framing(
    frame=lambda unit_id, pdu: _FRAMER.encode(pdu, unit_id, 0),
    is_frame=lambda data: any(frames_in(data)),
    find_reply=_find_reply,
)


class ModbusAscii(ModbusRtu):
    """A unit on an RS-485 or RS-232 line, which may have 7 data bits."""

    Settings = ModbusSerialSettings
    emulator_class = "plant_emulator.devices.modbus:ModbusAsciiEmulator"
    follows_any_speed = True
    framing = ASCII
