import json
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

import softloop
from controller.point_table import Slots
from controller.points import Point
from softloop.config.sections import HistorySettings
from softloop.history.reader import History
from softloop.history.schema import pack_rows, unpack_rows
from softloop.history.trend import trend
from softloop.history.writer import HistoryWriter, Run
from softloop.runtime.frames import Frame, Layout
from tests import support
from tests.support import Controller, tank_cascade, wait_until

NOW = time.time()


def record(path, values, numbers=None, period=1.0, **settings):
    """One path, "y", that ends now. NaN is bad quality."""
    details = {"scan": "a", "text": 'password = "sesame"', "file_tuning": {}}
    layout = Layout({"y": Point("y")}, {"y": Slots(0, 1)}, details)
    numbers = numbers or range(1, len(values) + 1)
    frames = [
        Frame(
            layout,
            n,
            NOW + (n - numbers[-1]) * period,
            period,
            np.array([np.nan_to_num(v), v == v]),
            (),
            None,
        )
        for n, v in zip(numbers, values, strict=True)
    ]
    writer = HistoryWriter(path, HistorySettings(**settings), Run(0, False, "rig.toml"))
    writer.store(frames, [])
    writer.close()
    return writer


def shown(path, seconds, buckets=100):
    with History(path) as history:
        times, values = trend(history, ["y"], NOW - seconds, NOW, buckets)
    return times, values[:, 0]


def test_packing_keeps_every_bit():
    rows = np.random.default_rng(0).integers(0, 2**64, (7, 5), np.uint64).view(float)
    assert unpack_rows(pack_rows(rows), 7).tobytes() == rows.tobytes()


@pytest.mark.parametrize("count", [1000, 12_000])
def test_a_thinned_trend_keeps_a_single_spike_and_dip(tmp_path, count):
    values = np.full(count, 5.0)
    values[[333, 555, 777]] = 9, np.nan, 4
    record(tmp_path / "h", values)
    times, thinned = shown(tmp_path / "h", count)
    assert len(times) <= 204
    assert (thinned.max(), thinned.min()) == (9, 4)
    assert times[thinned.argmax()] == pytest.approx(NOW - count + 334, abs=count / 100 + 10)


def test_dropped_frames_are_counted_and_they_and_bad_values_show_as_gaps(tmp_path):
    assert record(tmp_path / "h", [1, 2, np.nan, 4, 8, 9], [1, 2, 3, 4, 8, 9]).dropped == 3
    assert shown(tmp_path / "h", 20)[1] == pytest.approx(
        [1, 2, np.nan, 4, np.nan, 8, 9], nan_ok=True
    )


def test_it_is_bounded_by_age_and_by_size(tmp_path):
    record(tmp_path / "age", np.arange(500), max_age=time.time() - NOW + 100)
    assert shown(tmp_path / "age", 500, 500)[1][0] == pytest.approx(400, abs=30)
    record(
        tmp_path / "size", np.random.default_rng(0).random(150_000), period=0.01, max_megabytes=1
    )
    assert (tmp_path / "size").stat().st_size <= 1e6
    assert shown(tmp_path / "size", 1500)[0][-1] == NOW


def test_a_damaged_file_is_set_aside_and_a_later_format_is_left_alone(tmp_path):
    (path := tmp_path / "h").write_bytes(b"not a database" * 99)
    record(path, [1])
    assert (tmp_path / "h.damaged-1").read_bytes().startswith(b"not a database")
    assert b"sesame" not in path.read_bytes()
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(softloop.BadInput, match="later release"):
        record(path, [1])


def test_a_run_with_changes_a_missed_tick_and_a_device_fault_replays_bit_for_bit(tmp_path):
    text = tank_cascade(speed=2).replace("rest_output = 40", "rest_output = 40\nnoise = 0.2")
    text = text.replace(
        "kc = 1.5", 'kc = 1.5\ntd = 0.05\nsmith = { model = "exp(-0.1s)/(0.5s+1)" }'
    )
    with Controller(tmp_path, text, "--emulate") as controller:
        for path, value in {
            "level_loop.setpoint": 44,
            "flow_loop.kc": 1.2,
            "level_loop.mode": "manual",
        }.items():
            controller.set(path, value)
            controller.wait_scans(5)
        controller.set("level_loop.mode", "auto")
        scan, missed = controller.child("scan"), controller.get("system.missed")
        scan.send_signal(signal.SIGSTOP)
        time.sleep(0.2)  # the stall itself
        scan.send_signal(signal.SIGCONT)
        wait_until(lambda: controller.get("system.missed") > missed)
        controller.child("emulator").kill()
        controller.wait_for("devices.rig.fault", True)
        controller.wait_for("devices.rig.fault", False)
        controller.wait_scans(40)
        scans = controller.get("system.scans")

    def replay():
        return json.loads(
            support.softloop(
                "replay", controller.file, "--state-dir", controller.state, "--json"
            ).stdout
        )

    same = replay()
    assert (same["identical"], same["skipped"], same["scans"] >= scans - 1) == (True, 0, True)
    controller.file.write_text(controller.file.read_text().replace("td = 0.05", "td = 0.1"))
    assert {"valve", "flow_loop"} <= replay()["differences"].keys()


def test_a_crash_keeps_what_was_flushed_and_identify_reads_the_export(tmp_path):
    text = (
        tank_cascade(speed=2)
        .replace("kc = 1.5", 'kc = 1.5\nmode = "manual"')
        .split("[scenario]")[0]
    )
    text += '[scenario]\nevents = [{ at = 1, set = "flow_loop.output", to = 50 }]\n'
    with Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_for("flow", 50, within=0.01)
        controller.wait_scans(80)  # two seconds
        controller.kill()
    log = tmp_path / "log.csv"
    assert (
        support.softloop(
            "history", "export", "--state-dir", controller.state, "--csv", log
        ).returncode
        == 0
    )
    assert float(log.read_text().splitlines()[-1].split(",")[2]) == pytest.approx(50, abs=0.01)
    found = json.loads(
        support.softloop("identify", log, "--input", "valve", "--output", "flow", "--json").stdout
    )
    assert (found["gain"], found["time_constant"]) == pytest.approx((1, 0.5), rel=0.1)
