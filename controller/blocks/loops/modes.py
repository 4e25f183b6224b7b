"""A loop's target mode and actual mode, as in Foundation Fieldbus."""

from enum import IntEnum
from functools import cache


class Mode(IntEnum):
    """What an operator asks for."""

    MANUAL = 0
    AUTO = 1
    CASCADE = 2


class ActualMode(IntEnum):
    """Who has the output. The control law runs, and so integrates, only in auto and cascade."""

    MANUAL = 0
    AUTO = 1
    CASCADE = 2
    INITIALISING = 3  # what it drives does not follow it, so it tracks the readback
    BAD_INPUT = 4
    OFF = 5
    TRACKING = 6  # by its `track` key
    TEST = 7  # of autotune


MODE_NAMES = tuple(mode.name.lower() for mode in Mode)
ACTUAL_MODE_NAMES = tuple(mode.name.lower().replace("_", " ") for mode in ActualMode)
CONTROLLING = (ActualMode.AUTO, ActualMode.CASCADE)
AUTOMATIC = (*CONTROLLING, ActualMode.INITIALISING, ActualMode.BAD_INPUT)
"""The control law has the output, or would have it if it could."""


@cache  # looking up the members of an enum is slow in Python 3.11
def actual_mode(
    target: Mode, is_tested: bool, is_tracking: bool, is_off: bool, is_fed: bool, is_followed: bool
) -> ActualMode:
    """`is_fed` says that all its inputs are good, and `is_followed` that its output is used."""
    if is_tested:
        return ActualMode.TEST
    if target is Mode.MANUAL:
        return ActualMode.MANUAL
    if is_tracking:
        return ActualMode.TRACKING
    if is_off:
        return ActualMode.OFF
    if not is_fed:
        return ActualMode.BAD_INPUT
    if not is_followed:
        return ActualMode.INITIALISING
    return ActualMode.AUTO if target is Mode.AUTO else ActualMode.CASCADE
