"""Leads an autotune: orders tests from the scan, has them fitted, and keeps the proposal.

Every test moves the innermost loop's output, with all loops of the cascade standing by. Poor gains
therefore cannot spoil a test, and no gain changes until the user accepts.
"""

import asyncio
import importlib
import logging
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from controller.blocks.pid.settings import PidSettings
from controller.errors import BadInput, Failure, did_you_mean
from controller.points import Refused
from controller.settings import Number, Positive, PositiveDuration, Settings, Switch
from softloop.gateway.access import User
from softloop.gateway.hub import Hub
from softloop.gateway.margins import MarginWatch, live_settings
from softloop.runtime.frames import Change, Frame

log = logging.getLogger(__name__)

ACTIONS = ("start", "abort", "accept", "revert")

_AMPLITUDE_SHARE, _DEVIATION_SHARE = 0.1, 0.2  # defaults, of the ranges
_WINDOW = 50  # scans, over which steadiness is judged
_MOST_WINDOWS = 40
_MOST_SCANS = 2_000_000
_MOST_TESTS = 3  # of one loop
# A reversal smaller than the legs' shows backlash, and a small move onward shows stiction.
_PROBES = [0.0, -0.25]


class Options(Settings):
    method: Literal["step", "relay"] = "step"
    amplitude: Positive | None = None
    deviation: Positive | None = None
    inner_deviation: Positive | None = None
    timeout: PositiveDuration = 3600.0
    ms: Annotated[Number, Field(ge=1.1, le=3)] = 1.55
    alone: Switch = False  # leave the inner loops closed and as they are
    controller: Literal["auto", "pi", "pid"] = "auto"
    allow_reverse: Switch = False


@dataclass
class Autotune:
    loops: list[str]  # innermost first
    options: Options
    amplitude: float
    deviations: list[float]
    who: str
    state: str = "running"  # then proposed, accepted, reverted or aborted
    message: str = "starting"
    proposals: list[Any] = field(default_factory=list)
    prediction: dict[str, list[float]] | None = None
    task: asyncio.Task[None] | None = None


class Autotuner:
    def __init__(self, hub: Hub, margins: MarginWatch) -> None:
        self._hub, self._margins = hub, margins
        self._sessions: dict[str, Autotune] = {}
        hub.on.change.append(self._changed)
        hub.on.scan_lost.append(lambda: self._interrupt(None, "aborted: restart"))
        hub.on.layout.append(lambda: self._interrupt(None, "aborted: restart"))

    def status(self, loop: str) -> dict[str, Any]:
        self.settings_of(loop)
        if (session := self._sessions.get(loop)) is None:
            return {"loop": loop, "state": "idle", "message": "", "loops": [], "prediction": None}
        return {
            "loop": loop,
            "state": session.state,
            "message": session.message,
            "loops": [proposal.report for proposal in session.proposals],
            "prediction": session.prediction,
        }

    def latest_proposal(self, loop: str) -> Any:
        """What the latest test of a loop found, if that holds for the inner loops' gains now."""
        self.settings_of(loop)
        for session in reversed(self._sessions.values()):
            for stage, proposal in enumerate(session.proposals):
                if proposal.loop != loop:
                    continue
                if stage and session.state != "accepted":
                    cause = "counts on the new gains of its inner loop: accept the autotune first"
                    raise Refused("state", f"the model of {loop} {cause}")
                return proposal
        raise Refused("state", f"no autotune has tested {loop} yet")

    async def act(self, action: str, loop: str, options: object, user: User) -> None:
        user.check_may("operator" if action == "abort" else "engineer", f"autotune {action}")
        self.settings_of(loop)
        session = self._sessions.get(loop)
        needed = {
            "abort": ("running",),
            "accept": ("proposed", "reverted"),
            "revert": ("accepted",),
        }
        if action == "start":
            self._start(loop, options, user)
        elif session is None or session.state not in needed[action]:
            state = session.state if session else "idle"
            raise Refused(
                "state", f"there is nothing to {action}: the autotune of {loop} is {state}"
            )
        elif action == "abort":
            self._interrupt(loop, "aborted: operator")
            await asyncio.wait([task for task in [session.task] if task])
        else:
            await self._apply(session, action == "accept", user)

    def settings_of(self, loop: str) -> PidSettings:
        pids = self._hub.config.pids
        if loop not in pids:
            raise Refused("unknown", f'no pid block named "{loop[:70]}".{did_you_mean(loop, pids)}')
        return pids[loop]

    def _start(self, loop: str, given: object, user: User) -> None:
        try:
            options = Options.checked(given)
        except BadInput as error:
            raise Refused("type", str(error)) from None
        loops = [loop]
        while not options.alone and (inner := self._inner_loops(loops[0])):
            if len(inner) > 1:
                raise Refused("state", f"{loops[0]} drives several loops: tune each alone")
            loops.insert(0, inner[0])
        for name in loops:
            if self.settings_of(name).schedule:
                raise Refused(
                    "state", f"{name} has a schedule: use identify and tune at each point"
                )
            if self.settings_of(name).smith and options.controller == "pid":
                raise Refused("state", f"{name} has a predictor, which is tuned as a PI")
            if any(s.state == "running" and name in s.loops for s in self._sessions.values()):
                raise Refused("state", f"{name} is being tuned already")
            if not self._hub.read(f"{name}.pv").good:
                raise Refused("state", f"the measurement of {name} is bad")
        low, high = self._output_limits(loops[0])
        amplitude = options.amplitude or _AMPLITUDE_SHARE * (high - low)
        if not 2.01 * amplitude < high - low:
            raise Refused(
                "range",
                f"give an amplitude under half the output range of {loops[0]}, which is {low:g} "
                f"to {high:g}. It is in the output's own units",
            )
        deviations = [
            (options.deviation if name == loop else options.inner_deviation)
            or self._default_deviation(name)
            for name in loops
        ]
        self._sessions.pop(loop, None)  # so that the latest comes last
        session = self._sessions[loop] = Autotune(loops, options, amplitude, deviations, str(user))
        session.task = asyncio.create_task(self._lead(session))

    def _inner_loops(self, loop: str) -> list[str]:
        config = self._hub.config
        consumers = (wire.consumer for wire in config.graph.reports.get(loop, ()))
        return [name for name in consumers if name in config.pids]

    def _output_limits(self, loop: str) -> tuple[float, float]:
        hub = self._hub
        low, high = hub.points[f"{loop}.output"].range or (-np.inf, np.inf)
        if f"{loop}.limits.low" in hub.points:
            low = max(low, self._number(f"{loop}.limits.low"))
            high = min(high, self._number(f"{loop}.limits.high"))
        return low, high

    def _default_deviation(self, loop: str) -> float:
        span = self._hub.points[f"{loop}.pv"].range
        if span is None:
            raise Refused("range", f"the measurement of {loop} has no range: give a deviation")
        return _DEVIATION_SHARE * (span[1] - span[0])

    def _number(self, path: str) -> float:
        return float(self._hub.read(path).value)

    async def _lead(self, session: Autotune) -> None:
        period = self._hub.config.period
        try:
            fitting = await asyncio.to_thread(importlib.import_module, "softloop.gateway.proposal")
            for stage, loop in enumerate(session.loops):
                session.proposals.append(proposal := await self._propose(session, stage, fitting))
                if proposal.refusal:
                    raise Failure(f"aborted: no gains for {loop}: {proposal.refusal}")
            session.prediction = await asyncio.to_thread(fitting.predict, session.proposals, period)
            session.state, session.message = "proposed", "accept these gains, or leave them"
        except asyncio.CancelledError:
            session.state = "aborted"
        except Exception as error:  # a fit that fails must not end the gateway
            session.state, session.message = "aborted", str(error) or repr(error)
        log.info("autotune of %s: %s", session.loops[-1], session.message)

    async def _propose(self, session: Autotune, stage: int, fitting: ModuleType) -> Any:
        """Test one loop, and again if a load upset the test or it left a doubt."""
        loop, options, config = session.loops[stage], session.options, self._hub.config
        watched, again = None, ""
        for attempt in range(1, _MOST_TESTS + 1):
            session.message = f"{again}waiting for {session.loops[-1]} to be steady"
            centre = await self._steady_output(session)
            # A repeat keeps the first limits, or each load would carry them further.
            watched = watched or self._watched(session, loop)
            session.message = f"{again}testing {loop}"
            samples, outcome = await self._test(session, stage, centre, watched)
            again = "a load upset the test, so it is repeated: "
            if outcome != "done":
                is_load, cause = False, ""
                if outcome == "aborted: deviation limit":
                    is_load, cause = await asyncio.to_thread(fitting.upset, samples)
                if is_load and attempt == 1:
                    continue
                message = f"{outcome} while testing {loop}; the loop is as it was. {cause}"
                raise Failure(message.rstrip(". "))
            session.message = f"fitting {loop}"
            proposal = await asyncio.to_thread(
                fitting.propose,
                loop,
                live_settings(self._hub, loop),
                samples,
                session.proposals[-1] if stage else None,
                config.period,
                options.ms,
                controller=options.controller,
                allow_reverse=options.allow_reverse,
                wait=config.sample_time(self.settings_of(loop).pv) - config.period,
            )
            has_load = bool(proposal.report["loads"])
            is_last = attempt > 1 and not (has_load and proposal.report["trust"] != "good")
            if is_last or not proposal.is_worth_repeating:
                break
            if not has_load:
                again = "the test left a doubt, so it is repeated: "
        return proposal

    def _watched(self, session: Autotune, loop: str) -> list[list[object]]:
        """Each measurement with its limits, that of the tested loop first."""
        watched: list[list[object]] = []
        for name, deviation in zip(session.loops, session.deviations, strict=True):
            now = self._number(f"{name}.pv")
            low, high = self._hub.points[f"{name}.pv"].range or (-np.inf, np.inf)
            limits = [max(now - deviation, min(low, now)), min(now + deviation, max(high, now))]
            watched.insert(
                0 if name == loop else len(watched), [self.settings_of(name).pv, *limits]
            )
        return watched

    async def _test(
        self, session: Autotune, stage: int, centre: float, watched: list[list[object]]
    ) -> tuple[Any, str]:
        """Rows of time, the plant's input and its output, and how the test ended."""
        hub, driver, loop = self._hub, session.loops[0], session.loops[stage]
        amplitude, plant = session.amplitude, None
        for proposal, deviation in zip(session.proposals, session.deviations, strict=False):
            # The inner plants settle within these legs, and must do so inside their limits.
            plant = proposal.plant if plant is None else plant * proposal.plant
            if plant.is_stable:
                amplitude = min(amplitude, 0.7 * deviation / abs(plant.gain))
        low, high = self._output_limits(driver)
        order = {
            "method": session.options.method,
            "centre": min(max(centre, low + 1.001 * amplitude), high - 1.001 * amplitude),
            "amplitude": amplitude,
            "watched": watched,
            "probes": [] if stage else _PROBES,
            "timeout": min(session.options.timeout, _MOST_SCANS * hub.config.period),
        }
        cause = f"{session.loops[stage - 1]}.pv" if stage else f"{driver}.output"
        try:
            await hub.order(driver, order, session.who)
            rows = await self._collect(
                [cause, f"{loop}.pv", "system.scans"], lambda _: not self._is_testing(driver)
            )
        except asyncio.CancelledError:
            if hub.is_live():
                await hub.order(driver, {"stop": "aborted: operator"}, session.who)
            raise
        # Frames that were dropped on the way here took their time too.
        scans = np.diff(rows[:, 3], prepend=rows[0, 3] - 1)
        rows[:, 0] = np.cumsum(rows[:, 0] + np.maximum(scans - 1, 0) * hub.config.period)
        return rows[:, :3], str(hub.read(f"{driver}.test").value)

    def _is_testing(self, loop: str) -> bool:
        return self._hub.read(f"{loop}.test").value == "running"

    async def _steady_output(self, session: Autotune) -> float:
        """The output that balances the plant, as near as a limited wait can tell."""
        paths = [f"{session.loops[0]}.output", *(f"{name}.pv" for name in session.loops)]
        before = np.full(len(paths), np.inf)
        for _ in range(_MOST_WINDOWS):
            means = (await self._collect(paths, lambda count: count >= _WINDOW))[:, 1:].mean(axis=0)
            drift, before = np.abs(means - before)[1:] / session.deviations, means
            if drift[-1] < 0.01 and drift.max() < 0.1:
                break
        return float(before[0])

    async def _collect(self, paths: list[str], is_complete: Callable[[int], bool]) -> Any:
        """A row per scan: its time step, then the paths."""
        numbers, complete = array("d"), asyncio.Event()

        def take(frame: Frame) -> None:
            if frame.dt and not complete.is_set():
                numbers.extend(
                    [frame.dt, *(float(frame.layout.value(frame.row, p)) for p in paths)]
                )
                if is_complete(len(numbers) // (1 + len(paths))):
                    complete.set()

        self._hub.on.frame.append(take)
        try:
            await complete.wait()
        finally:
            self._hub.on.frame.remove(take)
        return np.array(numbers).reshape(-1, 1 + len(paths))

    def _changed(self, change: Change) -> None:
        if not isinstance(change.new, dict):
            self._interrupt(change.path.partition(".")[0], "aborted: operator")

    def _interrupt(self, loop: str | None, why: str) -> None:
        for session in self._sessions.values():
            if session.state == "running" and session.task and loop in (None, *session.loops):
                session.state, session.message = "aborted", why
                session.task.cancel()

    async def _apply(self, session: Autotune, accept: bool, user: User) -> None:
        items: list[tuple[str, Any]] = []
        for proposal in session.proposals:
            loop, settings = proposal.loop, proposal.new if accept else proposal.old
            writes = [(f"{loop}.{key}", value) for key, value in proposal.writes(accept).items()]
            if sum(settings.gains) * sum(live_settings(self._hub, loop).gains) < 0:
                if accept and not session.options.allow_reverse:
                    raise Refused("state", f"the action of {loop} was reversed after the test")
                # The action may be reversed only in manual; all of this falls between two scans.
                mode = (f"{loop}.mode", self._hub.read(f"{loop}.mode").value)
                writes = [(f"{loop}.mode", "manual"), *writes, mode]
            items += writes
        refusals = [*self._margins.guard(dict(items)).values()] or await self._hub.write(
            items, user
        )
        if refusal := next(filter(None, refusals), None):
            raise refusal
        session.state = "accepted" if accept else "reverted"
        session.message = "the new gains are in use" if accept else "the old gains are back"
