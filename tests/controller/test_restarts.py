"""What has ended stays ended, and what is cut short says so."""

import math

import pytest

from controller.checkpoint import adopt, capture
from controller.points import Refused
from tests.rigs import NAN, Rig, block, pid


class Stored(Rig):
    """Keeps the state that a controller would have on disk, if it stored only what it must."""

    def __init__(self, *arguments, **keys):
        super().__init__(*arguments, **keys)
        self.stores = 0

    def step(self, count=1, **readings):
        for _ in range(count):
            if super().step(**readings).program.must_be_stored:
                self.on_disk, self.stores = capture(self.program), self.stores + 1
        return self

    def stop(self, after="stop", seconds=5):
        saved, self.program = capture(self.program), self.config.program()
        adopt(self.program, saved, after, seconds)
        return self

    def power_cut(self, after="stop", seconds=60):
        self.program = self.config.program()
        adopt(self.program, self.on_disk, after, seconds, unclean=True)
        return self


def kiln(segments, **keys):
    firing = block("firing", "profile", start=20, pv="y", segments=segments, **keys)
    rig = Stored(firing + pid(setpoint="firing", kc=3, limits=[0, 100]), u="loop")
    if not keys.get("autostart"):
        rig["firing.state"] = "running"
    return rig


@pytest.mark.parametrize("after", ["stop", "long stop"])
@pytest.mark.parametrize(
    "last", ["{ to = 20 }", "{ to = 20, rate = 500 }", "{ to = 20, soak = 99 }"]
)
def test_a_kiln_that_was_told_to_cool_is_not_heated_again(after, last):
    rig = kiln(f"[{{ to = 901, rate = 0.5 }}, {last}]", after_long_stop="continue").step(9, y=900)
    rig.stop(after)
    assert rig.trace("firing", y=[899, 898, 897]) == [20] * 3
    assert rig["u"] == 0


@pytest.mark.parametrize(
    ("keys", "reading", "state", "cause"),
    [
        ({}, 10, "idle", "a long stop"),
        ({"autostart": True}, 10, "running", "a long stop"),
        ({"autostart": True, "after_long_stop": "abort"}, 10, "idle", "a long stop"),
        ({"after_long_stop": "hold"}, 10, "held", "a long stop"),
        ({"after_long_stop": "continue"}, 18, "running", "none"),
        ({"resume_band": 2}, 11.9, "running", "none"),
        ({"resume_band": 2}, 12.1, "idle", "outside resume_band"),
        ({"resume_band": 2, "after_long_stop": "continue"}, 7, "held", "outside resume_band"),
    ],
)
def test_a_long_stop_does_not_end_a_programme_silently(keys, reading, state, cause):
    rig = kiln('[{ to = 10, soak = "14d" }]', **keys).step(50, y=10).stop("long stop", math.inf)
    rig.step(3, y=NAN).stop().step(3, y=reading)
    assert (rig["firing.state"], rig["firing.interrupted"]) == (state, cause != "none")
    assert cause in rig["firing.interrupted.cause"]
    assert rig["firing"] == (20 if state == "idle" else 10)
    assert (rig["firing.elapsed"] > 45) == (state != "idle" and "autostart" not in keys)


BATCH = {
    "signals": "{ heating = false }",
    "abort_when": "y > 5",
    "steps": "{ heat = { set = { heating = true }, after = 100 } }",
}


@pytest.mark.parametrize("after", ["stop", "long stop", "cold"])
def test_an_abort_has_an_alarm_and_outlives_a_power_cut(after):
    rig = Stored(block("b", "sequence", autostart=True, **BATCH), u="b.heating")
    assert rig.step(3)["u"]
    rig.step(2, y=9).step(8, y=1).power_cut(after).step(3)
    assert (rig["b.state"], rig["u"], rig["b.aborted"]) == ("aborted", 0, True)
    assert rig["b.aborted.cause"] == "abort_when y > 5"


@pytest.mark.parametrize(
    "table",
    [
        block("b", "sequence", autostart=True, **BATCH),
        block("b", "profile", autostart=True, start=0, segments="[{ to = 1, soak = 100 }]"),
    ],
)
def test_autostart_follows_neither_an_operator_nor_an_end(table):
    stopped, held, done = (Stored(table).step(3) for _ in range(3))
    stopped["b.state"] = held["b.state"] = "held"
    stopped["b.state"] = "idle"
    for after in ("long stop", "cold"):
        assert stopped.step().power_cut(after).step(2)["b.state"] == "idle"
        assert held.step().power_cut(after).step(2)["b.state"] in ("idle", "held")
    assert done.step(200).power_cut("long stop").step(2)["b.state"] == "done"
    assert done.stop("cold").step(2)["b.state"] == "running"


@pytest.mark.parametrize(("length", "state"), [(20, "held"), (100, "running")])
def test_a_timed_step_that_may_have_ended_unrecorded_is_held(length, state):
    steps = f"{{ heat = {{ set = {{ heating = true }}, after = {length} }} }}"
    rig = Stored(block("b", "sequence", autostart=True, **BATCH | {"steps": steps}), u="b.heating")
    assert rig.step(5).stop().step(5)["b.state"] == "running"
    rig.power_cut().step(3)
    assert (rig["b.state"], rig["b.interrupted"], rig["u"]) == (state, length == 20, length != 20)


def test_a_quick_cycle_is_not_stored_at_each_step_and_is_held_after_a_power_cut():
    steps = '{ a = { until = "y > 0" }, b = { until = "y < 1", next = "a" } }'
    table = block("b", "sequence", autostart=True, signals="{}", steps=steps)
    cut, calmed = Stored(table), Stored(table)
    for rig in (cut, calmed):
        rig.trace("b", y=[0, 0, 1, 1] * 200)
        assert rig.stores == 12
    assert (cut.power_cut().step()["b.state"], cut["b.interrupted"]) == ("held", True)
    assert (calmed.step(60).power_cut().step()["b.state"], calmed["b.step"]) == ("running", "b")


def test_a_signal_keeps_its_name_beside_an_alarm_that_came_later():
    rig = Rig(block("b", "sequence", **BATCH | {"signals": "{ heating = false, aborted = 7 }"}))
    assert (rig.step()["b.aborted"], rig["b.aborted_alarm"]) == (7, False)


@pytest.mark.parametrize("kind", ["tp", "r_trig"])
@pytest.mark.parametrize("scans", [2, 30])
@pytest.mark.parametrize("after", ["stop", "long stop"])
def test_no_restart_gives_a_second_dose(kind, scans, after):
    keys = {"preset": 20} if kind == "tp" else {}
    rig = Stored(block("dose", kind, input="y", **keys), u="dose").step(2, y=0).step(scans, y=1)
    assert not any(rig.power_cut(after).trace("u", y=[1] * 3))
    assert not any(rig.stop(after).trace("u", y=[1] * 3))
    assert rig.trace("u", y=[0, 1]) == [0, 1]


@pytest.mark.parametrize("retain", [True, False])
def test_a_count_and_a_latch_outlive_a_long_stop_if_they_are_retained(retain):
    blocks = block("n", "ctu", up="y", preset=9, retain=retain)
    rig = Stored(blocks + block("q", "sr", set="x", reset=False, retain=retain), "y x")
    rig["n.count"] = 5
    rig.step(y=1, x=1).step(x=0).stop("long stop").step()
    assert (rig["n.count"], rig["q"]) == ((6, True) if retain else (0, False))
    assert not rig.stop("cold").step(y=0)["n.count"]


def test_a_total_can_be_written():
    rig = Rig(block("sum", "totaliser", input="y")).step(y=2)
    rig["sum"] = 100
    assert rig.step()["sum"] == 102


def valve():
    blocks = block("demand", "value", value=60)
    blocks += block("valve", "motor_valve", input="demand", stroke_time=100)
    return Stored(blocks, u="valve.open", v='source = "valve.close"\nsafe = 1').step(80)


def travel(rig, position, scans):
    for _ in range(scans):
        position = min(max(position + rig.step()["u"] - rig["v"], 0), 100)
    return position


@pytest.mark.parametrize(("after", "seconds"), [("stop", 25), ("stop", 200), ("long stop", 999)])
def test_a_valve_that_its_safe_value_has_moved_goes_back(after, seconds):
    assert travel(valve().stop(after, seconds), max(60 - seconds, 0), 80) == pytest.approx(
        60, abs=1
    )


@pytest.mark.parametrize("real", [0, 35, 60])
def test_a_valve_that_may_have_moved_finds_its_position(real):
    assert travel(valve().power_cut(seconds=10), real, 200) == pytest.approx(60, abs=1)
    assert travel(valve().stop("long stop", math.inf), real, 200) == pytest.approx(60, abs=1)


def reloaded(old, new):
    adopt(new.program, capture(old.program), "scan")
    return new.step(**old.readings)


def test_an_edit_of_carry_on_does_not_swap_the_held_values():
    def rig(role):
        loop = pid(setpoint="wanted", feedforward="flow", kc=2, carry_on=[role])
        return Rig(loop, "y wanted flow", u="loop")

    old = rig("feedforward").step(3, y=40, wanted=40, flow=95).step(5, wanted=NAN)
    assert reloaded(old, rig("setpoint")).step(3)["u"] == 0


def test_reordered_conditions_keep_their_own_delays():
    def rig(when):
        return Rig(block("cut", "interlock", input=1, force=0, delay=5, when=when), "y x")

    old = rig('{ a = "y > 0", b = "x > 0" }').step(5, y=1).step(0, x=1)
    assert reloaded(old, rig('{ b = "x > 0", a = "y > 0" }'))["cut.first_cause"] == "a"


def test_wiring_in_another_signal_is_no_edge():
    old = Rig(block("dose", "tp", input="y", preset=9), "y x").step(y=0, x=1)
    assert not reloaded(old, Rig(block("dose", "tp", input="x", preset=9), "y x"))["dose"]


@pytest.mark.parametrize(("table", "path"), [("go", "go.value"), (False, "latch.set")])
def test_a_switch_that_is_written_back_before_a_scan_shows_for_one(table, path):
    rig = Rig(block("go", "value", value=False) + block("latch", "sr", set=table, reset="y")).step()
    for value in (1, 0, 1, 0):
        rig[path] = value
    assert rig.step()["latch"]
    assert not rig.step(y=1)["latch"]


def test_every_press_that_is_accepted_counts():
    rig = Rig(block("go", "button") + block("n", "ctu", up="go", preset=9))
    for _ in range(5):
        rig["go.press"] = True
        with pytest.raises(Refused, match="still waits"):
            rig["go.press"] = True
        rig.step(2)
    rig["go.press"] = True
    rig.step()
    rig["go.press"] = True
    assert rig.trace("go", y=[0] * 3) == [False, True, False]
    assert rig["n.count"] == 7


def test_a_repeated_write_does_not_freeze_a_fade():
    rig = Rig(block("b", "ratio", input="y", ratio=2)).step(y=1)
    for y in range(2, 6):
        rig["b.ratio"] = 2
        assert rig.step(y=y)["b"] == 2 * y


@pytest.mark.parametrize("after", ["stop", "long stop"])
def test_a_programme_that_a_power_cut_ends_early_says_so(after):
    rig = kiln("[{ to = 80, soak = 30 }]").step(3, y=20).power_cut(after).step()
    assert (rig["firing.state"], rig["firing.interrupted"]) == ("done", True)


def test_a_first_segment_that_began_after_a_delay_does_not_dose_again():
    segments = '[{ to = 80, soak = 10, on = ["dose"] }, { to = 80, soak = 999 }]'
    rig = kiln(segments, start_delay=3).step(12, y=20)
    assert rig["firing.dose"]
    assert rig.power_cut().trace("firing.dose", y=[20] * 10) == [False] * 10


@pytest.mark.parametrize("after", ["scan", "stop"])
def test_a_loop_that_an_edit_puts_in_manual_stays_where_it_was(after):
    keys = {"kc": 1, "ti": 10, "initial_output": 90}
    running = Rig(pid(**keys), u="loop").step(20, y=70)
    edited = Rig(pid(mode="manual", **keys), u="loop")
    adopt(edited.program, capture(running.program), after, 5)
    assert edited.step(y=70)["u"] == running["u"] < 40


@pytest.mark.parametrize("unclean", [False, True])
@pytest.mark.parametrize(
    ("table", "source"),
    [
        (block("b", "tp", input="sure", preset=3), "b"),
        (block("b", "sequence", start_signal="sure", **BATCH | {"abort_when": "x"}), "b.heating"),
    ],
)
def test_a_delay_that_times_anew_starts_nothing_a_second_time(table, source, unclean):
    delays = block("calm", "ton", input="y", preset=4) + block(
        "sure", "ton", input="calm", preset=4
    )
    rig = Stored(delays + table, "y x", u=source)
    assert any(rig.trace("u", y=[1] * 11))
    rig.step(3, x=1).step(5, x=0)
    (rig.power_cut if unclean else rig.stop)("long stop")
    assert not rig.step()["sure"]
    assert not any(rig.trace("u", y=[1] * 20))
    assert any(rig.trace("u", y=[0] + [1] * 11))


@pytest.mark.parametrize("after", ["scan", "stop", "long stop"])
@pytest.mark.parametrize("edit", [{}, {"description": "another"}])
def test_a_rename_undoes_no_abort_and_no_pulse(after, edit):
    def rig(batch, dose, **keys):
        blocks = block(batch, "sequence", autostart=True, **BATCH, **keys)
        return Rig(
            blocks + block(dose, "tp", input="x", preset=2), "y x", u=f"{batch}.heating", v=dose
        )

    old, new = rig("a", "p").step(3, y=9, x=1).step(3, y=0), rig("b", "q", **edit)
    assert "b goes on from the state of a" in adopt(new.program, capture(old.program), after, 5)
    assert (new.step(x=1)["v"], new.step(2)["u"], new["b.aborted"]) == (0, 0, True)


def test_a_held_programme_within_its_band_stays_in_its_place():
    rig = kiln('[{ to = 10, soak = "14d" }]', resume_band=2).step(50, y=10)
    rig["firing.state"] = "held"
    rig.step().stop("long stop").step(3)
    assert (rig["firing.state"], rig["firing.elapsed"], rig["firing.interrupted"]) == (
        "held",
        49,
        False,
    )
