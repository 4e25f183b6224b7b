"""Runs a file's scenario in virtual time, through the same blocks that control the real plant."""

import csv
import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.blocks.loop import LoopSettings
from controller.durations import parse_duration
from controller.errors import BadInput, SettingsError
from controller.point_table import PointTable
from controller.points import Refused
from controller.scenario import Timeline
from controller.signals import Signal
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.metrics import Metrics, loop_metrics

MAX_VALUES = 250_000_000  # 2 GB of doubles


class Simulation(Mapping[str, NDArray[Any]]):
    """The result: `time`, and an array per path with a row per scan. Modes are text."""

    def __init__(self, config: Config, table: PointTable, rows: NDArray[np.float64]) -> None:
        self._config, self._table, self._rows = config, table, rows
        self.time: NDArray[np.float64] = np.round(np.arange(len(rows)) * config.period, 9)

    def __getitem__(self, path: str) -> NDArray[Any]:
        if path == "time":
            return self.time
        try:
            point = self._table.point(path)
        except Refused as error:
            raise KeyError(str(error)) from None
        column = self._rows[:, self._table.slots[path].value]
        if point.kind == "choice":
            return np.take(point.choices, column.astype(int))
        return column.copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.points)

    def __len__(self) -> int:
        return len(self._table.points)

    def good(self, path: str) -> NDArray[np.bool_]:
        """Where the path's quality was good."""
        slots = self._table.slots[self._table.point(path).path]
        return np.asarray(self._rows[:, slots.quality] != 0)

    @property
    def metrics(self) -> dict[str, Metrics]:
        """IAE, total variation and the answer to the first setpoint step, for each loop."""
        events = sorted({event.at for event in self._config.scenario.events})
        return {
            name: loop_metrics(
                self.time,
                *(self[f"{name}.{key}"] for key in ("setpoint", "pv", "output")),
                events=None if isinstance(block.setpoint, str) else events,
            )
            for name, block in self._config.blocks.items()
            if isinstance(block, LoopSettings)
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        columns = [self.time, *self.values()]
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["time", *self])
            for start in range(0, len(self.time), 10_000):
                part = [column[start : start + 10_000].tolist() for column in columns]
                writer.writerows(zip(*part, strict=True))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save a picture of each loop's measurement, setpoint and output."""
        from softloop.simulation_plot import plot_simulation

        plot_simulation(self._config, self, path)


def simulate(
    config: Config | str | os.PathLike[str],
    *,
    duration: float | str | None = None,
    set: Mapping[str, object] | None = None,
) -> Simulation:
    """Simulate a file. `set` writes paths before the first scan, as in {"loop.kc": 2}."""
    if not isinstance(config, Config):
        config = load(config)
    process = config.process()
    program = config.program(beside=process.plants.values())
    table, period = program.table, config.period
    count = _scan_count(config, duration, len(table.snapshot()) // 8)
    for path, value in (set or {}).items():
        table.write(path, table.point(path).from_text(value))

    sensors = [process.raw_reader(name, tag) for name, tag in config.inputs.items()]
    for index, tag in enumerate(program.inputs):
        if (scans := config.scans_per_poll(tag.name)) > 1:
            sensors[index] = _polled(sensors[index], tag.out, scans).__next__
    actuators = [(process.actuators[tag.name], tag.out) for tag in program.outputs]
    timeline = Timeline(config.scenario.events)
    rows = bytearray()
    for scan in range(count):
        for event in timeline.due(scan * period):
            try:
                table.write(event.set, event.value_for(table))
            except Refused as error:
                location = ("scenario", "events", config.scenario.events.index(event))
                raise BadInput(config.locate(SettingsError(location, str(error)))) from None
        program.step([read() for read in sensors], period)
        rows += table.snapshot()
        for actuator, signal in actuators:
            actuator.mean = signal.value
        process.advance(period)
    return Simulation(config, table, np.frombuffer(rows, "<f8").reshape(count, -1))


def _polled(read: Callable[[], float], signal: Signal, scans: int) -> Iterator[float]:
    """A reading for each scan, of an input that is sampled only once in so many."""
    while True:
        raw = read()
        for scan in range(scans):
            signal.fresh = not scan
            yield raw


def _scan_count(config: Config, duration: float | str | None, width: int) -> int:
    seconds = config.scenario.duration if duration is None else parse_duration(duration)
    if seconds is None or seconds <= 0:
        cause = 'simulating needs a duration above 0, such as "5min", here or with --duration'
        raise BadInput(config.locate(SettingsError(("scenario", "duration"), cause)))
    count = math.floor(seconds / config.period + 1e-6) + 1
    if count * width > MAX_VALUES:
        raise BadInput(
            f"{config.path}: {count} scans are too many to keep; this file's limit is "
            f"{MAX_VALUES // width}. Shorten the duration or lengthen the period"
        )
    return count
