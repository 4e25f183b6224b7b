import math

import numpy as np
import pytest

from controller.errors import BadInput
from controller.points import Refused
from tests.rigs import NAN, Rig, block, pid

SPLIT = block(
    "b",
    "split_range",
    input="loop",
    legs="{ cool = { input = [0, 45], output = [100, 0] }, heat = { input = [55, 100] } }",
)


def test_lead_lag_has_the_closed_form_step_response():
    rig = Rig(block("b", "lead_lag", input="x", gain=2, lead=6, lag=3, delay=1.5), "x").step(x=10)
    expected = [20, 20, *(20 + 2 * (1 + math.exp(-(t - 1.5) / 3)) for t in range(2, 8))]
    assert rig.trace("b", x=[11] * 8) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("text", "path"),
    [
        (block("b", "lead_lag", input="x"), "b.gain"),
        (block("b", "ratio", input="x", ratio=1), "b.ratio"),
    ],
)
def test_a_new_gain_fades_in(text, path):
    rig = Rig(text, "x", period=0.1).step(x=10)
    rig[path] = 3
    assert rig.step()["b"] == pytest.approx(30 - 20 * math.exp(-0.1 / 5))
    assert rig.step(1000)["b"] == pytest.approx(30)


def test_the_filter_starts_at_its_input_and_holds_through_a_bad_one():
    rig = Rig(block("b", "filter", input="x", lag=1), "x")
    left = math.exp(-1)
    assert rig.trace("b", x=[5, 6, NAN, 6]) == pytest.approx([5, 6 - left, 6 - left, 6 - left**2])


def test_a_curve_interpolates_like_numpy():
    xs = np.linspace(-5, 15, 41)
    rig = Rig(block("b", "curve", input="x", points=[[0, 1], [4, 9], [10, 3]]), "x")
    assert rig.trace("b", x=xs) == pytest.approx(np.interp(xs, [0, 4, 10], [1, 9, 3]))


@pytest.mark.parametrize(
    ("between", "stop"),
    [
        (block("b", "ratio", input="loop", ratio=2), 30),
        (block("b", "ratio", input="x", ratio="loop"), 15),
        (block("b", "ratio", input="loop", ratio=-1, bias=50), 50),
        (block("b", "curve", input="loop", points=[[0, 0], [20, 10], [40, 110]]), 30),
        (block("b", "curve", input="loop", points=[[0, 0], [25, 40]]), 25),
        (block("b", "expression", expression="2 * loop + x"), 28),
        (block("b", "expression", expression="min(loop, 35)"), 35),
        (block("b", "lead_lag", input="loop", gain=3), 20),
        (block("b", "filter", input="loop"), 60),
        (block("b", "max", inputs=["loop", 0]), 60),
        (block("b", "interlock", input="loop", force=0, when='{ never = "x < 0" }'), 60),
    ],
)
def test_a_limit_reaches_the_loop_through_any_block(between, stop):
    rig = Rig(pid(kc=0.1, ti=1) + between, "y x", u='source = "b"\nrange = [0, 60]')
    assert rig.step(500, y=40, x=4)["loop"] == pytest.approx(stop, abs=1.01)
    assert rig.step(20, y=60)["loop"] < stop - 15


@pytest.mark.parametrize(
    ("kind", "value", "place"), [("min", 1, 2), ("max", 7, 3), ("median", 4, 1)]
)
def test_selectors(kind, value, place):
    rig = Rig(block("b", kind, inputs=["x", "y", 7]), "x y").step(x=4, y=1)
    assert (rig["b"], rig["b.selected"]) == (value, place)
    assert not rig.step(y=NAN).good("b")


def test_a_selector_can_vote_out_a_bad_sensor():
    rig = Rig(block("b", "max", inputs=["x", "y"], ignore_bad=True), "x y")
    assert rig.trace("b", x=[9, NAN], y=[1, 2]) == [9, 2]
    assert not rig.step(y=NAN).good("b")


def test_an_overridden_loop_stays_ready_and_takes_over_as_its_error_changes_sign():
    blocks = pid(kc=2, ti=10) + block("b", "min", inputs=["loop", "x"])
    rig = Rig(blocks, "y x", u="b").step(1000, y=45, x=30)
    assert (rig["loop"], rig["u"]) == (40, 30)
    assert rig.trace("u", y=[49, 50, 51]) == pytest.approx([30, 30, 27.8])


def test_a_split_range_crosses_its_gap_and_stops_at_both_ends():
    rig = Rig(pid(kc=0.1, ti=1) + SPLIT, heat="b.heat", cool="b.cool")
    assert (rig.step(20, y=40)["cool"], rig["heat"]) == (pytest.approx(100 * 24 / 45), 0)
    assert (rig.step(500)["cool"], rig["heat"], rig["loop"]) == (
        0,
        100,
        pytest.approx(100, abs=1.01),
    )
    assert (rig.step(500, y=60)["cool"], rig["loop"]) == (100, pytest.approx(0, abs=1.01))


def test_a_leg_that_is_cut_out_comes_back_without_a_bump_and_the_other_keeps_working():
    cut = block("cut", "interlock", input="b.heat", force=0, when='{ x = "x" }', latch=False)
    rig = Rig(pid(kc=0.1, ti=1) + SPLIT + cut, "y x", heat="cut", cool="b.cool").step(90, y=40)
    assert rig["heat"] > 70
    assert rig.step(100, x=1).step(x=0)["heat"] < 3
    assert rig.step(40, x=1, y=60)["cool"] > 50


def test_on_off_switches_at_the_edges_of_its_band():
    rig = Rig(block("b", "on_off", pv="y", setpoint=20, hysteresis=2))
    assert rig.trace("b", y=[19.5, 18.9, 20.9, 21.1, 19.1, 18]) == [0, 1, 1, 0, 0, 1]


def test_a_cooler_keeps_its_least_on_and_off_times():
    rig = Rig(block("b", "on_off", pv="y", setpoint=5, reverse=True, min_on=2, min_off=3))
    assert rig.trace("b", y=[9, 9, 9]) == [0, 0, 0]  # nobody knows how long it has rested
    assert rig.trace("b", y=[9, 0, 0, 9, 9, 9]) == [1, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("duty", [0, 3, 37.3, 50, 96, 100])
def test_time_proportioning_gives_the_duty_in_pulses_no_shorter_than_asked(duty):
    rig = Rig(block("b", "time_proportioning", input="x", cycle=2, min_pulse=0.3), "x", period=0.1)
    states = np.array(rig.trace("b", x=[duty] * 4000), float)
    assert 100 * states.mean() == pytest.approx(duty, abs=0.2)
    edges = np.flatnonzero(np.diff(states))
    assert np.diff(edges).min(initial=3) >= 3
    assert len(edges) <= 400


def test_a_relay_drops_at_once_when_the_demand_ends():
    rig = Rig(block("b", "time_proportioning", input="x", cycle=100), "x")
    assert rig.trace("b", x=[90, 90, 0]) == [1, 1, 0]


def test_a_profile_ramps_soaks_holds_and_ends():
    segments = "[{ to = 30, ramp = 2, soak = 2 }, { to = 0, rate = 15 }]"
    rig = Rig(block("b", "profile", start=10, segments=segments))
    assert rig.step(5)["b"] == 10
    rig["b.state"] = "running"
    assert rig.trace("b", y=[0] * 6) == [10, 20, 30, 30, 30, 15]
    rig["b.state"] = "held"
    assert rig.step(9)["b"] == 15
    rig["b.state"] = "running"
    assert (rig.step()["b"], rig["b.state"]) == (0, "done")
    with pytest.raises(Refused):
        rig["b.state"] = "held"


def test_a_profile_waits_for_a_measurement_that_lags():
    keys = {"start": 0, "pv": "y", "holdback": 3, "autostart": True}
    rig = Rig(block("b", "profile", segments="[{ to = 99, rate = 2 }]", **keys))
    assert rig.trace("b", y=[20, 20, 20, 20, 23]) == [20, 22, 24, 24, 26]


def test_a_ring_is_refused_unless_it_passes_through_previous():
    total = block("total", "expression", expression="before + x")
    with pytest.raises(BadInput, match=r"cycle: .*total.*previous"):
        Rig(total + block("before", "filter", input="total"), "x")
    rig = Rig(total + block("before", "previous", input="total"), "x")
    assert rig.trace("total", x=[1, 2, NAN, 4]) == [1, 3, 3, 7]
