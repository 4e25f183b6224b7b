"""Answers the requests of one client."""

import struct

from controller.points import Refused
from softloop.gateway.listed_writes import ListedWrites
from softloop.gateway.modbus.registers import (
    BUSY,
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    ModbusError,
    Registers,
)

_READS = {1: ("coil", 2000), 2: ("discrete", 2000), 3: ("holding", 125), 4: ("input", 125)}
_WRITES = {5: "coil", 6: "holding", 15: "coil", 16: "holding"}
_CODES = {
    "unknown": ILLEGAL_ADDRESS,
    "read_only": ILLEGAL_ADDRESS,
    "denied": ILLEGAL_ADDRESS,
    "type": ILLEGAL_VALUE,
    "range": ILLEGAL_VALUE,
    "state": DEVICE_FAILURE,
    "unavailable": BUSY,
}


class Requests:
    def __init__(self, registers: Registers, writes: ListedWrites, host: str) -> None:
        self._registers, self._writes, self._host = registers, writes, host

    async def answer(self, request: bytes, is_late: bool) -> bytes:
        """Both are a function code and its data. A late request may only read."""
        function = request[0]
        try:
            if function not in _READS and function not in _WRITES:
                raise ModbusError(ILLEGAL_FUNCTION)
            if len(request) < 5:
                raise ModbusError(ILLEGAL_VALUE)
            first, count = struct.unpack_from(">HH", request, 1)
            if function in _READS:
                return self._read(function, first, count, request[5:])
            words = _words_to_write(function, count, request[5:])
            await self._write(_WRITES[function], first, words, is_late)
            return request[:5]
        except ModbusError as error:
            return bytes([function | 0x80, error.code])

    def _read(self, function: int, first: int, count: int, rest: bytes) -> bytes:
        table, most = _READS[function]
        if rest or not 1 <= count <= most:
            raise ModbusError(ILLEGAL_VALUE)
        if first + count > 65536:
            raise ModbusError(ILLEGAL_ADDRESS)
        row = self._registers.read(table, first, count)
        if function <= 2:
            data = sum(bit << n for n, bit in enumerate(row)).to_bytes((count + 7) // 8, "little")
        else:
            data = struct.pack(f">{count}H", *row)
        return bytes([function, len(data)]) + data

    async def _write(self, table: str, first: int, words: list[int], is_late: bool) -> None:
        items: list[tuple[str, object]] = []
        at = 0
        while at < len(words):
            path, own = f"{table}:{first + at}", words[at : at + 1]
            try:
                if not (place := self._registers.places.get((table, first + at))):
                    raise Refused("unknown", f"{path} is not in the map")
                entry = place.entry
                path, own = entry.path, words[at : at + entry.size]
                self._writes.check_listed(path)
                if place.word is None:
                    raise Refused("read_only", f"the quality of {path} is read-only")
                if place.word or len(own) < entry.size:
                    cause = f"write all {entry.size} registers of {path} in one request"
                    raise Refused("denied", cause)
                if is_late:
                    raise Refused("unavailable", f"the write to {path} has waited too long")
                items.append((path, self._registers.value_in(entry, own)))
            except Refused as refusal:
                self._writes.refuse(path, own, self._host, refusal)
                raise ModbusError(_CODES[refusal.reason]) from None
            at += entry.size
        (refused,) = await self._writes.write([items], self._host)
        if refused:
            raise ModbusError(_CODES[refused.reason])


def _words_to_write(function: int, count: int, rest: bytes) -> list[int]:
    """For the functions that write one item, `count` is its value."""
    if function == 5 and not rest and count in (0, 0xFF00):
        return [int(count != 0)]
    if function == 6 and not rest:
        return [count]
    size = (count + 7) // 8 if function == 15 else 2 * count
    if function in (5, 6) or not count or len(rest) != size + 1 or rest[0] != size:
        raise ModbusError(ILLEGAL_VALUE)
    if function == 15:
        return [rest[1 + n // 8] >> n % 8 & 1 for n in range(count)]
    return list(struct.unpack(f">{count}H", rest[1:]))
