"""Ordinary rigs in ordinary trouble. Each file of cases/ is simulated, perhaps with an edit."""

from pathlib import Path

import numpy as np
import pytest

import softloop
from softloop.config import advice
from softloop.tuning.analyze import analyze_file


def case(name, *edits):
    text = (Path(__file__).with_name("cases") / f"{name}.toml").read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return softloop.loads(text)


def simulated(name, *edits):
    return softloop.simulate(case(name, *edits))


def late_mean(result, path="plant.y"):
    return result[path][len(result.time) // 2 :].mean()


def fastest_rise(result, window=60):
    scans = round(window / result.time[1])
    return (result["plant.y"][scans:] - result["plant.y"][:-scans]).max() / window


KILN = "12*exp(-60s)/((3600s+1)(120s+1))"
PI = "kc = 1.27083\nti = 960.0"


@pytest.mark.parametrize(
    "edits",
    [
        [],
        [(PI, f'model = "{KILN}"'), ('"pid"', '"mpc"')],
        [(PI, f'kc = 2\nti = 3600\nsmith = {{ model = "{KILN}" }}')],
        [(PI, f'{PI}\nsmith = {{ model = "{KILN}", form = "filtered" }}')],
    ],
    ids=["pid", "mpc", "smith", "filtered smith"],
)
def test_a_dropout_of_three_seconds_costs_a_kiln_under_two_degrees(edits):
    result = simulated("kiln_dropout", *edits)
    assert result["u"].min() == 0
    assert np.abs(result["plant.y"] - 900).max() < 2


@pytest.mark.parametrize("name", ["trip", "fault", "start", "override"])
def test_a_proportional_loop_comes_back_to_its_level(name):
    assert simulated(f"p_only_{name}")["plant.y"][-1] == pytest.approx(50, abs=0.01)


def test_the_offset_of_a_proportional_loop_is_the_load_over_the_present_gain():
    result = simulated("p_only_kc_change")
    levels = np.interp([399, 599, 900], result.time, result["plant.y"])
    assert levels == pytest.approx([50 - 20 / 2, 50 - 20 / 10, 50], abs=0.02)


def test_a_schedule_on_a_noisy_measurement_leaves_no_offset():
    assert late_mean(simulated("schedule_on_noisy_pv")) == pytest.approx(6.5, abs=0.01)


def test_feedforward_past_the_limit_does_not_drag_the_integral():
    result = simulated("feedforward_past_limit")
    assert result["loop.integral"].min() > 58
    assert np.abs(result["plant.y"] - 50)[1000:].sum() * 0.1 == pytest.approx(86, abs=3)


@pytest.mark.parametrize(("noise", "warns"), [(0.02, False), (0.05, True)])
def test_an_idle_override_with_noise_costs_no_flow(noise, warns):
    config = case("idle_override_with_noise", ("noise = 0.02", f"noise = {noise}"))
    assert late_mean(softloop.simulate(config)) == pytest.approx(50, abs=0.2)
    assert ("keeps cutting in" in "".join(advice.simulation_warnings(config))) == warns


@pytest.mark.parametrize("scheme", ["clamping", "back_calculation", "external_reset"])
@pytest.mark.parametrize("limits", ["limits = [0, 100]", ""], ids=["own", "downstream"])
def test_noise_that_touches_a_limit_leaves_no_offset(scheme, limits):
    result = simulated("noise_near_limit", ("clamping", scheme), ("limits = [0, 100]", limits))
    assert late_mean(result) == pytest.approx(50, abs=0.05)


def test_a_ramp_starts_again_from_the_measurement_after_a_trip():
    result = simulated("ramp_during_trip")
    untripped = simulated("ramp_during_trip", ("value = false", "value = true"))
    after = result.time > 5401
    ramp = 20 + (result.time[after] - 5400) * 200 / 3600
    assert result["loop.working_setpoint"][after] == pytest.approx(ramp, abs=0.1)
    assert fastest_rise(result) <= 1.01 * fastest_rise(untripped)


@pytest.mark.parametrize(
    "edit", [("", ""), ('pv = "y"\nautostart = true\nholdback = 5', "autostart = true")]
)
def test_a_profile_ramps_back_to_its_place_after_a_trip(edit):
    result = simulated("profile_after_trip", edit)
    assert np.diff(result["p"][result.time > 1199]).max() <= 0.2 * 0.5 + 1e-9
    assert fastest_rise(result) < 0.24
    assert result["plant.y"][-1] == pytest.approx(250, abs=2)


def test_limits_get_back_through_a_sum():
    result = simulated("expression_sum")
    assert (result["u"][result.time >= 500] >= 100).sum() <= 1


def test_check_warns_where_an_expression_cannot_tell_which_loop_to_limit():
    second = (
        'type = "lead_lag"\ninput = "d"\ngain = 1',
        'type = "pid"\npv = "d"\nsetpoint = 5\nkc = 1',
    )
    assert "do not get back to loop" in "".join(advice.warnings(case("expression_sum", second)))
    assert not advice.warnings(case("expression_sum"))


def test_simulate_analyze_and_check_agree_on_a_slowly_polled_loop():
    config = case("slow_polling")
    result, loops = softloop.simulate(config), analyze_file(config).loops
    assert np.ptp(result["plant.y"][result.time > 40]) > 35
    assert (loops["loop"].stable, loops["pid2"].stable) == (False, True)
    assert "unstable on its model" in "".join(advice.stability_warnings(config))
    between_samples = np.abs(np.diff(result["u2"]))[
        (result.time[1:] > 11) & ~result["y2.fresh"][1:].astype(bool)
    ]
    assert between_samples.max() < 2
    assert result["u2"].min() > 35


def test_an_mpc_with_a_rate_limit_approaches_slowly_enough_for_an_unstable_plant():
    level = simulated("mpc_unstable_rate_limit")["plant.y"]
    assert (level[-1], level.max()) == pytest.approx((60, 60), abs=0.1)


def test_by_option_feedback_goes_on_when_the_feedforward_fails():
    assert simulated("feedforward_sensor_fails")["u"][-1] == 0
    result = simulated("feedforward_sensor_fails", ("kc = 2", 'kc = 2\ncarry_on = ["feedforward"]'))
    assert result["plant.y"] == pytest.approx(50)
    assert result["loop.carrying_on"][-1]


def test_by_option_the_heating_resumes_at_its_old_output_after_a_pause():
    result = simulated("planned_pause", ("latch = false", "latch = false\nkeep_integral = true"))
    assert result["heater"][result.time < 7200][-1] == 0
    assert result["heater"][result.time >= 7200][:2] == pytest.approx(50)


def test_by_option_a_hot_kiln_joins_its_programme_at_its_own_temperature():
    result = simulated("profile_hot_start", ("start = 20", "start = 20\nhot_start = true"))
    assert (result["firing.segment"][0], result["firing"][0]) == (3, pytest.approx(700))
    assert result["firing.time_left"][0] == pytest.approx(300 / 0.0417 + 900)
    assert result["plant.temperature"].min() > 699
