"""Routes for the alarms: the list, acknowledging, shelving and the journal."""

from aiohttp import web

from controller.errors import BadInput, did_you_mean
from controller.points import PRIORITIES
from softloop.gateway.alarms.journal import KINDS, Filter
from softloop.gateway.services import Services
from softloop.gateway.web.gate import USER, answer, json_body
from softloop.gateway.web.past import query_number

MAX_EVENTS = 5000
_FILTERS = ("start", "end", "path", "priority", "kind", "text", "limit")


class AlarmRoutes:
    def __init__(self, services: Services) -> None:
        self._hub, self._journal = services.hub, services.journal

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/alarms", self.read),
            web.get("/api/alarms/journal", self.journal),
            web.get("/api/alarms/journal.csv", self.export),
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
        await self._hub.send_alarm_flags()
        return await self.read(request)

    async def journal(self, request: web.Request) -> web.Response:
        most = min(max(int(query_number(request, "limit", 200)), 1), MAX_EVENTS)
        records, left_out = await self._journal.find(_filter(request), most)
        return answer({"events": [record._asdict() for record in records], "left_out": left_out})

    async def export(self, request: web.Request) -> web.Response:
        headers = {"Content-Disposition": 'attachment; filename="alarms.csv"'}
        text = await self._journal.export(_filter(request))
        return web.Response(text=text, content_type="text/csv", headers=headers)


def _filter(request: web.Request) -> Filter:
    query = request.query
    kinds = query["kind"].split(",") if query.get("kind") else KINDS
    priority = query.get("priority") or "low"
    for what, given, known in (
        ("filter", query, _FILTERS),
        ("kind", kinds, KINDS),
        ("priority", [priority], PRIORITIES),
    ):
        for word in given:
            if word not in known:
                raise BadInput(f'no {what} named "{word[:60]}".{did_you_mean(word, known)}')
    start, end = query_number(request, "start", 0.0), query_number(request, "end", 1e10)
    least = PRIORITIES[PRIORITIES.index(priority)]
    return Filter(start, end, query.get("path", ""), least, kinds, query.get("text", ""))
