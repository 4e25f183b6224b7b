"""`softloop test --emulate`: a scenario through the real processes and protocols."""

import asyncio
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller.errors import Failure
from controller.points import Point
from softloop.bench.recording import Recording, paths_needed
from softloop.config.model import Config
from softloop.gateway.feed import Feed
from softloop.metrics import Array
from softloop.runtime.channel import Channel
from softloop.runtime.early_stop import EarlyStop
from softloop.runtime.frames import Frame
from softloop.runtime.supervision.retained_state import RetainedState
from softloop.runtime.supervision.supervisor import Options, Supervisor
from softloop.runtime.terminal import Terminal
from softloop.storage.files import scratch_folder
from softloop.storage.folder import StateFolder

_SAME_MOMENT = 1e-5  # a time since 1970 is not kept much finer


def record_emulated(config: Config, duration: float, speed: float | None) -> Recording:
    """The test takes the gateway's place, so nothing is served, stored or sent to anyone."""
    paths = paths_needed(config.scenario.expect)
    tracks = {"scan": _Track("scan", paths), "plant": _Track("emulator", paths)}
    lasts = duration if speed else duration + 2 * config.period + 0.1
    options = Options(True, lasts, speed=speed, watcher=lambda name, c: tracks[name].follow(c))
    early_stop = EarlyStop()
    with scratch_folder() as scratch:
        folder = StateFolder(Path(scratch))
        state = RetainedState(folder.retained(emulated=True), cold=True, emulated=True)
        try:
            asyncio.run(Supervisor(config, folder, state, options).run(Terminal(), early_stop))
        finally:
            early_stop.withdraw()
    stamps, steps = tracks["scan"].rows().T[:2]
    time = np.round((np.cumsum(np.round(steps / config.period)) - 1) * config.period, 9)
    is_within = time <= duration + 1e-9
    points, values, good = {}, {}, {}
    for track in tracks.values():
        rows = track.rows()
        latest = np.searchsorted(rows[:, 0], stamps[is_within] + _SAME_MOMENT) - 1
        rows = rows[np.maximum(latest, 0)]
        for index, (path, point) in enumerate(track.points.items(), 1):
            points[path], values[path] = point, rows[:, 2 * index]
            good[path] = rows[:, 2 * index + 1] != 0
    return Recording(time[is_within], points, values, good)


class _Track:
    """A row for each step of one process: its time and length, then values and qualities."""

    def __init__(self, name: str, paths: Sequence[str]) -> None:
        self.points: dict[str, Point] = {}
        self._name, self._paths = name, paths
        self._numbers = array("d")
        self._slots: list[int] = []
        self._is_followed = self._has_gaps = False
        self._last: Frame | None = None

    def follow(self, channel: Channel) -> None:
        if self._is_followed:
            raise Failure(f"the {self._name} had to be restarted, so the test has no result")
        self._is_followed = True
        Feed(channel, self._take).start()

    def rows(self) -> Array:
        if self._has_gaps or not self._numbers:
            raise Failure(f"steps of the {self._name} were not recorded, so the test has no result")
        return np.array(self._numbers).reshape(-1, 2 + len(self._slots))

    def _take(self, _: Feed, frame: Frame) -> None:
        layout, last, self._last = frame.layout, self._last, frame
        if last is None:
            self.points = {p: layout.points[p] for p in self._paths if p in layout.points}
        if last is None or layout is not last.layout:
            self._slots = [slot for path in self.points for slot in layout.slots[path]]
        self._has_gaps |= frame.number != (last.number if last else 0) + 1
        if frame.dt:
            self._numbers.extend([frame.time, frame.dt, *frame.row[self._slots].tolist()])
