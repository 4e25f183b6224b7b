import pytest

from controller.checkpoint import adopt, capture
from tests.rigs import NAN, Rig, block, pid

LOOP = {"kc": 2, "ti": 1000, "limits": [0, 100], "initial_output": 20}


def carried(old, new, after):
    notes = adopt(new.program, capture(old.program), after)
    new.readings |= old.readings
    return notes


def running(blocks=None, source="loop"):
    return Rig(blocks or pid(**LOOP), "y flow", u=source).step(3, y=40, flow=33)


def fresh(blocks=None, source="loop"):
    return Rig(blocks or pid(**LOOP), "y flow", u=source)


@pytest.mark.parametrize(
    "between",
    [
        block("b", "filter", input="loop", lag=50),
        block("b", "min", inputs=["loop", 90]),
        block("b", "ratio", input="loop", ratio=0.5),
        block("b", "interlock", input="loop", force=0, when='{ hot = "y > 99" }'),
        pid("b", pv="y", setpoint="loop", kc=1, initial_output=30),
    ],
)
def test_after_a_short_stop_an_output_is_safe_until_there_are_readings_then_resumes(between):
    old, new = running(pid(**LOOP) + between, "b"), fresh(pid(**LOOP) + between, "b")
    carried(old, new, "stop")
    assert old["u"] > 10
    assert new.trace("u", y=[NAN] * 5 + [35] * 2) == pytest.approx(
        [0] * 5 + [old["u"]] * 2, abs=0.05
    )


def test_an_old_output_is_not_resumed_if_the_readings_stay_away():
    new = fresh()
    carried(running(), new, "stop")
    assert new.step(100, y=NAN).step(y=35)["u"] == 0


def test_after_a_long_stop_the_tuning_stays_and_the_rest_starts_cold():
    old, new = running(), fresh()
    old["loop.kc"], old["loop.setpoint"] = 3, 45
    carried(old.step(), new, "long stop")
    assert new.step()["u"] == 20 + 3 * 5


def test_a_manual_output_outlives_a_short_stop_but_not_a_long_one():
    old, short, long = running(), fresh(), fresh()
    old["loop.mode"], old["loop.output"] = "manual", 90
    carried(old.step(), short, "stop")
    carried(old, long, "long stop")
    assert (short.step(2)["u"], long.step(2)["u"], long["loop.mode"]) == (90, 20, "manual")


@pytest.mark.parametrize("after", ["scan", "stop", "long stop"])
def test_a_tripped_interlock_stays_tripped(after):
    def rig(limit):
        return fresh(
            block("cut", "interlock", input=70, force=0, when=f'{{ hot = "y > {limit}" }}'), "cut"
        )

    old, new = rig(90).step(y=99).step(y=20), rig(95)
    carried(old, new, after)
    assert (new.step(3)["u"], new["cut.first_cause"]) == (0, "hot")


def test_an_edit_in_the_file_wins_over_a_live_change_and_the_notes_say_so():
    old, new = running(), fresh(pid(**LOOP | {"kc": 9}))
    old["loop.kc"], old["loop.ti"] = 3, 500
    notes = carried(old.step(), new, "scan")
    assert (new["loop.kc"], new["loop.ti"]) == (9, 500)
    assert notes == [
        "loop.kc = 9.0 from the edited file (was 3.0 live)",
        "loop.ti = 500.0 retained (the file has 1000.0)",
    ]


@pytest.mark.parametrize(
    ("blocks", "source"),
    [
        (pid(**LOOP | {"kc": 9, "td": 3, "feedforward": "flow"}), "loop"),
        (pid("renamed", **LOOP | {"kc": 5}), "renamed"),
        (pid(**LOOP | {"smith": '{ model = "exp(-3s)/(900s+1)" }'}), "loop"),
        (block("loop", "mpc", pv="y", setpoint=50, model="exp(-30s)/(90s+1)"), "loop"),
        (pid(**LOOP) + pid("inner", pv="flow", setpoint="loop", kc=0.5), "inner"),
        (pid(**LOOP) + block("b", "curve", input="loop", points=[[0, 0], [100, 50]]), "b"),
        (pid(**LOOP) + block("b", "filter", input="loop", lag=5), "b"),
    ],
)
def test_a_change_of_structure_is_bumpless(blocks, source):
    old, new = running(), fresh(blocks, source)
    carried(old, new, "scan")
    assert new.step()["u"] == pytest.approx(old["u"])
    assert new.step()["u"] == pytest.approx(old["u"], abs=0.3)


def test_a_retained_value_that_no_longer_fits_does_not_cost_the_mode():
    old, new = running(), fresh(pid(**LOOP | {"limits": [0, 40]}))
    old["loop.mode"], old["loop.limits.low"] = "manual", 45
    notes = carried(old.step(), new, "stop")
    assert (new["loop.mode"], new["loop.limits.low"]) == ("manual", 0)
    assert any("45.0 does not fit" in note for note in notes)


def test_a_local_setpoint_of_an_inner_loop_is_retained_with_its_mode():
    blocks = pid(**LOOP) + pid("inner", pv="flow", setpoint="loop", kc=1)
    old, new = running(blocks, "inner"), fresh(blocks, "inner")
    old["inner.mode"], old["inner.setpoint"] = "auto", 12
    carried(old.step(), new, "long stop")
    assert (new.step()["inner.mode"], new["inner.setpoint"]) == ("auto", 12)
