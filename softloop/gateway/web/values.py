"""Routes for the present: values, the live stream, the page's layout, autotune and metrics."""

import asyncio
import json
import math
import time
from typing import Any

from aiohttp import web

from controller.errors import BadInput
from controller.point_table import find_point
from controller.points import Refused
from softloop.formatting import finite
from softloop.gateway.autotune import ACTIONS
from softloop.gateway.services import Services
from softloop.gateway.web.gate import USER, answer, json_body, status_of
from softloop.gateway.web.metrics import CONTENT_TYPE, metrics_text

MAX_STREAMS = 32
_STREAM_EVERY = 0.2
_STALLED_AFTER = 10.0


class ValueRoutes:
    def __init__(self, services: Services) -> None:
        self._hub, self._autotuner = services.hub, services.autotuner
        self._streams = 0
        self._event, self._event_at = b"", -math.inf
        self._version = time.time()
        self._hub.on.layout.append(self._layout_changed)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/values", self.read_all),
            web.put("/api/values", self.write_several),
            web.get("/api/values/{path}", self.read),
            web.put("/api/values/{path}", self.write),
            web.get("/api/stream", self.stream),
            web.get("/api/layout", self.layout),
            web.get("/api/wiring", self.wiring),
            web.get("/api/programmes", self.programmes),
            web.get("/api/autotune/{loop}", self.autotune),
            web.post(f"/api/autotune/{{loop}}/{{action:{'|'.join(ACTIONS)}}}", self.autotune),
            web.get("/metrics", self.metrics),
        ]

    async def read(self, request: web.Request) -> web.Response:
        return answer(self._sample(request.match_info["path"]))

    async def read_all(self, _: web.Request) -> web.Response:
        return answer({path: self._sample(path) for path in self._hub.points})

    async def write(self, request: web.Request) -> web.Response:
        path, body = request.match_info["path"], await json_body(request)
        if isinstance(body.get("text"), str):
            body["value"] = find_point(self._hub.points, path).from_text(body["text"])
        if "value" not in body:
            raise BadInput('the body must hold a value, such as {"value": 60}')
        if refusal := (await self._hub.write([(path, body["value"])], request[USER]))[0]:
            raise refusal
        return answer(self._sample(path))

    async def write_several(self, request: web.Request) -> web.Response:
        items = list((await json_body(request)).items())
        results = await self._hub.write(items, request[USER])
        refused = {path: result for (path, _), result in zip(items, results, strict=True) if result}
        status = status_of(next(iter(refused.values()))) if refused else 200
        return answer({"refused": {path: str(why) for path, why in refused.items()}}, status)

    async def stream(self, request: web.Request) -> web.StreamResponse:
        """Server-sent events. Each holds every value, so a slow client just skips some."""
        if self._streams >= MAX_STREAMS:
            raise Refused("unavailable", f"{MAX_STREAMS} streams are open already")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._streams += 1
        try:
            await response.prepare(request)
            while request[USER].role_now():
                async with asyncio.timeout(_STALLED_AFTER):
                    await response.write(self._latest_event())
                await asyncio.sleep(_STREAM_EVERY * (1 + len(self._hub.points) // 5000))
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()
        finally:
            self._streams -= 1
        return response

    async def layout(self, request: web.Request) -> web.Response:
        hub, config, user = self._hub, self._hub.config, request[USER]
        shown = ("kind", "choices", "unit", "range", "access", "description", "alarm")
        blocks: dict[str, dict[str, object]] = {
            n: {"type": b.type} for n, b in config.blocks.items()
        }
        for name in config.single_loops:
            blocks[name] |= {"pv": config.loops[name].pv, "setpoint": config.loops[name].setpoint}
        return answer(
            {
                "version": self._version,
                "name": config.name,
                "description": config.controller.description,
                "emulated": hub.emulated,
                "history": config.history.enabled,
                "user": {"name": user.name, "role": user.role_now()},
                **{key: list(getattr(config, key)) for key in ("inputs", "outputs", "devices")},
                "plants": [name for name in config.plants if f"plant.{name}" in hub.points],
                "blocks": blocks,
                "points": {
                    p: {k: getattr(point, k) for k in shown} for p, point in hub.points.items()
                },
            }
        )

    async def wiring(self, _: web.Request) -> web.Response:
        """A wire is `driven` if back-calculation returns on it."""
        graph = self._hub.config.graph
        driven = graph.reporting_wires
        wires = [
            {"source": w.source, "consumer": w.consumer, "key": w.key, "driven": w in driven}
            for w in graph.wires
        ]
        safe = {name: output.safe or 0.0 for name, output in graph.outputs.items()}
        return answer({"wires": wires, "safe": safe})

    async def programmes(self, _: web.Request) -> web.Response:
        plans = {name: block.plans() for name, block in self._hub.config.blocks.items()}
        return answer({"profiles": {name: own for name, own in plans.items() if own}})

    async def autotune(self, request: web.Request) -> web.Response:
        loop = request.match_info["loop"]
        if action := request.match_info.get("action"):
            await self._autotuner.act(action, loop, await json_body(request), request[USER])
        return answer(self._autotuner.status(loop))

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(text=metrics_text(self._hub), headers={"Content-Type": CONTENT_TYPE})

    def _sample(self, path: str) -> dict[str, Any]:
        value, good, when = self._hub.read(path)
        return {"value": value, "quality": "good" if good else "bad", "time": when}

    def _layout_changed(self) -> None:
        self._version = time.time()

    def _latest_event(self) -> bytes:
        """Built once for all clients. A bad value is null."""
        if time.monotonic() - self._event_at > _STREAM_EVERY / 2:
            hub = self._hub
            samples = {path: hub.glance(path) for path in hub.points}
            event = {
                "time": samples["system.scans"].time,
                "live": hub.is_live(),
                "version": self._version,
                "values": {path: s.value if s.good else None for path, s in samples.items()},
                "standing": {
                    name: samples[name].value
                    for name in hub.config.outputs
                    if not samples[name].good
                },
                "alarms": [vars(entry) for entry in hub.alarms.entries()],
            }
            self._event = f"data: {json.dumps(finite(event))}\n\n".encode()
            self._event_at = time.monotonic()
        return self._event
