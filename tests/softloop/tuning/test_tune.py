"""The rules against independently computed settings, and their promises in simulation."""

import json
import tomllib

import numpy as np
import pytest

from controller.errors import BadInput
from controller.model_text import parse_model
from controller.transfer_function import TransferFunction
from softloop.cli import main
from softloop.tuning.analyze import analyze
from softloop.tuning.design import block_settings
from softloop.tuning.trial import StepTest
from softloop.tuning.tune import RULES, tune

PLANT = "18.7exp(-8s)/(13.1s+1)"
INVERSE = "(1-0.5s)exp(-s)/(2s^2+3s+1)"
UNSTABLE = "100(1-0.2s)exp(-0.2s)/(100s^2-101s+1)"

# (gain, lag, dead time), delay error, filter time, SIMC's load IAE, the best PI's at the same Ms
DEAD_TIME_PLANTS = [
    ((18.7, 13.1, 8), 2, 8.638265, 299.2, 292.2131),
    ((1.02, 1.7, 8.2), 2, 4.114525, 18.09907, 15.43723),
    ((0.84, 70.2, 154), 38.5, 88.26678, 276.6299, 254.6052),
    ((30, 35, 15), 3.5, 19.1007, 900.0, 830.426),
]
SIMC_MS = 1.59049


def load_score(plant, block, delay):
    trial = StepTest(plant, delay / 50, 50 * delay, 1e-9, 1.0, None)
    response = trial.run({"type": "pid"} | block)
    assert np.abs(response.pv[-50:]).max() < 0.01 * np.abs(response.pv).max()
    return trial.score(response, True)


@pytest.mark.parametrize(
    ("model", "rule", "options", "expected"),
    [
        (PLANT, "simc", {}, (0.04378342, 13.1)),
        (PLANT, "simc", {"sample_time": 2}, (13.1 / 18.7 / 18, 13.1)),
        ("50exp(-0.7s)/((10s+1)(2.5s+1)(0.2s+1))", "simc", {}, (0.05232558, 11.25)),
        ("exp(-s)/s", "simc", {}, (0.5, 8)),
        ("exp(-s)/((4s+1)(2s+1))", "simc-pid", {}, (3, 6, 4 / 3)),
        ("exp(-s)/s^2", "simc-pid", {}, (0.125, 16, 4, 0.2)),
        (PLANT, "lambda", {"tau_c": "0.5min"}, (13.1 / 18.7 / 38, 13.1)),
        ("exp(-s)/s", "lambda", {"tau_c": 3}, (7 / 16, 7)),
        (PLANT, "zn", {}, (0.07881016, 26.64)),
        (PLANT, "zn-pid", {}, (0.1050802, 16, 4)),
        ("exp(-s)/s", "zn-ultimate", {}, (0.7139983, 10 / 3)),
        ("-1/(s+1)^3", "zn-ultimate-pid", {}, (-8 / 1.7, np.pi / 3**0.5, np.pi / 4 / 3**0.5)),
        (PLANT, "cohen-coon", {}, (0.08326649, 12.00432)),
        (PLANT, "cohen-coon-pid", {}, (0.1301248, 15.9522, 2.618364)),
        (PLANT, "taguchi-araki", {}, (0.115027, 12.12275, 3.057356, 1 - 0.5102533, 1 - 0.5708438)),
        (PLANT, "hiroi-terauchi", {}, (0.0831885, 19.04, 3.36, 0.4, 0)),
        ("18.7exp(-26.5s)/(13.1s+1)", "hiroi-terauchi-20", {}, (0.03172233, 53, 11.13, 0.4, 0)),
        (INVERSE, "direct-synthesis", {"tau_c": 1.3}, (0.8804012, 3.169444, 0.83801)),
        (PLANT, "smith", {"tau_c": 1.7}, (0.4120793, 13.1)),
        (PLANT, "two-dof-smith", {"delay_error": 2}, (0.2060396, 13.1)),
    ],
)
def test_settings(model, rule, options, expected):
    block = tune(model, rule, **options).block
    assert [v for k, v in block.items() if k != "smith"] == pytest.approx(expected, rel=2e-5)


def test_imc_example_and_its_fragile_margins():
    result = tune(UNSTABLE, "imc", tau_c=0.9)
    kc, ti, td, lag = expected = (0.4354863, 3.91021, 3.951819, 0.004232361)
    assert list(result.details.values())[1:] == pytest.approx(expected, rel=1e-6)
    s = 1j * np.geomspace(0.01, 1000, 20)
    law = block_settings(result.block).feedback_law()
    np.testing.assert_allclose(law(s), kc * (1 + 1 / (ti * s) + td * s) / (lag * s + 1), rtol=1e-4)
    m = result.margins
    found = (m.ms, m.lower_gain_margin, m.gain_margin, 0.2 + m.delay_margin)
    assert found == pytest.approx((4.935622, 0.7704956, 1.593079, 0.3401367), rel=1e-3)
    assert "fragile" in result.warnings[0]


@pytest.mark.parametrize(("plant", "error", "filter_time", "simc_iae", "_"), DEAD_TIME_PLANTS)
def test_filtered_smith_beats_simc_at_equal_ms(plant, error, filter_time, simc_iae, _):
    gain, lag, delay = plant
    model = TransferFunction([gain], [lag, 1], delay)
    block = tune(model, "filtered-smith", ms=SIMC_MS, delay_error=error).block
    assert block["smith"]["filter_time"] == pytest.approx(filter_time, rel=1e-3)
    assert load_score(model, block, delay).load_iae <= 0.85 * simc_iae
    for wrong in (model.with_delay(delay + error), model.with_delay(delay - error)):
        assert analyze(wrong, **block).stable
        assert load_score(wrong, block, delay).load_iae < 1.1 * simc_iae


@pytest.mark.parametrize("text", ["2exp(-s)/s", "exp(-s)/(4s-1)", "exp(-s)/((s+1)(0.5s+1))"])
def test_filtered_smith_holds_other_plants_in_the_real_block(text):
    result = tune(text, "filtered-smith", ms=2, tau_c=1)
    assert result.margins.ms == pytest.approx(2, rel=1e-3)
    assert load_score(parse_model(text), result.block, 1.5).load_iae > 0


@pytest.mark.parametrize(("plant", "_error", "_time", "_iae", "best"), DEAD_TIME_PLANTS)
def test_the_optimal_pi_reaches_the_known_least_iae(plant, _error, _time, _iae, best):
    result = tune(TransferFunction([plant[0]], [plant[1], 1], plant[2]), "optimal", ms=SIMC_MS)
    assert result.details["load_iae"] == pytest.approx(best, rel=0.005)
    assert result.margins.ms <= SIMC_MS


def test_the_optimal_pid_delivers_the_iae_it_claims():
    result = tune(PLANT, "optimal-pid", ms=SIMC_MS)
    simulated = load_score(parse_model(PLANT), result.block, 8).load_iae
    assert simulated == pytest.approx(result.details["load_iae"], rel=0.03)
    assert simulated < 0.7 * 292.2131


@pytest.mark.parametrize("rule", ["simc", "lambda", "direct-synthesis", "imc", "smith"])
def test_a_rule_with_a_time_constant_meets_ms(rule):
    assert tune(INVERSE, rule, ms=1.4).margins.ms == pytest.approx(1.4, rel=1e-3)


@pytest.mark.parametrize("rule", ["simc", "direct-synthesis", "smith", "filtered-smith"])
def test_a_rule_slows_down_to_bear_a_delay_error(rule):
    block = tune(INVERSE, rule, delay_error=9).block
    assert analyze(parse_model(INVERSE).with_delay(9.9), **block).stable


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "optimal-pid"])
def test_every_rule_follows_a_change_of_units(rule):
    fast, slow = (tune(m, rule) for m in (INVERSE, parse_model(INVERSE).slowed(3600) * -1e-3))
    assert slow.block["kc"] == pytest.approx(-1e3 * fast.block["kc"], rel=2e-3)
    assert slow.block["ti"] == pytest.approx(3600 * fast.block["ti"], rel=2e-3)
    assert slow.margins.ms == pytest.approx(fast.margins.ms, rel=2e-3)


def test_a_default_that_would_be_unstable_is_lengthened():
    result = tune("(1-s)exp(-s)/(s+1)", "smith")
    assert result.margins.stable
    assert "lengthened" in result.warnings[0]


def test_misuse_of_a_rule_is_warned_of():
    assert "outside its range" in tune("exp(-20s)/(s+1)", "taguchi-araki").warnings[0]
    assert "unstable" in tune("exp(-0.1s)/(s^2+0.1s+1)", "zn-ultimate").warnings[0]
    assert "delay error" in tune(PLANT, "smith", tau_c=1, delay_error=2).warnings[0]
    assert "sampling" in tune("1/(10s+1)", sample_time=0.1).warnings[0]
    assert "above the 1.5" in tune(PLANT, "zn", ms=1.5).warnings[0]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (PLANT, {"rule": "smic"}, 'Did you mean "simc"'),
        (PLANT, {"ms": 0.9}, "above 1"),
        (PLANT, {"rule": "zn", "tau_c": 1}, "leave out --tau-c"),
        (UNSTABLE, {}, "--rule imc"),
        (UNSTABLE, {"rule": "imc", "ms": 1.5}, "out of this rule's reach"),
        ("1/(s+1)", {"rule": "zn"}, "needs a dead time"),
        ("1/s", {}, "--tau-c"),
        ("s/(s+1)", {}, "no steady-state gain"),
        ("exp(-s)/s", {"rule": "smith"}, "filtered-smith"),
    ],
)
def test_what_a_rule_cannot_do_is_refused_with_the_fix(model, options, message):
    with pytest.raises(BadInput, match=message):
        tune(model, **options)


def test_the_printed_text_is_a_block_that_loads(capsys):
    words = ["tune", "--model", "-" + PLANT, "--rule", "filtered-smith"]
    assert main(words) == 0
    pasted = tomllib.loads(capsys.readouterr().out)["blocks"]["loop"]
    assert block_settings(pasted).smith.form == "filtered"
    assert main([*words, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["block"].items() <= pasted.items()
    assert result["margins"]["ms"] == pytest.approx(1.59, rel=1e-3)


def test_help_lists_every_rule(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    with pytest.raises(SystemExit):
        main(["tune", "--help"])
    assert RULES.keys() <= set(capsys.readouterr().out.replace(",", " ").split())


def test_the_optimal_pid_leaves_the_valley_of_little_derivative_action():
    # kc 1.485, ti 2.21, td 1.247 is known to give 1.88 at this Ms.
    result = tune("1/(s+1)^4", "optimal-pid")
    assert result.margins.ms <= 1.5901
    assert load_score(parse_model("1/(s+1)^4"), result.block, 2).load_iae < 1.01 * 1.88


@pytest.mark.parametrize("plant", ["exp(-s)", "exp(-10s)/(s+1)", "exp(-2s)/(s^2+0.4s+1)"])
def test_the_optimal_pid_never_loses_to_the_optimal_pi(plant):
    pi, pid = (tune(plant, rule, ms=1.4) for rule in ("optimal", "optimal-pid"))
    assert pid.margins.ms <= 1.4001
    assert pid.details["load_iae"] <= 1.001 * pi.details["load_iae"]


def test_ziegler_nichols_for_p_alone():
    result = tune("2*exp(-3s)/(12s+1)", "zn-p")
    assert (result.block, result.details["offset"]) == ({"kc": 2}, pytest.approx(0.2))
    assert "20 % of a setpoint step" in result.warnings[0]
    # 1/(s+1)^3 oscillates at a gain of 8.
    assert tune("1/(s+1)^3", "zn-ultimate-p").block == pytest.approx({"kc": 4}, rel=1e-4)


@pytest.mark.parametrize(
    ("typed", "rule"),
    [("SIMC", "simc"), ("Cohen Coon PI", "cohen-coon"), ("Ziegler-Nichols", "zn")],
)
def test_a_rule_is_found_however_it_is_typed(typed, rule):
    assert tune(PLANT, typed).rule == rule


@pytest.mark.parametrize(
    ("words", "warned"),
    [
        ("minutes --tau-c 3", True),
        ("min --tau-c 3min", False),
        ("min --tau-c 3s", False),
        ("s --tau-c 3", False),
    ],
)
def test_a_bare_time_beside_a_model_in_minutes_is_named(capsys, words, warned):
    assert main(["tune", "--model", "2/(10s+1)", "--time-unit", *words.split()]) == 0
    assert ("--tau-c 3 is taken as 3 s" in capsys.readouterr().out) == warned
