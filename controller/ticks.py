"""When each scan is due, and how late it came. Pure arithmetic."""

import math
from collections import Counter
from typing import NamedTuple

from controller.durations import NANOSECONDS

READ_SHARE = 0.6  # of the period, for which a scan waits for fresh readings
_BINS_PER_DOUBLING = 32
_LONGEST_HITCH = 0.2  # a scan that is later than this was paused


class Tick(NamedTuple):
    elapsed: float  # seconds since the last scan: a whole number of periods
    read_deadline: int


def lasted(so_far: float, dt: float, period: float) -> float:
    """How long a fault has lasted, a step later. A pause before it was seen does not count."""
    return so_far + dt if so_far else min(dt, period)


class Pauses:
    """The time in which the scan stood still, which is not held against a device. In seconds."""

    def __init__(self, period: float) -> None:
        self._usual = period + _LONGEST_HITCH
        self._awake_at = math.inf
        self.total = 0.0
        self.last_ended = -math.inf

    def look(self, now: float) -> None:
        """Notice a pause that has just ended, whoever wakes from it first."""
        if (lost := now - self._awake_at - self._usual) > 0:
            self.total += lost
            self._awake_at = self.last_ended = now

    def note_scan(self, now: float) -> None:
        self.look(now)
        self._awake_at = now


class Lateness:
    """A histogram with bins 2 % wide, so weeks of scans take a few kilobytes."""

    def __init__(self) -> None:
        self.counts: Counter[int] = Counter()
        self.last = self.worst = 0.0

    def add(self, microseconds: float) -> None:
        self.counts[int(math.log2(microseconds + 1) * _BINS_PER_DOUBLING)] += 1
        self.last, self.worst = microseconds, max(self.worst, microseconds)

    def percentile(self, share: float) -> float:
        left = share * self.counts.total()
        for index in sorted(self.counts):
            left -= self.counts[index]
            if left <= 0:
                return min(math.exp2((index + 0.5) / _BINS_PER_DOUBLING) - 1, self.worst)
        return 0.0

    def summary(self) -> dict[str, float]:
        figures = {"p50": self.percentile(0.5), "p99": self.percentile(0.99), "max": self.worst}
        return {name: round(value, 1) for name, value in figures.items()}


class Schedule:
    """Absolute deadlines. A wake-up gives one step; what it overslept is skipped and counted."""

    def __init__(self, period: float, start: int) -> None:
        self.period = period
        self._period = round(period * NANOSECONDS)
        self._read_wait = round(READ_SHARE * self._period)
        self.deadline = start
        self.scans = self.missed = 0
        self.lateness = Lateness()

    def take(self, now: int) -> Tick:
        late = max(now - self.deadline, 0)
        skipped = late // self._period
        self.lateness.add(late / 1000)
        self.scans += 1
        self.missed += skipped
        due = self.deadline + skipped * self._period
        self.deadline = due + self._period
        return Tick((skipped + 1) * self.period, due + self._read_wait)
