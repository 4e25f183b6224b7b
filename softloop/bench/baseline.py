"""The scenario as it is written, with the wiring: what a stressed run is held against."""

import numpy as np

from softloop.bench.trial import Trial
from softloop.config.model import Config
from softloop.metrics import Array

NEAR = 0.02  # of how far a measurement moves in the run as written
_AFTERMATH = 1.6  # times the duration: long enough to see how a run ends up
_LAST_SHARE = 0.125  # of a run: how it ends up


class Baseline:
    def __init__(self, config: Config, duration: float) -> None:
        self.config, self.duration = config, round(_AFTERMATH * duration, 6)
        self.trial = Trial(config, max(self.duration, 2 * config.period))
        self.run, self.points = self.trial.run, self.trial.program.table.points
        self.outputs = {output.name: output for output in self.trial.program.outputs}
        self.scenario_scans = max(round(0.6 * len(self.run.time)), 1)
        self.last_scans = max(round(_LAST_SHARE * len(self.run.time)), 4)

    def is_behind(self, sensor: str, source: object) -> bool:
        return isinstance(source, str) and sensor in self.config.graph.inputs_behind(source)

    def outputs_after(self, name: str) -> list[str]:
        """Those that depend on an input, a block or a loop."""
        after = self.config.graph.downstream(name.partition(".")[0])
        return [output for output in self.outputs if output in after]

    def paths_before(self, output: str) -> list[str]:
        """Those of the inputs and blocks on which an output depends."""
        before = self.config.graph.upstream(output)
        return [path for path in self.points if path.partition(".")[0] in before]

    def loops_reading(self, sensor: str) -> list[str]:
        return [name for name, loop in self.config.loops.items() if self.is_behind(sensor, loop.pv)]

    def from_safe(self, output: str, trial: Trial | None = None) -> Array:
        distance: Array = np.abs((trial or self.trial).run[output] - self.outputs[output].safe)
        return distance

    def setpoints(self, loop: str, trial: Trial | None = None) -> Array:
        """Not every loop has a path for a setpoint that is a signal."""
        path = f"{loop}.setpoint"
        source = path if path in self.points else str(self.config.loops[loop].setpoint)
        return (trial or self.trial).run[source]

    def errors(self, loop: str) -> Array:
        errors: Array = self.setpoints(loop) - self.run[f"{loop}.pv"]
        return errors

    def reach(self, path: str, *others: Array) -> float:
        """How far a path and some other values move, and at least 5 % of the path's range."""
        values = np.concatenate([self.run[path], *others])
        low, high = self.points[path].range or (0.0, float(np.abs(values).max()))
        return max(float(np.ptp(values)), 0.05 * (high - low), 1e-9)

    def span(self, sensor: str) -> float:
        """That of its range, or else a guess from how far it moves."""
        ends = self.config.inputs[sensor].range
        return ends[1] - ends[0] if ends else 5 * self.reach(sensor)

    def loop_reach(self, loop: str) -> float:
        return self.reach(f"{loop}.pv", self.setpoints(loop))

    def last(self, values: Array) -> Array:
        return values[-self.last_scans :]
