"""`run --emulate --speed`, on a file that names no device."""

import signal
import time

import numpy as np
import pytest

from controller.model_text import parse_model
from softloop.cli import main
from tests import support

FILE = """
[controller]
period = "1s"
[history]
max_age = 250
[inputs.level]
range = [0, 100]
[outputs.valve]
source = "loop"
range = [0, 100]
[blocks.loop]
type = "pid"
pv = "level"
setpoint = 20
kc = 1
ti = 20
[plant.level]
input = "valve"
model = "exp(-4s)/(20s+1)"
[scenario]
events = [{ at = 5, set = "loop.setpoint", to = 40 }]
"""


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with support.Controller(tmp_path_factory.mktemp("rig"), FILE, "--emulate", "--speed", 100) as c:
        yield c


def plant_time(rig):
    return support.wait_until(lambda: rig.get("system.time"))


def test_the_page_and_its_history_are_in_the_time_of_the_plant(rig):
    support.wait_until(lambda: plant_time(rig) > 600, 170)
    answer = rig.request("GET", "/api/values/system.time")[1]
    assert answer["time"] > time.time() + 60
    rows = rig.request("GET", "/api/history.csv?paths=system.time,level&start=0")[1].split()[1:]
    times = [float(row.split(",")[1]) for row in rows]
    assert times == list(range(len(times))), "a fast run ages nothing, and skips no step"
    trend = rig.request("GET", "/api/history?paths=level")[1]
    assert trend["time"][-1] > time.time() + 60
    assert rig.get("level") == pytest.approx(40, abs=0.01)


def test_autotune_finds_the_plant_in_its_own_time(rig):
    rig.wait_for("level", 40, within=0.01)
    assert rig.request("POST", "/api/autotune/loop/start", {})[0] == 200
    status = lambda: rig.request("GET", "/api/autotune/loop")[1]  # noqa: E731
    support.wait_until(lambda: status()["state"] != "running", 170)
    assert status()["state"] == "proposed", status()
    model = parse_model(status()["loops"][0]["model"])
    assert model.delay == pytest.approx(4, abs=1.1)
    assert np.abs(model.poles).min() == pytest.approx(1 / 20, rel=0.1)


def test_a_reload_keeps_the_built_in_device(rig):
    rig.file.write_text(rig.file.read_text().replace("kc = 1", "kc = 1.1"))
    assert support.softloop("reload", "--state-dir", rig.state).returncode == 0
    rig.wait_for("loop.kc", 1.1)
    support.wait_until(lambda: plant_time(rig) > 10)
    rig.set("loop.setpoint", 50)
    rig.wait_for("plant.level", 50, within=0.1)


def test_a_scan_that_hangs_is_still_replaced_and_time_goes_on_from_where_it_stood(rig):
    support.wait_until(lambda: plant_time(rig) > 10)
    rig.set("loop.setpoint", 55)
    before = plant_time(rig)
    rig.child("scan").send_signal(signal.SIGSTOP)
    rig.wait_for_log("the scan hangs: writing the safe values")
    rig.wait_for("system.restarts", 1)
    assert plant_time(rig) >= before
    assert rig.get("loop.setpoint") == 55, "the scenario's event must not be played again"


def test_the_run_goes_on_with_a_new_emulator(rig):
    before = plant_time(rig)
    rig.child("emulator").kill()
    rig.wait_for_log("the emulator ended")
    support.wait_until(lambda: plant_time(rig) > before + 300)
    rig.wait_for("plant.level", rig.get("loop.setpoint"), within=0.1)


def test_a_slow_machine_says_so_and_a_later_run_is_not_mixed_with_the_future(tmp_path):
    with support.Controller(tmp_path, FILE, "--emulate", "--speed", 100_000) as fast:
        fast.wait_for_log("cannot keep up with --speed 100000")
        support.wait_until(lambda: plant_time(fast) > 300)
        fast.set("loop.setpoint", 70)
        fast.wait_for("level", 70, within=1)
    with support.Controller(tmp_path, None, "--emulate", "--cold") as usual:

        def shown():
            route = f"/api/history?paths=loop.setpoint&start=0&end={time.time() + 1e6}"
            return set(usual.request("GET", route)[1]["values"]["loop.setpoint"]) - {None}

        support.wait_until(lambda: shown() and 70 not in shown())


def test_the_duration_is_in_the_time_of_the_plant(tmp_path):
    flags = "--emulate", "--speed", 1000, "--duration", "2min"
    with support.Controller(tmp_path, FILE, *flags, wait=False) as run:
        assert run.process.wait(120) == 0
    assert "121 scans, 0 missed" in run.log
    assert run.log.index("operator page at") < run.log.index("by scenario"), "nothing goes unseen"


def test_a_speed_is_refused_with_hardware(tmp_path, capsys):
    (file := tmp_path / "rig.toml").write_text(FILE)
    assert main(["run", str(file), "--speed", "2", "--state-dir", str(tmp_path)]) == 2
    assert "--speed needs --emulate" in capsys.readouterr().err


def test_demo_names_every_example_and_suggests_one(capsys):
    assert main(["demo", "--list"]) == 0
    named = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert named == sorted(file.stem for file in (support.ROOT / "configs").glob("*.toml"))
    assert main(["demo", "dreyr"]) == 2
    assert 'Did you mean "dryer"?' in capsys.readouterr().err
