"""Notices each change of committed state, which must reach the disk at once."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable

from controller.component import Alarm, Component

CYCLING_COUNT, CYCLING_WITHIN = 10, 60.0


class Commits:
    """To spare an SD card, a field that changes over ten times a minute is only marked as cycling.

    An alarm never is: it stands for a trip or an abort.
    """

    def __init__(self, parts: Iterable[Component]) -> None:
        self.cycling: frozenset[str] = frozenset()  # the names of the parts
        fields = [(part, name) for part in parts for name in part.committed]
        alarms = [value for part, name in fields if isinstance(value := getattr(part, name), Alarm)]
        self._fields = [field for field in fields if not isinstance(getattr(*field), Alarm)]
        self._holders = [*(part for part, _ in self._fields), *alarms]
        self._names = [*(name for _, name in self._fields), *["active"] * len(alarms)]
        self._values: list[object] | None = None
        self._changed_at: defaultdict[int, deque[float]] = defaultdict(
            lambda: deque(maxlen=CYCLING_COUNT + 1)
        )
        self._cycles_until: dict[int, float] = {}
        self._time, self._next_review = 0.0, math.inf

    def step(self, dt: float) -> bool:
        """Call after each scan. True if the state has to be stored, as it has after the first."""
        self._time += dt
        before, self._values = self._values, list(map(getattr, self._holders, self._names))
        if before is None:
            return True
        if before == self._values and self._time < self._next_review:
            return False
        changed = [index for index, old in enumerate(before) if old != self._values[index]]
        for index in changed:
            times = self._changed_at[index]
            times.append(self._time)
            is_quick = len(times) > CYCLING_COUNT and self._time - times[0] < CYCLING_WITHIN
            if index < len(self._fields) and (is_quick or index in self._cycles_until):
                self._cycles_until[index] = times[1] + CYCLING_WITHIN
        self._cycles_until = {i: end for i, end in self._cycles_until.items() if end > self._time}
        self._next_review = min(self._cycles_until.values(), default=math.inf)
        was_cycling = self.cycling
        self.cycling = frozenset(self._fields[index][0].name for index in self._cycles_until)
        return self.cycling != was_cycling or any(i not in self._cycles_until for i in changed)
