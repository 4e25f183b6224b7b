"""Durations as people write them: seconds, or text such as "50ms" and "2.5min"."""

import math
import re

from controller.errors import BadInput, did_you_mean

SECONDS_PER_UNIT = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
NANOSECONDS = 1_000_000_000

_DURATION = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)")


def parse_number(text: str) -> float:
    """Read a number written with a decimal point or a decimal comma."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise BadInput(
            f'"{text}" is ambiguous: write {text.replace(",", ".")} or {text.replace(",", "")}'
        )
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise BadInput(f'"{text[:40]}" is not a number') from None


def unit_in_seconds(unit: str) -> float:
    """The length of a unit of time."""
    if unit not in SECONDS_PER_UNIT:
        raise BadInput(f'"{unit}" is no unit of time.{did_you_mean(unit, SECONDS_PER_UNIT)}')
    return SECONDS_PER_UNIT[unit]


def parse_duration(value: object) -> float:
    """Seconds from a number or a text. The sign is the caller's to check."""
    if isinstance(value, str) and len(value) < 60 and (match := _DURATION.fullmatch(value.strip())):
        # Rounding makes "50ms" the same float as 0.05.
        seconds = float(f"{parse_number(match[1]) * unit_in_seconds(match[2] or 's'):.15g}")
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = float(value) if abs(value) < 1e300 else math.inf
    else:
        raise BadInput(f'{value!r:.60} is not a duration: write seconds, or "50ms", "2.5min", "1h"')
    if not abs(seconds) <= 1e9:
        raise BadInput("a duration must be a finite number of at most 1e9 seconds")
    return seconds


def format_duration(seconds: float) -> str:
    """A short text for messages."""
    if 0 < abs(seconds) < 1:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.4g} s" if abs(seconds) < 1e4 else f"{seconds / 3600:.3g} h"
