"""The hub's paths as registers and bits."""

import math
import struct
from collections.abc import Callable
from typing import NamedTuple

from controller.points import Refused
from softloop.config.modbus import MapEntry, ModbusServerSettings
from softloop.gateway.bridges import good_sample
from softloop.gateway.hub import Hub

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, BUSY = 1, 2, 3, 4, 6


class Encoding(NamedTuple):
    layout: str
    marker: float  # stands for a bad value, so no good one may take it


ENCODINGS = {
    "bool": Encoding(">H", 2**16 - 1),
    "int16": Encoding(">h", -(2**15)),
    "uint16": Encoding(">H", 2**16 - 1),
    "int32": Encoding(">i", -(2**31)),
    "uint32": Encoding(">I", 2**32 - 1),
    "float32": Encoding(">f", math.nan),
    "float64": Encoding(">d", math.nan),
}


class ModbusError(Exception):
    """Ends a request with one of the protocol's exception codes."""

    def __init__(self, code: int) -> None:
        self.code = code


class Place(NamedTuple):
    entry: MapEntry
    word: int | None  # within the value; None for its quality


class Registers:
    """A bit counts as a register that holds 0 or 1."""

    def __init__(self, hub: Hub, settings: ModbusServerSettings) -> None:
        self._hub, self._settings = hub, settings
        self._order = -1 if settings.word_order == "little" else 1
        self.places: dict[tuple[str, int], Place] = {}
        for entry in settings.map:
            table, first, _ = entry.address
            self.places |= {(table, first + n): Place(entry, n) for n in range(entry.size)}
            if entry.quality:
                self.places[entry.quality.table, entry.quality.number] = Place(entry, None)

    def read(self, table: str, first: int, count: int) -> list[int]:
        """All from one scan. Gaps read 0, since panels read whole blocks."""
        places = [self.places.get((table, number)) for number in range(first, first + count)]
        if not any(places):
            raise ModbusError(ILLEGAL_ADDRESS)
        row: list[int] = []
        entry, words = None, None
        for place in places:
            if place is None:
                row.append(0)
                continue
            if place.entry is not entry:
                entry, words = place.entry, self._words_of(place.entry)
            if place.word is None:
                row.append(int(words is not None))
            else:
                row.append((words or self._bad_words(place.entry))[place.word])
        return row

    def _words_of(self, entry: MapEntry) -> list[int] | None:
        """None if the value is bad, or does not fit its type."""
        hub, encoding = self._hub, ENCODINGS[entry.data_type]
        if not (sample := good_sample(hub, entry.path)):
            return None
        number = hub.points[entry.path].encode(sample.value) * entry.scale
        if not math.isfinite(number):
            return None
        if not entry.data_type.startswith("float"):
            number = math.floor(number + 0.5)
        try:
            return None if number == encoding.marker else self._words(encoding, number)
        except (struct.error, OverflowError):
            return None

    def value_in(self, entry: MapEntry, words: list[int]) -> object:
        """What a client means by these. Raises `Refused`."""
        encoding = ENCODINGS[entry.data_type]
        data = struct.pack(f">{len(words)}H", *words[:: self._order])
        (number,) = struct.unpack(encoding.layout, data)
        if number == encoding.marker or not math.isfinite(number):
            raise Refused("range", f"{entry.path}: {number} stands for a bad value")
        if entry.data_type == "float32":
            number = _shortest(number, lambda n: struct.pack(">f", n) == data)
        point = self._hub.points.get(entry.path)
        if point is None or point.kind != "choice":
            return number / entry.scale
        if number != int(number) or not 0 <= number < len(point.choices):
            last = len(point.choices) - 1
            raise Refused("range", f"{entry.path} takes a code from 0 to {last}, not {number:g}")
        return point.choices[int(number)]

    def _bad_words(self, entry: MapEntry) -> list[int]:
        is_bit = entry.address.is_bit
        if self._settings.on_bad == "exception" or (is_bit and not entry.quality):
            raise ModbusError(DEVICE_FAILURE)
        encoding = ENCODINGS[entry.data_type]
        return [0] if is_bit else self._words(encoding, encoding.marker)

    def _words(self, encoding: Encoding, number: float) -> list[int]:
        data = struct.pack(encoding.layout, number)
        return list(struct.unpack(f">{len(data) // 2}H", data))[:: self._order]


def _shortest(number: float, is_same: Callable[[float], bool]) -> float:
    """The 0.1 that was typed, not the 0.10000000149 that came, which may be past a limit."""
    if abs(number) > 1e30:
        return number
    return next(n for digits in range(1, 10) if is_same(n := float(f"{number:.{digits}g}")))
