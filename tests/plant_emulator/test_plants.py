import math

import numpy as np
import pytest

import softloop

PIPE_TANK = """type = "pipe_tank"
area = 4.56e-3
pipe_area = 1.14e-3
pipe_length = 9
drop = 0.25
friction = 5.2
gravity = 9.8
initial_level = 0.1"""


def open_loop(plant, start, steps, duration=60, period=0.05, events=(), more=""):
    """The plant "y", driven by an output that takes each value of `steps` at its time."""
    events = [*((at, "set.value", value) for at, value in steps.items()), *events]
    listed = ", ".join(f'{{ at = {at}, set = "{path}", to = {to!r} }}' for at, path, to in events)
    text = f"""
        controller.period = {period}
        inputs.y = {{}}
        outputs.u.source = "set"
        blocks.set = {{ type = "value", value = {start} }}
        scenario = {{ duration = {duration}, events = [{listed}] }}
        {more}
        [plant.y]
        {plant if "input =" in plant.replace("rest_input", "") else f'input = "u"{chr(10)}{plant}'}
    """
    return softloop.simulate(softloop.loads(text))


def test_a_model_moves_from_its_rest_values_with_load_and_gain_factor():
    plant = 'model = "2exp(-0.32s)/(3s+1)"\nrest_input = 10\nrest_output = 50'
    result = open_loop(
        plant, 11, {}, events=[(0, "plant.y.load", 2), (0, "plant.y.gain_factor", 0.5)]
    )
    expected = 50 + 3 * (1 - np.exp(-np.maximum(result.time - 0.32, 0) / 3))
    assert result["y"] == pytest.approx(expected)


def test_extra_delay_shifts_the_response_in_time_either_way():
    events = [(5, "plant.y.extra_delay", 3.02), (9, "plant.y.extra_delay", -0.5)]
    result = open_loop('model = "exp(-s)/(4s+1)"', 1, {}, 12, events=events)
    delay = np.select([result.time < 5, result.time < 9], [1, 4.02], 0.5)
    assert result["y"] == pytest.approx(1 - np.exp(-np.maximum(result.time - delay, 0) / 4))


def test_plants_in_series_stay_accurate_at_a_coarse_period():
    more = 'plant.first = { input = "u", model = "1/(s+1)" }'
    result = open_loop('input = "first"\nmodel = "1/(s+1)"', 1, {}, 10, 1.0, more=more)
    assert result["y"] == pytest.approx(1 - (1 + result.time) * np.exp(-result.time), abs=1e-3)


def test_an_integrator_leaves_its_limit_as_soon_as_the_input_reverses():
    result = open_loop('model = "1/s"\nlimits = [0, 5]', 1, {20: -1}, 23, 1.0)
    assert result["y"][-5:].tolist() == pytest.approx([5, 5, 4, 3, 2])


def test_a_sum_weighs_its_inputs():
    more = 'plant.other = { model = "1", rest_output = 7 }'
    assert (
        open_loop('type = "sum"\ninput = { u = 2, other = -1 }', 5, {}, 1, more=more)["y"][-1] == 3
    )


def test_a_tank_drains_as_torricelli_says_and_overflows_at_its_rim():
    plant = 'type = "tank"\narea = 2\noutflow_coefficient = 0.5\ninitial_level = 4\nheight = 5'
    result = open_loop(plant, 0, {20: 3})
    expected = np.maximum(2 - result.time[:400] / 8, 0) ** 2
    assert result["y"][:400] == pytest.approx(expected, abs=1e-4)
    assert result["y"][-1] == 5
    assert result["plant.y.overflow"][-1] == pytest.approx(3 - 0.5 * math.sqrt(5))


def test_the_pipe_tank_has_the_exam_gain_overshoot_and_peak_time():
    rest = 0.001309379
    result = open_loop(PIPE_TANK, rest, {0: rest + 1e-6}, period=0.01)
    rise = result["y"] - 0.1
    assert rise[-1] / 1e-6 == pytest.approx(534.45, rel=0.003)
    assert 100 * (rise.max() / rise[-1] - 1) == pytest.approx(12.226, rel=0.005)
    assert result.time[rise.argmax()] == pytest.approx(5.61, abs=0.02)
    assert open_loop(PIPE_TANK, 2 * rest, {}, 120)["y"][-1] - 0.1 == pytest.approx(
        1.0492, rel=0.003
    )


@pytest.mark.parametrize(
    ("keys", "demands", "flows"),
    [
        ('curve = "equal_percentage"\nrangeability = 25', [50, 100, 0], [20, 100, 0]),
        ("stroke_rate = 20", [50, 50, 50, 0], [20, 40, 50, 30]),
        ("backlash = 4", [50, 47, 40, 100], [48, 48, 42, 100]),
        ("stiction = 3", [50, 52, 54, 52, 50], [50, 50, 54, 54, 50]),
    ],
)
def test_a_valve_has_the_faults_it_is_given(keys, demands, flows):
    result = open_loop(f'type = "valve"\n{keys}', 0, dict(enumerate(demands)), len(demands), 1.0)
    assert result["y"][1:].tolist() == pytest.approx(flows)


def test_a_sensor_starts_at_what_it_measures_and_lags():
    more = 'plant.true = { input = "u", model = "1", rest_output = 20 }'
    result = open_loop('type = "sensor"\ninput = "true"\nlag = 2', 1, {}, 6, more=more)
    assert result["y"] == pytest.approx(21 - np.exp(-result.time / 2))


def test_a_sensor_freezes_drops_out_and_spikes_on_cue():
    faults = [(2, "freeze"), (4, "dropout"), (5, "none")]
    events = [*((at, "plant.y.fault", fault) for at, fault in faults), (6, "plant.y.spike", 50)]
    result = open_loop('model = "1/s"', 1, {}, 7, 1.0, events)
    assert result["y.raw"].tolist() == pytest.approx([0, 1, 1, 1, math.nan, 5, 56, 7], nan_ok=True)


def test_a_spike_moves_a_frozen_reading_until_it_thaws():
    events = [
        (2, "plant.y.fault", "freeze"),
        (3, "plant.y.spike", 50),
        (5, "plant.y.fault", "none"),
    ]
    result = open_loop('model = "1/s"', 1, {}, 6, 1.0, events)
    assert result["y.raw"].tolist() == pytest.approx([0, 1, 1, 51, 51, 5, 6])


def test_noise_is_seeded_and_quantised():
    plant = 'model = "1"\nnoise = 0.5\nquantisation = 0.125\nseed = '
    first, again, other = (open_loop(plant + seed, 0, {}, 200)["y"] for seed in "112")
    assert (first == again).all()
    assert (first != other).any()
    assert first.std() == pytest.approx(0.5, rel=0.05)
    assert (first * 8 % 1 == 0).all()
