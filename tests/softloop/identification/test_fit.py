"""Fits of data made by scipy and by closed forms."""

import json

import numpy as np
import pytest
from scipy import signal

from controller.errors import BadInput
from controller.model_text import parse_model
from softloop.cli import main
from softloop.config.loader import loads
from softloop.identification.fit import fit_model
from softloop.identification.identify import identify
from softloop.simulation import simulate

TIME = np.arange(600) * 0.25
STEPS = 40 + 10.0 * (TIME >= 10) - 15.0 * (TIME >= 70) + 5.0 * (TIME >= 110)


def response(text, moves=STEPS, noise=0.0, seed=0):
    model = parse_model(text)
    delayed = np.pad(moves - moves[0], (round(model.delay / 0.25), 0))[: len(TIME)]
    output = signal.lsim((model.numerator, model.denominator), delayed, TIME, interp=False)[1]
    return 20 + output + noise * np.ptp(output) * np.random.default_rng(seed).normal(size=len(TIME))


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("-2.5exp(-3s)/(12s+1)", "fopdt"),
        ("4exp(-2s)/(25s^2+3s+1)", "sopdt"),
        ("(1-8s)exp(-s)/((10s+1)(3s+1))", "inverse-response"),
        ("0.05exp(-2s)/s", "integrating"),
        ("0.05exp(-s)/(s(15s+1))", "integrating-lag"),
    ],
)
def test_the_true_kind_and_model_are_found(text, kind):
    result = fit_model(TIME, STEPS, response(text, noise=0.003))
    assert (result.kind, result.warnings) == (kind, ())
    s = 1j * np.geomspace(0.01, 0.3, 9)
    np.testing.assert_allclose(parse_model(str(result.model))(s), parse_model(text)(s), rtol=0.1)
    assert result.gain == pytest.approx(parse_model(text).gain, rel=0.02)


def test_a_double_lag_is_fitted_exactly():
    result = fit_model(TIME, STEPS, response("3exp(-2s)/(6s+1)^2"), kind="sopdt")
    assert result.model.denominator == pytest.approx((36, 12, 1), rel=1e-3)
    assert result.dead_time == pytest.approx(2, rel=1e-3)


def test_uneven_samples_and_any_units_give_the_closed_form():
    random = np.random.default_rng(2)
    for _ in range(10):
        gain, lag = (
            random.choice([-1, 1]) * 10 ** random.uniform(-4, 4),
            10 ** random.uniform(-2, 4),
        )
        delay = lag * random.uniform(0.05, 3)
        time = np.sort(random.uniform(0, 8 * (lag + delay), 300))
        output = gain * (1 - np.exp(-np.maximum(time - time[30] - delay, 0) / lag))
        result = fit_model(1e5 + time, time >= time[30], 7 + output, kind="fopdt")
        found = (result.gain, result.time_constant, result.dead_time)
        assert found == pytest.approx((gain, lag, delay), rel=1e-3)


@pytest.mark.parametrize("skipped", [0, 215])
@pytest.mark.parametrize(("pole", "kind"), [(np.exp(-0.25 / 10), "fopdt"), (1.0, "integrating")])
def test_a_noisy_relay_test_from_rest_or_already_running(pole, kind, skipped):
    random, level = np.random.default_rng(3), 0.0
    moves, readings = [0.0] * 13, []
    for k in range(len(TIME)):
        readings.append(level + random.normal(0, 0.03))
        moves.append(0.0 if k < 20 else -np.sign(readings[-1] + 0.1 * -moves[-1]))
        level = pole * level + (0.05 if pole == 1 else 2 * (1 - pole)) * moves[-13]
    result = fit_model(TIME[skipped:], moves[13 + skipped :], readings[skipped:], kind=kind)
    assert result.gain == pytest.approx(0.2 if pole == 1 else 2, rel=0.1)
    assert result.dead_time == pytest.approx(3, rel=0.1)


def test_a_hot_start_is_fitted():
    result = fit_model(TIME, STEPS, response("2/(12s+1)") + 30 * np.exp(-TIME / 12), kind="fopdt")
    assert (result.gain, result.time_constant) == pytest.approx((2, 12), rel=1e-3)


def test_an_early_step_is_not_mistaken_for_an_initial_state():
    moves = 1.0 * (TIME > 0)
    output = response("0.7/(20s+1)", moves, noise=0.001) + 0.02 * (1 - np.exp(-TIME / 2))
    result = fit_model(TIME, moves, output, kind="fopdt")
    assert result.gain == pytest.approx(0.7, rel=0.05)


def test_standard_errors_match_the_scatter_of_repeated_tests():
    results = [
        fit_model(
            TIME,
            STEPS,
            response("2exp(-3s)/(12s+1)", STEPS, 0.05, seed),
            kind="fopdt",
            start="rest",
        )
        for seed in range(25)
    ]
    for name in ("gain", "time_constant", "dead_time"):
        claimed = np.mean([result.uncertainty[name] for result in results])
        assert claimed == pytest.approx(np.std([getattr(r, name) for r in results]), rel=0.4)


def test_a_long_log_with_a_busy_input_is_thinned_without_bias():
    moves = np.repeat([0, 1, -1, 2, 0], 8000) + np.random.default_rng(4).normal(0, 0.05, 40_000)
    pole = np.exp(-1 / 1500)
    output = signal.lfilter([0] * 301 + [3 * (1 - pole)], [1, -pole], moves)
    result = fit_model(np.arange(40_000), moves, output, kind="fopdt")
    found = (result.gain, result.time_constant, result.dead_time)
    assert found == pytest.approx((3, 1500, 300), rel=0.02)


def test_spikes_and_missing_readings_are_left_out():
    output = 100 + response("0.5exp(-3s)/(12s+1)")
    output[[50, 51, 400]], output[200:210] = 0, np.nan
    result = fit_model(TIME, STEPS, output, kind="fopdt")
    assert result.gain == pytest.approx(0.5, rel=1e-3)
    assert "Spikes" in result.warnings[0]


@pytest.mark.parametrize(
    ("output", "warning"),
    [
        (np.random.default_rng(5).normal(size=len(TIME)), "explains little"),
        (response("2/(400s+1)", noise=0.02), "extrapolated"),
        (response("2/(0.05s+1)", noise=0.01), "Log faster"),
    ],
)
def test_data_that_cannot_support_the_answer_are_flagged(output, warning):
    assert warning in " ".join(fit_model(TIME, STEPS, output, kind="fopdt").warnings)


def test_a_step_at_the_first_row_needs_the_earlier_input():
    data = (TIME, np.full(len(TIME), 50.0), 20 + 30 * (1 - np.exp(-TIME / 25)))
    with pytest.raises(BadInput, match="--input-before"):
        identify(data)
    assert identify(data, kind="fopdt", input_before=0).gain == pytest.approx(0.6, rel=1e-3)


@pytest.mark.parametrize(
    "data", [(TIME, STEPS, 0 * TIME), (TIME[::-1], STEPS, TIME), (TIME, STEPS[1:], TIME), (1, 2)]
)
def test_unusable_samples_are_refused(data):
    with pytest.raises(BadInput):
        identify(data)


def test_a_simulated_run_is_read_without_naming_columns(tmp_path):
    text = """
        [controller]
        period = 0.1
        [inputs.y]
        [outputs.u]
        source = "loop"
        [blocks.loop]
        type = "pid"
        pv = "y"
        setpoint = 0
        kc = 0.5
        ti = 4
        [plant.y]
        input = "u"
        model = "2exp(-1.25s)/(5s+1)"
        [scenario]
        duration = 60
        events = [{ at = 5, set = "loop.setpoint", to = 3 }]
    """
    simulate(loads(text)).to_csv(tmp_path / "run.csv")
    result = identify(tmp_path / "run.csv", kind="fopdt")
    found = (result.gain, result.time_constant, result.dead_time)
    assert found == pytest.approx((2, 5, 1.25), rel=1e-3)


def test_the_command_prints_a_model_and_draws_names_as_they_are(tmp_path, capsys):
    rows = np.column_stack([TIME, STEPS, response("2exp(-3s)/(12s+1)")])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=r"t,u,cost $\x$", comments="")
    words = ["identify", str(tmp_path / "log.csv"), "--kind", "fopdt"]
    assert main([*words, "--json", "--plot", str(tmp_path / "fit.svg")]) == 0
    assert parse_model(json.loads(capsys.readouterr().out)["model"]).delay == pytest.approx(3)
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    assert main(words) == 0
    assert "100.0 %" in capsys.readouterr().out
