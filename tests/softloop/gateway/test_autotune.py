import json

import pytest

import softloop
from softloop.tuning.analyze import analyze_file
from tests import support
from tests.autotune_rig import loop_text, rig_text
from tests.support import Controller, tank_cascade, wait_until

SPEED = 3


def poorly_tuned():
    text = (
        tank_cascade(SPEED)
        .split("[scenario]")[0]
        .replace("kc = 5.8", "kc = 1")
        .replace("kc = 1.5", "kc = 0.2")
    )
    return text.replace("rest_output = 40", "rest_output = 40\nnoise = 0.3").replace(
        "rest_output = 30", "rest_output = 50\nnoise = 0.1"
    )


@pytest.mark.timeout(300)
def test_one_autotune_finds_both_plants_and_ends_with_robust_gains(tmp_path):
    with Controller(tmp_path, poorly_tuned(), "--emulate", opcua=True) as controller:
        done = support.softloop("autotune", "level_loop", "--json", "--url", controller.url)
        assert done.returncode == 0, done.stdout + done.stderr
        inner, outer = json.loads(done.stdout)["loops"]
        assert (inner["gain"], outer["gain"]) == pytest.approx((1, 0.05 * SPEED), rel=0.15)
        assert (controller.get("level_loop.kc"), controller.get("flow_loop.mode")) == (1, "cascade")
        accepted = support.softloop("autotune", "level_loop", "--accept", "--url", controller.url)
        assert "the new gains are in use" in accepted.stdout
        assert (
            support.softloop("save", controller.file, "--state-dir", controller.state).returncode
            == 0
        )
    config = softloop.load(controller.file)
    assert config.blocks["level_loop"].kc == outer["proposed"]["kc"]
    for margins in analyze_file(config).loops.values():
        assert margins.stable
        assert 1.2 < margins.ms < 1.8


def test_a_cascade_wired_to_the_outer_output_is_tested_from_its_inner_loop(tmp_path):
    text = poorly_tuned().replace('setpoint = "level_loop"', 'setpoint = "level_loop.output"')
    assert "level_loop.output" in text
    with Controller(tmp_path, text, "--emulate") as controller:
        wait_until(lambda: controller.get("level_loop.pv") and controller.get("flow_loop.pv"))
        assert controller.request("POST", "/api/autotune/level_loop/start", {})[0] == 200
        status, answer = controller.request("POST", "/api/autotune/flow_loop/start", {})
        assert (status, answer["error"]) == (409, "flow_loop is being tuned already")
        controller.wait_for("flow_loop.test", "running")


def test_a_relay_test_finds_a_reversed_plant_and_an_operator_can_abort_one(tmp_path):
    text = (
        poorly_tuned()
        .replace('model = "exp', 'model = "-0.8exp')
        .replace('setpoint = "level_loop"', 'setpoint = 40\nmode = "manual"')
    )
    with Controller(tmp_path, text, "--emulate") as controller:

        def act(action, **options):
            return controller.request("POST", f"/api/autotune/flow_loop/{action}", options)

        def outcome():
            status = controller.request("GET", "/api/autotune/flow_loop")[1]
            return status["state"] != "running" and status

        assert [act("accept")[0], act("start", amplitude=70)[0], act("start", amplitdue=1)[0]] == [
            409,
            400,
            400,
        ]
        assert act("start")[0] == 200
        controller.wait_for("flow_loop.test", "running")
        controller.set("flow_loop.setpoint", 41)
        assert wait_until(outcome)["message"] == "aborted: operator"
        controller.wait_for("valve", 40)

        assert act("start", method="relay", deviation=30)[0] == 200
        assert "--allow-reverse" in wait_until(outcome)["message"]
        assert act("accept")[0] == 409
        assert act("start", method="relay", deviation=30, allow_reverse=True)[0] == 200
        assert wait_until(outcome)["loops"][0]["gain"] == pytest.approx(-0.8, rel=0.15)
        assert act("accept")[0] == 200
        controller.set("flow_loop.setpoint", 55)
        controller.set("flow_loop.mode", "auto")
        controller.wait_for("flow", 55, within=0.1)


@pytest.mark.timeout(400)
def test_loads_backlash_instability_and_a_predictor_side_by_side(tmp_path):
    usual, cautious = "exp(-0.3s)/(2s+1)", "kc = 0.5\nti = 1.5"
    loops = {
        "early": (usual, cautious),
        "late": (usual, cautious),
        "slack": (usual, f'{cautious}\nmode = "manual"', 0.1, "backlash = 10"),
        "runaway": ("exp(-0.2s)/(10s-1)", "kc = 8\nti = 6", 0.02),
        "delayed": ("exp(-2s)/(s+1)", 'kc = 0.1\nti = 1\nsmith.model = "exp(-2s)/(s+1)"'),
    }
    text = rig_text(loop_text(name, index, *loops[name]) for index, name in enumerate(loops))
    with Controller(tmp_path, text, "--emulate") as controller:

        def status(name):
            return controller.request("GET", f"/api/autotune/{name}")[1]

        for name in loops:
            wait_until(lambda name=name: controller.get(f"{name}.pv"))
            assert controller.request("POST", f"/api/autotune/{name}/start", {})[0] == 200
        for name, scans, load in (("early", 40, -6), ("late", 70, 10)):
            controller.wait_for(f"{name}.test", "running")
            controller.wait_scans(scans)
            controller.set(f"plant.{name}_y.load", load)
        wait_until(lambda: "a load upset the test" in status("early")["message"], 150)
        wait_until(lambda: all(status(name)["state"] != "running" for name in loops), 240)
        assert "unstable" in status("runaway")["message"]
        assert "backlash" in status("slack")["loops"][0]["warnings"][0]
        for name in loops:
            controller.request("POST", f"/api/autotune/{name}/accept", {})
        gains = [controller.get(f"{name}.kc") for name in loops]
        assert gains[:4] == pytest.approx([2.9, 2.9, 2.9, 8], rel=0.2)
        assert gains[4] > 0.4  # SIMC's PI has 0.24
