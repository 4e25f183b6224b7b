"""One variation of a file's scenario: its run, and its text for running it again."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import tomlkit

from controller.points import Refused
from controller.scenario import Event, Expectation, Outage
from softloop.config.model import Config
from softloop.simulation import Simulator


class Trial(Simulator):
    """A fault may make one of the file's events impossible, such as a reset: that is left out."""

    def __init__(
        self,
        config: Config,
        duration: float,
        *,
        events: Iterable[Event] | None = None,
        outages: Iterable[Outage] = (),
        noise: Mapping[str, float] | None = None,
        safe_from: float = math.inf,
    ) -> None:
        """From `safe_from` on, the plants get the outputs' safe values, as by a perfect guard."""
        self._safe_from = safe_from
        given = config.scenario
        self._events = list(given.events if events is None else events)
        changes = {
            "events": tuple(self._events),
            "outages": (*given.outages, *outages),
            "noise": {**given.noise, **(noise or {})},
        }
        self.config = replace(config, scenario=given.model_copy(update=changes))
        super().__init__(self.config)
        self.go_on(duration)

    def go_on(self, duration: float) -> None:
        self.run = self.step(duration).result()
        self.program = self._program

    def _scan(self) -> None:
        super()._scan()
        if self._scans * self.config.period > self._safe_from:
            for actuator, output in self._actuators:
                actuator.mean = output.safe

    def _refuse(self, event: Event, refusal: Refused) -> None:
        self._events.remove(event)

    def text(self, duration: float, expect: Iterable[Expectation]) -> str:
        """A `[scenario]` table to put in place of the file's."""
        scenario = self.config.scenario
        events = [event for event in self._events if event.at <= duration]
        lists = {"events": events, "outages": scenario.outages, "expect": list(expect)}
        lines = ["[scenario]", f"duration = {duration!r}"]
        if scenario.noise:
            lines.append(f"noise = {_inline(scenario.noise)}")
        for key, entries in lists.items():
            tables = [entry.model_dump(by_alias=True, exclude_none=True) for entry in entries]
            if tables:
                lines += [f"{key} = [", *(f"    {_inline(table)}," for table in tables), "]"]
        return "\n".join(lines)


def _inline(keys: Mapping[str, Any]) -> str:
    pairs = (
        f"{tomlkit.key(k).as_string()} = {tomlkit.item(v).as_string()}" for k, v in keys.items()
    )
    return f"{{ {', '.join(pairs)} }}"
