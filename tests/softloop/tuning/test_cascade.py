"""Cascade tuning against the published tables, independent figures and python-control."""

import json
import tomllib

import numpy as np
import pytest

from controller.errors import BadInput
from controller.model_text import parse_model
from scripts import cascade_tables
from scripts.benchmarks.cascade_cost import with_python_control
from softloop.cli import main
from softloop.tuning.cascade import STEPS, tune_cascade
from softloop.tuning.cascade_experiment import Experiment, Mismatch


@pytest.mark.parametrize(("table", "case"), cascade_tables.PUBLISHED)
def test_published_cost_is_reached_within_1_percent_of_the_published_time(table, case):
    tau_c1, cost = cascade_tables.PUBLISHED[table, case]
    search = cascade_tables.listing_search(table, case)
    assert search.cost(tau_c1) == pytest.approx(cost, rel=0.003)
    assert search.cost(0.99 * tau_c1) > search.cost(tau_c1) < search.cost(1.01 * tau_c1)


def test_the_script_finds_the_published_optimum_that_is_unstable():
    row = cascade_tables.reproduce(3, 7)
    assert (row.tau_c1, row.all_stable) == (pytest.approx(18.542, rel=0.01), False)


@pytest.mark.parametrize(
    ("inner", "outer", "low", "tau_c1", "cost"),
    [
        ("exp(-2s)/(s+1)", "exp(-3s)/s", 0.25, 18.87931, 3.387953),
        ("exp(-2s)/(s+1)", "exp(-3s)/s", 0.1, 27.83462, 4.929426),
        ("1/(s+1)", "exp(-s)/(s+1)", 0.25, 4.830722, 3.125531),
        ("exp(-2s)/(s+1)", "exp(-3s)/(s+1)", 0.25, 17.28891, 3.082623),
        ("1/(60s+1)", "exp(-60s)/(60s)", 0.25, 60 * 5.482438, 3.531892),
    ],
)
def test_the_stable_optimum(inner, outer, low, tau_c1, cost):
    result = tune_cascade(inner, outer, inner_gains=(low, 1, 2))
    assert result.all_stable
    assert result.tau_c1 == pytest.approx(tau_c1, rel=0.01)
    assert result.cost == pytest.approx(cost, rel=0.003)
    if low == 0.1:
        assert result.stability_limit == pytest.approx(21.02051, abs=0.05)
        assert list(result.worst_case.values())[:3] == [2, 0.1, 6]


def test_the_compiled_simulation_matches_python_control():
    experiment = Experiment(parse_model("1/(s+1)"), parse_model("exp(-s)/s"), STEPS)
    member, gains = Mismatch(2, 0.5, 0.73, 0.21), ((1.0, 1.0), (0.15, 25.0))
    found = experiment.run([member], *gains)[:, 0]
    assert found == pytest.approx(with_python_control(member, *gains, pade_order=8), rel=0.003)


def test_a_higher_order_plant_is_simulated_whole():
    # Without overshoot the IAE of a setpoint step is ti/(kc * gain), whatever the lags.
    inner, outer = parse_model("-2/((s+1)(0.001s+1))"), parse_model("3(s+1)/((4s+1)(2s+1)^2)")
    experiment = Experiment(inner, outer, (1, 0, 0))
    found = experiment.run([experiment.nominal], (-0.5, 1), (0.05, 5))[:, 0]
    assert found == pytest.approx((5 / 0.15, 1), rel=1e-3)


def test_a_slow_outer_loop_lengthens_the_test_until_it_settles():
    small = {"inner_gains": [1], "inner_delays": [0]}
    slow = tune_cascade("1/(s+1)", "exp(-60s)/(60s)", **small)
    slower = tune_cascade("1/(s+1)", "exp(-120s)/(120s)", **small)
    assert slower.tau_c1 == pytest.approx(2 * slow.tau_c1, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inner_tau_c": 0.05}, "inner loop itself is unstable"),
        ({"inner_gains": [0, 1]}, "above 0"),
        ({"outer_gains": np.linspace(1, 2, 99)}, "1 to 400"),
        ({"steps": (0, 0, 0)}, "not all 0"),
        ({"outer": "exp(-1e6s)/s"}, "cannot interact"),
        ({"outer": "1/(s-1)"}, "unstable"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BadInput, match=message):
        tune_cascade(**{"inner": "1/(s+1)", "outer": "exp(-s)/s"} | options)


def test_the_command_prints_blocks_and_keeps_progress_off_stdout(tmp_path, capsys):
    words = ["tune-cascade", "--inner", "2/(s+1)", "--outer", "exp(-s)/s", "--inner-gains", "1"]
    assert main([*words, "--json", "--plot", str(tmp_path / "cost.svg")]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    span = result["tau_c1"] + 1.5
    assert result["inner"] == {"kc": 0.5, "ti": 1}
    assert result["outer"] == pytest.approx({"kc": 1 / span, "ti": 4 * span}, rel=1e-5)
    assert "40/40" in err
    assert "worst case" in (tmp_path / "cost.svg").read_text()
    assert main(words) == 0
    assert tomllib.loads(capsys.readouterr().out)["blocks"]["outer"]["kc"] == result["outer"]["kc"]
