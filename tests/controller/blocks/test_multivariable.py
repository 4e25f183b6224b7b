import json
import math
import re
from dataclasses import asdict

import numpy as np
import pytest

import softloop
from controller.checkpoint import Checkpoint, adopt, capture
from softloop.config.saving import save_tuning
from tests.controller.coupled import mpc, rig, rig_text, step_errors, wood_berry
from tests.rigs import block

SETPOINTS = ["c.a0.setpoint", "c.a1.setpoint"]
PLANT = [["2*exp(-2s)/(10s+1)", "1*exp(-3s)/(12s+1)"], ["-1*exp(-3s)/(9s+1)", "2*exp(-2s)/(8s+1)"]]
AIMS = {0: "setpoint = 3", 1: "setpoint = 1"}  # which PLANT reaches with both outputs at 1


def settled(blocks=None, plant=PLANT, **keys):
    return rig(plant, blocks or mpc(PLANT, AIMS), period=0.5, **keys).step(120)


def levels(simulator, kind="plant.y", count=2):
    return pytest.approx([simulator[f"{kind}{i}"] for i in range(count)], abs=0.01)


def largest_step(simulator, path, seconds):
    return np.abs(np.diff(simulator.result()[path][-round(seconds / 0.5) - 1 :])).max()


def test_luybens_gains_give_the_published_errors_on_wood_berry():
    blocks = block("top", "pid", pv="y0", setpoint=0, kc=0.375, ti=8.29)
    blocks += block("bottom", "pid", pv="y1", setpoint=0, kc=-0.075, ti=23.6)
    keys = {"sources": {0: "top", 1: "bottom"}, "period": 0.05}
    errors = step_errors(wood_berry(), blocks, ["top.setpoint", "bottom.setpoint"], **keys)
    assert errors.sum(axis=1) * 0.05 == pytest.approx([4.54, 16.5, 3.33, 31.99], rel=0.02)


def test_the_defaults_halve_that_error():
    assert step_errors(wood_berry(), mpc(wood_berry()), SETPOINTS).sum() * 0.1 <= 56.4 / 2


@pytest.mark.parametrize(("gain", "delay"), [(1.2, 1.2), (1.2, 0.8), (0.8, 1.2), (0.8, 0.8)])
def test_the_defaults_settle_with_all_gains_and_delays_a_fifth_off(gain, delay):
    errors = step_errors(wood_berry(gain, delay), mpc(wood_berry()), SETPOINTS, period=0.2)
    assert errors[:, -100:].max() < 0.005


@pytest.mark.parametrize("has_limits", [False, True])
def test_units_do_not_matter(has_limits):
    def run(y, u):
        plant = [
            [f"{y[i] / u[j]}*{PLANT[i][j]}".replace("*-", "*(-1)*") for j in (0, 1)] for i in (0, 1)
        ]
        limits = {j: f"limits = [{-2 * u[j]}, {1.2 * u[j]}]" for j in (0, 1) if has_limits}
        blocks = mpc(plant, {0: f"setpoint = {3 * y[0]}", 1: f"setpoint = {y[1]}"}, limits)
        return rig(plant, blocks, period=0.5).step(40).result()["u1"] / u[1]

    assert run((1e5, 1e-3), (1e-4, 300)) == pytest.approx(run((1, 1), (1, 1)), abs=1e-6)


def test_one_by_one_it_moves_as_mpc_does():
    model, keys = "2*exp(-4s)/(10s+1)", {"sample_time": 0.5, "horizon": 48, "moves": 3}
    single = block("c", "mpc", pv="y0", setpoint=1, model=model, limits=[0, 0.7], **keys)
    expected = rig([[model]], single, period=0.5, sources={0: "c"}).step(40).result()["y0"]
    text = "\n".join(f"{key} = {value}" for key, value in keys.items())
    blocks = mpc([[model]], {0: "setpoint = 1"}, {0: "limits = [0, 0.7]"}, text)
    assert rig([[model]], blocks, period=0.5).step(40).result()["y0"] == pytest.approx(
        expected, abs=0.02
    )


def test_hard_limits_and_rates_hold_and_a_soft_limit_outranks_a_setpoint():
    aims = {0: "setpoint = 3, pv_limits = [-1, 2]", 1: "setpoint = 1"}
    result = settled(mpc(PLANT, aims, {1: "limits = [0, 0.9], rate_limit = 0.05"})).result()
    assert result["y0"].max() < 2.1
    assert [result["y0"][-1], result["y1"][-1]] == pytest.approx([2, 1], abs=0.01)
    assert result["u1"].max() <= 0.9
    assert np.abs(np.diff(result["u1"])).max() <= 0.025 + 1e-9


def test_a_zone_is_left_alone_inside_and_held_at_its_edge():
    simulator = settled(mpc(PLANT, {0: "zone = [-1, 1]", 1: "zone = [-1, 1]"}))
    assert levels(simulator, "u") == [0, 0]
    simulator["c.a0.zone.high"], simulator["c.a0.zone.low"] = 5, 2
    assert 1.99 < simulator.step(100)["y0"] < 2.5
    assert abs(simulator["y1"]) < 1.01


@pytest.mark.parametrize(
    "plant",
    [
        [["0.1*exp(-2s)/s", "-0.05*exp(-s)/s"], ["1/(8s+1)", "2*exp(-2s)/(10s+1)"]],
        [["0.1*exp(-2s)/(s(3s+1))", ""], ["0.05/s", "0.1*exp(-2s)/s"]],
        [[*PLANT[0], "1/(5s+1)"], [*PLANT[1], ""]],
        [["exp(-2s)", "0.3*exp(-4s)"], ["", "exp(-3s)"]],
    ],
)
def test_a_load_leaves_no_offset(plant):
    simulator = settled(mpc(plant, AIMS), plant)
    simulator["plant.g00.load"] = 0.5
    assert levels(simulator.step(150)) == [3, 1]


def test_eight_by_eight():
    plant = [
        [f"{1 if i == j else 0.1}*exp(-{1 + (i + j) % 3}s)/({6 + j}s+1)" for j in range(8)]
        for i in range(8)
    ]
    aims = {i: f"setpoint = {i / 8}, pv_limits = [-1, 1]" for i in range(8)}
    blocks = mpc(plant, aims, dict.fromkeys(range(8), "limits = [-2, 2]"))
    assert levels(rig(plant, blocks, period=1).step(100), count=8) == [i / 8 for i in range(8)]


def test_a_measured_disturbance_is_answered_before_it_shows():
    plant = [[*PLANT[0], "exp(-5s)/(12s+1)"], [*PLANT[1], ""]]

    def upset(keys):
        blocks = mpc(PLANT, keys=keys) + block("feed", "value", value=0)
        simulator = rig(plant, blocks, period=0.5, sources={2: "feed"}).step(5)
        simulator["feed.value"] = 1
        return np.abs(simulator.step(60).result()["y0"]).max()

    assert upset(f'disturbances.d = "feed"\nmodels.a0.d = "{plant[0][2]}"') < upset("") / 3


def test_a_bad_measurement_drops_out_and_comes_back_without_a_bump():
    simulator = settled()
    simulator["plant.y1.fault"] = "dropout"
    assert largest_step(simulator.step(20), "u1", 20) < 1e-3
    assert (simulator["c.degraded"], simulator["c.a1.in_control"]) == (True, False)
    simulator["c.a0.setpoint"] = 5
    assert simulator.step(100)["y0"] == pytest.approx(5, abs=0.01)
    simulator["plant.g11.load"] = 1
    simulator.step(60)["plant.y1.fault"] = "none"
    assert largest_step(simulator.step(0.5), "u1", 0.5) < 1e-3
    assert levels(simulator.step(100)) == [5, 1]
    assert not simulator["c.degraded"]


def test_an_output_goes_safe_without_what_it_needs_and_all_do_without_any_reading():
    simulator = settled(mpc(PLANT, AIMS, {1: 'needs = ["a1"]'}))
    simulator["plant.y1.fault"] = "dropout"
    assert levels(simulator.step(100), "u") == [1.5, 0]
    simulator["plant.y0.fault"] = "dropout"
    assert levels(simulator.step(10), "u") == [0, 0]


def test_an_output_in_manual_is_a_known_disturbance():
    simulator = settled(mpc(PLANT, {0: "setpoint = 3", 1: "zone = [-9, 9]"}))
    simulator["c.m1.mode"] = "manual"
    assert largest_step(simulator.step(10), "u0", 10) < 1e-3
    simulator["c.m1.output"] = 2
    assert np.abs(simulator.step(80).result()["y0"][-160:] - 3).max() < 0.25  # of 1
    assert levels(simulator, "u") == [0.5, 2]
    simulator["c.mode"] = "auto"
    assert largest_step(simulator.step(10), "u1", 10) < 1e-3


@pytest.mark.parametrize(
    "behind",
    [
        block("last", "min", inputs=["c.m1", 0.2]),
        block("last", "curve", input="c.m1.output", points=[[-5, -5], [0.2, 0.2]]),
        block("last", "interlock", input="c.m1", force=0.2, when='{ always = "true" }'),
    ],
)
def test_the_others_make_up_for_an_output_that_is_held_downstream(behind):
    aims = {0: "setpoint = 3", 1: "setpoint = 1, weight = 0.001"}
    simulator = settled(mpc(PLANT, aims) + behind, sources={1: "last"}).step(100)
    assert levels(simulator, "u") == [1.4, 0.2]
    assert simulator["c.m1"] < 0.5


def test_a_profile_waits_while_its_measurement_is_not_controlled():
    segments = "[{ to = 3, ramp = 30, soak = 500 }]"
    blocks = block("plan", "profile", start=0, segments=segments, autostart=True)
    simulator = settled(mpc(PLANT, {0: 'setpoint = "plan"'}) + blocks)
    assert levels(simulator) == [3, 0]
    simulator["c.mode"] = "manual"
    assert simulator.step(2)["plan.waiting"]


def test_a_solver_that_runs_out_of_iterations_holds_the_outputs():
    limits = dict.fromkeys((0, 1), "limits = [0, 0.1]")
    simulator = settled(mpc(PLANT, AIMS, limits, "max_iterations = 1"))
    assert (simulator["c.solver_failed"], simulator["c.m0.limit"]) == (True, "held")
    assert levels(simulator, "u") == [0, 0]


def reloaded(program, text):
    new = softloop.loads(text).program()
    adopt(new, Checkpoint(**json.loads(json.dumps(asdict(capture(program))))), "scan")
    return new


def test_a_checkpoint_goes_on_exactly_from_any_scan():
    aims = {0: "setpoint = 3, setpoint_ramp = 0.2", 1: 'setpoint = "outer"'}
    blocks = mpc(PLANT, aims, {0: "rate_limit = 0.3", 1: 'limits = [-1, 1], needs = ["a1"]'})
    text = rig_text(PLANT, blocks + block("outer", "pid", pv="y0", setpoint=1, kc=1, ti=9), 0.25)
    whole, resumed = (softloop.loads(text).program() for _ in range(2))
    writes = {20: ("c.a0.weight", 3), 30: ("c.m0.mode", "manual"), 36: ("c.mode", "auto")}
    for scan in range(70):
        readings = [math.sin(scan / 9), math.nan if scan in (9, *range(42, 56)) else scan / 50]
        for program in (whole, resumed) if scan in writes else ():
            program.apply(*writes[scan])
        assert resumed.step(readings, 0.25) == whole.step(readings, 0.25), scan
        resumed = reloaded(resumed, text) if scan % 2 else resumed


def test_a_reload_from_pids_and_to_another_model_makes_no_step():
    loops = "".join(block(f"p{i}", "pid", pv=f"y{i}", setpoint=2, kc=1, ti=9) for i in (0, 1))
    program = softloop.loads(rig_text(PLANT, loops, sources={0: "p0", 1: "p1"})).program()
    for models in (PLANT, [PLANT[0], ["", "3/(5s+1)"]]):
        before = [program.step([0.0, 1.0], 0.1) for _ in range(30)][-1]
        program = reloaded(program, rig_text(PLANT, mpc(models, AIMS)))
        assert program.step([0.0, 1.0], 0.1) == pytest.approx(before, abs=1e-6)


def test_live_tuning_is_saved_where_the_file_has_it(tmp_path):
    (path := tmp_path / "rig.toml").write_text(
        rig_text(PLANT, mpc(PLANT, AIMS, {0: "limits = [0, 4]"}))
    )
    program = softloop.load(path).program()
    live = {"c.a0.setpoint": 2.5, "c.a1.weight": 3, "c.m0.limits.high": 2, "c.move_weight": 9}
    for key, value in live.items():
        program.apply(key, value)
    save_tuning(path, capture(program))
    assert {key: softloop.load(path).program().table.read(key) for key in live} == live


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("models.a1.m1", "models.a1.m9", 'no manipulated variable or disturbance named "m9"'),
        ("(8s+1)", "(8s-1)", "this model is unstable"),
        ("setpoint = 3", "weight = 3", "give a setpoint, a zone or pv_limits"),
        ("manipulated.m1 =", "manipulated.a1 =", "already in use"),
        ('source = "c.m1"', 'source = "c"', 'name one of its outputs, as "c.m0"'),
        ("models.a0.m0", "sample_time = 0.25\nmodels.a0.m0", "a multiple of the period"),
    ],
)
def test_mistakes_are_named(old, new, message):
    with pytest.raises(softloop.BadInput, match=re.escape(message)):
        softloop.loads(rig_text(PLANT, mpc(PLANT, AIMS)).replace(old, new, 1))


@pytest.mark.parametrize("cause", ["off", "dropout"])
def test_a_bare_limit_keeps_no_output_on(cause):
    plan = block("plan", "profile", start=0, segments="[{ to = 3, soak = 999 }]", at_end="off")
    simulator = settled(mpc(PLANT, {0: 'setpoint = "plan"', 1: "pv_limits = [-9, 9]"}) + plan)
    simulator["plan.state"] = "running"
    assert levels(simulator.step(100), count=1) == [3]
    if cause == "off":
        simulator["plan.state"] = "idle"
    else:
        simulator["plant.y0.fault"] = "dropout"
    assert levels(simulator.step(10), "u") == [0, 0]


@pytest.mark.parametrize("aim", ["setpoint = 0.5, ", "zone = [0, 0.5], ", ""])
def test_the_soft_limits_of_a_lost_measurement_go_on_acting_on_the_model(aim):
    aims = {0: "setpoint = 30", 1: aim + "pv_limits = [-1, 1]"}
    simulator = settled(mpc(PLANT, aims, dict.fromkeys((0, 1), "limits = [0, 4]")))
    simulator["plant.y1.fault"] = "dropout"
    assert simulator.step(100).result()["plant.y1"].max() < 1.3
    assert (simulator["c.degraded"], simulator["c.a1.in_control"]) == (True, False)


def test_a_setpoint_that_comes_a_scan_late_at_the_start_raises_no_alarm():
    keys = {"signals": "{ aim = 0 }", "steps": "{ a = { set = { aim = 1 }, after = 99 } }"}
    blocks = mpc(PLANT, {0: 'setpoint = "b.aim"'}) + block("b", "sequence", autostart=True, **keys)
    assert not rig(PLANT, blocks, period=0.5).step(5).result()["c.degraded"].any()
