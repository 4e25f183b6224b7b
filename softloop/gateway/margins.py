"""Publishes the margins of each loop that has a model, and refuses tuning that is unstable."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from functools import cached_property

from controller.blocks.pid.settings import IDEAL_KEYS, PARALLEL_KEYS, PidSettings
from controller.component import Component
from controller.errors import BadInput
from controller.points import Point, Refused, Value
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change
from softloop.stability.control_law import loop_on_model
from softloop.stability.margins import Margins, margins_of

log = logging.getLogger(__name__)

_AT_ONCE = 25  # loops whose margins are worked out as they are read; the others wait their turn
_UNKNOWN = Margins(False, *[0.0] * 8)
LAW_KEYS = (*IDEAL_KEYS, *PARALLEL_KEYS, "derivative_filter")
_UNITS = {"gain_margin": "", "phase_margin": "deg", "delay_margin": "s", "ms": "", "mt": ""}


def tuned(settings: PidSettings, values: Mapping[str, Value]) -> PidSettings:
    """The settings after these writes, as the block itself would have them."""
    return settings.with_values(settings.as_settings(values))


def live_settings(hub: Hub, name: str) -> PidSettings:
    settings = hub.config.pids[name]
    own = PARALLEL_KEYS if settings.is_parallel else IDEAL_KEYS
    keys = (*own, "b", "c", "derivative_filter")
    return tuned(settings, {key: hub.read(f"{name}.{key}").value for key in keys})


class _LoopMargins(Component):
    def __init__(self, hub: Hub, name: str) -> None:
        super().__init__(name)
        self._hub = hub
        self.is_waiting = False

    @cached_property
    def margins(self) -> Margins:
        try:
            return self.of(live_settings(self._hub, self.name))
        except BadInput as error:
            log.warning("%s has no margins, and so no guard: %s", self.name, error)
            return _UNKNOWN

    def __getattr__(self, key: str) -> object:
        return getattr(_UNKNOWN if self.is_waiting else self.margins, key)

    @property
    def is_known(self) -> bool:
        return not self.is_waiting and self.margins is not _UNKNOWN

    def of(self, settings: PidSettings) -> Margins:
        assert settings.plant_model is not None
        timing = self._hub.config.period, self._hub.config.sample_time(settings.pv)
        return margins_of(loop_on_model(settings, settings.plant_model, *timing))

    def forget(self) -> None:
        vars(self).pop("margins", None)

    def points(self) -> Iterator[Point]:
        yield self.point("stable", quality="is_known", kind="bool")
        for key, unit in _UNITS.items():
            yield self.point(key, quality="is_known", unit=unit)


class MarginWatch:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._loops: dict[str, _LoopMargins] = {}
        self._waiting: list[_LoopMargins] = []
        hub.on.layout.append(self._follow_the_file)
        hub.on.change.append(self._changed)
        hub.guards.append(self.guard)

    def guard(self, items: Mapping[str, Value]) -> dict[str, Refused]:
        """Judge all of a loop's new gains together. An unstable loop may always be changed."""
        refusals: dict[str, Refused] = {}
        for name in self._loops.keys() & {path.partition(".")[0] for path in items}:
            loop = self._loops[name]
            paths = [p for p in items if p.removeprefix(f"{name}.") in LAW_KEYS and "." in p]
            is_on = items.get(f"{name}.guard", self._hub.read(f"{name}.guard").value)
            if not (paths and is_on and loop.margins.stable):
                continue
            try:
                settings = live_settings(self._hub, name)
                for path in paths:
                    settings = tuned(settings, {path.partition(".")[2]: items[path]})
                if loop.of(settings).stable:
                    continue
                cause = (
                    f"this makes {name} unstable on its model. To allow it, set {name}.guard false"
                )
            except BadInput as error:
                cause = f"{name}.{error}"
            refusals |= dict.fromkeys(paths, Refused("range", cause))
        return refusals

    def _changed(self, change: Change) -> None:
        if loop := self._loops.get(change.path.partition(".")[0]):
            loop.forget()

    def _follow_the_file(self) -> None:
        for loop in self._loops.values():
            loop.forget()
        pids = self._hub.config.pids.items()
        names = [name for name, pid in pids if pid.plant_model and not pid.schedule]
        names = [name for name in names if f"{name}.guard" in self._hub.points]
        if names != list(self._loops):
            self._loops = {name: _LoopMargins(self._hub, name) for name in names}
            self._hub.provide("margins", list(self._loops.values()))
        was_idle, self._waiting = not self._waiting, list(self._loops.values())[_AT_ONCE:]
        for loop in self._waiting:
            loop.is_waiting = True
        if was_idle:
            self._work_out_next()

    def _work_out_next(self) -> None:
        """One loop for each event-loop iteration: all in one would stall the gateway."""
        if self._waiting:
            loop = self._waiting.pop()
            loop.is_waiting = False
            _ = loop.margins
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._work_out_next)
