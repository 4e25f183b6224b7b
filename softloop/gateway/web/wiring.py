"""What is wired to what. The scan says so: to work it out here would run users' own blocks."""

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
    return [Wire(*row) for row in (hub.scan.details.get("wires", []) if hub.scan else [])]


class WiringRoutes:
    def __init__(self, services: Services) -> None:
        self._hub = services.hub

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/wiring", self.read)]

    async def read(self, _: web.Request) -> web.Response:
        safe = {name: output.safe or 0.0 for name, output in self._hub.config.outputs.items()}
        return answer({"wires": [wire._asdict() for wire in wires(self._hub)], "safe": safe})
