"""Reads changes, alarms and reloads from the history."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from softloop.history.paging import Pages

_FIELDS = ("time", "kind", "path", "text", "who")


class Stretch(NamedTuple):
    """Where the events of one run are: after one rowid up to another, and between two times."""

    run: float
    emulated: bool
    after: float
    last: float
    start: float = -math.inf
    end: float = math.inf

    def within(self, start: float, end: float) -> tuple[str, tuple[float, ...]]:
        """A condition and its parameters."""
        bounds = max(start, self.start), min(end, self.end), self.after, self.last
        return "end BETWEEN ? AND ? AND +rowid > ? AND +rowid <= ?", bounds


def stretches(pages: Pages) -> list[Stretch]:
    """Oldest first."""
    query = "SELECT started, emulated, events FROM runs ORDER BY id"
    runs = pages.all(query) if pages.has("runs") else []
    lasts = [*(after for _, _, after in runs), math.inf]
    # Release 0.1.0 did not note whose its events were, so there the time must tell.
    noted = {started for started, _, _ in runs}
    older = pages.all(
        "SELECT run, emulated, min(run, ifnull((SELECT start FROM chunks "
        "WHERE layout = layouts.id ORDER BY id LIMIT 1), run)) AS began "
        "FROM layouts WHERE id IN (SELECT min(id) FROM layouts GROUP BY run) ORDER BY began"
    )
    older = [row for row in older if row[0] not in noted] or [(math.nan, False, 0.0)]
    borders = pairwise([-math.inf, *(began for _, _, began in older[1:]), math.inf])
    return [
        Stretch(run, bool(emulated), 0, lasts[0], start, math.nextafter(end, 0))
        for (run, emulated, _), (start, end) in zip(older, borders, strict=True)
    ] + [
        Stretch(run, bool(emulated), after, last)
        for (run, emulated, after), last in zip(runs, lasts[1:], strict=True)
    ]


def all_events(
    pages: Pages, chosen: list[Stretch], start: float, end: float
) -> Iterator[dict[str, Any]]:
    """In the order in which they happened, whatever the clock said."""
    for stretch in chosen:
        condition, bounds = stretch.within(start, end)
        for row in pages.in_order("events", "*", condition, bounds):
            yield dict(zip(_FIELDS, row, strict=True))


def notable_events(
    pages: Pages, chosen: list[Stretch], start: float, end: float, most: int
) -> tuple[list[dict[str, Any]], int]:
    """Up to `most`, and how many are left out.

    The first and last of each kind and path come before the latest, and alarms before the rest,
    so that a flood of writes or one chattering alarm cannot hide a trip.
    """
    total, ranks = 0, dict[int, int]()
    for stretch in chosen:
        condition, bounds = stretch.within(start, end)
        latest = f"SELECT rowid FROM events WHERE {condition} ORDER BY end DESC LIMIT {most}"
        ranks |= {number: 0 for (number,) in pages.all(latest, bounds)}
        for kind, first, last, count in pages.all(
            f"SELECT kind, min(rowid), max(rowid), count(*) FROM events WHERE {condition} "
            "GROUP BY kind, path",
            bounds,
        ):
            total += count
            ranks |= dict.fromkeys((first, last), 2 if kind == "alarm" else 1)
        kept = sorted(ranks, key=lambda number: (ranks[number], number))[-most:]
        ranks = {number: ranks[number] for number in kept}
    rows = pages.all(
        f"SELECT * FROM events WHERE rowid IN ({','.join(map(str, ranks))}) ORDER BY end, rowid"
    )
    return [dict(zip(_FIELDS, row, strict=True)) for row in rows], total - len(rows)
