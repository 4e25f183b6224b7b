"""Runs a file's scenario in virtual time, through the same blocks that control the real plant."""

import csv
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from controller.checkpoint import adopt, capture
from controller.device_status import DeviceState
from controller.durations import parse_duration
from controller.errors import BadInput, SettingsError
from controller.point_table import PointTable
from controller.points import Point, Refused, Value
from controller.scenario import Event, Timeline
from controller.signals import Signal
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.formatting import time_heading
from softloop.metrics import Metrics, loop_metrics

MAX_VALUES = 250_000_000  # 2 GB of doubles


class Simulation(Mapping[str, NDArray[Any]]):
    """The result: `time`, and an array per path with a row per scan. Modes are text."""

    def __init__(self, config: Config, table: PointTable, rows: NDArray[np.float64]) -> None:
        self._config, self._table, self._rows = config, table, rows
        self.time: NDArray[np.float64] = np.round(np.arange(len(rows)) * config.period, 9)

    def __getitem__(self, path: str) -> NDArray[Any]:
        if path == "time" and path not in self._table.points:
            return self.time
        try:
            point = self._table.point(path)
        except Refused as error:
            raise KeyError(str(error)) from None
        column = self.numbers(path)
        return np.take(point.choices, column.astype(int)) if point.kind == "choice" else column

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.points)

    def __len__(self) -> int:
        return len(self._table.points)

    def numbers(self, path: str) -> NDArray[np.float64]:
        """A path's values, with a choice as its index."""
        return self._rows[:, self._table.slots[path].value].copy()

    def point(self, path: str) -> Point:
        return self._table.point(path)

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
                *(self[path] for path in (f"{name}.setpoint", f"{name}.pv", output)),
                events=None if isinstance(setpoint, str) else events,
            )
            for name, _, setpoint, output, *_ in self._config.modulating_loops
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        columns = [self.time, *self.values()]
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([time_heading(self._table.points), *self])
            for start in range(0, len(self.time), 10_000):
                part = [column[start : start + 10_000].tolist() for column in columns]
                writer.writerows(zip(*part, strict=True))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save a picture of each loop's measurement, setpoint and output."""
        from softloop.simulation_plot import plot_simulation

        plot_simulation(self._config, self.time, self, path)


class Simulator:
    """A simulation to step by hand. `simulator[path]` reads a path, and assigning writes it."""

    def __init__(self, config: Config | str | os.PathLike[str]) -> None:
        config = config if isinstance(config, Config) else load(config)
        noisy = {
            name: config.plants[name].model_copy(update={"noise": noise})
            for name, noise in config.scenario.noise.items()
        }
        self._config = config = replace(config, plants={**config.plants, **noisy})
        self._process = config.process()
        self._timeline = Timeline(config.scenario.events)
        self._deferred: list[Event] = []
        self._rows = bytearray()
        self._scans, self._is_lent = 0, False
        self._stopped_until = -math.inf
        self._lost_for = dict.fromkeys(config.devices, 0.0)
        self._take_program()

    @property
    def time(self) -> float:
        """Of the latest scan. The first is at 0."""
        return round(max(self._scans - 1, 0) * self._config.period, 9)

    def __getitem__(self, path: str) -> Value:
        return self._program.table.read(path)

    def __setitem__(self, path: str, value: object) -> None:
        table = self._program.table
        table.write(path, table.point(path).from_text(value))

    def good(self, path: str) -> bool:
        return self._program.table.is_good(path)

    def step(self, duration: float | str | None = None) -> Self:
        """Go on for so long, or by one scan. The file's own events play on the way."""
        count = 1
        if duration is not None:
            if (seconds := parse_duration(duration)) < 0:
                raise BadInput("a duration cannot be negative")
            count = math.floor((self.time + seconds) / self._config.period + 1e-6) + 1 - self._scans
        self._check_size(self._scans + count)
        if self._is_lent:  # a result holds the buffer, which then cannot grow
            self._rows, self._is_lent = self._rows.copy(), False
        for _ in range(count):
            self._scan()
        return self

    def result(self) -> Simulation:
        """All scans so far."""
        rows = np.frombuffer(self._rows, "<f8").reshape(self._scans, self._width)
        self._is_lent = True
        return Simulation(self._config, self._program.table, rows)

    def _refuse(self, event: Event, refusal: Refused) -> None:
        location = ("scenario", "events", self._config.scenario.events.index(event))
        raise BadInput(self._config.locate(SettingsError(location, str(refusal)))) from None

    def _scan(self) -> None:
        config, period = self._config, self._config.period
        now = self._scans * period
        if self._scans:
            self._process.advance(period)
        lost = self._follow_outages(now) if config.scenario.outages else ()
        is_running = now + 1e-9 >= self._stopped_until
        if events := self._deferred + self._timeline.due(now):
            self._play(events, is_running)
        if is_running:
            readings = [read() for read in self._sensors]
            for index, tag in enumerate(config.inputs.values() if lost else ()):
                readings[index] = math.nan if tag.device in lost else readings[index]
            self._program.step(readings, period)
        self._rows += self._program.table.snapshot()
        for actuator, output in self._actuators:
            if not output.write_failed:
                is_barred = not (is_running or actuator.mean) and any(
                    other.write_failed for other in output.excluded
                )
                actuator.mean = 0.0 if is_barred else output.out.value
            elif self._has_gone_safe(output.settings.device):
                actuator.mean = output.safe
        self._scans += 1

    def _play(self, events: list[Event], is_running: bool) -> None:
        self._deferred = [event for event in events if not (is_running or event.is_for_plant)]
        for event in events:
            try:
                if is_running or event.is_for_plant:
                    self[event.set] = event.to
            except Refused as refusal:
                self._refuse(event, refusal)

    def _follow_outages(self, now: float) -> Collection[str]:
        """Begin a stop that is due. Returns the devices that are lost."""
        lost = set()
        for outage in self._config.scenario.outages:
            if outage.at <= now + 1e-9 < (end := outage.at + outage.duration):
                if outage.device is not None:
                    lost.add(outage.device)
                elif end > self._stopped_until:
                    self._stopped_until = end
                    self._restart(outage.duration)
        for name, so_far in self._lost_for.items():
            self._lost_for[name] = so_far + self._config.period if name in lost else 0.0
        for name, device in self._program.tag_alarms.devices.items():
            device.current = DeviceState.FAILED if name in lost else DeviceState.ONLINE
        for output in self._program.outputs:
            output.write_pending = output.write_failed
            output.write_failed = output.settings.device in lost
        return lost

    def _has_gone_safe(self, device: str) -> bool:
        watchdog = self._config.devices[device].settings.watchdog
        return watchdog is not None and self._lost_for[device] > watchdog

    def _restart(self, stopped_for: float) -> None:
        saved = capture(self._program)
        self._take_program()
        is_warm = stopped_for <= self._config.controller.warm_restart_within
        adopt(self._program, saved, "stop" if is_warm else "long stop", stopped_for)

    def _take_program(self) -> None:
        config, process = self._config, self._process
        self._program = program = config.program(beside=process.plants.values())
        self._width = len(program.table.snapshot()) // 8
        self._sensors = [process.raw_reader(name, tag) for name, tag in config.inputs.items()]
        for index, tag in enumerate(program.inputs):
            if (scans := config.scans_per_poll(tag.name)) > 1:
                self._sensors[index] = _polled(self._sensors[index], tag.out, scans).__next__
        self._actuators = [(process.actuators[tag.name], tag) for tag in program.outputs]

    def _check_size(self, count: int) -> None:
        if count * self._width > MAX_VALUES:
            raise BadInput(
                f"{self._config.path}: {count} scans are too many to keep; this file's limit is "
                f"{MAX_VALUES // self._width}. Shorten the duration or lengthen the period"
            )


def simulate(
    config: Config | str | os.PathLike[str],
    *,
    duration: float | str | None = None,
    set: Mapping[str, object] | None = None,
) -> Simulation:
    """Simulate a file. `set` writes paths before the first scan, as in {"loop.kc": 2}."""
    if not isinstance(config, Config):
        config = load(config)
    simulator, seconds = Simulator(config), scenario_duration(config, duration)
    for path, value in (set or {}).items():
        simulator[path] = value
    return simulator.step(seconds).result()


def scenario_duration(config: Config, duration: float | str | None = None) -> float:
    seconds = config.scenario.duration if duration is None else parse_duration(duration)
    if seconds is None or seconds <= 0:
        cause = 'simulating needs a duration above 0, such as "5min", here or with --duration'
        raise BadInput(config.locate(SettingsError(("scenario", "duration"), cause)))
    return seconds


def _polled(read: Callable[[], float], signal: Signal, scans: int) -> Iterator[float]:
    """A reading for each scan, of an input that is sampled only once in so many."""
    while True:
        raw = read()
        for scan in range(scans):
            signal.fresh = not scan
            yield raw
