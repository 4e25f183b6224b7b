"""What a loop keeps through faults, trips and restarts, and its options."""

import math

import numpy as np
import pytest

from controller.checkpoint import adopt, capture
from controller.errors import BadInput
from controller.points import Refused
from tests.rigs import NAN, Rig, block, closed_loop, pid

CUT = block("cut", "interlock", input="loop", force=0, latch=False, when='{ stop = "stop" }')


def behind_a_cut(**keys):
    return Rig(pid(initial_output=60, **keys) + CUT, "y stop", u="cut").step(y=50)


def restarted(rig, after="stop", stopped_for=5.0):
    saved, rig.program = capture(rig.program), rig.config.program()
    adopt(rig.program, saved, after, stopped_for)
    return rig


@pytest.mark.parametrize("seconds", [3, 100, 5000])
def test_the_integral_follows_a_forced_value_with_the_lag_ti(seconds):
    rig = behind_a_cut(kc=2, ti=100).step(seconds, stop=1).step(stop=0)
    assert rig["loop.integral"] == pytest.approx(60 * math.exp(-seconds / 100))


@pytest.mark.parametrize(
    ("keys", "outputs"),
    [
        ({}, [0, 0, 15, 30, 45, 60, 60]),
        ({"balance_time": 2}, [0, 0, 30, 60, 60, 60, 60]),
        ({"balance_time": 0}, [0, 60, 60, 60, 60, 60, 60]),
    ],
)
def test_the_transfer_fades_in_the_time_that_the_trip_took(keys, outputs):
    rig = behind_a_cut(kc=2, **keys).step(4, stop=1)
    assert rig.trace("u", stop=[0] * 7) == pytest.approx(outputs)


def test_a_long_trip_ends_without_overshoot():
    events = [(10, "stop.value", 1), (1000, "stop.value", 0)]
    blocks = pid("pi", kc=5, ti=50, initial_output=50) + block("stop", "value", value=0)
    blocks += CUT.replace("'loop'", "'pi'").replace("cut", "loop")
    plant = "rest_input = 50\nrest_output = 50"
    level = closed_loop("exp(-s)/(50s+1)", blocks, 1600, 0.5, events, plant)["y"][2000:]
    assert (level.max(), level[-1]) == pytest.approx((50, 50), abs=0.01)


def test_a_safe_value_does_not_become_the_bias_by_way_of_manual():
    rig = Rig(pid(kc=2, initial_output=60, on_fault="manual"), u="loop").step(y=50).step(9, y=NAN)
    assert (rig["loop.mode"], rig["loop.latched"], rig.good("loop")) == ("manual", True, False)
    assert rig.step(5, y=30)["u"] == 0
    rig["loop.mode"] = "auto"
    assert rig.step(50, y=50)["u"] == 60


@pytest.mark.parametrize("after", ["stop", "long stop", "cold"])
def test_a_latched_loop_stays_at_the_safe_value_through_a_restart(after):
    rig = Rig(pid(kc=2, initial_output=60, on_fault="manual"), u='source = "loop"\nsafe = 7')
    restarted(rig.step(y=50).step(4, y=NAN), after)
    assert rig.trace("u", y=[40] * 3) == [7, 7, 7]
    assert (rig["loop.mode"], rig["loop.latched"]) == ("manual", True)


def test_a_rate_limit_and_a_ramp_hold_across_a_warm_restart():
    limited = Rig(pid(kc=1, ti=1e9, initial_output=60, rate_limit=5), u="loop").step(y=50)
    assert restarted(limited).trace("u", y=[50] * 3) == [5, 10, 15]
    ramped = Rig(pid(kc=1, setpoint_ramp=2), u="loop").step(y=50)
    assert restarted(ramped).trace("loop.working_setpoint", y=[30] * 2) == [32, 34]
    smooth = block("b", "filter", input="x", rate_limit=5)
    shaped = Rig(smooth.replace("'x'", "'v'") + block("v", "value", value=60), u="b").step()
    assert restarted(shaped).trace("u", y=[0] * 2) == [5, 10]


def test_one_failed_write_leaves_a_loop_behind_a_relay_as_it_was():
    pulses = block("b", "time_proportioning", input="loop", cycle=10)
    rig = Rig(pid(kc=1, ti=50, initial_output=60) + pulses, u="b").step(8, y=50)
    assert rig["u"] == 0
    for scans in (1, 30):
        rig.program.outputs[0].write_failed = True
        rig.step(scans).program.outputs[0].write_failed = False
        assert rig.step(3)["loop"] == 60


def test_the_derivative_is_the_slope_between_real_samples():
    rig = Rig(pid(kc=1, td=2, derivative_filter=0), period=0.1)
    terms = []
    for scan in range(100):
        rig.program.inputs[0].out.fresh = not scan % 20
        y = 50 + 0.5 * 0.1 * (scan - scan % 20)
        terms.append(rig.step(y=y)["loop"] - (50 - y))
    assert terms[20:] == pytest.approx([-2 * 0.5] * 80)


def test_a_bias_is_live_stepless_and_outlives_manual():
    rig = Rig(pid(kc=2, bias=30), u="loop").step(y=45)
    rig["loop.bias"] = 40
    assert rig.trace("u", y=[45] * 7) == pytest.approx([40, 42, 44, 46, 48, 50, 50])
    rig["loop.mode"], rig["loop.output"] = "manual", 5
    rig.step()["loop.mode"] = "auto"
    assert (rig.step()["u"], rig.step(9)["u"]) == (5, 50)
    with pytest.raises(Refused, match="integral action"):
        Rig(pid(kc=2, ti=5))["loop.bias"] = 1


def test_only_the_error_beyond_the_deadband_counts():
    rig = Rig(pid(kc=2, ti=1e9, td=1, derivative_filter=0, deadband=1))
    assert rig.trace("loop", y=[50, 50.9, 49.1, 47, 47]) == pytest.approx([0, 0, 0, 8, 4])


def test_the_series_form_is_the_product_of_its_factors():
    settings = Rig(pid(kc=2, ti=8, td=2, derivative_filter=0, form="series")).config.blocks["loop"]
    s = np.array([0.1j, 1j, 7j])
    assert settings.feedback_law()(s) == pytest.approx(2 * (1 + 1 / (8 * s)) * (1 + 2 * s))
    rig = Rig(pid(kc=2, ti=8, td=2, form="series"))
    rig["loop.kp"] = 4.25
    assert [rig[f"loop.{key}"] for key in ("kc", "ti", "td")] == pytest.approx([4, 16, 1])
    with pytest.raises(Refused, match="no series form"):
        rig["loop.kp"] = 1


@pytest.mark.parametrize("law", [{"kc": 1, "ti": 10}, {"model": "exp(-s)/(9s+1)"}])
def test_logic_takes_the_output_and_hands_it_back(law):
    keys = {"pv": "y", "setpoint": 50, "track": '{ when = "x > 1", value = 20 }', **law}
    rig = Rig(block("loop", "pid" if "kc" in law else "mpc", **keys), "y x", u="loop").step(y=40)
    assert (rig.step(9, x=2, y=NAN)["u"], rig["loop.tracking"]) == (20, True)
    assert rig.step(x=0, y=40)["u"] == pytest.approx(20)
    assert rig.step(5)["u"] > 20
    assert not rig.step(x=NAN).good("loop")


def test_by_option_the_setpoint_follows_the_measurement_in_manual():
    rig = Rig(pid(kc=1, ti=10, mode="manual", setpoint_follows=True, setpoint_limits=[0, 60]))
    assert rig.trace("loop.setpoint", y=[33, NAN, 70, 41]) == [33, 33, 60, 41]
    rig["loop.mode"] = "auto"
    assert (rig.step(9, y=41)["loop"], rig.step(y=45)["loop.setpoint"]) == (0, 41)


def test_an_inner_loop_carries_on_when_the_outer_sensor_fails():
    blocks = pid("outer", kc=1, ti=5, initial_output=40, on_fault="manual")
    blocks += pid(pv="flow", setpoint="outer", kc=1, initial_output=30, carry_on='["setpoint"]')
    rig = Rig(blocks, "y flow", u="loop").step(y=50, flow=40).step(y=NAN)
    assert not rig["loop.carrying_on"]
    assert (rig.step(60, flow=35)["u"], rig["loop.carrying_on"]) == (35, True)
    assert (rig.step(3, y=50)["u"], rig["loop.carrying_on"]) == (pytest.approx(35), False)


@pytest.mark.parametrize(
    ("events", "raised_at"),
    [
        ([], None),
        ([(900, "plant.y.fault", "freeze"), (901, "loop.setpoint", 90)], 961),
        ([(900, "plant.y.gain_factor", 0.01)], 970),
    ],
    ids=["a long warm-up", "a sensor that fell out", "a dead heater"],
)
def test_a_loop_break_is_told_from_a_slow_start(events, raised_at):
    loop = pid(setpoint=70, kc=20, ti=60, td=2, limits=[0, 100], loop_break=60, loop_break_band=1)
    result = closed_loop("exp(-5s)/(300s+1)", loop, 1200, 0.5, events, "noise = 0.1")
    alarms = result.time[result["loop.loop_break"] > 0]
    assert (result["u"][:500] == 100).all()
    assert (alarms[0] if len(alarms) else None) == pytest.approx(raised_at, abs=15)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"kc": 1, "carry_on": '["setpoint"]'}, "cannot fail"),
        ({"kc": 1, "carry_on": '["feedforward"]'}, "no feedforward"),
        ({"kp": 1, "form": "series"}, "takes kc, ti and td"),
        ({"kc": 1, "loop_break_band": 1}, "needs loop_break"),
        ({"kc": 1, "track": '{ when = "z", value = 1 }'}, 'track.when: no signal named "z"'),
    ],
)
def test_options_that_cannot_work_are_refused(keys, cause):
    with pytest.raises(BadInput, match=cause):
        Rig(pid(**keys))


def test_a_pause_before_a_bad_scan_is_no_lasting_fault_and_a_bad_signal_is_named():
    cut = block("cut", "interlock", input=1, force=0, when='{ hot = "y > 90" }')
    rig = Rig(cut, period=0.1, u="cut").step(y=20).step(y=NAN, dt=3.0)
    assert (rig["u"], rig.step(y=20)["cut.tripped"]) == (1, False)
    assert rig.step(25, y=NAN)["cut.first_cause"] == "bad signal in hot"


COOLER = block("b", "on_off", pv="y", setpoint=5, reverse=True, min_on=20, min_off=300)


def lose_the_device(rig):
    rig.program.outputs[0].write_failed = True
    rig.step(5).program.outputs[0].write_failed = False


@pytest.mark.parametrize(
    "between",
    [
        CUT.replace("'loop'", "'b'"),
        block("on", "value", value=True)
        + block("cut", "expression", expression="b and on and not stop"),
    ],
    ids=["interlock", "expression"],
)
@pytest.mark.parametrize(
    "trouble",
    [
        restarted,
        lambda rig: restarted(rig, "long stop"),
        lambda rig: rig.step(3, y=NAN),
        lambda rig: rig.step(stop=1),
        lose_the_device,
    ],
    ids=["warm", "cold", "dropout", "trip", "device"],
)
def test_a_compressor_gets_its_rest_after_any_trouble(between, trouble):
    rig = Rig(COOLER + between, "y stop", u="cut").step(400, y=9)
    assert rig["u"] == 1
    trouble(rig)
    assert 299 <= rig.trace("u", y=[9] * 310, stop=[0] * 310).index(1) <= 302


def test_a_fan_that_is_safe_when_on_keeps_its_least_on_time_at_a_start():
    rig = Rig(COOLER, u='source = "b"\nsafe = 1')
    assert rig.trace("u", y=[0] * 30).index(0) == 20


WARM, HOT, COOL = (
    "{ to = 100, rate = 2 }",
    "{ to = 250, rate = 1, soak = 50 }",
    "{ to = 20, rate = 1 }",
)


def programme(*segments):
    keys = {"start": 20, "autostart": True, "segments": f"[{', '.join(segments)}]"}
    return Rig(block("b", "profile", **keys), u="b")


@pytest.mark.parametrize(
    ("segments", "place", "values"),
    [
        ((HOT, COOL), 1, [189, 190]),
        ((COOL, WARM, HOT, COOL), 3, [189, 190]),
        ((WARM, HOT.replace("rate = 1", "rate = 3"), COOL), 2, [191, 194]),
        ((HOT.replace("rate = 1", "rate = 3"), COOL), 1, [191, 194]),
        ((WARM, HOT.replace("250", "150"), COOL), 2, [187, 186]),
    ],
)
def test_an_edit_keeps_a_programme_in_its_place(segments, place, values):
    old, new = programme(WARM, HOT, COOL).step(129), programme(*segments)
    assert old["b"] == 188
    adopt(new.program, capture(old.program), "scan")
    assert (new.trace("b", y=[0, 0]), new["b.segment"]) == (pytest.approx(values), place)
    assert (new.step(500)["b"], new["b.state"]) == (20, "done")


def test_an_edit_that_removes_the_running_segment_is_refused_or_after_a_stop_ends_it():
    saved = capture(programme(WARM, HOT, COOL).step(129).program)
    with pytest.raises(BadInput, match="state to idle"):
        adopt(programme(WARM, COOL).program, saved, "scan")
    new = programme(WARM, COOL)
    adopt(new.program, saved, "stop")
    assert (new.step()["b.state"], new["b"]) == ("idle", 20)


def test_a_programme_waits_for_an_on_off_controller_that_is_cut_out():
    blocks = block("p", "profile", start=20, autostart=True, segments=f"[{HOT}]")
    rig = Rig(blocks + block("loop", "on_off", pv="y", setpoint="p") + CUT, "y stop", u="cut")
    rig.step(100, y=118).step(500, stop=1, y=30).step(stop=0)
    assert (rig.trace("p", y=[30, 30]), rig["p.elapsed"]) == ([31, 32], 100)


def test_a_long_trip_is_forgotten_by_the_next_short_one():
    rig = behind_a_cut(kc=2, ti=100).step(200, stop=1, y=40).step(100, stop=0).step(900, y=50)
    before = rig["u"]
    assert rig.step(2, stop=1).step(5, stop=0)["u"] == pytest.approx(before, rel=0.05)


@pytest.mark.parametrize("every", [2, 3])
@pytest.mark.parametrize("law", [{"kc": 2, "ti": 20}, {"model": "exp(-2s)/(20s+1)"}])
def test_a_sensor_that_is_good_only_now_and_then_still_controls(every, law):
    loop = block("loop", "pid" if "kc" in law else "mpc", pv="y", setpoint=10, **law)
    faults = [(n / 2, "plant.y.fault", "dropout" if n % every else "none") for n in range(500)]
    result = closed_loop("exp(-2s)/(20s+1)", loop, 249, 0.5, [*faults, (50, "plant.y.load", -5)])
    assert result["plant.y"][-1] == pytest.approx(10, abs=0.05)


def test_a_restart_in_manual_does_not_make_the_safe_value_a_chosen_one():
    rig = Rig(pid(kc=2, initial_output=60, on_fault="manual"), u="loop").step(y=50).step(9, y=NAN)
    restarted(rig).step(3, y=30)["loop.mode"] = "auto"
    assert rig.step(50, y=50)["u"] == 60


def test_after_a_planned_pause_a_rate_limit_alone_leads_back():
    loop = pid(kc=1, ti=1000, initial_output=50, rate_limit=20)
    rig = Rig(loop + CUT + "keep_integral = true", "y stop", u="cut").step(y=50).step(500, stop=1)
    assert rig.trace("u", stop=[0] * 5) == [0, 20, 40, 50, 50]


@pytest.mark.parametrize("keys", [{"td": 10}, {"b": 0}])
def test_a_setpoint_that_moves_within_the_deadband_moves_nothing(keys):
    rig = Rig(pid(kc=5, ti=20, deadband=1, initial_output=50, **keys)).step(3, y=50)
    rig["loop.setpoint"] = 50.9
    assert rig.trace("loop", y=[50] * 3) == pytest.approx([50] * 3)


def test_an_mpc_keeps_its_output_through_a_dropout_and_a_restart_together():
    keys = {"pv": "y", "setpoint": 50, "model": "exp(-60s)/(3600s+1)", "initial_output": 70}
    rig = Rig(block("loop", "mpc", **keys), u="loop").step(9, y=50).step(4, y=NAN)
    assert restarted(rig).step(15, y=50)["u"] == pytest.approx(75, abs=5)  # with the lost heat


def test_a_compressor_rests_when_a_trip_ends_during_a_dropout_or_a_selector_stops_it():
    rig = Rig(COOLER + CUT.replace("'loop'", "'b'"), "y stop", u="cut").step(400, y=9)
    assert rig.step(stop=1).step(y=NAN).step(stop=0).step(290, y=9)["u"] == 0
    rig = Rig(COOLER + block("both", "min", inputs=["b", "x"]), "y x", u="both").step(400, y=9, x=1)
    assert (rig["u"], rig.step(2, x=0).step(290, x=1)["u"]) == (1, 0)


@pytest.mark.parametrize("law", [{"kc": 9, "ti": 10}, {"model": "exp(-2s)/(20s+1)"}])
@pytest.mark.parametrize("bad", [[], [NAN], [NAN] * 3])
def test_a_loose_sensor_does_not_hide_a_loop_break(law, bad):
    keys = {"pv": "y", "setpoint": 50, "limits": [0, 100], "loop_break": 60, **law}
    rig = Rig(block("loop", "pid" if "kc" in law else "mpc", **keys), u="loop")
    assert any(rig.trace("loop.loop_break", y=([20] * 45 + bad) * 4))


def test_an_idle_heater_in_a_warm_room_is_no_loop_break_by_option():
    rig = Rig(pid(kc=9, limits=[0, 100], loop_break=60, loop_break_at="high"))
    assert (rig.step(99, y=60)["loop.loop_break"], rig.step(61, y=0)["loop.loop_break"]) == (0, 1)


@pytest.mark.parametrize("keys", [{}, {"ti": 1e6}])
@pytest.mark.parametrize(
    "edit", [("latch = false", "latch = false\ndelay = 1"), ("kc = 2", "kc = 3")]
)
def test_a_reload_after_a_trip_does_not_learn_the_unfinished_transfer(keys, edit):
    old = behind_a_cut(kc=2, **keys).step(40, stop=1).step(3, stop=0)
    text = (pid(initial_output=60, kc=2, **keys) + CUT).replace(*edit)
    new = Rig(text, "y stop", u="cut")
    adopt(new.program, capture(old.program), "scan")
    assert new.step(60, y=50)["u"] == pytest.approx(60, abs=0.01)


def test_a_soak_that_is_cut_short_leads_into_the_next_ramp_from_its_start():
    old = programme(WARM, HOT, COOL).step(235)
    new = programme(WARM, HOT.replace("50 }", "5 }"), COOL)
    adopt(new.program, capture(old.program), "scan")
    assert (old["b"], new.step()["b"]) == (250, 249)


def test_a_setpoint_written_during_a_trip_is_weighted_as_any_other():
    rig = behind_a_cut(kc=2, ti=1e6, b=0).step(4, stop=1)
    rig["loop.setpoint"] = 60
    assert rig.step(9, stop=0)["u"] == pytest.approx(60, abs=0.01)


def test_a_ramp_restarts_from_where_a_filtered_measurement_now_is():
    blocks = block("smooth", "filter", input="y", lag=10) + pid(pv="smooth", kc=1, setpoint_ramp=1)
    rig = Rig(blocks, u="loop").step(y=50).step(500, y=NAN)
    assert rig.step(2, y=20)["loop.working_setpoint"] == pytest.approx(21)


def test_frequent_gaps_cost_a_load_response_next_to_nothing():
    def error(bad):
        faults = [
            (n, "plant.y.fault", "dropout" if n % 5 >= 5 - bad else "none") for n in range(400)
        ]
        events = [*faults, (9, "plant.y.load", 5)]
        result = closed_loop("exp(-2s)/(20s+1)", pid(setpoint=0, kc=2, ti=20), 399, 1, events)
        return np.abs(result["plant.y"]).sum()

    assert [error(bad) for bad in (0, 1, 2)] == pytest.approx([5 * 20 / 2] * 3, rel=0.05)
