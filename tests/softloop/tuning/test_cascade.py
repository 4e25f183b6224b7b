"""Cascade tuning against the published tables, independent figures and python-control."""

import json
import re
import tomllib
from collections import deque

import numpy as np
import pytest

from controller.errors import BadInput
from controller.model_text import parse_model
from scripts import cascade_tables
from scripts.benchmarks.cascade_cost import with_python_control
from softloop.cli import main
from softloop.tuning.analyze import analyze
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


def test_the_simulation_matches_python_control():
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


LAG_DOMINANT = ("exp(-2s)/(60s+1)", "exp(-20s)/(600s+1)")
FEW = {"outer_gains": (1, 2), "inner_gains": (0.5, 2)}


def stepped_in_time(plants, delays, gains, step, ends, sizes):
    """IAE and TV of two first-order plants under two PIs, by Euler's method, a step at a time."""
    (lag2, lag1), ((kc2, ti2), (kc1, ti1)) = plants, gains
    late2, late1 = (deque([0.0] * round(delay / step)) for delay in delays)
    y1 = y2 = sum1 = sum2 = iae = variation = 0.0
    for now in np.arange(0, ends[-1], step).tolist():
        setpoint, load1, load2 = (size * (now >= at) for size, at in zip(sizes, ends, strict=False))
        sum1 += (error1 := setpoint - y1) * step / ti1
        sum2 += (error2 := kc1 * (error1 + sum1) - y2) * step / ti2
        late2.append(kc2 * (error2 + sum2) + load2)
        late1.append(y2 + load1)
        y2 += (late2.popleft() - y2) * step / lag2
        y1 += (change := (late1.popleft() - y1) * step / lag1)
        iae, variation = iae + abs(error1) * step, variation + abs(change)
    return iae, variation


@pytest.mark.parametrize(
    ("outer_lag", "gains"),
    [
        (100, ((2.0, 1.0), (0.8, 100.0))),
        (1, ((2.0, 1.0), (0.015, 1.5))),
        (1, ((2, np.inf), (0.02, 1.5))),
    ],
    ids=["smooth", "a pulse between the steps", "P only"],
)
def test_loops_far_apart_match_a_simulation_at_the_inner_pace(outer_lag, gains):
    models = parse_model("exp(-0.2s)/(s+1)"), parse_model(f"exp(-50s)/({outer_lag}s+1)")
    experiment = Experiment(*models, STEPS, unit=2, step=1.0, inner_step=0.05)
    expected = stepped_in_time((1, outer_lag), (0.2, 50), gains, 0.01, (2, 1000, 2000, 3000), STEPS)
    assert experiment.run([experiment.nominal], *gains)[:, 0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("sizes", [STEPS, (0, 1, 0), (0, 0, 1)])
def test_a_loop_that_runs_away_is_never_cheap(sizes):
    experiment = Experiment(parse_model("1/(s+1)"), parse_model("exp(-s)/s"), sizes)
    sound = experiment.run([experiment.nominal], (1, 1), (0.3, 12))[0, 0]
    for kc in (1.2, 1.5, 3, 30):
        assert experiment.run([experiment.nominal], (1, 1), (kc, 12))[0, 0] > 10 * sound


def test_searching_both_loops_speeds_up_a_lag_dominant_inner_one():
    usual, both = (tune_cascade(*LAG_DOMINANT, search_both=s, **FEW) for s in (False, True))
    assert usual.tau_c2 == 60
    assert re.search(
        r"open-loop speed.* times the error of one SIMC.*--search-both", usual.warnings[0]
    )
    assert both.all_stable
    assert both.tau_c2 < 10
    # The error after an outer load integrates to ti/kc.
    assert both.outer["ti"] / both.outer["kc"] < 0.5 * usual.outer["ti"] / usual.outer["kc"]
    worst_inner = analyze("2*exp(-2.5s)/(60s+1)", **both.inner).ms
    assert worst_inner == pytest.approx(both.worst_ms["inner"], rel=1e-3)
    assert worst_inner < 3.001


def test_a_fast_inner_loop_is_not_refused_over_a_delay_that_nobody_gave():
    result = tune_cascade(*LAG_DOMINANT, inner_tau_c=6, **FEW)
    assert result.inner == {"kc": 7.5, "ti": 32}
    assert "the longest is 2.5 s" in result.warnings[0]
    with pytest.raises(BadInput, match="a delay of 30 s"):
        tune_cascade(*LAG_DOMINANT, inner_tau_c=6, inner_delays=(2, 30))


def test_a_worst_ms_above_3_is_named_and_a_lower_one_is_not():
    wide = tune_cascade("1/(s+1)", "exp(-s)/s", inner_gains=(0.25, 1), inner_delays=[0])
    # A PI of (1, 1) closes a quarter of 1/(s+1) into 1/(4s+1).
    ms = analyze("2*exp(-2s)/(s(4s+1))", **wide.outer).ms
    assert wide.worst_ms["outer"] == pytest.approx(ms, rel=1e-3)
    assert f"outer loop's Ms reaches {ms:.3g}" in " ".join(wide.warnings)
    one = {"inner_gains": [1], "outer_gains": [1], "inner_delays": [0], "outer_delays": [1]}
    assert "Ms" not in " ".join(tune_cascade("1/(s+1)", "exp(-s)/s", **one).warnings)


def test_a_p_only_inner_loop_is_tuned_for_the_gain_that_it_keeps(capsys):
    words = ["tune-cascade", "--inner", "2/(12s+1)", "--outer", "exp(-5s)/s", "--inner-p-only"]
    words += ["--inner-tau-c", "4", "--inner-gains", "1", "--inner-delays", "0", "--json"]
    assert main(words) == 0
    result = json.loads(capsys.readouterr().out)
    # A loop gain of 3 closes the inner loop into 0.75/(3s+1).
    span = result["tau_c1"] + 5 + 3 / 2
    assert result["inner"] == {"kc": 1.5}
    assert result["outer"] == pytest.approx({"kc": 1 / (0.75 * span), "ti": 4 * span}, rel=1e-5)
    ms = analyze("1.5*exp(-10s)/(s(3s+1))", **result["outer"]).ms
    assert result["worst_ms"]["outer"] == pytest.approx(ms, rel=1e-3)
