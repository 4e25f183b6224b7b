"""Durations as people write them: seconds, or text such as "50ms", "30 sec" and "1h30min"."""

import itertools
import math
import re

from controller.errors import BadInput, did_you_mean

SECONDS_PER_UNIT = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
NANOSECONDS = 1_000_000_000

_UNIT_BY_SPELLING = {
    spelling: unit
    for unit, spellings in {
        "us": "\u00b5s \u03bcs usec microsecond microseconds",
        "ms": "msec msecs millis millisecond milliseconds",
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
    }.items()
    for spelling in (unit, *spellings.split())
}
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2010\u2011", "-"))
_NUMBER = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_PART = re.compile(rf"({_NUMBER})\s*([^\W\d]*)")
_RATE = re.compile(rf"([-+]?{_NUMBER})[^/\d]*?(?:/| per )\s*([^\W\d]+)")
_DURATION = re.compile(rf"[-+]?{_NUMBER}(?:\s*[^\W\d]++\s*{_NUMBER})*\s*[^\W\d]*")


def parse_number(text: str) -> float:
    """Read a number written with a decimal point or a decimal comma, and any minus sign."""
    text = text.strip().translate(_MINUS_SIGNS)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise BadInput(
            f'"{text}" is ambiguous: write {text.replace(",", ".")} or {text.replace(",", "")}'
        )
    try:
        return float(text.replace(",", "."))
    except ValueError:
        has_unit = re.fullmatch(rf"[-+]?{_NUMBER}\s*(?:%|\u00b0?[^\W\d]+)", text[:40])
        hint = ": leave out the unit" if has_unit else ""
        raise BadInput(f'"{text[:40]}" is not a number{hint}') from None


def unit_symbol(unit: str) -> str:
    """The key of SECONDS_PER_UNIT for any usual spelling of a unit of time."""
    spelling = unit.strip().lower()
    if spelling not in _UNIT_BY_SPELLING:
        hint = ' Did you mean "min"?' if spelling == "m" else did_you_mean(unit, SECONDS_PER_UNIT)
        raise BadInput(f'"{unit}" is no unit of time.{hint}')
    return _UNIT_BY_SPELLING[spelling]


def unit_in_seconds(unit: str) -> float:
    """The length of a unit of time."""
    return SECONDS_PER_UNIT[unit_symbol(unit)]


def parse_duration(value: object) -> float:
    """Seconds from a number or a text. The sign is the caller's to check."""
    text = value.strip().translate(_MINUS_SIGNS) if isinstance(value, str) else ""
    if len(text) < 60 and _DURATION.fullmatch(text):
        seconds = _sum_of_parts(text)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = float(value) if abs(value) < 1e300 else math.inf
    else:
        raise BadInput(
            f'{value!r:.60} is not a duration: write seconds, or "50ms", "2.5min", "1h30min"'
        )
    if not abs(seconds) <= 1e9:
        raise BadInput("a duration must be a finite number of at most 1e9 seconds")
    return seconds


def _sum_of_parts(text: str) -> float:
    numbers, units = zip(*_PART.findall(text), strict=True)
    if len(units) == 1:
        sizes = [unit_in_seconds(units[0] or "s")]
    else:
        # Beside hours or seconds, "m" can only be minutes.
        sizes = [unit_in_seconds("min" if unit == "m" else unit) for unit in units if unit]
        if len(sizes) < len(units) or any(a <= b for a, b in itertools.pairwise(sizes)):
            raise BadInput(
                f'"{text}" is not a duration: give each part a unit, largest first, as in "1h30min"'
            )
    total = sum(parse_number(number) * size for number, size in zip(numbers, sizes, strict=True))
    # Rounding makes "50ms" the same float as 0.05.
    return float(f"{-total if text.startswith('-') else total:.15g}")


def parse_rate(value: object) -> object:
    """A text such as "80/h" or "1.5 °C/min", per second. Anything else passes unchanged."""
    if not (isinstance(value, str) and (match := _RATE.fullmatch(value.strip()[:60]))):
        return value
    return parse_number(match[1]) / unit_in_seconds(match[2])


def format_duration(seconds: float) -> str:
    """A short text for messages."""
    if 0 < abs(seconds) < 1:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.4g} s" if abs(seconds) < 1e4 else f"{seconds / 3600:.3g} h"
