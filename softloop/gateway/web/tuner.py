"""The tuner's routes: fit a model, design gains on it, then apply, revert or save them."""

import asyncio
import importlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from aiohttp import web
from pydantic import Field

from controller.blocks.pid.settings import PidSettings
from controller.checkpoint import Checkpoint
from controller.errors import BadInput, Failure
from controller.points import Refused, Value
from controller.settings import Number, Settings, Switch
from softloop.gateway.access import User
from softloop.gateway.margins import LAW_KEYS, live_settings
from softloop.gateway.services import Services
from softloop.gateway.web.gate import USER, answer, json_body
from softloop.shipped_files import shipped

if TYPE_CHECKING:
    from softloop.gateway.web.tuner_design import Offer, Study


class FitRequest(Settings):
    start: Number | None = None
    end: Number | None = None
    autotune: Switch = False


class DesignRequest(Settings):
    ms: Annotated[Number, Field(ge=1.1, le=3)] = 1.55
    controller: Literal["pi", "pid"] = "pi"


@dataclass
class Bench:
    """One loop's work in the tuner. It lasts until the file is reloaded or the gateway ends."""

    study: "Study | None" = None
    offer: "Offer | None" = None
    number: int = 0  # of the offer, so that nobody applies gains that another asked for
    before: PidSettings | None = None  # the first tuning that the tuner replaced
    message: str = ""


class TunerRoutes:
    def __init__(self, services: Services) -> None:
        self._services, self._hub = services, services.hub
        self._benches: dict[str, Bench] = {}
        self._saved: dict[str, Value] = {}  # in the file, which the scan has not read again
        self._text = self._hub.config.text
        self._numbers = itertools.count(1)
        self._busy = asyncio.Lock()  # one thread at a time leaves the gateway its share
        self._hub.on.layout.append(self._forget_an_old_file)
        self._actions = {
            "fit": self._fit,
            "design": self._design,
            "apply": self._apply,
            "revert": self._revert,
            "save": self._save,
        }

    def routes(self) -> list[web.RouteDef]:
        actions = "|".join(self._actions)
        return [
            web.get("/api/tuner/{loop}", self.serve),
            web.post(f"/api/tuner/{{loop}}/{{action:{actions}}}", self.serve),
        ]

    async def serve(self, request: web.Request) -> web.Response:
        loop, user = request.match_info["loop"], request[USER]
        if self._services.autotuner.settings_of(loop).schedule:
            raise Refused("state", f"{loop} has a schedule: use identify and tune at each point")
        bench = self._benches.setdefault(loop, Bench())
        if action := request.match_info.get("action"):
            user.check_may("engineer", f"tuner {action}")
            body = await json_body(request)
            try:
                bench.message = await self._actions[action](loop, bench, body, user)
            except Failure as error:
                raise Refused("state", str(error)) from None
        return answer(
            {
                "loop": loop,
                "message": bench.message,
                "model": bench.study and bench.study.report,
                "design": bench.offer and bench.offer.report | {"number": bench.number},
                "revert_to": bench.before and bench.before.gain_values(),
            }
        )

    async def _fit(self, loop: str, bench: Bench, body: Mapping[str, Any], _: User) -> str:
        asked, config = FitRequest.checked(body), self._hub.config
        design, settings = await _designing(), live_settings(self._hub, loop)
        if asked.autotune:
            proposal = self._services.autotuner.latest_proposal(loop)
            bench.study, bench.offer = design.study_of_test(proposal, config.period), None
            return ""
        if asked.start is None or asked.end is None or asked.start >= asked.end:
            raise BadInput('give a "start" before an "end", in seconds since 1970, or "autotune"')
        if not config.history.enabled:
            raise Refused("state", "a range needs the history, which the file turns off")
        driven = {wire.consumer for wire in config.graph.reports.get(loop, ())}
        recording = design.LoopHistory(
            self._services.folder.history,
            self._hub.emulated,
            loop,
            plant_input := self._plant_input(loop),
            settings.feedforward if isinstance(settings.feedforward, str) else None,
            [name for name in driven if f"{name}.local_setpoint" in self._hub.points],
            self._overrulers(plant_input.partition(".")[0]),
        )
        async with self._busy:
            study = await asyncio.to_thread(
                design.study_of_range, recording, asked.start, asked.end, settings, config
            )
        bench.study, bench.offer = study, None
        return ""

    async def _design(self, loop: str, bench: Bench, body: Mapping[str, Any], _: User) -> str:
        asked, design = DesignRequest.checked(body), await _designing()
        async with self._busy:
            if (study := bench.study) is None:
                raise Refused("state", f"{loop} has no model yet: fit one first")
            bench.offer, settings = None, live_settings(self._hub, loop)
            offer = await asyncio.to_thread(
                design.offer, study, settings, asked.ms, asked.controller
            )
        if bench.study is study:
            bench.offer, bench.number = offer, next(self._numbers)
        return ""

    async def _apply(self, loop: str, bench: Bench, body: Mapping[str, Any], user: User) -> str:
        if bench.offer is None:
            raise Refused("state", f"there are no gains to apply to {loop}: design some first")
        if body.get("number") != bench.number:
            raise Refused("state", "another design has replaced this one: look at it first")
        replaced = await self._write(loop, bench.offer.settings, user)
        bench.before = bench.before or replaced
        return "the new gains are in use"

    async def _revert(self, loop: str, bench: Bench, _: Mapping[str, Any], user: User) -> str:
        if bench.before is None:
            raise Refused("state", f"the tuner has applied nothing to {loop}")
        await self._write(loop, bench.before, user)
        bench.before = None
        return "the old gains are back"

    async def _save(self, loop: str, _: Bench, __: Mapping[str, Any], user: User) -> str:
        hub, file = self._hub, self._hub.config.path
        if file.resolve().is_relative_to(shipped("configs").resolve()):
            cause = "is a shipped example: make your own with softloop demo --copy-to"
            raise Refused("state", f"{file.name} {cause}")
        saving = await asyncio.to_thread(importlib.import_module, "softloop.config.saving")
        async with self._busy:
            if not (hub.scan and hub.is_live()):
                raise Refused("unavailable", "the scan is not running")
            in_file = hub.scan.details["file_tuning"] | self._saved
            paths = [path for key in LAW_KEYS if (path := f"{loop}.{key}") in in_file]
            tuning = {p: {"file": in_file[p], "live": hub.read(p).value} for p in paths}
            try:
                lines: list[str] = await asyncio.to_thread(
                    saving.save_tuning, file, Checkpoint(tuning)
                )
            except OSError as error:
                raise Refused("state", f"{file.name} cannot be saved: {error.strerror}") from None
            changed = [p for p in paths if any(line.startswith(f"{p}: ") for line in lines)]
            self._saved |= {path: tuning[path]["live"] for path in changed}
        if not changed:
            return "; ".join(lines) or f"{file.name} has the gains that are in use already"
        self._services.logins.report("save", str(user), "; ".join(lines))
        return f"saved to {file.name}: {'; '.join(lines)}"

    async def _write(self, loop: str, wanted: PidSettings, user: User) -> PidSettings:
        """Returns the tuning that was replaced."""
        design = await _designing()
        now = live_settings(self._hub, loop)
        if sum(now.gains) * sum(wanted.gains) < 0:
            raise Refused("state", f"the action of {loop} has been reversed meanwhile")
        items = [(f"{loop}.{key}", to) for key, to in design.writes_between(now, wanted).items()]
        if refusal := next(filter(None, await self._hub.write(items, user)), None):
            raise refusal
        return now

    def _plant_input(self, loop: str) -> str:
        """The loop's output, after the selectors and interlocks that may have overruled it."""
        graph, name = self._hub.config.graph, loop
        while len(wires := graph.reports.get(name, ())) == 1:
            if (user := wires[0].consumer) not in graph.blocks or not graph.blocks[user].SELECTS:
                break
            name = user
        return f"{loop}.output" if name == loop else name

    def _overrulers(self, name: str) -> list[str]:
        """The trips and safe values that lie between a block and the plant."""
        graph, reached = self._hub.config.graph, [name]
        for part in reached:
            signals = {wire.source for wire in graph.wires_from[part]}
            users = {w.consumer for signal in signals for w in graph.reports.get(signal, ())}
            reached += sorted(users.difference(reached))
        paths = (f"{part}.{key}" for part in reached[1:] for key in ("at_safe", "tripped"))
        return [path for path in paths if path in self._hub.points]

    def _forget_an_old_file(self) -> None:
        if self._text != self._hub.config.text:
            self._text, self._benches, self._saved = self._hub.config.text, {}, {}


async def _designing() -> Any:
    """Imported in a thread at the first use, since scipy takes seconds on a Pi."""
    return await asyncio.to_thread(importlib.import_module, "softloop.gateway.web.tuner_design")
