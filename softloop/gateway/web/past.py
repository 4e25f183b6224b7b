"""Routes for the past: thinned trends with their events, and CSV."""

import asyncio
import math
from typing import Any

from aiohttp import web

from controller.errors import BadInput
from controller.point_table import find_point
from softloop.gateway.services import Services
from softloop.gateway.web.gate import answer
from softloop.history.export import csv_text
from softloop.history.reader import History
from softloop.history.trend import trend

MAX_PATHS = 64
MAX_BUCKETS = 4000
MAX_EVENTS = 1000
_PORTION = 100_000


class PastRoutes:
    def __init__(self, services: Services) -> None:
        self._hub, self._path = services.hub, services.folder.history
        self._readers = asyncio.Semaphore(2)

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/history", self.trend), web.get("/api/history.csv", self.export)]

    async def trend(self, request: web.Request) -> web.Response:
        paths, start, end = self._selection(request)
        buckets = min(max(int(query_number(request, "points", 1000)), 1), MAX_BUCKETS)

        def read() -> dict[str, Any]:
            with History(self._path, self._hub.emulated) as history:
                events, left_out = history.notable_events(start, end, MAX_EVENTS)
                times, values = trend(history, paths, start, end, buckets)
                columns = dict(zip(paths, values.T.tolist(), strict=True))
                return {
                    "time": times.tolist(),
                    "values": columns,
                    "events": events,
                    "events_left_out": left_out,
                }

        async with self._readers:
            return answer(await asyncio.to_thread(read))

    async def export(self, request: web.Request) -> web.StreamResponse:
        paths, start, end = self._selection(request)
        headers = {"Content-Type": "text/csv; charset=utf-8"}
        headers["Content-Disposition"] = 'attachment; filename="history.csv"'
        response = web.StreamResponse(headers=headers)
        with History(self._path, self._hub.emulated) as history:
            parts = csv_text(history, paths, start, end)

            def portion() -> bytes:
                text = ""
                while len(text) < _PORTION and (part := next(parts, None)) is not None:
                    text += part
                return text.encode()

            await response.prepare(request)
            while data := await asyncio.to_thread(portion):
                await asyncio.wait_for(response.write(data), 30)
        return response

    def _selection(self, request: web.Request) -> tuple[list[str], float, float]:
        paths = list(dict.fromkeys(filter(None, request.query.get("paths", "").split(","))))
        if not 0 < len(paths) <= MAX_PATHS:
            raise BadInput(f"give from 1 to {MAX_PATHS} paths, as in ?paths=level,valve")
        for path in paths:
            find_point(self._hub.points, path)
        end = query_number(request, "end", self._hub.now())
        start = query_number(request, "start", end - 600)
        if not start + 1e-3 <= end:
            raise BadInput("start must be before end")
        return paths, start, end


def query_number(request: web.Request, key: str, default: float) -> float:
    try:
        value = float(request.query.get(key, default))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e11:
        raise BadInput(f"{key} must be a number; times are seconds since 1970")
    return value
