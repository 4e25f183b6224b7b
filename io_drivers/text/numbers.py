"""Finds a number in a line. Whatever could be read in two ways is not read at all."""

import math
import re
from typing import NamedTuple

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3}
_PREFIXES |= {"K": 1e3, "M": 1e6}
_PREFIXED = ("V", "A", "W", "Ω", "Hz", "Pa", "bar", "g", "m", "s", "L", "N", "S")
_PLAIN = ("°C", "°F", "K", "°", "%", "rpm", "psi", "ppm", "lx", "pH", "dB", "Torr", "sccm", "slpm")
_SPELLINGS = {
    "°C": ("c", "°c", "ºc", "*c", "'c", "℃", "degc", "cel", "celsius"),
    "°F": ("f", "°f", "ºf", "*f", "'f", "℉", "degf", "far", "fahrenheit"),
    "°": ("deg", "degrees"),
    "%": ("%rh", "percent"),
    "V": ("v", "vdc", "vac", "volt", "volts"),
    "A": ("adc", "aac", "amps"),
    "Ω": ("ohm", "ohms", "ω"),
    "L": ("l",),
    "Hz": ("hz",),
    "lx": ("lux",),
}
_UNITS = {unit.lower(): unit for unit in _PLAIN} | {
    spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings
}
_WORDS = {"on": 1.0, "true": 1.0, "high": 1.0, "off": 0.0, "false": 0.0, "low": 0.0}
_NO_VALUE = r"[-+]?(?:nan|inf|ovf|ol|overload|null|none)"
_SCPI_NO_VALUE = 9.9e37  # SCPI's infinity; its "not a number" is 9.91e37
_UNIT = r"[^\s\d,;|:=\"(){}\[\].+-][^\s,;|:=\"(){}\[\]]*"
_CLOCK = re.compile(r"\d+([:/-])\d\d(\1\d\d+(\.\d+)?)?")


class Number(NamedTuple):
    value: float  # NaN where the device says that it has none
    unit: str = ""
    last_digit: float = 1.0  # what a 1 in its last place is worth


def known_unit(text: str) -> tuple[str, float] | None:
    """A unit's usual name and the factor of its prefix: "mV" gives ("V", 0.001)."""
    head, slash, per = text.partition("/")
    for prefix, rest in (("", head), (head[:1], head[1:])):
        unit = rest if rest in _PREFIXED else _UNITS.get(rest.lower())
        if unit and (not prefix or (prefix in _PREFIXES and unit in _PREFIXED)):
            return unit + slash + per, _PREFIXES.get(prefix, 1.0)
    return None


class NumberReader:
    """Each method gives None for a line that does not hold what is looked for."""

    def __init__(self, decimal: str, own_units: frozenset[str]) -> None:
        self._decimal, self._own_units = decimal, own_units
        mark = re.escape(decimal)
        digits = rf"[-+]?(?:[0-9]+(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:e[-+]?[0-9]{{1,3}})?"
        if decimal == ",":  # a comma that no digit follows ends the field
            digits = r"[-+]?[0-9]+(?:,[0-9]+)?(?:e[-+]?[0-9]{1,3})?"
        words = "|".join((*_WORDS, _NO_VALUE))
        self._number = re.compile(
            rf"(?P<number>(?>{digits})|(?:{words})\b)(?:(?P<gap> *)(?P<unit>{_UNIT}))?", re.I | re.A
        )

    def alone(self, text: str) -> Number | None:
        """Text that is one number, with its unit or without."""
        match = self._number.fullmatch(text.strip().removeprefix('"').removesuffix('"'))
        if not match or (match["unit"] and not self._is_unit(match["unit"])):
            return None
        return self._converted(match["number"], match["unit"] or "")

    def labelled(self, line: str, label: str) -> Number | None:
        """The number after a label, as in `T:23.4,U:50`, `T = 23.4 C` or `{"T": 23.4}`."""
        pattern = rf'(?<![\w.]){re.escape(label)}"?(?:\s*[:=]\s*|\s+)"?'
        found = [
            self._field(line, match.end())
            for match in re.finditer(pattern, line)
            if self._starts_field(line[: match.start()]) and self._number.match(line, match.end())
        ]
        return found[0] if len(found) == 1 else None

    def columns(self, line: str) -> list[Number] | None:
        """A row of numbers. A column with a date or a time of day counts, and has no value."""
        if separator := next((mark for mark in ";\t|" if mark in line), None):
            cells = line.removesuffix(separator).split(separator)
        elif "," in line and self._decimal == ".":
            cells = line.removesuffix(",").split(",")
        else:
            cells = []
            for word in line.replace(", ", " ").split():
                cells.append(f"{cells.pop()} {word}" if cells and self._is_unit(word) else word)
        row = [Number(math.nan) if _CLOCK.fullmatch(c.strip()) else self.alone(c) for c in cells]
        numbers = [number for number in row if number is not None]
        return numbers if len(numbers) == len(row) else None

    def _field(self, line: str, start: int) -> Number | None:
        match = self._number.match(line, start)
        assert match
        unit, end = match["unit"] or "", match.end()
        is_next_label = match["gap"] and re.match(r'"?\s*[:=]|\s+[-+]?\d', line[end:])
        if unit and (is_next_label or not self._is_unit(unit)):
            if not match["gap"]:
                return None  # a line that broke off, and the start of another
            unit, end = "", match.end("number")
        # What follows must not be more of the number: "23,4", "1 234", "12:30", "1.2.3".
        if not re.match(r'$|[;|\t")}\]]|,(?!\d)| (?! *[\d:=])', line[end:]):
            return None
        return self._converted(match["number"], unit)

    def _starts_field(self, before: str) -> bool:
        """False where the label is the end of a longer one, as "T" is of "Set T"."""
        if before.endswith(("-", "/")):
            return False
        field = re.split(r"[,;|\t]", before)[-1].rstrip()
        if not field[-1:].isalpha():
            return True
        return any(
            match.end() == len(field) and (not match["unit"] or self._is_unit(match["unit"]))
            for start in re.finditer(r"(?<=[\s:=])\S", field)
            if (match := self._number.match(field, start.start()))
        )

    def _is_unit(self, text: str) -> bool:
        return text in self._own_units or known_unit(text) is not None

    def _converted(self, text: str, unit: str) -> Number:
        text = text.lower().replace(",", ".")
        if text in _WORDS or re.fullmatch(_NO_VALUE, text):
            return Number(_WORDS.get(text, math.nan), unit)
        mantissa, _, exponent = text.partition("e")
        place = int(exponent or 0) - len(mantissa.partition(".")[2])
        value = float(text)
        return Number(value if abs(value) < _SCPI_NO_VALUE else math.nan, unit, float(f"1e{place}"))


class UnitKeeper:
    """Keeps a change of unit, as by a meter that picks its own range, from passing for a value."""

    def __init__(self, wanted: str) -> None:
        """Without a `wanted` unit that is known here, the first one that comes is kept."""
        self._unit = wanted if known_unit(wanted) else ""

    def value_of(self, number: Number) -> float:
        self._unit = self._unit or number.unit
        if number.unit in ("", self._unit):
            return number.value
        sent, kept = known_unit(number.unit), known_unit(self._unit)
        if sent and kept and (sent[0] == kept[0] or (sent[0] == "°" and kept[0][0] == "°")):
            return number.value * sent[1] / kept[1]
        raise ValueError(f"the device gives {number.unit}, not {self._unit}")
