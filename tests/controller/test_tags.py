import math

import pytest

from tests.rigs import NAN, Rig, pid

SCALED = "[inputs.x]\nrange = [0, 200]\nraw_range = [4000, 20000]\n"


@pytest.mark.parametrize(
    ("raw", "value", "fault"),
    [
        (12000, 100, "none"),
        (3200, -10, "none"),
        (0, 0, "out of range"),
        (math.inf, 0, "out of range"),
        (NAN, 0, "no reading"),
    ],
)
def test_a_reading_is_scaled_and_judged(raw, value, fault):
    rig = Rig(SCALED, "").step(x=raw)
    assert (rig["x"], rig["x.fault"], rig.good("x")) == (
        pytest.approx(value),
        fault,
        fault == "none",
    )


def test_a_sensor_that_stands_still_is_frozen_until_it_moves():
    rig = Rig("[inputs.x]\nfrozen_after = 3", "")
    faults = rig.trace("x.fault", x=[1, 2, 2, 2, 2, 2, 2.1])
    assert faults == ["none"] * 4 + ["frozen"] * 2 + ["none"]


def test_an_output_is_safe_at_first_then_follows_then_holds_then_goes_safe():
    rig = Rig("", "x", u='source = "x"\nsafe = 5\nrange = [0, 100]')
    assert rig.trace("u", x=[NAN, 30, 130, NAN, NAN, NAN, 20]) == [5, 30, 100, 100, 100, 5, 20]


def test_an_output_is_scaled_to_raw():
    rig = Rig("", "x", u='source = "x"\nrange = [0, 100]\nraw_range = [4095, 0]')
    assert rig.program.step([20.0], 1.0) == [pytest.approx(3276)]


def test_after_hold_of_unconfirmed_writes_only_safe_is_sent_until_it_is_confirmed():
    rig = Rig(pid(kc=1, ti=10), u='source = "loop"\nsafe = 5').step(5, y=40)
    (output,) = rig.program.outputs
    output.write_failed = output.unconfirmed = True
    held = rig.step()["u"]
    output.unconfirmed = False  # the connection is lost
    assert rig.step(50)["u"] == held
    output.unconfirmed = True
    assert [rig.step()["u"] for _ in range(3)] == [held, 5, 5]
    output.write_failed = output.unconfirmed = False
    output.write_pending = True
    assert rig.step(50)["u"] == 5
    output.write_pending = False
    assert rig.step()["u"] == held


def test_a_loop_does_not_wind_up_while_its_writes_fail():
    rig = Rig(pid(kc=1, ti=10), u="loop").step(5, y=40)
    rig.program.outputs[0].write_failed = True
    held = rig.step()["u"]
    assert (rig.step(200)["u"], rig["loop.limit"]) == (held, "not in use")
    rig.program.outputs[0].write_failed = False
    assert rig.step(3)["u"] == pytest.approx(held + 1)
