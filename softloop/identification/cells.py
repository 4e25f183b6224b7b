"""Numbers and timestamps as spreadsheets, loggers and historians spell them."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from controller.errors import BadInput
from softloop.identification.time_units import SECONDS_BY_WORD

Floats = NDArray[np.float64]

# Sign, digits, exponent, then a unit or an accountant's minus: (3.5) and 3.5- are negative.
_NUMBER = re.compile(
    r"([-+]|\((?=.*\)$)|)((?:\d{1,3}(?:[ ']\d{3})+|\d+)(?:[.,]\d*)*|[.,]\d+)([eE][-+]?\d+)?"
    r" ?([-)%]|°[CF]?|(?<= )[^\W\d][\w/]{0,7})?"
)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"\d{1,3}(?:[.,]\d{2,3})*[.,]\d{3}")
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(?:[a-z]{3,9},? )?(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
_CLOCK = (
    r"(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d+|(?<=:\d\d:\d\d):\d{3})?"
    r" ?([ap]m)? ?(z|utc|gmt)?(?:([-+]\d\d):?(\d\d)?)?"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]?|[°*]?[cfk]|deg ?[cf]?|[mk]?[avw]|[mc]?m|m?bar|[km]?pa|psi|rpm|hz|\S+/\S+"
    r"|hh:mm.*|(?:milli|kilo)?(?:volt|amp|ampere|watt|met(?:er|re)|lit(?:er|re)|gram)s?|kg|ppm|pct"
    r"|percent|celsius|fahrenheit|kelvin|degrees?(?: [cf])?|counts|sequence|%rh|[lg]pm",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_STAMP = re.compile(rf"(?:{_DATE}(?:(?:t|_|,? +)(?=\d)|$))?(?:{_CLOCK})?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not is_stamp(cell)


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, a time of day, or both."""
    match = _STAMP.fullmatch(cell) if 4 <= len(cell) <= 60 else None
    if match is None:
        return False
    if match[1] is None:
        return True
    words = [part for part in match.groups()[:2] if part.isalpha()]
    return all(word[:3].lower() in _MONTHS for word in words) and (
        bool(words) or match[4] is not None or len(match[1]) == 4 or len(match[3]) == 4
    )


def is_value(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None or is_stamp(cell) or cell.lower() in _SWITCH


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None or cell.lower() in SECONDS_BY_WORD


def unit_after_number(cell: str) -> str:
    match = _NUMBER.fullmatch(cell)
    return (match[4] or "") if match else ""


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and is_number(cell):
            match = _NUMBER.fullmatch(cell)
            if match and (mark := _own_mark(match[2], bool(match[3]))):
                return mark
    return None


def read_numbers(cells: Sequence[str], lines: Sequence[int], file_mark: str | None) -> Floats:
    """A column as numbers, with NaN for whatever is not one."""
    mark = decimal_mark(cells) or file_mark
    if mark is None:
        # "1.234" is a fraction unless bare hundreds beside it suggest thousands.
        hundreds = any(len(cell) == 3 and cell.isdecimal() for cell in cells)
        for cell, line in zip(cells, lines, strict=True):
            if _EITHER_MARK.fullmatch(cell.lstrip("+-")) and ("," in cell or hundreds):
                raise BadInput(
                    f'line {line}: "{cell}" may be a fraction or thousands. '
                    "Say which with --decimal point or --decimal comma"
                )
    return np.array([_number(cell, mark or ".") for cell in cells])


def read_stamps(cells: Sequence[str], lines: Sequence[int], unit: float | None) -> Floats:
    """A column of timestamps as seconds. `unit` is that of the last field of "12:30"."""
    if all(_ISO.match(cell) for cell in cells):
        with contextlib.suppress(ValueError, TypeError):  # then the slower, lenient way below
            origin = datetime.fromisoformat(cells[0])
            return np.array([(datetime.fromisoformat(c) - origin).total_seconds() for c in cells])
    matches = [_STAMP.fullmatch(cell) if is_stamp(cell) else None for cell in cells]
    clock = np.array(
        [
            _clock(match, line, unit) if match else math.nan
            for match, line in zip(matches, lines, strict=True)
        ]
    )
    dates = [match.groups()[:3] if match and match[1] else None for match in matches]
    known = np.isfinite(clock)
    if not any(dates):
        # A time of day starts again at midnight.
        if known.any() and np.nanmax(clock) < 86400:
            clock[known] = np.unwrap(clock[known], period=86400)
        return clock
    readings: list[Floats] = []
    for day_first in (True, False):
        days = {parts: _day(parts, day_first) for parts in set(dates) if parts}
        first = min((day for day in days.values() if not math.isnan(day)), default=0.0)
        readings.append(clock + [(days[p] - first) * 86400 if p else math.nan for p in dates])
    # Of 01/02 and 02/01, the wrong reading has impossible dates or jumps a month at midnight.
    return min(readings, key=_implausibility)


def seconds_between(first: str, later: str) -> float:
    """`later` may leave out the date, for the next such time of day, and the zone of `first`."""
    start, end = _STAMP.fullmatch(first), _STAMP.fullmatch(later)
    if start is None or end is None:
        return math.nan
    if start[4] and not (end[9] or end[10]):
        first = first[: max(start.end(group) for group in range(4, 9))]
    elif not (start[9] or start[10]) and (end[9] or end[10]):
        raise BadInput(f'the log has no time zone, so leave it out of "{later}"')
    if start[1] and end[1]:
        return float(np.diff(read_stamps([first, later], [1, 1], 60.0))[0])
    clocks = [_clock(m, 1, 60.0) for text in (first, later) if (m := _STAMP.fullmatch(text))]
    return (clocks[1] - clocks[0]) % 86400


def _implausibility(seconds: Floats) -> tuple[int, float]:
    known = seconds[np.isfinite(seconds)]
    return -len(known), float(np.abs(np.diff(known)).sum())


def _own_mark(digits: str, has_exponent: bool) -> str | None:
    marks = [character for character in digits if character in ".,"]
    if not marks or (_EITHER_MARK.fullmatch(digits) and not has_exponent):
        return None
    if marks.count(marks[-1]) > 1:
        return "." if marks[-1] == "," else ","
    return marks[-1]


def _number(cell: str, column_mark: str) -> float:
    if column_mark == ".":
        try:
            value = float(cell)
            return value if abs(value) < 1e100 else math.nan
        except ValueError:
            pass
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return _SWITCH.get(cell.lower(), math.nan)
    sign = "-" if match[4] in ("-", ")") else match[1]
    digits, exponent = match[2], match[3] or ""
    mark = _own_mark(digits, bool(exponent)) or column_mark
    whole, _, fraction = re.sub("[ ']", "", digits).partition(mark)
    if whole and not whole.isdecimal() and not _GROUPED.fullmatch(whole):
        return math.nan
    try:
        value = float(f"{sign}{re.sub('[.,]', '', whole)}.{fraction}{exponent}")
    except ValueError:
        return math.nan
    return value if abs(value) < 1e100 else math.nan


def _clock(match: re.Match[str], line: int, unit: float | None) -> float:
    first, second, third, fraction, half, _, zone_hours, zone_minutes = match.groups()[3:]
    if first is None:
        return 0.0
    part = float(f"0.{fraction[1:]}") if fraction else 0.0
    if third is None and match[1] is None and half is None:
        if unit is None and not fraction:
            raise BadInput(
                f'line {line}: "{match[0]}" may be hours:minutes or minutes:seconds. '
                "Say which with --time-unit min or --time-unit s"
            )
        return (int(first) * 60 + int(second) + part) * (unit or 1.0)
    hours = int(first) if half is None else int(first) % 12 + 12 * (half.lower() == "pm")
    seconds = hours * 3600 + int(second) * 60 + int(third or 0) + part
    if zone_hours:
        seconds -= int(zone_hours) * 3600 + int(zone_hours[0] + (zone_minutes or "0")) * 60
    return seconds


def _day(parts: Sequence[str], day_first: bool) -> float:
    first, second, third = parts
    if first.isdecimal() and len(first) == 4:
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and not first.isalpha()):
        year, month, day = third, second, first
    else:
        year, month, day = third, first, second
    try:
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal()
    except ValueError:
        return math.nan
