"""The state folder that release 0.2 left at a stop, with every block type in mid-operation.

The reserve, which a stop empties, was copied just before. `resumed.json` holds what that release's
outputs did after a warm restart. Never edit the folder.
"""

import json
import re
import shutil
import struct
from pathlib import Path

import pytest

import softloop
from controller.checkpoint import adopt
from scripts.recording_device import Device
from softloop.history.reader import History
from softloop.history.replay import replay
from softloop.storage.folder import StateFolder
from softloop.storage.last_run import LastRun
from softloop.storage.retained import read_retained
from tests.support import Controller

FIXTURE = Path(__file__).with_name("release_0_2")
RESUMED = json.loads((FIXTURE / "resumed.json").read_text("utf-8"))
# In that release, off did not reach an output that is wired straight to a programme, and a
# finished programme ramped back from the measurement.
CORRECTED = {"to_waiting": [0] * 60, "to_finished": [50] * 60}


class SteadyPlant(Device):
    def answer(self, request):
        first, count = struct.unpack_from(">HH", request, 1)
        if request[0] != 4:
            return request[:5]
        inputs = struct.pack(">5f", *RESUMED["readings"].values())
        return bytes([4, 2 * count]) + inputs[2 * first : 2 * (first + count)]


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "rig"))


def resumed(folder, after):
    config = softloop.load(folder / "controller.toml")
    program, saved = config.program(), read_retained(folder / "state" / "retained.json")
    adopt(program, saved.checkpoint, after, RESUMED["stopped_for"])
    rows = [program.step(list(RESUMED["readings"].values()), config.period) for _ in range(60)]
    return dict(zip(config.outputs, map(list, zip(*rows, strict=True)), strict=True))


def test_every_block_resumes_as_it_did_in_that_release(folder):
    expected = RESUMED["outputs"] | CORRECTED
    outputs = resumed(folder, "stop")
    assert outputs == {name: pytest.approx(values, abs=1e-5) for name, values in expected.items()}


def test_a_long_stop_keeps_its_trip_its_total_and_its_tuning(folder):
    first = {name: values[0] for name, values in resumed(folder, "long stop").items()}
    assert (first["to_cut_out"], first["to_value"]) == (12, 37)
    assert first["to_totaliser"] == pytest.approx(RESUMED["outputs"]["to_totaliser"][0], abs=0.06)


def test_its_history_replays(folder):
    with History(folder / "state" / "history.sqlite") as history:
        result = replay(history, softloop.load(folder / "controller.toml"), *history.last_run())
    assert (result.scans > 30, result.skipped) == (True, 0)
    differing = {name for name, found in result.differences.items() if found.largest > 1e-6}
    assert differing == {"to_waiting"}


def test_its_last_run_is_known_to_have_ended_cleanly(folder):
    last_run = LastRun(StateFolder(folder / "state"))
    assert not last_run.ended_uncleanly()
    assert "[outputs.to_cut_out]" in last_run.text()


@pytest.mark.parametrize("lost", ["reserve", "retained.json"])
def test_a_run_starts_from_either_copy_of_its_state_and_lists_its_alarms(folder, lost):
    alarms = json.loads((folder / "state" / "alarms.json").read_bytes())["parts"]["alarms"]
    stored = {alarm["path"]: alarm["since"] for alarm in alarms}
    (folder / "state" / lost).rename(folder / lost)
    text = (folder / "controller.toml").read_text("utf-8")
    with SteadyPlant() as plant:
        text = re.sub(r"port = \d+", f"port = {plant.port}", text, count=1)
        with Controller(folder, text) as controller:
            controller.wait_for("to_cut_out", 12, timeout=30)
            assert controller.get("a_pid.kc") == 0.8
            listed = controller.request("GET", "/api/alarms")[1]["alarms"]
            journal = controller.request("GET", "/api/alarms/journal")[1]
    trip = next(alarm for alarm in listed if alarm["path"] == "cut_out.tripped")
    assert trip["since"] == stored["cut_out.tripped"]
    assert [event["path"] for event in journal["events"][-2:]] == ["cut_out.tripped", "a_alarm"]
    assert not list((folder / "state").glob("*.damaged*"))
