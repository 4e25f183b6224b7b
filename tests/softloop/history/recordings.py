"""Histories made faster than real time, and ways to read them."""

import shlex
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from controller.point_table import Slots
from controller.points import Point
from softloop.config.sections import HistorySettings
from softloop.history.reader import History
from softloop.history.writer import HistoryEvent, HistoryWriter, Run
from softloop.runtime.frames import Frame, Layout
from tests import support

NOW = time.time()


class Recording:
    """Noise on `width` paths, a scan a second. The first, "level", can be given."""

    def __init__(self, path, width=1, emulated=True, began=NOW, **settings):
        names = ["level", *(f"y{i}" for i in range(1, width))]
        self.layout = Layout(
            {name: Point(name) for name in names},
            {name: Slots(i, 0) for i, name in enumerate(names, 1)},
            {"scan": str(began), "text": "[inputs.level]", "file_tuning": {}},
        )
        path.parent.mkdir(exist_ok=True)
        self.writer = HistoryWriter(path, HistorySettings(**settings), Run(began, emulated, "r"))
        self.random, self.width = np.random.default_rng(0), width
        self.clock, self.number = began, 0

    def add(self, count, level=None, events=()):
        events = [HistoryEvent(self.clock, kind, path, "") for kind, path in events]
        frames = []
        for row in self.random.random((count, self.width + 1)):
            self.clock, self.number = self.clock + 1, self.number + 1
            row[:2] = 1, row[1] if level is None else level
            frames.append(Frame(self.layout, self.number, self.clock, 1.0, row, (), None))
        self.writer.store(frames, events)

    def close(self):
        self.writer.close()


def levels(path):
    with History(path) as history:
        return np.concatenate([p.values[:, 0] for p in history.pieces(["level"], 0, 1e11)])


def export(state, *flags):
    done = support.softloop("history", "export", "--state-dir", state, *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[1:]


def run_mounted(mount, *arguments):
    """Run Python behind a mount that no other process sees."""
    own = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*own, "true"]).returncode:
        pytest.skip("this system allows no mount of one's own")
    script = f'mount {shlex.join(map(str, mount))} && exec "$@"'
    command = [*own, "sh", "-c", script, "sh", sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=support.ROOT)
