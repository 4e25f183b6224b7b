"""The motorised valve, the totaliser and the spike filter."""

import numpy as np
import pytest
from scipy.signal import medfilt

import softloop
from controller.checkpoint import adopt, capture
from tests.rigs import NAN, Rig, block, pid


def valve(**keys):
    table = block("b", "motor_valve", input="x", **{"stroke_time": 50, "min_pause": 2} | keys)
    return Rig(table, "x y", up="b.open", down="b.close")


def motion(rig, demands):
    return [rig.step(x=x)["up"] - rig["down"] for x in demands]


def test_a_valve_runs_for_its_share_of_the_stroke_and_pauses_before_it_turns():
    rig = valve()
    assert motion(rig, [10] * 8) == [0, 0, 1, 1, 1, 1, 1, 0]
    assert motion(rig, [10.9] * 3 + [30, 4, 4, 4, 4]) == [0, 0, 0, 1, 0, 0, -1, -1]


def test_a_demand_for_an_end_runs_a_whole_stroke_and_then_rests():
    assert sum(motion(valve(initial_position=3), [0] * 200)) == -60


def test_a_bad_demand_stops_the_motor_at_once():
    assert motion(valve(), [90] * 3 + [NAN] * 5) == [0, 0, 1, 0, 0, 0, 0, 0]


def test_a_measured_position_replaces_the_reckoning():
    rig = valve(position="y")
    assert sum(motion(rig.step(y=20), [30] * 42)) == 41
    assert motion(rig.step(y=30), [30]) == [0]


def test_a_loop_settles_on_a_valve_that_is_slower_and_elsewhere_than_it_is_reckoned():
    text = f"""
        [controller]
        period = 0.2
        [inputs.y]
        [outputs.up]
        source = "b.open"
        [outputs.down]
        source = "b.close"
        {pid(kc=1, ti=40)}
        {block("b", "motor_valve", input="loop", stroke_time=50, deadband=0.5)}
        [plant.position]
        input = {{ up = 1, down = -1 }}
        model = "1/(0.6s)"
        rest_output = 15
        limits = [0, 100]
        [plant.y]
        input = "position"
        model = "exp(-2s)/(40s+1)"
    """
    result = softloop.simulate(softloop.loads(text), duration=900)
    assert result["y"][-1000:] == pytest.approx(50, abs=0.5)
    assert not (result["up"] * result["down"]).any()


def test_a_total_is_the_integral_bridges_a_glitch_and_owns_up_to_a_gap():
    rig = Rig(block("b", "totaliser", input="x", per="1min", cutoff=0.5), "x")
    rates = np.arange(61.0)
    rates[30] = NAN
    assert rig.trace("b", x=rates)[-1] == pytest.approx(60**2 / 2 / 60)
    rig.step(10, x=NAN).step(100, x=0.4)
    assert (rig["b"], rig["b.missed"]) == (pytest.approx(30), 10)
    new = rig.config.program()
    adopt(new, capture(rig.program), "long stop")
    assert new.table.read("b") == pytest.approx(30)
    rig["b.reset"] = True
    assert (rig.step()["b"], rig["b.missed"]) == (0, 0)


@pytest.mark.parametrize("width", [1, 2])
def test_the_spike_filter_is_a_running_median(width):
    values = np.random.default_rng(0).standard_cauchy(200)
    passed = Rig(block("b", "despike", input="x", width=width), "x").trace("b", x=values)
    assert passed[2 * width :] == list(medfilt(values, 2 * width + 1)[width:-width])


def test_with_a_threshold_only_spikes_are_touched_even_if_a_slow_poll_repeats_them():
    rig, passed = Rig(block("b", "despike", input="x", threshold=5), "x"), []
    for scan, x in enumerate(np.repeat([85, 1, 2, 3, 90, 4, 5], 3)):
        rig.program.inputs[0].out.fresh = not scan % 3
        passed.append(rig.step(x=x)["b"])
    assert passed == list(np.repeat([0, 0, 2, 3, 3, 4, 5], 3))


def test_contacts_that_were_never_written_move_nothing():
    rig = valve().step(5, x=0.5)
    for output in rig.program.outputs:
        output.write_failed = True
    assert rig.step(100, x=60)["b"] == 0


def test_a_valve_that_is_seen_to_have_left_its_end_is_sent_back():
    rig = valve(position="y").step(100, x=0, y=0)
    assert (rig["down"], rig.step(y=40)["down"]) == (0, 1)
