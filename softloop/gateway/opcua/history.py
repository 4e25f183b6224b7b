"""HistoryRead, from the same database as the trends."""

import asyncio
import struct
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.server.history import HistoryManager
from asyncua.server.internal_server import InternalServer

from controller.errors import BadInput
from softloop.gateway.hub import Hub, Sample
from softloop.gateway.opcua.nodes import data_value
from softloop.gateway.opcua.tree import path_of
from softloop.history.reader import History

PAGE = 10_000
MAX_HISTORY_NODES = 20
_NO_TIME = datetime(1601, 1, 2, tzinfo=UTC)
_CONTINUATION = struct.Struct("<d")


class RecordedHistory(HistoryManager):
    def __init__(self, server: InternalServer, hub: Hub, path: Path) -> None:
        super().__init__(server)
        self._hub, self._path = hub, path

    async def read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        details: Any = params.HistoryReadDetails
        if len(params.NodesToRead) > MAX_HISTORY_NODES:
            return [_failed(ua.StatusCodes.BadTooManyOperations)] * len(params.NodesToRead)
        if params.ReleaseContinuationPoints:
            return [ua.HistoryReadResult() for _ in params.NodesToRead]
        return [
            await asyncio.to_thread(self._read_one, details, item) for item in params.NodesToRead
        ]

    def _read_one(self, details: Any, item: ua.HistoryReadValueId) -> ua.HistoryReadResult:
        point = self._hub.points.get(path_of(item.NodeId) or "")
        if (
            point is None
            or not isinstance(details, ua.ReadRawModifiedDetails)
            or details.IsReadModified
        ):
            return _failed(ua.StatusCodes.BadHistoryOperationUnsupported)
        first, last = (
            stamp.timestamp() if stamp and stamp > _NO_TIME else None
            for stamp in (details.StartTime, details.EndTime)
        )
        # Without a start, or with the two swapped, the standard asks for the newest first.
        if first is None:
            first, last = last or time.time(), 0.0
        last = time.time() + 1 if last is None else last
        backwards = first > last
        if item.ContinuationPoint:
            if len(item.ContinuationPoint) != _CONTINUATION.size:
                return _failed(ua.StatusCodes.BadContinuationPointInvalid)
            (first,) = _CONTINUATION.unpack(item.ContinuationPoint)
        count = min(details.NumValuesPerNode or PAGE, PAGE)
        try:
            with History(self._path, self._hub.emulated) as history:
                samples = history.samples(point.path, first, last, count + 1, backwards)
        except BadInput:
            return _failed(ua.StatusCodes.BadHistoryOperationUnsupported)
        values = [data_value(point, Sample(*sample)) for sample in samples[:count]]
        result = ua.HistoryReadResult(HistoryData=ua.HistoryData(values))
        if len(samples) > count:
            result.ContinuationPoint = ua.ByteString(_CONTINUATION.pack(samples[count][2]))
        return result


def _failed(code: int) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(StatusCode=ua.StatusCode(ua.UInt32(code)))
