"""Off ends at an output's own safe value, and back-calculation leaves measurements alone."""

import numpy as np
import pytest

import softloop
from softloop.config import advice
from tests.rigs import NAN, Rig, block, pid
from tests.support import ROOT

FIRING = block("firing", "profile", start=20, at_end="off", segments="[{ to = 60, soak = 5 }]")
LOOP = pid(setpoint="firing", kc=2, ti=50, limits=[20, 100], initial_output=60)
LEGS = "{ boost = { input = [50, 100] }, base = { input = [0, 50] } }"
BETWEEN = {
    "nothing": ("", "loop"),
    "its alias": ("", "loop.output"),
    "a choice": (block("b", "expression", expression="loop if y < 90 else 0"), "b"),
    "a sum": (block("c", "value", value=30) + block("b", "expression", expression="loop + c"), "b"),
    "a split range": (block("b", "split_range", input="loop", legs=LEGS), "b.base"),
    "a curve": (block("b", "curve", input="loop", points=[[0, 30], [100, 90]]), "b"),
    "a slow filter": (block("b", "filter", input="loop", rate_limit=9), "b"),
    "a min": (block("b", "min", inputs=["loop", 80]), "b"),
    "an interlock": (block("b", "interlock", input="loop", force=0, when='{ a = "y > 99" }'), "b"),
    "an inner loop": (pid("b", setpoint="loop", kc=1, limits=[15, 90]), "b"),
    "pulses": (block("b", "time_proportioning", input="loop", cycle=10, on=100), "b"),
}


@pytest.mark.parametrize("between", BETWEEN)
def test_an_output_is_at_its_safe_value_before_and_after_a_programme(between):
    blocks, source = BETWEEN[between]
    rig = Rig(FIRING + LOOP + blocks, u=f'source = "{source}"\nsafe = 3')
    assert rig.trace("u", y=[10, 10, NAN, 10]) == [3] * 4
    assert not rig["u.at_safe"]
    rig["firing.state"] = "running"
    trace = []
    while rig.step()["firing.state"] == "running":
        trace.append(rig["u"])
    assert max(trace) > 14
    assert [rig["u"], *rig.trace("u", y=[10] * 5)] == [3] * 6


def test_frost_protection_still_acts():
    frost = block("frost", "interlock", input="loop", force=40, when='{ cold = "y < 5" }')
    floor = block("floor", "max", inputs=["loop", 7])
    rig = Rig(FIRING + LOOP + frost + floor, u="frost", v="floor")
    assert (rig.step(2, y=10)["u"], rig["v"]) == (0, 7)
    assert rig.step(y=2)["u"] == 40


def test_an_outer_loop_that_tracks_keeps_its_inner_loop_in_control():
    outer = pid(setpoint="firing", kc=1, track='{ when = "y < 99", value = 45 }')
    rig = Rig(FIRING + outer + pid("inner", setpoint="loop", kc=1), u="inner")
    assert rig.step(3, y=10)["u"] == 35


def test_a_reader_sees_what_is_applied_and_check_names_its_output():
    curve = block("b", "curve", input="loop", points=[[0, 30], [100, 90]])
    spare = pid("spare", setpoint="firing", kc=2, limits=[20, 100])
    fan = pid("fan", setpoint=10, kc=1, feedforward="spare")
    rig = Rig(FIRING + LOOP + curve + spare + fan, u='source = "b"\nsafe = 3', v="fan")
    assert (rig.step(3, y=10)["b"], rig["spare"]) == (3, 0)
    (warning,) = [line for line in advice.warnings(rig.config) if "off" in line]
    assert "outputs.v: off does not reach it, as it only reads spare" in warning


@pytest.mark.parametrize(
    "before",
    [
        block("clean", "despike", input="wild"),
        block("clean", "expression", expression="wild * 1"),
        block("clean", "min", inputs=["wild", 99]),
        block("clean", "lead_lag", input="wild"),
    ],
)
def test_a_filter_goes_on_measuring_while_its_loop_is_in_manual(before):
    blocks = before + block("smooth", "filter", input="clean", lag=2)
    rig = Rig(blocks + pid(setpoint="smooth", kc=1, mode="manual"), "y wild", u="loop")
    assert rig.step(40, y=47, wild=5)["smooth"] == pytest.approx(5)


def test_a_filter_on_an_operators_setpoint_still_follows_the_measurement():
    blocks = block("wanted", "value", value=90) + block(
        "ramp", "filter", input="wanted", rate_limit=1
    )
    rig = Rig(blocks + pid(setpoint="ramp", kc=1, mode="manual"), u="loop")
    assert rig.step(5, y=47)["ramp"] == 48


@pytest.mark.parametrize("sensor", ["pressure", "flow"])
@pytest.mark.parametrize("at", [30, 80, 130])
def test_a_selector_does_not_chatter_after_a_dropout(sensor, at):
    faults = "".join(
        f'{{ at = {when}, set = "plant.{sensor}.fault", to = "{to}" }},'
        for when, to in ((at, "dropout"), (at + 8, "none"))
    )
    text = (ROOT / "configs" / "override.toml").read_text("utf-8")
    result = softloop.simulate(softloop.loads(text.replace("events = [", f"events = [{faults}")))
    after = slice(10 * (at + 8), 10 * (at + 38))
    assert np.count_nonzero(np.diff(result["lower.selected"][after])) <= 3
    assert np.abs(np.diff(result["valve"][after])).max() < 5


def test_off_shuts_a_motor_valve_whose_contacts_are_safe_at_rest():
    firing = FIRING.replace("soak = 5", "soak = 40")
    valve = block("valve", "motor_valve", input="loop", stroke_time=20)
    rig = Rig(firing + LOOP + valve, u="valve.open", v="valve.close")
    assert rig.trace("v", y=[10] * 3) == [0] * 3
    rig["firing.state"] = "running"
    position, highest = 0, 0
    for _ in range(90):
        position = min(max(position + 5 * (rig.step()["u"] - rig["v"]), 0), 100)
        highest = max(highest, position)
    assert (highest, position, rig["u"], rig["v"]) == (100, 0, 0, 0)


def test_check_names_an_output_that_a_number_keeps_on():
    rig = Rig(FIRING + LOOP + block("b", "max", inputs=["loop", 10]), u="b")
    assert "off does not reach u" in advice.warnings(rig.config)[0]


@pytest.mark.parametrize(
    "before",
    [
        block("f", "profile", start=0, segments="[{ to = 9 }]")
        + block("x", "expression", expression="y - f"),
        block(
            "s",
            "sequence",
            autostart=True,
            signals="{ x = 0 }",
            steps='{ a = { set = { x = "y" } } }',
        )
        + block("x", "expression", expression="s.x"),
    ],
)
def test_a_filter_that_an_interlock_reads_goes_on_measuring_behind_a_programme(before):
    smooth = block("smooth", "filter", input="x", lag=9)
    door = block("door", "interlock", input="smooth", force=0, when='{ open = "y > 0" }')
    cut = block("cut", "interlock", input=70, force=0, when='{ hot = "smooth > 50" }')
    rig = Rig(before + smooth + door + cut, fan="door", heater="cut")
    assert rig.step(5, y=10)["heater"] == 70
    assert rig.step(30, y=300)["heater"] == 0
