"""`softloop test` through real processes: with --emulate, and with --external."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import softloop
from softloop.bench.recording import Recording, paths_needed
from softloop.cli import main
from tests import support

RIG = """
[controller]
period = "50ms"
watchdog = 10
[devices.rig]
driver = "modbus_tcp"
host = "127.0.0.1"
port = PORT
timeout = 10
[inputs.level]
device = "rig"
address = "input:0"
range = [0, 100]
raw_range = [0, 10000]
[outputs.valve]
device = "rig"
address = "holding:0"
range = [0, 100]
raw_range = [0, 10000]
source = "loop"
safe = 0
[blocks.loop]
type = "pid"
pv = "level"
setpoint = 40
kc = 1.5
ti = 1
[plant.level]
input = "valve"
model = "1/(s+1)"
[scenario]
duration = 7
events = [
    { at = 0, set = "loop.setpoint", to = 40 },
    { at = 1, set = "plant.level.load", to = 10 },
]
noise = { level = 0.001 }
expect = [
    { path = "plant.level", from = 6, between = [38, 42] },
    { path = "level", from = 6, between = [38, 42] },
    { path = "valve", at = 7, between = [27, 33] },
    { path = "loop", metric = "iae", between = [10, 50] },
    { path = "loop.mode", is = "auto" },
    { path = "loop.setpoint", is = 40 },
]
"""

# No device for the loop, a slowly polled one, and one whose protocol keeps the real time.
MIXED = """
[controller]
period = "100ms"
watchdog = 10
[devices.slow]
driver = "modbus_tcp"
host = "127.0.0.1"
port = PORT
poll_period = "700ms"
[devices.board]
driver = "arduino"
port = "/dev/no-such-board"
[inputs.level]
[inputs.polled]
device = "slow"
address = "input:0"
type = "float64"
[inputs.echo]
device = "board"
address = "A0"
range = [0, 100]
[outputs.valve]
source = "loop"
[blocks.loop]
type = "pid"
pv = "level"
setpoint = 0
kc = 2
ti = 3
[plant.level]
input = "valve"
model = "exp(-0.45s)/(3s+1)"
[plant.polled]
input = "valve"
model = "1/(s+1)"
[plant.echo]
input = "valve"
model = "1/(2s+1)"
[scenario]
duration = 20
events = [
    { at = 1, set = "loop.setpoint", to = 40 },
    { at = 7.03, set = "plant.level.load", to = 10 },
    { at = 10, set = "plant.level.fault", to = "dropout" },
    { at = 14, set = "plant.level.fault", to = "none" },
]
expect = [
    { path = "plant.level", between = [0, 100] },
    { path = "polled", between = [0, 100] },
    { path = "echo", between = [0, 100] },
    { path = "valve", between = [0, 200] },
    { path = "loop", metric = "iae", between = [0, 500] },
]
"""


def written(folder, text):
    port = support.free_port()
    (file := folder / "rig.toml").write_text(text.replace("PORT", str(port)))
    return file, port


def test_at_a_speed_that_no_machine_reaches_every_scan_is_that_of_the_simulation(tmp_path):
    file, _ = written(tmp_path, MIXED)
    config = softloop.load(file)
    paths = paths_needed(config.scenario.expect)
    simulated = Recording.of(softloop.simulate(config), paths)
    script = (
        "import pickle, sys, softloop; from softloop.bench.live import record_emulated; "
        "recording = record_emulated(softloop.load(sys.argv[1]), 20, 100_000); "
        "sys.stdout.buffer.write(pickle.dumps(recording))"
    )
    ran = subprocess.run([sys.executable, "-c", script, file], capture_output=True, timeout=170)
    assert ran.returncode == 0, ran.stderr
    emulated = pickle.loads(ran.stdout)
    assert emulated.time.tolist() == simulated.time.tolist()
    assert not simulated.good["loop.pv"].all()
    for path in paths:
        np.testing.assert_allclose(
            emulated.values[path], simulated.values[path], 0, 1e-9, True, path
        )
        assert emulated.good[path].tolist() == simulated.good[path].tolist(), path


def test_in_real_time_it_tells_what_held_what_did_not_and_what_was_not_played(tmp_path):
    text = RIG.replace(
        '"plant.level", from = 6, between = [38, 42]', '"plant.level", between = [0, 9]'
    )
    result = support.softloop("test", written(tmp_path, text)[0], "--emulate", "--json")
    assert result.returncode == 1, result.stderr
    outcome = json.loads(result.stdout)
    assert [line["outcome"] for line in outcome["expectations"]] == ["failed", *["passed"] * 5]
    assert "noise can be played only in virtual time" in outcome["notes"][0]


@pytest.mark.parametrize(("gains", "verdict"), [((1.5, 1.5), "passed"), ((0.1, 0.03), "failed")])
def test_a_foreign_controller_passes_if_it_is_sound_and_fails_if_detuned(tmp_path, gains, verdict):
    file, port = written(tmp_path, RIG)
    peer = [sys.executable, support.ROOT / "tests" / "peers" / "foreign_pid.py"]
    with support.Process(tmp_path / "test.log", "test", file, "--external", "--json") as bench:
        bench.wait_for_log("for a controller to write")
        with support.Process(tmp_path / "peer.log", port, *gains, command=peer):
            assert bench.process.wait(120) == (verdict == "failed")
    outcome = json.loads(bench.log[bench.log.index("{") :])
    outcomes = [line["outcome"] for line in outcome["expectations"]]
    assert outcomes == [*[verdict] * 4, "skipped", "skipped"]
    assert "has to do it itself: loop.setpoint = 40 at 0 s" in outcome["notes"][1]


def test_it_gives_up_if_no_controller_comes(tmp_path):
    result = support.softloop("test", written(tmp_path, RIG)[0], "--external", "--wait", "0.2")
    assert result.returncode == 1
    assert "no controller wrote an output in 200 ms" in result.stderr


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (RIG, ["--speed", "2"], "--speed needs --emulate"),
        (RIG, ["--external", "--speed", "2"], "--speed needs --emulate"),
        (RIG, ["--external", "--stress"], "cannot judge another controller"),
        (RIG, ["--wait", "2"], "need --external"),
        (MIXED, ["--external"], "inputs.level: it has no device, so another controller cannot"),
        (
            RIG.partition("expect")[0] + 'expect = [{ path = "loop.mode", is = "auto" }]',
            ["--external"],
            "none of the expect lines can be judged",
        ),
    ],
    ids=range(6),
)
def test_what_cannot_be_done_is_refused(tmp_path, capsys, text, flags, cause):
    assert main(["test", str(written(tmp_path, text)[0]), *flags]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--speed", "10"]], ids=["real time", "at a speed"])
def test_a_plant_that_fails_ends_the_test_with_its_cause(tmp_path, flags):
    (tmp_path / "brittle.py").write_text(
        "class Brittle:\n"
        "    initial_state = {'level': 0.0}\n"
        "    def derivatives(self, t, x, u):\n"
        "        return [1 / (t < 1 or u == 0)]\n"
    )
    plant = 'type = "python"\ncode = "brittle.py:Brittle"\ninputs = { u = "valve" }\n'
    plant += 'outputs = { level = "level" }'
    text = RIG.replace('input = "valve"\nmodel = "1/(s+1)"', plant)
    text = text.replace('{ at = 1, set = "plant.level.load", to = 10 },', "")
    text = text.replace("duration = 7", "duration = 100")
    result = support.softloop("test", written(tmp_path, text)[0], "--emulate", *flags)
    assert result.returncode == 1, result.stderr
    assert "division by zero" in result.stderr
    assert "the emulator had to be restarted" in result.stderr
    assert "Traceback" not in result.stderr
