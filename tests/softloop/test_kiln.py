"""The kiln example: a firing, the faults of a real rig, and a crash in the middle."""

import json

import numpy as np
import pytest
import tomlkit

import softloop
from tests import support
from tests.support import Controller, wait_until


def kiln():
    return tomlkit.parse((support.ROOT / "configs" / "kiln.toml").read_text("utf-8")).unwrap()


def fired(duration, *events):
    """The example with a longer scan, so that hours are quick to simulate."""
    file = kiln()
    file["controller"]["period"] = 2
    file["blocks"]["pulses"] |= {"cycle": 40, "min_pulse": 2}
    file["scenario"]["events"] += [{"at": at, "set": path, "to": to} for at, path, to in events]
    return softloop.simulate(softloop.loads(tomlkit.dumps(file)), duration=duration)


def test_a_whole_firing_reaches_its_true_top_temperature_and_ends_with_the_heat_off():
    result = fired("10h")
    assert result["plant.temperature"].max() == pytest.approx(1000, abs=5)
    assert not result["cut_out.tripped"].any()
    assert result["firing.state"][-1] == "done"
    assert not result["relay"][result.time > 9 * 3600].any()


@pytest.mark.parametrize(
    ("event", "within", "hottest"),
    [
        (("plant.temperature.fault", "dropout"), 15, 5),
        (("plant.temperature.fault", "freeze"), 320, 25),
        (("plant.temperature.gain_factor", 0), 1800, 5),  # an element is dead
        (("plant.board.load", 50), 5, 5),
        (("plant.temperature.load", 1), 1200, 300),  # the relay has failed closed
    ],
)
def test_a_fault_opens_the_contactor_for_good(event, within, hottest):
    start = 1800
    result = fired(start + within + 60, (start, *event))
    before, after = np.searchsorted(result.time, [start - 2, start + within])
    assert result["contactor"][before] == 1
    assert result["cut_out.tripped"][-1]
    assert not result["contactor"][after:].any()
    assert not result["relay"][after:].any()
    at_the_trip = result["plant.temperature"][np.argmax(result["cut_out.tripped"])]
    assert at_the_trip < result["plant.temperature"][before] + hottest


def test_a_kiln_that_has_stood_idle_raises_no_alarm_and_then_fires():
    result = fired("80min", (12, "firing.state", "idle"), (3600, "firing.state", "running"))
    assert not result["loop.loop_break"].any()
    assert not result["relay"][(result.time > 60) & (result.time < 3600)].any()
    assert result["plant.temperature"][-1] == pytest.approx(20 + 80 / 3, abs=3)


def test_an_emulated_firing_resumes_after_its_scan_is_killed_and_replays_exactly(tmp_path):
    file = kiln()
    file["controller"]["period"] = 0.05
    file["blocks"]["loop"] |= {"kc": 0.3, "ti": 10}
    file["blocks"]["pulses"] |= {"cycle": 0.5, "min_pulse": 0.05}
    file["blocks"]["firing"] |= {
        "holdback": 200,
        "segments": [{"to": 100, "ramp": 1}, {"to": 400, "ramp": 30, "soak": "1h"}],
    }
    file["plant"]["temperature"]["model"] = "1400/((20s+1)(0.5s+1))"
    del file["scenario"]
    for device in file["devices"].values():
        device["timeout"] = 5
    with Controller(tmp_path, tomlkit.dumps(file), "--emulate") as controller:
        controller.wait_for("contactor", True)
        controller.set("firing.state", "running")
        wait_until(lambda: (controller.get("temperature") or 0) > 110)
        segment, reached = controller.get("firing.segment"), controller.get("firing")
        controller.child("scan").kill()
        controller.wait_for_log("scanning every", count=2)
        wait_until(lambda: (controller.get("firing") or 0) > reached + 20)
        assert controller.get("firing.state") == "running"
        assert controller.get("firing.segment") == segment
        controller.wait_for("relay", True)
        assert controller.get("cut_out.tripped") is False
        wait_until(lambda: (controller.get("temperature") or 0) > reached + 20)
        assert controller.get("temperature.raw") % 0.25 == 0
        assert controller.stop() == 0
        assert "could NOT" not in controller.log
    done = support.softloop("replay", controller.file, "--state-dir", controller.state, "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    replayed = json.loads(done.stdout)
    assert replayed["identical"]
    assert replayed["scans"] > 50
