"""What is wired to what."""

from typing import NamedTuple

from aiohttp import web

from softloop.gateway.hub import Hub
from softloop.gateway.services import Services
from softloop.gateway.web.gate import answer


class Wire(NamedTuple):
    source: str
    consumer: str
    key: str
    driven: bool  # the consumer acts on it, and reports limits back


def wires(hub: Hub) -> list[Wire]:
    graph = hub.config.graph
    reporting = {wire for wires in graph.reports.values() for wire in wires}
    return [Wire(w.source, w.consumer, w.key, w in reporting) for w in graph.wires]


class WiringRoutes:
    def __init__(self, services: Services) -> None:
        self._hub = services.hub

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/wiring", self.read)]

    async def read(self, _: web.Request) -> web.Response:
        safe = {name: output.safe or 0.0 for name, output in self._hub.config.outputs.items()}
        return answer({"wires": [wire._asdict() for wire in wires(self._hub)], "safe": safe})
