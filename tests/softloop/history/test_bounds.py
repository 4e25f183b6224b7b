"""The history's age and size, under wrong clocks, slow readers, large programs and full disks."""

import json
import os
import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from controller.errors import Failure
from softloop.history.reader import History
from softloop.history.trend import trend
from tests import support
from tests.softloop.history.recordings import NOW, Recording, export, levels, run_mounted
from tests.support import Controller, tank_cascade, wait_until

DAY = 86400


def size_of(folder):
    with os.scandir(folder) as entries:
        return sum(entry.stat().st_size for entry in entries if "history" in entry.name)


def test_a_clock_that_is_days_ahead_for_a_while_deletes_nothing(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, time\nreal = time.time\n"
        f"time.time = lambda: real() + 8 * {DAY} * os.path.exists({str(tmp_path / 'ahead')!r})\n"
    )
    with closing(Recording(tmp_path / "state" / "history.sqlite", began=NOW - 500)) as earlier:
        earlier.add(100, events=[("alarm", "trip")])
    (tmp_path / "ahead").touch()
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with Controller(tmp_path, tank_cascade(), "--emulate", env=environment) as controller:
        controller.wait_scans(25)
        (tmp_path / "ahead").unlink()
        controller.wait_scans(5)
    this_run = export(controller.state)
    assert this_run[0] > this_run[-1]  # as recorded, not as dated
    assert len(export(controller.state, "--since", "1d")) == 100 + len(this_run)


def test_age_is_the_time_recorded_whatever_the_clock_does(tmp_path):
    for run, step in enumerate((0, 8 * DAY, -30 * DAY, 0)):
        with closing(Recording(tmp_path / "h", began=time.time() + step, max_age=250)) as recording:
            recording.add(1, level=run, events=[("alarm", f"trip{run}")])
            recording.add(99, level=run)
    kept = np.bincount(levels(tmp_path / "h").astype(int))
    assert kept == pytest.approx([0, 50, 100, 100], abs=3)
    with History(tmp_path / "h") as history:
        assert [event["path"] for event in history.events(0, 1e11)] == ["trip2", "trip3"]


def test_an_event_after_all_others_have_aged_lives_its_whole_time(tmp_path):
    with closing(Recording(tmp_path / "h", began=time.time(), max_age=100)) as recording:
        recording.add(1, events=[("change", "a")] * 5)
        recording.add(120)
        recording.add(1, events=[("alarm", "trip")])
        recording.add(90)
    with History(tmp_path / "h", emulated=True) as history:
        assert [event["path"] for event in history.events(0, 1e11)] == ["trip"]


def test_after_a_step_back_the_size_limit_drops_what_was_recorded_first(tmp_path):
    with closing(Recording(tmp_path / "h", width=50, max_megabytes=1)) as recording:
        recording.add(2000, level=1)
        recording.clock -= DAY
        recording.add(500, level=2)
    older, newer = np.bincount(levels(tmp_path / "h").astype(int))[1:]
    assert (0 < older < 1500, newer) == (True, 500)


def test_the_trend_and_the_events_outlast_the_scans(tmp_path):
    path = tmp_path / "history.sqlite"
    with closing(Recording(path, width=100, max_megabytes=1)) as recording:
        recording.add(500, level=5, events=[("alarm", "trip")])
        recording.add(1, level=9)
        for _ in range(100):
            recording.add(100, level=5)
            assert size_of(tmp_path) <= 1e6
    assert len(levels(path)) < 1000
    with History(path) as history:
        times, values = trend(history, ["level"], NOW, recording.clock, 1000)
        assert [event["path"] for event in history.events(0, 1e11)] == ["trip"]
    assert (times[0], times[-1]) == (NOW + 1, recording.clock)
    assert np.diff(times).max() < 200
    assert (values.min(), values.max()) == (5, 9)
    assert times[values.argmax()] == pytest.approx(NOW + 501, abs=200)
    whole = support.softloop("history", "export", "--state-dir", tmp_path)
    assert "--thinned" in whole.stderr
    assert max(row.split(",")[1] for row in export(tmp_path, "--thinned")) == "9.0"


def test_a_flood_of_events_or_of_starts_stays_within_the_limit(tmp_path):
    for run in range(60):
        began = NOW + 100 * run
        with closing(Recording(tmp_path / "history", 600, began=began, max_megabytes=1)) as one:
            one.add(12, level=run, events=[("change", f"run{run}")] * 500)
        assert size_of(tmp_path) <= 1e6
    assert levels(tmp_path / "history")[-1] == 59
    with History(tmp_path / "history", emulated=True) as history:
        assert list(history.events(0, 1e11))[-1]["path"] == "run59"


def test_a_read_that_another_program_keeps_open_stops_the_recording_not_the_disk(tmp_path):
    with closing(Recording(path := tmp_path / "history", 1000, max_megabytes=2)) as recording:
        recording.add(10)
        with closing(sqlite3.connect(path)) as other:
            other.executescript("BEGIN; SELECT * FROM chunks")
            with pytest.raises(Failure, match="keeps a read"):
                [recording.add(10) for _ in range(200)]
            assert size_of(tmp_path) < 7e6
        recording.add(10, level=7)
        assert size_of(tmp_path) < 2.2e6
    assert levels(path)[-1] == 7


def test_an_export_into_a_paused_pager_holds_nothing_up_and_says_what_it_missed(tmp_path):
    with closing(Recording(tmp_path / "history.sqlite", 50, max_megabytes=5)) as recording:
        recording.add(8000)
        command = [*support.SOFTLOOP, "history", "export", "--state-dir", tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as reader:
            assert reader.stdout.read(100)
            for _ in range(150):
                recording.add(100)
                assert size_of(tmp_path) <= 5e6
            errors = reader.communicate()[1]
    assert (reader.returncode, b"rows are missing" in errors) == (1, True)


def test_a_large_history_is_read_in_little_memory_and_shrinks_without_growing(tmp_path):
    state, began = tmp_path / "state", NOW - 20_000
    with closing(Recording(state / "history.sqlite", 4000, began=began)) as recording:
        for _ in range(2000):  # every scan begins a span, and those are what a long trend reads
            recording.add(1, level=3)
            recording.clock += 9
    before = size_of(state)
    assert before > 150e6

    def trend_of(controller):
        route = f"/api/history?paths=level&start={began}&end={NOW - 5}"
        answer = controller.request("GET", route)[1]
        return answer["time"][0], set(answer["values"]["level"]) - {None}

    with Controller(tmp_path, tank_cascade(), "--emulate") as controller:
        status = Path(f"/proc/{controller.child('gateway').pid}/status")
        support.require(status.exists(), "needs Linux")

        def peak():
            return 1000 * int(status.read_text().split("VmHWM:")[1].split()[0])

        idle = peak()
        assert trend_of(controller) == (began + 1, {3})
        assert peak() - idle < 30e6
    sizes = []
    text = f"{tank_cascade()}\n[history]\nmax_megabytes = 100\n"
    with Controller(tmp_path, text, "--emulate", wait=False) as controller:
        wait_until(lambda: sizes.append(size_of(state)) or sizes[-1] <= 100e6, timeout=120)
        controller.wait_for_log("operator page at")
        assert trend_of(controller) == (began + 1, {3})
    assert max(sizes) < before + 5e6


def test_check_says_how_long_every_scan_is_kept(tmp_path):
    text = f'[controller]\nperiod = "100ms"\n[devices.rig]\nport = {support.free_port()}\n'
    text += 'driver = "modbus_tcp"\nhost = "127.0.0.1"\n'
    for i in range(20):
        text += (
            f'[inputs.y{i}]\ndevice = "rig"\naddress = "input:{2 * i}"\ntype = "float32"\n'
            f'[outputs.u{i}]\ndevice = "rig"\naddress = "holding:{2 * i}"\ntype = "float32"\n'
            f'source = "c{i}"\nsafe = 0\n[blocks.c{i}]\ntype = "pid"\npv = "y{i}"\n'
            f"setpoint = {20 + i / 7}\nkc = 0.5\nti = 3\nlimits = [0, 100]\n"
            f'[plant.y{i}]\ninput = "u{i}"\nmodel = "1/(3s+1)"\nnoise = 0.2\n'
        )
    with Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_scans(30)
    with closing(sqlite3.connect(controller.state / "history.sqlite")) as database:
        [(per_scan,)] = database.execute("SELECT sum(length(data)) / sum(count) FROM chunks")
        [(per_span,)] = database.execute("SELECT max(length(data)) FROM spans")
    told = json.loads(support.softloop("check", controller.file, "--json").stdout)["history"]
    recorded = (10 * per_scan + per_span / 10) * DAY / 1e6
    assert told["megabytes_per_day"] == pytest.approx(recorded, rel=0.4)
    assert 0.5 < told["full_record_seconds"] / DAY * told["megabytes_per_day"] / 500 < 0.9
    assert "keeps every scan for about" in support.softloop("check", controller.file).stdout


def test_on_a_small_disk_it_leaves_room_and_on_a_full_one_it_makes_room(tmp_path):
    script = f"""
import contextlib, shutil
from pathlib import Path
from tests.softloop.history.recordings import History, Recording, levels
disk = Path({str(tmp_path)!r})
def free():
    return shutil.disk_usage(disk).free
def fill():
    with contextlib.suppress(OSError), open(disk / "filler", "ab", buffering=0) as filler:
        while filler.write(bytes(4096)):
            pass
    assert not free()
recording = Recording(disk / "h", 200)
recording.add(10, events=[("alarm", "first")])
for _ in range(700):
    recording.add(10)
    assert free() > 1.5e6
fill()
recording.add(10, events=[("alarm", "while running")])
assert free() > 1e6
recording.close()
fill()
recording = Recording(disk / "h", 200, began=recording.clock)
recording.add(10, level=7, events=[("alarm", "at a start")])
assert free() > 1e6 and levels(disk / "h")[-1] == 7
with History(disk / "h") as history:
    print(*(event["path"] for event in history.events(0, 1e11)), sep=", ")
"""
    done = run_mounted(["-t", "tmpfs", "-o", "size=8m", "none", tmp_path], "-c", script)
    assert done.stdout == "first, while running, at a start\n", done.stderr
