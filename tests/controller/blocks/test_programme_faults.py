"""Programmes and sequences under faults, and charts that are wired awkwardly."""

import contextlib
import random

import pytest

from controller.points import Refused
from tests.controller.blocks.test_programmes import batch, profile, restarted
from tests.rigs import NAN, Rig, block, pid


def chart(steps, more="", **keys):
    keys = {"signals": "{ valve = false, aim = 20 }"} | keys
    rig = Rig(block("b", "sequence", **keys) + steps + "\n" + more, "y x", u="b.valve").step()
    rig["b.state"] = "running"
    return rig


FILL = 'steps.fill = { set = { valve = true }, until = "y > 5" }\n'


def test_abort_when_still_bars_a_start_after_it_has_aborted():
    rig = batch().step(6, x=99)
    assert rig["b.state"] == "aborted"
    with pytest.raises(Refused, match="abort_when holds"):
        rig["b.state"] = "running"
    rig.step(x=0)["b.state"] = "running"
    assert rig.step()["u"] == 1


@pytest.mark.parametrize("watched", ["b.aim - y", "loop"])
@pytest.mark.parametrize("upset", ["dropout", "hold", "stop"])
def test_a_step_that_watches_what_it_drives_sees_again(watched, upset):
    step = f'steps.heat = {{ set = {{ valve = true, aim = 70 }}, until = "{watched} < -99" }}'
    rig = chart(step, pid(setpoint="b.aim", kc=1)).step(3)
    if upset == "dropout":
        assert rig.trace("u", y=[NAN] * 12)[4:] == [0] * 8
    elif upset == "hold":
        rig["b.state"] = "held"
        rig.step()["b.state"] = "running"
    else:
        restarted(rig, "stop")
    assert rig.trace("u", y=[0] * 12)[3:] == [1] * 9
    assert rig.step(2, y=200)["b.state"] == "done"


def test_a_condition_that_stays_bad_of_itself_is_not_tried_for_ever():
    rig = chart('steps.a = { set = { valve = true }, until = "sqrt(-b.aim) > 1" }')
    assert rig.trace("u", y=[0] * 20)[8:] == [0] * 12


@pytest.mark.parametrize("dead", ["y", "x"])
def test_a_valve_never_opens_for_a_step_whose_sensor_is_already_dead(dead):
    rig = chart(FILL, abort_when="x > 90")
    rig["b.state"] = "aborted"
    rig.step(**{dead: NAN})["b.state"] = "running"
    assert rig.trace("u", **{dead: [NAN] * 4 + [0] * 2}) == [0] * 5 + [1]
    rig = chart("steps.wait = { after = 3 }\n" + FILL)
    assert rig.trace("u", y=[NAN] * 8) == [0] * 8


def test_what_a_hold_keeps_goes_safe_while_abort_when_is_bad():
    rig = chart(FILL, abort_when="x > 90", keep_when_held=["valve"]).step()
    rig["b.state"] = "held"
    assert (rig.step(5)["u"], rig.step(5, x=NAN)["u"], rig.step(2, x=0)["u"]) == (1, 0, 1)


def test_an_abort_step_that_stands_first_does_not_run_into_the_batch():
    steps = "steps.dump = { after = 1 }\nsteps.rinse = { after = 1 }\n" + FILL
    rig = chart("steps.dump = { after = 1 }\n" + FILL, abort="dump").step()
    rig["b.state"] = "aborted"
    assert (rig.trace("u", y=[0] * 5), rig["b.state"]) == ([0] * 5, "aborted")
    rig = chart(FILL + steps.removesuffix(FILL), abort="dump").step()
    rig["b.state"] = "aborted"
    assert rig.trace("b.step", y=[0] * 3) == ["dump", "rinse", "none"]


def test_an_abort_that_leads_back_to_the_start_is_guarded_again():
    steps = FILL + 'steps.dump = { after = 2, next = "fill" }'
    rig = chart(steps, abort="dump", abort_when="x > 90").step()
    rig["b.state"] = "aborted"
    assert (rig.step(4)["u"], rig["b.state"]) == (1, "running")
    assert (rig.trace("u", x=[99] * 8)[1:], rig["b.state"]) == ([0] * 7, "aborted")


def test_an_operator_can_stop_an_abort_step_that_never_ends():
    rig = chart("steps.wait = { after = 9 }\n" + FILL, abort="fill").step()
    rig["b.state"] = "aborted"
    assert rig.step()["u"] == 1
    rig["b.state"] = "held"
    assert rig.step()["u"] == 0
    rig["b.state"] = "running"
    assert rig.step(2)["b.state"] == "aborting"


def test_a_hot_start_within_a_timed_first_ramp_keeps_the_planned_rate():
    rig = profile(segments="[{ to = 110, ramp = 10 }]", pv="y", hot_start=True)
    assert (rig.trace("b", y=[70] * 3), rig["b.time_left"]) == ([70, 80, 90], 2)


def test_a_hot_start_finds_its_place_anew_until_a_loop_has_followed_it():
    loop = pid(setpoint="b", kc=1, mode="manual")
    rig = profile(loop, outputs={"u": "loop"}, pv="y", hot_start=True).step(3, y=50).step(3, y=15)
    assert (rig["b.segment"], rig["b"]) == (1, 15)
    rig.step(y=40)["b.segment"] = 1
    assert rig.step(3)["b.segment"] == 1


def test_a_switch_goes_safe_while_the_programme_is_stuck_on_a_bad_measurement():
    rig = profile(outputs={"u": "b.vent"}, pv="y")
    assert rig.trace("u", y=[0] + [NAN] * 5 + [0]) == [1, 1, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("between", ["expression", "filter"])
def test_off_reaches_a_loop_through_other_blocks(between):
    keys = {"expression": "b + 5"} if between == "expression" else {"input": "b", "lag": 1}
    more = block("zone", between, **keys) + pid(setpoint="zone", kc=1, ti=5)
    rig = profile(more, outputs={"u": "loop"}, at_end="off", autostart=False)
    assert rig.trace("u", y=[-40] * 5) == [0] * 5
    rig["b.state"] = "running"
    assert max(rig.trace("u", y=[-40] * 20)) > 0
    assert (rig.trace("u", y=[-40] * 3), rig["b.state"]) == ([0] * 3, "done")


@pytest.mark.parametrize(("selector", "heat"), [("min", 0), ("max", 45)])
def test_after_off_only_a_floor_under_the_setpoint_goes_on_heating(selector, heat):
    more = block("aim", selector, inputs='["b", 5]') + pid(setpoint="aim", kc=1)
    rig = profile(more, outputs={"u": "loop"}, start=0, at_end="off", autostart=False)
    assert rig.step(3, y=-40)["u"] == heat


@pytest.mark.parametrize("seed", range(20))
def test_no_mix_of_orders_dropouts_and_stops_leaves_a_valve_open_or_a_heater_on(seed):
    rng = random.Random(seed)
    segments = '[{ to = 30, rate = 5, soak = 3, on = ["fan"] }, { to = 10, ramp = 4 }]'
    keys = {"start": 0, "segments": segments, "pv": "y", "hot_start": True, "start_delay": 2}
    text = block("p", "profile", at_end="off", holdback=40, holdback_limit=3, **keys)
    text += block("zone", "expression", expression="p + 20") + pid(setpoint="zone", kc=1, ti=9)
    text += block("b", "sequence", signals="{ valve = false, aim = 5 }", abort_when="x > 90")
    text += "steps.wait = { after = 2 }\nsteps.fill = { set = { valve = true, aim = 8 }, "
    text += 'until = "y > b.aim", next = "wait" }'
    rig = Rig(text, "y x", u="b.valve", heater="loop")
    dead_until, unseen, is_parked, opened = {"y": 0, "x": 0}, 0, False, 0
    for scan in range(300):
        if rng.random() < 0.15:
            path = rng.choice(["p.state", "b.state"])
            with contextlib.suppress(Refused):
                rig[path] = rng.choice(["running"] * 4 + ["held", "idle", "aborted"])
                is_parked = is_parked and path != "b.state"
        if rng.random() < 0.04:
            restarted(rig, after := rng.choice(["scan", "stop", "long stop"]))
            is_parked = is_parked or after == "long stop"
        if rng.random() < 0.04:
            dead_until[rng.choice("yx")] = scan + rng.choice([1, 3, 12])
        was_dangerous = rig.readings["x"] > 90
        readings = {"y": rng.uniform(0, 9), "x": rng.uniform(0, 92)}
        lost = {name: NAN for name, end in dead_until.items() if scan < end}
        rig.step(**readings | lost)
        unseen, opened = (unseen + 1) * bool(lost), opened + rig["u"]
        if is_parked or unseen > 3 or rig["b.state"] != "running":
            assert not rig["u"]
        if was_dangerous:
            assert not (rig["b.valve"] and rig.good("b.valve"))
        if rig["p.state"] in ("idle", "done"):
            assert (rig["heater"], rig["p.fan"]) == (0, False)
    assert opened
