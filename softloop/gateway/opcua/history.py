"""HistoryRead as in Part 11, from the same database as the trends."""

import asyncio
import struct
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.ua import StatusCodes

from controller.errors import BadInput
from controller.points import Point
from softloop.gateway.hub import Hub, Sample
from softloop.gateway.opcua.aggregates import aggregate
from softloop.gateway.opcua.readings import Reading
from softloop.gateway.opcua.sessions import ServerSession
from softloop.gateway.opcua.statuses import ServiceError, at_most, status
from softloop.gateway.opcua.tree import path_of
from softloop.history.reader import History

PAGE = 10_000
MAX_HISTORY_NODES = 20
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NO_TIME = datetime(1601, 1, 2, tzinfo=UTC)
_TICK = timedelta(microseconds=1)
_FOR_EVER = 10**18  # Times are whole microseconds since 1970 here, as clients see them.
_CONTINUATION = struct.Struct("<q")

Page = tuple[list[ua.DataValue], int | None]  # and where to go on


class RecordedHistory:
    def __init__(self, hub: Hub, path: Path) -> None:
        self._hub, self._path = hub, path
        self._readers = ThreadPoolExecutor(2)  # so that long reads leave threads to the others

    async def read(
        self, _: ServerSession, request: ua.HistoryReadParameters
    ) -> ua.HistoryReadResponse:
        details: Any = request.HistoryReadDetails
        items = at_most(request.NodesToRead)
        if len(items) > MAX_HISTORY_NODES:
            return ua.HistoryReadResponse(
                Results=[_failed(StatusCodes.BadTooManyOperations)] * len(items)
            )
        results = []
        for index, item in enumerate(items):
            try:
                if request.ReleaseContinuationPoints:
                    results.append(ua.HistoryReadResult())
                    continue
                is_processed = isinstance(details, ua.ReadProcessedDetails)
                if is_processed and len(details.AggregateType or ()) != len(items):
                    raise ServiceError(StatusCodes.BadAggregateListMismatch)
                loop = asyncio.get_running_loop()
                results.append(
                    await loop.run_in_executor(self._readers, self._read_one, details, item, index)
                )
            except ServiceError as error:
                results.append(_failed(error.code))
            except BadInput:  # nothing has been recorded, or not this path
                results.append(_failed(StatusCodes.BadHistoryOperationUnsupported))
        return ua.HistoryReadResponse(Results=results)

    def _read_one(
        self, details: Any, item: ua.HistoryReadValueId, index: int
    ) -> ua.HistoryReadResult:
        point = self._hub.points.get(path_of(item.NodeId) or "")
        is_raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        if point is None or not (is_raw or isinstance(details, ua.ReadProcessedDetails)):
            raise ServiceError(StatusCodes.BadHistoryOperationUnsupported)
        resume = None
        if item.ContinuationPoint:
            if len(item.ContinuationPoint) != _CONTINUATION.size:
                raise ServiceError(StatusCodes.BadContinuationPointInvalid)
            (resume,) = _CONTINUATION.unpack(item.ContinuationPoint)
        start, end = (
            _ticks(stamp) if stamp and stamp > _NO_TIME else None
            for stamp in (details.StartTime, details.EndTime)
        )
        with History(self._path, self._hub.emulated) as history:
            history.check_paths([point.path])
            if is_raw:
                values, resume = _RawRead(history, point, start, end).page(details, resume)
            elif start is None or end is None or start == end:
                raise ServiceError(StatusCodes.BadInvalidArgument)
            else:
                values, resume = aggregate(history, point, details, index, start, end, resume)
        code = StatusCodes.Good if values else StatusCodes.GoodNoData
        result = ua.HistoryReadResult(status(code), HistoryData=ua.HistoryData(values))
        if resume is not None:
            result.ContinuationPoint = ua.ByteString(_CONTINUATION.pack(resume))
        return result


class _RawRead:
    """From `first` up to, but without, `last`. If they are equal, that one moment."""

    def __init__(self, history: History, point: Point, start: int | None, end: int | None) -> None:
        self._history, self._point = history, point
        # Without a start, or with the two swapped, the standard asks for the newest first.
        self._first = end if start is None else start
        self._last = None if start is None else end
        is_backwards = start is None or (end is not None and end < start)
        self._step = -1 if is_backwards else 1

    def page(self, details: ua.ReadRawModifiedDetails, resume: int | None) -> Page:
        step, last = self._step, self._last
        first = _FOR_EVER if self._first is None else self._first
        count = min(details.NumValuesPerNode or PAGE, PAGE)
        has_bounds = details.ReturnBounds and self._first is not None
        if last == first:
            last = self._end_of_moment(first)
        stop = step * _FOR_EVER if last is None else last - step
        values = self._between(first if resume is None else resume, stop, step, count + 1)
        if has_bounds and resume is None and not (values and _time_of(values[0]) == first):
            is_this_moment = values and self._last == first
            values[:0] = [] if is_this_moment else [self._bound(first, -step)]
        if has_bounds and len(values) <= count:
            if last is not None:
                values.append(self._bound(last, step))
            elif values:
                values.append(_no_bound(_time_of(values[-1]) + step * 1_000_000))
        if len(values) <= count:
            return values, None
        after = _time_of(values[count - 1]) + step
        return values[:count], max(first, after) if step > 0 else min(first, after)

    def _end_of_moment(self, moment: int) -> int:
        """Many clients keep a timestamp only to the millisecond."""
        is_cut_short = moment % 1000 == 0 and not self._between(moment, moment, 1, 1)
        return moment + (1000 if is_cut_short else 1)

    def _bound(self, when: int, step: int) -> ua.DataValue:
        return (self._between(when, step * _FOR_EVER, step, 1) or [_no_bound(when)])[0]

    def _between(self, first: int, last: int, step: int, count: int) -> list[ua.DataValue]:
        """Both ends included. Stored times are finer than a tick, so ask for a little more."""
        if (last - first) * step < 0:
            return []
        ends = (first - step) / 1e6, (last + step) / 1e6
        samples = self._history.samples(self._point.path, *ends, count + 1, step < 0)
        values = (Reading.of_sample(self._point, Sample(*s)).data_value() for s in samples)
        low, high = sorted((first, last))
        return [value for value in values if low <= _time_of(value) <= high][:count]


def _ticks(stamp: datetime) -> int:
    return (stamp - _EPOCH) // _TICK


def _time_of(value: ua.DataValue) -> int:
    assert value.SourceTimestamp
    return _ticks(value.SourceTimestamp)


def _no_bound(when: int) -> ua.DataValue:
    stamp: Any = _EPOCH + min(when * _TICK, datetime.max.replace(tzinfo=UTC) - _EPOCH)
    return ua.DataValue(ua.Variant(), status(StatusCodes.BadBoundNotFound), stamp, stamp)


def _failed(code: int) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(status(code))
