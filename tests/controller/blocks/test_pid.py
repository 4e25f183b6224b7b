import math

import control
import numpy as np
import pytest
import simple_pid

from controller.points import Refused
from tests.rigs import NAN, Rig, block, closed_loop, pid

LIMITS = [0, 100]


def cascade(valve='source = "inner"\nrange = [0, 100]', **inner):
    keys = {"kc": 1, "ti": 5, "limits": LIMITS, "initial_output": 40}
    blocks = pid("inner", pv="flow", setpoint="outer", **keys | inner)
    return Rig(blocks + pid("outer", **keys), "y flow", valve=valve).step(y=50, flow=40)


def test_it_agrees_with_simple_pid_in_the_linear_range():
    rig = Rig(pid(kp=2, ki=0.3, kd=1.5, derivative_filter=0), period=0.1)
    theirs = simple_pid.PID(2, 0.3, 1.5, setpoint=50, sample_time=None)
    for index, y in enumerate([50, *np.random.default_rng(0).normal(48, 3, 500)]):
        if index == 200:
            rig["loop.setpoint"] = theirs.setpoint = 44
        assert rig.step(y=y)["loop"] == pytest.approx(theirs(y, dt=0.1), abs=1e-9)


def test_weights_and_derivative_filter_agree_with_python_control():
    keys = {"kc": 2, "ti": 3, "td": 0.8, "derivative_filter": 0.2, "b": 0.6, "c": 0.3}
    result = closed_loop("1/(s+1)^3", pid(setpoint=0, **keys), 20, 0.002, [(1, "loop.setpoint", 1)])
    s = control.tf("s")
    plant, slope = 1 / (s + 1) ** 3, 0.8 * s / (0.2 * s + 1)
    closed = (
        control.feedback(plant, 2 * (1 + 1 / (3 * s) + slope))
        * 2
        * (0.6 + 1 / (3 * s) + 0.3 * slope)
    )
    expected = control.step_response(closed, result.time[:-500]).outputs
    assert result["y"][500:] == pytest.approx(expected, abs=2e-3)


def test_a_cold_start_is_the_initial_output_plus_proportional_action():
    assert Rig(pid(kc=2, ti=10, td=5, initial_output=30)).step(y=45)["loop"] == 40


def test_the_error_of_the_first_scan_is_integrated_with_the_second():
    assert Rig(pid(kc=1, ti=10)).trace("loop", y=[40] * 3) == [10, 12, 13]


def test_a_setpoint_weight_does_not_kick_a_plant_that_starts_at_its_setpoint():
    assert Rig(pid(kc=2, ti=10, b=0.5, initial_output=30)).step(3, y=50)["loop"] == 30


def test_one_nan_reading_is_bad_for_one_scan_and_poisons_nothing():
    rig = Rig(pid(kc=2, ti=10, td=1), u="loop")
    seen = [(rig.step(y=y)["u"], rig.good("loop")) for y in (40, NAN, 40, 40)]
    assert seen == [(20, True), (20, False), (20, True), (22, True)]


def test_the_integral_does_not_move_while_proportional_action_alone_saturates():
    rig = Rig(pid(kp=20, ki=1, limits=LIMITS)).step(500, y=40)
    assert (rig["loop"], rig["loop.integral"], rig["loop.limit"]) == (100, 0, "high")
    assert rig.step(y=49)["loop"] == 21


def test_manual_at_30_then_auto_goes_on_from_30():
    rig = Rig(pid(kp=2, ki=0.1, mode="manual"), u="loop").step(y=40)
    rig["loop.output"] = 30
    rig.step(3)
    rig["loop.mode"] = "auto"
    assert rig.trace("u", y=[40, 40]) == pytest.approx([30, 31])


@pytest.mark.parametrize(
    ("key", "value"), [("kc", 7), ("kp", 0.1), ("ti", 0), ("td", 9), ("td", 0), ("b", 0), ("c", 1)]
)
def test_changing_a_gain_under_error_makes_no_step(key, value):
    rig = Rig(pid(kc=2, ti=1e6, td=1), period=0.01).step(5, y=40)
    before = rig["loop"]
    rig[f"loop.{key}"] = value
    assert rig.step()["loop"] == pytest.approx(before, abs=1e-5)
    assert rig[f"loop.{key}"] == value


def test_lowering_the_gain_in_saturation_neither_steps_nor_winds_up():
    rig = Rig(pid(kp=20, ki=0.01, limits=LIMITS)).step(3, y=40)
    rig["loop.kp"] = 2
    assert rig.trace("loop", y=[40, 41]) == pytest.approx([100, 98], abs=0.1)


def test_both_forms_of_the_gains_stay_in_step():
    rig = Rig(pid(kc=2, ti=10, td=0.5))
    rig["loop.kp"] = 4
    assert [rig[f"loop.{key}"] for key in ("kc", "ti", "td", "ki", "kd")] == [4, 20, 0.25, 0.2, 1]


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        ("loop.ti", -1, "range"),
        ("loop.kc", 0, "range"),
        ("loop.kc", -2, "range"),
        ("loop.kc", NAN, "range"),
        ("loop.kc", "2", "type"),
        ("loop.limits.low", 200, "range"),
        ("loop.mode", "cascade", "range"),
        ("loop.output", 5, "state"),
        ("loop.setpoint", 90, "range"),
        ("loop.pv", 1, "read_only"),
        ("loop.kx", 1, "unknown"),
    ],
)
def test_a_refused_write_changes_nothing(path, value, reason):
    rig = Rig(pid(kc=2, ti=10, limits=LIMITS, setpoint_limits=[0, 80])).step(y=40)
    before = rig.program.table.snapshot()
    with pytest.raises(Refused) as refusal:
        rig[path] = value
    assert refusal.value.reason == reason
    assert rig.program.table.snapshot() == before


def test_the_rate_limit_holds_and_winds_nothing_up():
    rig = Rig(pid(kc=10, ti=1, rate_limit=2))
    assert rig.trace("loop", y=[40] * 4) == [2, 4, 6, 8]
    assert rig["loop.integral"] == 0


def test_the_setpoint_ramps_from_the_measurement():
    rig = Rig(pid(kc=1, setpoint_ramp=4))
    assert rig.trace("loop.working_setpoint", y=[40] * 4) == [44, 48, 50, 50]


def test_feedforward_adds_to_the_output_and_a_bad_one_makes_it_bad():
    rig = Rig(pid(kc=1, feedforward="x"), "y x")
    assert rig.trace("loop", y=[50, 50], x=[3, 8]) == [3, 8]
    assert not rig.step(x=NAN).good("loop")


@pytest.mark.parametrize(
    ("keys", "integral"),
    [
        ({"anti_windup": "back_calculation", "tracking_time": 2}, 100 - 200 + 2 * 10),
        ({"anti_windup": "external_reset"}, 100),
        ({"anti_windup": "external_reset", "reset_signal": "x"}, 35),
    ],
)
def test_other_anti_windup_schemes_settle_at_their_closed_form_values(keys, integral):
    rig = Rig(pid(kp=20, ki=1, limits=LIMITS, **keys), "y x").step(1000, y=40, x=35)
    assert rig["loop.integral"] == pytest.approx(integral)


def test_a_schedule_interpolates_the_gain_and_applies_it_as_it_is():
    schedule = '{ by = "x", points = [{ at = 0, kc = 1 }, { at = 10, kc = 3 }] }'
    rig = Rig(pid(schedule=schedule), "y x").step(y=40, x=0)
    assert rig.trace("loop", x=[5, 20]) == [20, 30]
    assert (rig["loop.kc"], rig.step(y=39)["loop"]) == (3, 33)


@pytest.mark.parametrize("gain", [1, -1])
def test_the_outer_loop_stops_integrating_while_the_inner_one_is_saturated(gain):
    rig = cascade(kc=3 * gain).step(3, y=45, flow=0)
    integral = rig["outer.integral"]
    assert rig.step(300)["outer.integral"] == integral
    assert rig["valve"] == (100 if gain > 0 else 0)
    assert rig.step(3, y=55)["outer.integral"] < integral


def test_an_output_range_limits_a_cascade_three_deep():
    blocks = pid("a", kc=1, ti=5) + pid("b", pv="x", setpoint="a", kc=1, ti=5)
    blocks += pid("c", pv="x", setpoint="b", kc=1, ti=5)
    rig = Rig(blocks, "y x", u='source = "c"\nrange = [0, 10]').step(500, y=0, x=0)
    assert [rig[f"{name}.integral"] for name in "abc"] == [0, 0, 0]


@pytest.mark.parametrize(("mode", "tracked"), [("manual", 25), ("auto", 40)])
def test_the_outer_loop_tracks_an_inner_one_that_is_out_of_cascade(mode, tracked):
    rig = cascade()
    rig["inner.mode"] = mode
    rig.step(100, y=30, flow=25)
    assert (rig["outer"], rig["outer.limit"]) == (tracked, "not in use")
    before = rig["valve"]
    rig["inner.mode"] = "cascade"
    assert (rig.step()["valve"], rig["outer"]) == (before, tracked)


@pytest.mark.parametrize(("flow", "safe"), [(2, 0), (90, 0), (2, 60), (90, 60)])
def test_after_losing_its_device_a_cascade_goes_on_from_the_safe_value(flow, safe):
    rig = cascade(f'source = "inner"\nsafe = {safe}').step(10, y=NAN, flow=NAN)
    assert (rig["valve"], rig.good("inner")) == (safe, False)
    moves = np.array(rig.trace("valve", y=[45] * 4, flow=[flow] * 4)) - safe
    assert moves == pytest.approx([0, 0, 0, 1.2])


def test_manual_works_with_a_dead_sensor_and_starts_from_the_safe_value():
    rig = Rig(pid(kc=1, initial_output=60), u="loop").step(y=50).step(5, y=NAN)
    rig["loop.mode"] = "manual"
    assert rig.step()["u"] == 0
    rig["loop.output"] = 25
    assert rig.step(10)["u"] == 25


def test_a_loop_can_latch_in_manual_after_a_fault_but_not_after_a_glitch():
    rig = Rig(pid(kc=1, ti=10, on_fault="manual"), u="loop").step(y=40).step(y=NAN).step(2, y=40)
    assert rig["loop.mode"] == "auto"
    rig.step(5, y=NAN).step(20, y=40)
    assert (rig["loop.mode"], rig["u"], rig["loop.latched"]) == ("manual", 0, True)


def test_a_proportional_loop_keeps_its_bias_through_a_dropout():
    rig = Rig(pid(kc=2, initial_output=30), u="loop")
    assert rig.trace("u", y=[50, NAN, 45, 50]) == [30, 30, 40, 30]


def test_a_filter_that_only_feeds_a_trend_does_not_hide_a_limit():
    blocks = pid(kc=20, ti=5) + block("smooth", "filter", input="loop", lag=3)
    rig = Rig(blocks, u='source = "loop.output"\nrange = [0, 100]').step(50, y=40)
    assert rig["loop.integral"] == 0


def test_a_missed_tick_integrates_the_time_that_passed():
    rig = Rig(pid(kc=1, ti=10)).step(y=50).step(y=40, dt=5.0)
    assert rig["loop"] == pytest.approx(15)


def test_a_huge_reading_makes_the_output_bad_but_not_the_state():
    rig = Rig(pid(kc=1e9, ti=1, td=1)).step(y=50).step(y=1e29)
    assert not rig.good("loop")
    assert math.isfinite(rig.step(3, y=50)["loop.integral"])
    assert rig.good("loop")
