"""Where a tag lives in a Modbus device, and how its value turns into registers."""

import math
import re
import struct
from collections.abc import Iterable
from typing import NamedTuple

from controller.driver import Tag
from controller.errors import BadInput, did_you_mean
from controller.tags import InputSettings, Order
from io_drivers.raw_numbers import clamp, whole

BIT_TABLES = ("coil", "discrete")
WRITABLE_TABLES = ("coil", "holding")

_TABLE_BY_DIGIT = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
_NAMED = re.compile(r"([a-z_ ]+):\s*(0x[0-9a-f]{1,8}|[0-9]{1,9})(?:\.([0-9]{1,4}))?")
_NUMBERED = re.compile(r"([0134])([0-9]{4,5})(?:\.([0-9]{1,4}))?")

_LARGEST_FLOAT32 = 3.4028234663852886e38
_TYPES: dict[str, tuple[str, float, float]] = {
    "bool": (">H", 0, 1),
    "int16": (">h", -(2**15), 2**15 - 1),
    "uint16": (">H", 0, 2**16 - 1),
    "int32": (">i", -(2**31), 2**31 - 1),
    "uint32": (">I", 0, 2**32 - 1),
    "float32": (">f", -_LARGEST_FLOAT32, _LARGEST_FLOAT32),
    "float64": (">d", -1e308, 1e308),
}


class Address(NamedTuple):
    table: str
    number: int  # zero-based, as on the wire
    bit: int | None = None

    @property
    def is_bit(self) -> bool:
        return self.bit is not None or self.table in BIT_TABLES

    def __str__(self) -> str:
        return f"{self.table}:{self.number}" + ("" if self.bit is None else f".{self.bit}")


def parse_address(text: str) -> Address:
    """Read "holding:7", "holding:7.3" (a bit), or the one-based "40008" and "400008"."""
    text = text.strip().lower()
    if match := _NAMED.fullmatch(text):
        table, number = match[1].strip(), int(match[2], 16 if "x" in match[2] else 10)
        if table not in _TABLE_BY_DIGIT.values():
            hint = did_you_mean(table, _TABLE_BY_DIGIT.values())
            raise BadInput(f'Modbus has no table "{table[:40]}".{hint}')
    elif match := _NUMBERED.fullmatch(text):
        table, number = _TABLE_BY_DIGIT[match[1]], int(match[2]) - 1
        if number < 0:
            raise BadInput(f'addresses like "{text}" count from 1: the first is "{match[1]}0001"')
    else:
        raise BadInput(
            f'"{text[:40]}" is not a Modbus address. Write "input:N", "holding:N", "coil:N" or '
            '"discrete:N" (N from 0), "holding:N.B" for a bit, or the manual\'s "40001"'
        )
    if number > 65535:
        raise BadInput(f"the highest address is {table}:65535")
    bit = None if match[3] is None else int(match[3])
    if bit is not None and (table in BIT_TABLES or bit > 15):
        raise BadInput("only a register has bits, numbered from 0 (the lowest) to 15")
    return Address(table, number, bit)


class Field:
    """One tag's registers. A coil or discrete input counts as a register holding 0 or 1."""

    def __init__(self, tag: Tag, word_order: Order = "big", byte_order: Order = "big") -> None:
        try:
            self.address = parse_address(tag.settings.address)
        except BadInput as error:
            raise tag.error(str(error)) from None
        self.tag, self.name = tag, tag.name
        self.table, self.start, bit = self.address
        self.type = tag.settings.type or ("bool" if self.address.is_bit else "uint16")
        if self.address.is_bit and self.type != "bool":
            raise tag.error(f'{self.address} is one bit, so its type must be "bool"', "type")
        layout, self.low, self.high = _TYPES[self.type]
        self._layout = struct.Struct(layout)
        self.end = self.start + self._layout.size // 2
        if self.end > 65536:
            raise tag.error(f"a {self.type} at {self.address} runs past the last register")
        self.is_float = self.type.startswith("float")
        self.word_order = tag.settings.word_order or word_order
        self.byte_order = (
            "big" if self.table in BIT_TABLES else (tag.settings.byte_order or byte_order)
        )
        self._shuffled = "little" in (self.word_order, self.byte_order)
        self._shift = bit or 0
        self.mask = 0xFFFF  # the bits it owns in each register, as sent
        if bit is not None:
            self.mask = 1 << (bit ^ 8 if self.byte_order == "little" else bit)

    def decode(self, data: bytes, first: int) -> float:
        """The value within registers that begin at address `first`."""
        own = data[2 * (self.start - first) : 2 * (self.end - first)]
        if self.type == "bool":
            return float(int.from_bytes(own) & self.mask != 0)
        return float(self._layout.unpack(self._reordered(own) if self._shuffled else own)[0])

    def encode(self, value: float) -> bytes:
        """The registers for the nearest value that the type can hold."""
        if self.is_float:
            data = self._layout.pack(clamp(value, self.low, self.high))
        else:
            data = self._layout.pack(whole(value, self.low, self.high) << self._shift)
        return self._reordered(data) if self._shuffled else data

    def encode_missing(self) -> bytes | None:
        """How a device reports a broken sensor here, if the tag or its type has a way."""
        settings = self.tag.settings
        if isinstance(settings, InputSettings) and settings.bad_values:
            return self.encode(settings.bad_values[0])
        return self._reordered(self._layout.pack(math.nan)) if self.is_float else None

    def _reordered(self, data: bytes) -> bytes:
        step = -1 if self.byte_order == "little" else 1
        words = [data[at : at + 2][::step] for at in range(0, len(data), 2)]
        return b"".join(words[::-1] if self.word_order == "little" else words)


def check_overlaps(inputs: Iterable[Field], outputs: Iterable[Field]) -> None:
    """Refuse tags that share registers, but for an input that reads back or picks out bits."""
    users: dict[tuple[str, int], list[tuple[Field, bool]]] = {}
    for field, is_output in [*((f, False) for f in inputs), *((f, True) for f in outputs)]:
        for number in range(field.start, field.end):
            others = users.setdefault((field.table, number), [])
            for other, other_is_output in others:
                if not field.mask & other.mask:
                    continue
                picks_bits = field.mask != other.mask and not (is_output and other_is_output)
                same_span = (field.start, field.end) == (other.start, other.end)
                if not (picks_bits or (same_span and is_output != other_is_output)):
                    raise field.tag.error(
                        f"{_described(field)} overlaps {_described(other)}. "
                        "Give each tag registers of its own"
                    )
            others.append((field, is_output))


def _described(field: Field) -> str:
    span = f" to {field.end - 1}" if field.end - field.start > 1 else ""
    return f'"{field.name}" ({field.type}, {field.address}{span})'
