"""Part 13's average, minimum, maximum and count of the scans in each interval."""

import math
import time
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.ua import StatusCodes

from controller.points import Point
from softloop.gateway.opcua.statuses import ServiceError, is_bad, status
from softloop.gateway.opcua.tree import TYPES, standard
from softloop.history.reader import History

FUNCTIONS = {
    standard(getattr(ua.ObjectIds, f"AggregateFunction_{name}")): name
    for name in ("Average", "Minimum", "Maximum", "Count")
}
_MOST_INTERVALS = 10_000  # in one answer
_TIME_LIMIT = 10.0  # seconds of work, after which the rest waits behind a continuation point
_CALCULATED, _PARTIAL = 0x401, 0x404  # bits of a status
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class _Totals:
    def __init__(self, intervals: int) -> None:
        self.good, self.bad = np.zeros((2, intervals), int)
        self.sum = np.zeros(intervals)
        self.low, self.high = np.full(intervals, math.inf), np.full(intervals, -math.inf)

    def add(self, intervals: Any, values: Any) -> None:
        is_good = ~np.isnan(values)
        np.add.at(self.bad, intervals[~is_good], 1)
        intervals, values = intervals[is_good], values[is_good]
        np.add.at(self.good, intervals, 1)
        np.add.at(self.sum, intervals, values)
        np.minimum.at(self.low, intervals, values)
        np.maximum.at(self.high, intervals, values)

    def value(self, function: str, index: int, point: Point) -> ua.Variant:
        if function == "Count":
            return ua.Variant(int(self.good[index]), ua.VariantType.Int32)
        if function == "Average":
            return ua.Variant(float(self.sum[index] / self.good[index]))
        extreme = (self.low if function == "Minimum" else self.high)[index]
        return ua.Variant(point.decode(float(extreme)), TYPES[point.kind])

    def code(self, function: str, index: int, rule: ua.AggregateConfiguration) -> int:
        good, bad = self.good[index], self.bad[index]
        if not good and not (bad and function == "Count"):
            return StatusCodes.BadNoData
        is_own = (
            not rule.UseServerCapabilitiesDefaults and rule.PercentDataGood + rule.PercentDataBad
        )
        least_good, least_bad = (
            (rule.PercentDataGood, rule.PercentDataBad) if is_own else (100, 100)
        )
        if 100 * good >= least_good * (good + bad):
            return StatusCodes.Good
        is_spoilt = 100 * bad >= least_bad * (good + bad)
        return StatusCodes.Bad if is_spoilt else StatusCodes.UncertainDataSubNormal


def aggregate(
    history: History,
    point: Point,
    details: ua.ReadProcessedDetails,
    position: int,
    start: int,
    end: int,
    resume: int | None,
) -> tuple[list[ua.DataValue], int | None]:
    """The values from interval `resume` on, and the next one. Times are in microseconds."""
    function = FUNCTIONS.get(details.AggregateType[position])
    if function is None or (function != "Count" and point.kind not in ("number", "integer")):
        raise ServiceError(StatusCodes.BadAggregateNotSupported)
    if not details.ProcessingInterval >= 0:
        raise ServiceError(StatusCodes.BadInvalidArgument)
    span, sign = abs(end - start), 1 if end > start else -1
    length = max(round(min(1000 * details.ProcessingInterval or span, span)), 1)
    total, skipped = -(-span // length), resume or 0
    if not 0 <= skipped < total:
        raise ServiceError(StatusCodes.BadContinuationPointInvalid)
    count = min(total - skipped, _MOST_INTERVALS)
    first = start + sign * skipped * length
    reach = min(count * length, abs(end - first))
    totals, finished = _add_up(history, point.path, first, sign, length, reach)
    values = []
    for index in range(min(count, finished)):
        code = totals.code(function, index, details.AggregateConfiguration)
        stamp: Any = _EPOCH + timedelta(microseconds=first + sign * index * length)
        value = ua.Variant() if is_bad(code) else totals.value(function, index, point)
        if not is_bad(code):
            code |= _CALCULATED | (_PARTIAL if (index + 1) * length > reach else 0)
        values.append(ua.DataValue(value, status(code), stamp, stamp))
    done = skipped + len(values)
    return values, done if done < total else None


def _add_up(
    history: History, path: str, first: int, sign: int, length: int, reach: int
) -> tuple[_Totals, int]:
    """The totals of each interval, and how many of them there was time for."""
    count, give_up = -(-reach // length), time.monotonic() + _TIME_LIMIT
    totals = _Totals(count)
    low, high = sorted((first, first + sign * reach))
    for piece in history.pieces([path], (low - 1) / 1e6, (high + 1) / 1e6):
        seconds, fractions = np.divmod(piece.times, 1)
        ticks = seconds.astype(np.int64) * 1_000_000 + np.rint(fractions * 1e6).astype(np.int64)
        offsets = sign * (ticks - first)
        inside = (offsets >= 0) & (offsets < reach)
        intervals = offsets[inside] // length
        totals.add(intervals, piece.values[inside, 0])
        if len(intervals) and time.monotonic() > give_up:
            if sign < 0 or not intervals[0]:  # no interval is whole yet
                raise ServiceError(StatusCodes.BadTimeout)
            return totals, int(intervals[0])
    return totals, count
