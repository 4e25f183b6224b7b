"""Named programmes and their options, and sequences."""

import contextlib
import json
import random
from dataclasses import asdict

import pytest

from controller.checkpoint import Checkpoint, adopt, capture
from controller.errors import BadInput
from controller.points import Refused
from softloop.config import advice
from tests.rigs import NAN, Rig, block, pid

CLIMB = (
    '[{ to = 30, rate = 10, soak = 2, on = ["vent"] }, { to = 60, ramp = 3 }, { to = 0, ramp = 2 }]'
)


def profile(more="", inputs="y", outputs=None, **keys):
    keys = {"start": 10, "segments": CLIMB, "autostart": True} | keys
    given = {key: value for key, value in keys.items() if value is not None}
    return Rig(block("b", "profile", **given) + more, inputs, **outputs or {})


def restarted(rig, after):
    saved, rig.program = capture(rig.program), rig.config.program()
    adopt(rig.program, saved, after, 5.0)
    return rig


def test_a_programme_is_chosen_while_none_runs_and_the_choice_is_retained():
    programmes = (
        f"{{ slow = {CLIMB}, quick = {{ segments = [{{ to = 14, rate = 2 }}], repeat = 2 }} }}"
    )
    rig = profile(segments=None, programmes=programmes).step()
    with pytest.raises(Refused, match="idle first"):
        rig["b.programme"] = "quick"
    rig["b.state"], rig["b.programme"], rig["b.state"] = "idle", "quick", "running"
    assert rig.trace("b", y=[0] * 2) == [10, 12]
    assert (restarted(rig, "stop").step(2)["b"], rig["b.programme"]) == (14, "quick")


def test_the_time_left_counts_down_through_a_delay_and_every_pass():
    rig = profile(start_delay=3, repeat=2)
    left = rig.trace("b.time_left", y=[0] * 24)
    assert left[2:] == pytest.approx([19, *range(19, -1, -1), 0])
    assert profile(start_delay=3).trace("b", y=[0] * 5) == [10, 10, 10, 10, 20]


def test_a_skip_begins_the_segment_at_the_present_value_and_switches_follow():
    rig = profile().step(2)
    assert (rig["b"], rig["b.vent"]) == (20, True)
    rig["b.segment"] = 3
    assert (rig.step()["b"], rig["b.vent"]) == (10, False)
    with pytest.raises(Refused, match="from 1 to 3"):
        rig["b.segment"] = 4


@pytest.mark.parametrize(
    ("pv", "segment", "values"),
    [(5, 1, [5, 15]), (25, 1, [25, 30]), (40, 2, [40, 50]), (90, 2, [90, 80])],
)
def test_a_hot_start_joins_only_the_first_climb(pv, segment, values):
    rig = profile(pv="y", hot_start=True)
    assert (rig.trace("b", y=[pv] * 2), rig["b.segment"]) == (pytest.approx(values), segment)


@pytest.mark.parametrize(
    ("then", "value", "state"),
    [("wait", 20, "running"), ("continue", 30, "running"), ("end", 10, "idle")],
)
def test_the_worst_zone_holds_back_up_to_a_limit(then, value, state):
    keys = {"pv": "y", "zones": ["x"], "holdback": 5, "holdback_limit": 10}
    rig = profile(inputs="y x", on_holdback_limit=then, **keys).step(2, y=10, x=10).step(9, y=20)
    assert (rig["b"], rig["b.stalled"]) == (20, False)
    assert (rig.step()["b"], rig["b.state"], rig["b.stalled"]) == (value, state, True)


@pytest.mark.parametrize(
    "controller",
    [
        pid(setpoint="b", kc=1, ti=5, initial_output=20),
        pid("outer", setpoint="b", kc=1, initial_output=9) + pid(setpoint="outer", kc=1),
        block("loop", "mpc", pv="y", setpoint="b", model="1/(9s+1)"),
        block("loop", "on_off", pv="y", setpoint="b"),
    ],
)
def test_off_means_the_safe_value_before_and_after_however_cold_it_is(controller):
    rig = profile(controller, outputs={"u": "loop"}, at_end="off", autostart=False)
    assert rig.trace("u", y=[-40] * 5) == [0] * 5
    for _ in range(2):
        rig["b.state"] = "running"
        assert max(rig.trace("u", y=[-40] * 20)) > 0
        assert (rig.trace("u", y=[-40] * 3), rig["b.state"]) == ([0] * 3, "done")


CHART = """
[blocks.b]
type = "sequence"
signals = { valve = false, warmth = 20 }
keep_when_held = ["warmth"]
abort = "dump"
abort_when = "x > 90"
steps.fill = { set = { valve = true, warmth = 30 }, until = "y > 5", timeout = 10 }
steps.cook = { set = { warmth = "x" }, after = 3, branches = [{ when = "y > 8", to = "fill" }] }
steps.dump = { set = { warmth = 0 }, after = 2 }
"""


def batch(more=""):
    rig = Rig(CHART + more, "y x", u="b.valve").step()
    rig["b.state"] = "running"
    return rig


def test_steps_follow_conditions_times_and_branches_and_never_run_into_the_abort_step():
    rig = batch()
    steps = rig.trace("b.step", y=[0, 6, 9, 6, 6, 6, 6, 6], x=[44] * 8)
    assert steps == ["fill", "fill", "cook", "fill", "cook", "cook", "cook", "none"]
    assert (rig["b.state"], rig["b.warmth"]) == ("done", 20)


@pytest.mark.parametrize("cause", ["operator", "condition", "timeout"])
def test_an_abort_goes_through_its_step(cause):
    rig = batch().step(8 if cause == "timeout" else 1).step(x=99 * (cause == "condition"))
    if cause == "operator":
        rig["b.state"] = "aborted"
    assert (rig.step()["b.state"], rig["b.warmth"], rig["u"]) == ("aborting", 0, 0)
    assert (rig.step(2)["b.state"], rig["b.timed_out"]) == ("aborted", cause == "timeout")


def test_a_hold_shuts_what_is_not_kept_and_stops_the_clock():
    rig = batch().step(2)
    rig["b.state"] = "held"
    assert (rig.step(50, y=6)["u"], rig["b.warmth"], rig["b.step"]) == (0, 30, "fill")
    rig["b.state"] = "running"
    assert (rig.step()["u"], rig.step()["b.step"]) == (0, "cook")


def test_a_step_that_cannot_see_its_end_lets_its_valve_go_safe():
    rig = batch().step()
    assert rig.trace("u", y=[NAN] * 5 + [0] * 2) == [1, 1, 1, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("more", "after", "state", "warmth"),
    [
        ("", "stop", "running", 30),
        ("", "long stop", "held", 20),
        ("autostart = true", "long stop", "held", 20),
        ('after_long_stop = "abort"', "long stop", "aborted", 20),
        ('after_long_stop = "continue"', "long stop", "running", 30),
    ],
)
def test_after_a_long_stop_it_goes_on_only_if_the_file_says_so(more, after, state, warmth):
    rig = restarted(batch(more).step(2), after).step(4)
    assert (rig["b.state"], rig["b.warmth"], rig["u"]) == (state, warmth, state == "running")
    assert rig["b.interrupted"] == (state != "running")


def test_an_edit_keeps_the_step_or_is_refused():
    saved = capture(batch().step(2).program)
    longer = Rig(CHART.replace("steps.fill", "steps.rinse = { after = 1 }\nsteps.fill"), "y x")
    adopt(longer.program, saved, "scan")
    assert (longer.step()["b.step"], longer["b.elapsed"]) == ("fill", 3)
    with pytest.raises(BadInput, match="abort it first"):
        adopt(Rig(CHART.replace("fill", "load"), "y x").program, saved, "scan")


def test_check_names_steps_that_cannot_be_reached_or_left():
    text = CHART.replace(", after = 3", ', after = 3, next = "stuck"')
    text += 'steps.stuck = { until = "false" }\nsteps.lonely = { after = 1 }'
    stuck, lonely = advice.warnings(Rig(text, "y x").config)
    assert "steps.stuck: this step cannot be left" in stuck
    assert "steps.lonely: nothing leads" in lonely
    with pytest.raises(BadInput, match='Did you mean "fill"'):
        Rig(CHART.replace('to = "fill"', 'to = "fil"'), "y x")


@pytest.mark.parametrize("seed", range(25))
def test_both_go_on_from_a_checkpoint_exactly_as_they_would_have(seed):
    rng = random.Random(seed)
    keys = {"start": 0, "segments": CLIMB, "pv": "y", "holdback": 40, "holdback_limit": 3}
    text = block("p", "profile", at_end="off", start_delay=2, hot_start=True, **keys)
    text += pid(setpoint="p", kc=1, ti=9, track='{ when = "b.valve", value = "b.warmth" }')
    rig = Rig(text + CHART.replace("y > 5", "loop.pv > 5"), "y x", u="loop")
    programs = [rig.program]
    for scan in range(120):
        path, value = (
            rng.choice(["p.state", "b.state"]),
            rng.choice(["running"] * 3 + ["held", "idle"]),
        )
        is_written = rng.random() < 0.2
        readings = [NAN if rng.random() < 0.05 else rng.uniform(0, high) for high in (9, 91)]
        for program in programs:
            with contextlib.suppress(Refused):
                if is_written:
                    program.apply(path, value)
            program.step(readings, 1.0)
        assert len({program.table.snapshot() for program in programs}) == 1
        if scan == 20 + seed:
            programs.append(rig.config.program())
            saved = json.loads(json.dumps(asdict(capture(rig.program))))
            adopt(programs[1], Checkpoint(**saved), "scan")
