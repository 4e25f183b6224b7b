"""`softloop test --external`: a controller of another make, judged from the plant's side."""

import asyncio
import contextlib
import logging
import math
from array import array

import numpy as np

from controller.durations import format_duration
from controller.errors import BadInput, Failure
from controller.point_table import PointTable
from controller.points import Point
from softloop.bench.recording import Recording, paths_needed
from softloop.config.model import Config
from softloop.metrics import Array
from softloop.runtime.child import on_stop_signals
from softloop.runtime.emulation import Emulation

log = logging.getLogger(__name__)

_MOST_ROWS = 200_000  # besides one for each period


def record_external(
    config: Config, duration: float, host: str, timeout: float
) -> tuple[Recording, list[str]]:
    """Also returns notes on the run."""
    config.require_devices("another controller cannot reach it")
    if not config.outputs:
        raise BadInput(f"{config.path}: there is no output for another controller to write")
    side = _PlantSide(config, duration)
    if all(map(side.recording().unseen, config.scenario.expect)):
        raise BadInput(
            f"{config.path}: none of the expect lines can be judged from the plant's side. "
            "Add one about a plant, an input or an output"
        )
    asyncio.run(side.play(host, timeout))
    notes = [
        f"not played, so the controller has to do it itself: {e.set} = {e.to} at {e.at:g} s"
        for e in config.scenario.events
        if not e.is_for_plant
    ]
    if side.last_write < 0.9 * side.emulation.emulator.time:
        notes.append(f"the controller's last write came at {side.last_write:.4g} s")
    return side.recording(), notes


class _PlantSide:
    def __init__(self, config: Config, duration: float) -> None:
        self.emulation = Emulation(config)
        self.last_write = 0.0
        self._config, self._duration = config, duration
        self._program: PointTable = config.program().table
        self._plants = self.emulation.table
        # What a plant can tell of a controller, besides its own paths.
        self._tags = {*config.outputs, *(name for name in config.inputs if name in config.plants)}
        self._loops = self._visible_loops()
        wanted = [*paths_needed(config.scenario.expect), *self._loops.values()]
        visible = self._tags | self._plants.points.keys()
        self._paths = [path for path in dict.fromkeys(wanted) if path in visible]
        self._numbers = array("d")
        self._has_written = asyncio.Event()
        self._next_row = 0.0

    async def play(self, host: str, timeout: float) -> None:
        emulator, stop = self.emulation.emulator, asyncio.Event()

        def end() -> None:
            stop.set()
            self._has_written.set()

        on_stop_signals(end)
        emulator.hold()
        async with self.emulation.at_own_addresses(host):
            emulator.on_write = self._written
            log.info("waiting %s for a controller to write", format_duration(timeout))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_written.wait(), timeout)
            if not self._numbers:
                when = "before the stop" if stop.is_set() else f"in {format_duration(timeout)}"
                raise Failure(
                    f"no controller wrote an output {when}. "
                    "Connect it to the addresses above, or give a longer --wait"
                )
            while emulator.time < self._duration and not stop.is_set():
                await asyncio.sleep(min(self._config.period, 0.2))
                emulator.catch_up()
                self._take_row()

    def recording(self) -> Recording:
        rows = np.array(self._numbers).reshape(-1, 1 + len(self._paths))
        is_last_of_its_time = np.diff(rows[:, 0], append=math.inf) > 0
        rows = rows[is_last_of_its_time & (rows[:, 0] <= self._duration + 1e-9)]
        if self.emulation.emulator.time >= self._duration and rows[-1, 0] < self._duration:
            rows = np.vstack([rows, [self._duration, *rows[-1, 1:]]])
        time, seen = rows[:, 0], dict(zip(self._paths, rows.T[1:], strict=True))
        values = seen | {path: seen[tag] for path, tag in self._loops.items()}
        assumed = {}
        for loop in {path.rpartition(".")[0] for path in self._loops}:
            assumed[f"{loop}.output"] = np.zeros_like(time)
            if (setpoint := self._setpoint(loop, time)) is not None:
                assumed[f"{loop}.setpoint"] = setpoint
        only_assumed, values = frozenset(assumed.keys() - values.keys()), assumed | values
        known = self._plants.points.keys() | self._program.points.keys()
        values = {path: column for path, column in values.items() if path in known}
        good = {path: ~np.isnan(column) for path, column in values.items()}
        return Recording(time, {p: self._point(p) for p in values}, values, good, only_assumed)

    def _visible_loops(self) -> dict[str, str]:
        """For each path of a loop that is wired straight to a tag, that tag."""
        config, visible, tags = self._config, self._tags, {}
        graph = config.graph
        for name, loop in config.loops.items():
            if loop.pv in visible:
                tags[f"{name}.pv"] = loop.pv
                if isinstance(loop.setpoint, str) and loop.setpoint in visible:
                    tags[f"{name}.setpoint"] = loop.setpoint
                for output, tag in config.outputs.items():
                    if graph.resolve(tag.source) == graph.resolve(loop.output):
                        tags[f"{name}.output"] = output
        return tags

    def _setpoint(self, loop: str, time: Array) -> Array | None:
        """What the file asks of the controller, unless a block computes it."""
        first, path = self._config.loops[loop].setpoint, f"{loop}.setpoint"
        if isinstance(first, str):
            return None
        column, point = np.full_like(time, first), self._program.point(path)
        for event in sorted(self._config.scenario.events, key=lambda event: event.at):
            if event.set == path:
                column[time >= event.at - 1e-9] = point.accept(event.value_for(self._program))
        return column

    def _point(self, path: str) -> Point:
        return (self._plants if path in self._plants.points else self._program).point(path)

    def _written(self) -> None:
        emulator = self.emulation.emulator
        if not self._has_written.is_set():
            self._has_written.set()
            log.info("a controller has written: the scenario begins")
            self.emulation.play_scenario()
        self.last_write = emulator.time
        if emulator.time >= self._next_row or emulator.time == self._row_time:
            self._next_row = emulator.time + self._duration / _MOST_ROWS
            self._take_row()

    @property
    def _row_time(self) -> float:
        return self._numbers[-1 - len(self._paths)]

    def _take_row(self) -> None:
        self._numbers.extend([self.emulation.emulator.time, *map(self._read, self._paths)])

    def _read(self, path: str) -> float:
        process = self.emulation.emulator.process
        if output := self._config.outputs.get(path):
            value = process.actuators[path].mean
            return (output.safe or 0.0) if math.isnan(value) else value
        if path in self._config.inputs:
            plant = process.plants[path]
            is_out = self._plants.read(f"plant.{path}.fault") == "dropout"
            value = float(plant.output >= 0.5) if self._point(path).kind == "bool" else plant.output
            return math.nan if is_out else value
        return self._plants.point(path).encode(self._plants.read(path))
