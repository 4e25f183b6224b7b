"""Disturbed and misleading tests give the right model, or a verdict that names the cause."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from controller.errors import BadInput
from controller.model_text import parse_model
from softloop import identify
from softloop.cli import main
from softloop.identification.fitting.models import ReferencePI, model_of
from softloop.identification.fitting.posterior import RAMPS, Posterior
from softloop.identification.fitting.record import prepare
from softloop.identification.fitting.search import Search
from tests.rigs import closed_loop, pid
from tests.support import ROOT

LOGS = Path(__file__).parent / "disturbed"
TIME = np.arange(400.0)
STEPS = 10.0 * (TIME >= 30) - 20.0 * (TIME >= 130) + 15.0 * (TIME >= 220) - 10.0 * (TIME >= 310)
UP = np.cumsum(np.diff(STEPS, prepend=0).clip(0))
EARLY = np.where(TIME < 220, STEPS, STEPS[219])
NOISE = np.random.default_rng(1).normal(0, 0.05, len(TIME))


def response(text, moves):
    model = parse_model(text)
    delayed = np.pad(moves, (round(model.delay), 0))[: len(TIME)]
    return signal.lsim((model.numerator, model.denominator), delayed, TIME, interp=False)[1]


def figures(result):
    return result.gain, result.time_constant, result.dead_time


@pytest.mark.parametrize(
    ("name", "right", "within", "trust"),
    [
        ("batch_heater", (3.2e-4, 500, 100), 0.2, "doubtful"),
        ("drift", (0.8, 45, 8), 0.05, "good"),
        ("baseline_sags", (0.35, 1500, 300), 0.05, "good"),
        ("load", (0.8, 45, 8), 0.05, "good"),
        ("pid_names", (0.8, 45, 8), 0.05, "good"),
        ("step_logged_twice", (0.7, 120, 15), 0.05, "good"),
        ("sensor_tops_out", (2, 120, 8), 0.05, "doubtful"),
    ],
)
def test_a_disturbance_is_not_explained_by_the_plant(name, right, within, trust):
    result = identify(LOGS / f"{name}.csv")
    assert figures(result) == pytest.approx(right, rel=within)
    assert (result.trust, bool(result.warnings)) == (trust, trust != "good")
    assert ("end stop" in result.reason) == (name == "sensor_tops_out")
    assert result.fitted[1] == result.fitted[0]  # nothing moves before the input does


@pytest.mark.parametrize(
    ("name", "columns", "cause"),
    [
        ("under_pi", {}, "shows the controller"),
        ("under_p", {}, "shows the controller"),
        ("ramp", {}, "one ramp"),
        ("sine", {}, "one frequency"),
        ("pid_names", {"input": "Input", "output": "Output"}, "swapped"),
    ],
)
def test_a_log_that_cannot_show_the_plant_is_unusable(name, columns, cause):
    result = identify(LOGS / f"{name}.csv", **columns)
    assert result.trust == "unusable"
    assert cause in result.reason
    assert result.warnings == (f"{result.reason} {result.advice}",)


def test_a_loop_under_control_is_recognised_without_a_setpoint_column():
    rows = np.loadtxt(LOGS / "under_pi.csv", delimiter=",", skiprows=1)
    assert "shows the controller" in identify(tuple(rows.T[[0, 2, 3]])).reason


def test_a_loop_under_control_serves_if_its_setpoint_moves():
    events = [(20, "loop.setpoint", 5), (110, "loop.setpoint", -2)]
    loop = pid(setpoint=0, kc=1, ti=12, b=0)
    run = closed_loop("2exp(-3s)/(12s+1)", loop, 200, 0.5, events, "noise = 0.03\nseed = 1")
    result = identify((run.time, run["u"], run["y"]))
    assert (result.trust, figures(result)) == ("good", pytest.approx((2, 12, 3), rel=0.05))


@pytest.mark.parametrize("lags", [4, 8])
def test_many_lags_are_not_taken_for_a_disturbance(lags):
    step = 10.0 * (TIME >= 30)
    result = identify((TIME, step, response(f"1/(10s+1)^{lags}", step) + NOISE / 10))
    assert (result.trust, result.warnings, result.disturbance.any()) == ("good", (), False)
    assert result.gain == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("text", ["(30s+1)/((60s+1)(8s+1))", "(60s+1)/((30s+1)(8s+1))"])
def test_a_slow_tail_or_an_overshoot_is_not_taken_for_a_disturbance(text):
    moves = 10.0 * (TIME >= 30) - 10.0 * (TIME >= 220)
    result = identify((TIME, moves, response(f"exp(-5s)*{text}", moves) + NOISE))
    assert (result.kind, result.trust, result.warnings) == ("lead-lag", "good", ())
    s = 1j * np.geomspace(0.001, 0.1, 5)
    np.testing.assert_allclose(result.model(s), parse_model(f"exp(-5s)*{text}")(s), rtol=0.04)


def test_the_estimated_disturbance_is_the_one_that_was_added():
    added = response("1/(12s+1)", 4.0 * (TIME >= 175))
    result = identify((TIME, STEPS, response("exp(-3s)/(12s+1)", STEPS) + added + NOISE))
    assert result.loads == pytest.approx([175], abs=1)
    np.testing.assert_allclose(result.disturbance, added - added.mean(), atol=0.1)


@pytest.mark.parametrize(
    ("output", "trust", "cause"),
    [
        (response("1/(9s+1)", UP) + response("0.5/(9s+1)", STEPS - UP), "doubtful", "but 0.5 down"),
        (response("1/(9s+1)", EARLY) - response("1/(9s+1)", STEPS - EARLY), "unusable", "sign"),
        (
            response("exp(-s)/(9s+1)", EARLY) + response("exp(-6s)/(9s+1)", STEPS - EARLY),
            "doubtful",
            "does not determine the time constant",
        ),
        (np.random.default_rng(2).normal(size=len(TIME)).cumsum(), "unusable", "explains little"),
    ],
    ids=["up and down", "sign changes", "speed changes", "no response"],
)
def test_a_plant_that_no_one_model_describes_is_not_called_good(output, trust, cause):
    result = identify((TIME, STEPS, output + NOISE))
    assert result.trust in (trust, "unusable")
    assert cause in " ".join(result.warnings)


def test_halves_of_a_busy_log_that_disagree_are_named():
    moves = np.repeat([0, *np.random.default_rng(4).choice([-5, 5], 39)], 10)
    early = np.where(TIME < 200, moves, 0)
    output = response("exp(-s)/(9s+1)", early) + response("3.5exp(-s)/(9s+1)", moves - early)
    result = identify((TIME, moves, output + NOISE))
    assert result.trust != "good"
    assert "Parts of the log disagree" in " ".join(result.warnings)


def test_each_measured_disturbance_gets_a_model_and_a_range_can_be_cut_out(tmp_path, capsys):
    feed, air = 3.0 * (TIME >= 80) - 5.0 * (TIME >= 260), 2.0 * (TIME >= 170)
    plants = {"u": "exp(-3s)/(12s+1)", "feed": "-2exp(-9s)/(25s+1)", "air": "1.5exp(-2s)/(6s+1)"}
    output = sum(map(response, plants.values(), (STEPS, feed, air))) + NOISE
    output[370:] = 0
    rows = np.column_stack([TIME, STEPS, output, feed, air])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,u,y,feed,air", comments="")
    words = ["identify", str(tmp_path / "log.csv"), "--disturbance", "feed", "--disturbance", "5"]
    words += ["--from", "30", "--until", "6min", "--json", "--plot", str(tmp_path / "fit.svg")]
    assert main(words) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["trust"], answer["warnings"]) == ("good", [])
    s = 1j * np.geomspace(0.003, 0.1, 5)
    for name, model in {"u": answer["model"], **answer["disturbance_models"]}.items():
        np.testing.assert_allclose(parse_model(model)(s), parse_model(plants[name])(s), rtol=0.05)
    assert list(answer["disturbance_models"]) == ["feed", "air"]
    assert "disturbance" in (tmp_path / "fit.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": 300, "until": "1min"}, "leave 0 rows"),
        ({"since": "12:00:00"}, "no timestamps"),
        ({"disturbances": {"feed": 0 * TIME}}, '"feed" never moves'),
        ({"disturbances": {"feed": TIME[1:]}}, "same length"),
        ({"disturbances": ["feed"]}, "by name"),
        ({"disturbances": dict.fromkeys("abcdefg", TIME)}, "at most 6"),
    ],
)
def test_bad_ranges_and_disturbances_are_refused(options, message):
    with pytest.raises(BadInput, match=message):
        identify((TIME, STEPS, STEPS + NOISE), **options)


@pytest.mark.parametrize("seed", [10014, 10062, 10207])
def test_an_integrating_plant_under_a_drift_gets_the_model_with_the_least_risk(seed):
    outcome = runpy.run_path(ROOT / "scripts" / "identify_batch.py")["run"](seed)
    assert outcome.is_sound
    assert outcome.trust != "good"


@pytest.mark.parametrize("seed", [79, 10083, 10175])
def test_a_lag_that_a_ramp_hides_is_not_called_good(seed):
    outcome = runpy.run_path(ROOT / "scripts" / "identify_batch.py")["run"](seed)
    assert outcome.is_sound or outcome.trust == "doubtful"


@pytest.mark.parametrize("seed", [20202, 20331])
def test_a_load_that_passes_for_an_inverse_response_is_not_called_good(seed):
    samples = runpy.run_path(ROOT / "scripts" / "identify_batch.py")["random_test"](seed)[2]
    result = identify(samples)
    assert result.trust == "doubtful"
    assert "cannot tell an inverse response from a load" in result.reason


@pytest.mark.parametrize(("back", "noise"), [(220, 1.0), (np.inf, 0.01)])
def test_an_inverse_response_is_good_if_it_repeats_or_no_noise_blurs_it(back, noise):
    moves = 10.0 * (TIME >= 30) * (back > TIME)
    output = response("0.003(1-40s)exp(-4s)/(s(10s+1))", moves) + noise * NOISE
    result = identify((TIME, moves, output))
    assert (result.kind, result.trust, result.warnings) == ("integrating-inverse", "good", ())


def test_a_load_that_passes_for_another_slope_leaves_the_pi_sound():
    assert runpy.run_path(ROOT / "scripts" / "identify_batch.py")["run"](20283).is_sound


def test_a_lag_is_not_taken_for_a_second_load():
    batch = runpy.run_path(ROOT / "scripts" / "identify_batch.py")
    _, plant, samples = batch["random_test"](20619)
    result = identify(samples)
    assert (result.kind, len(result.loads)) == ("integrating-lag", 1)
    assert batch["is_sound"](result.model, plant)


def test_an_integrator_out_of_balance_keeps_its_fit_under_a_drift():
    drift = 0.04 * TIME + np.sin(TIME / 55)
    result = identify((TIME, STEPS, response("0.01exp(-6s)/s", STEPS) + drift + NOISE))
    assert result.gain == pytest.approx(0.01, rel=0.15)
    assert result.fit_percent > 80
    assert np.ptp(result.disturbance) < 3


def test_a_drift_does_not_turn_an_integrator_into_an_endless_lag():
    result = identify(LOGS / "level_wanders.csv")  # of 0.0167 exp(-17.3s)/s
    assert (result.kind, result.warnings) == ("integrating", ())
    assert (result.gain, result.dead_time) == pytest.approx((0.0167, 17.3), rel=0.15)


def test_a_lag_longer_than_the_test_gets_advice_that_serves_an_integrator():
    log = LOGS / "level_under_relay.csv"  # of -0.31 exp(-3.46s)/s, coarsely quantised
    result = identify(log)
    assert (result.trust, len(result.warnings)) == ("doubtful", 1)
    assert "--kind integrating." in result.advice
    result = identify(log, kind="integrating")
    assert result.trust == "good"
    assert (result.gain, result.dead_time) == pytest.approx((-0.31, 3.46), rel=0.02)


def test_a_large_drift_is_not_blamed_on_an_unstable_plant_alone():
    result = identify(LOGS / "level_swamped.csv")  # an integrator out of balance, under a sine
    assert result.trust == "unusable"
    assert "slow disturbance" in result.reason
    assert "Repeat the test" in result.advice


def test_the_posterior_judges_a_pi_as_its_frequency_response_does():
    step = 10.0 * (TIME >= 60)
    output = response("0.002exp(-6s)/(s(12s+1))", step) + 3 * NOISE
    record = prepare(TIME, step, output, None, {})
    posterior = Posterior(Search(record, RAMPS, "auto").best)
    assert np.quantile(posterior.waits, 0.01) < 18 / 399 < np.quantile(posterior.waits, 0.99)
    reference = ReferencePI.for_test(model_of(posterior.fit), record)
    drawn = zip(posterior.gains, posterior.waits, posterior.lags, strict=True)
    plants = [model_of(posterior.as_fit(*plant)) for plant in drawn]
    unsound = [reference.peak_on(p) > 2.1 or reference.ki_ratio_on(p) < 0.5 for p in plants]
    assert posterior.risk(posterior.fit) == pytest.approx(np.mean(unsound), abs=0.02)
    assert (
        posterior.risk(posterior.safest(may_lag=True, may_be_pure=True))
        < posterior.risk(posterior.fit) - 0.02
    )


def test_a_ki_ratio_on_the_seeded_batch():
    run = runpy.run_path(ROOT / "scripts" / "identify_batch.py")["run"]
    outcomes = [run(seed) for seed in range(16, 36)]
    assert not any(o.has_wrong_sign or (o.trust == "good" and not o.is_sound) for o in outcomes)
    assert sum(o.trust == "good" for o in outcomes) >= 16
    assert not any(o.has_warnings for o in outcomes if "clean" in o.name)
