"""What was recorded of each loop, and how a loop is told from the names of its signals."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from softloop.identification.cells import Floats

MAX_LOOPS = 200

_ROLES = {
    "pv": ("pv", "measurement", "istwert"),
    "setpoint": ("working_setpoint", "setpoint", "sp", "sv", "sollwert"),
    "output": ("output", "op", "out", "mv", "co", "cv"),
    "mode": ("mode", "auto", "manual", "man"),
    "limit": ("limit",),
}
_ENDINGS = "|".join(ending for endings in _ROLES.values() for ending in endings)
_NAME = re.compile(rf"(?i)(?:(.*?)(?:[ ._:/\\-]+|(?<=\d)))??({_ENDINGS})\s*(?:[(\[].*)?")


@dataclass(frozen=True)
class LoopRecord:
    """A row per time. A value that is not known is NaN, and a signal that is not is None."""

    name: str
    pv: Floats
    setpoint: Floats | None = None
    output: Floats | None = None
    in_auto: Floats | None = None  # these three are 1 or 0
    at_limit: Floats | None = None
    not_in_use: Floats | None = None


@dataclass(frozen=True)
class RecordedLoops:
    time: Floats  # in seconds from the first row
    lasts: Floats  # how long each row is held: 0 before a gap
    loops: list[LoopRecord]
    notes: list[str] = field(default_factory=list)


def loops_among(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each loop, the name of the signal in each role: "TIC1.PV" is the pv of "TIC1"."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        if match := _NAME.fullmatch(name[:300]):
            found.setdefault(match[1] or "loop", {}).setdefault(match[2].lower(), name)
    loops = {
        loop: {
            role: signals[given[0]]
            for role, endings in _ROLES.items()
            if (given := [ending for ending in endings if ending in signals])
        }
        for loop, signals in found.items()
    }
    return {
        loop: roles
        for loop, roles in loops.items()
        if "pv" in roles and roles.keys() & {"setpoint", "output"}
    }


def held(values: Floats) -> Floats:
    """Each missing value replaced by the last one before it."""
    places = np.where(np.isnan(values), 0, np.arange(len(values)))
    return np.asarray(values[np.maximum.accumulate(places)])
