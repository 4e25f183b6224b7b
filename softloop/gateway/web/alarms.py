"""Routes for the alarms: the list, acknowledging and shelving."""

from aiohttp import web

from controller.errors import BadInput
from softloop.gateway.services import Services
from softloop.gateway.web.gate import USER, answer, json_body


class AlarmRoutes:
    def __init__(self, services: Services) -> None:
        self._hub = services.hub

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/alarms", self.read),
            web.post("/api/alarms/acknowledge", self.acknowledge_several),
            web.post("/api/alarms/{path}/{action:acknowledge|shelve|unshelve}", self.act),
        ]

    async def read(self, _: web.Request) -> web.Response:
        return answer({"alarms": [entry.public() for entry in self._hub.alarms.entries()]})

    async def acknowledge_several(self, request: web.Request) -> web.Response:
        body = await json_body(request)
        paths = body.get("paths")
        is_list = isinstance(paths, list) and all(isinstance(path, str) for path in paths)
        if body and not is_list:  # a misspelt key must not acknowledge everything
            raise BadInput('give no body for all alarms, or one such as {"paths": ["level.alarm"]}')
        await self._hub.acknowledge(paths, request[USER])
        return await self.read(request)

    async def act(self, request: web.Request) -> web.Response:
        path, action, user = request.match_info["path"], request.match_info["action"], request[USER]
        if action == "acknowledge":
            await self._hub.acknowledge([path], user)
        elif action == "unshelve":
            self._hub.unshelve(path, user)
        elif "duration" in (body := await json_body(request)):
            self._hub.shelve(path, body["duration"], user)
        else:
            raise BadInput('the body must hold a duration, such as {"duration": "2h"}')
        return await self.read(request)
