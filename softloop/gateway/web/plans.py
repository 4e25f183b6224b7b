"""The programmes of a profile, for the page to draw."""

from aiohttp import web

from softloop.gateway.services import Services
from softloop.gateway.web.gate import answer


class PlanRoutes:
    def __init__(self, services: Services) -> None:
        self._hub = services.hub

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/programmes", self.read)]

    async def read(self, _: web.Request) -> web.Response:
        plans = {name: block.plans() for name, block in self._hub.config.blocks.items()}
        return answer({"profiles": {name: own for name, own in plans.items() if own}})
