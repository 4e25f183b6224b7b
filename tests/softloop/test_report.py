"""`softloop report` on seeded logs whose answers are known, and on a recorded run."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy import signal

import softloop
from softloop.cli import main
from softloop.report import from_history
from softloop.report.assess import reversals
from softloop.report.oscillations import lasting_swings
from tests import support

T = np.arange(3601.0)


def sine(period, time=T):
    return np.sin(2 * np.pi * time / period)


def noise(seed, size=0.1, count=3601):
    return np.random.default_rng(seed).normal(0, size, count)


def swings(values):
    return lasting_swings(np.ones(len(values)), values, 1e-9)


def loop(name, pv, sp=50.0, op=40.0, mode="Auto"):
    signals = {"PV": pv, "SP": sp, "OP": op, "MODE": mode}
    return {f"{name}.{key}": np.broadcast_to(value, T.shape) for key, value in signals.items()}


def table(columns, time=T):
    rows = zip(time, *columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [("time", *columns), *rows])


@pytest.fixture
def report(tmp_path, capsys):
    def report(text, *flags, encoding="utf-8"):
        (tmp_path / "log.csv").write_text(text, encoding)
        status = main(["report", str(tmp_path / "log.csv"), "--json", *flags])
        result = json.loads(capsys.readouterr().out)
        return result["error"] if status == 2 else {each["name"]: each for each in result["loops"]}

    return report


SITE = {
    **loop("calm", 50 + noise(1)),
    **loop("by_hand", 50 + noise(2), mode=np.where(T < 900, "Man", "Cas")),
    **loop("too_small", 50 + noise(3) - 4 * (T >= 2160), op=np.where(T < 2160, 90, 100)),
    **loop("FIC1", 50 + 2 * sine(120) + noise(4), op=40 - 5 * sine(120)),
    **loop("LIC2", 50 + (T < 2700) * sine(120, T - 20) + noise(5)),
    **loop("TIC3", 50 + (T > 1800) * sine(45) + noise(6), sp=50 + (T > 1800) * sine(45)),
}


def test_the_figures_of_each_loop_and_their_ranking(report):
    loops = report(table(SITE))
    assert list(loops) == ["FIC1", "LIC2", "TIC3", "too_small", "by_hand", "calm"]
    calm, flow, small = loops["calm"], loops["FIC1"], loops["too_small"]
    assert (calm["findings"], calm["auto_percent"], calm["travel"]) == ([], 100, 0)
    assert calm["rms_error"] == pytest.approx(0.1, rel=0.05)
    assert loops["by_hand"]["auto_percent"] == 75
    assert (small["limit_percent"], small["mean_error"]) == pytest.approx((40, 1.6), abs=0.01)
    assert (flow["travel"], flow["reversals"]) == pytest.approx((30 * 4 * 5, 60))
    assert flow["mean_absolute_error"] == pytest.approx(4 / np.pi, rel=0.01)
    (swing,), (other,) = flow["oscillations"], loops["TIC3"]["oscillations"]
    assert (swing["period"], swing["amplitude"]) == pytest.approx((120, 2), rel=0.02)
    assert (swing["shared_with"], swing["in_output"], swing["in_setpoint"]) == (
        ["LIC2"],
        True,
        False,
    )
    assert (round(other["period"]), other["shared_with"], other["in_setpoint"]) == (45, [], True)
    assert other["time_percent"] == pytest.approx(50, abs=8)


def test_the_text_ranks_and_names_no_cause(tmp_path, capsys):
    (tmp_path / "log.csv").write_text(table(SITE))
    assert main(["report", str(tmp_path / "log.csv")]) == 0
    text = capsys.readouterr().out
    assert "1. FIC1\n   oscillates for 100 % of the time, with a period of 120 s" in text
    assert "its output stands still meanwhile; shared with FIC1" in text
    assert "does not show which loop drives it" in text


def test_one_period_at_different_times_is_not_shared(report):
    early, late = (50 + when * sine(60) + noise(1) for when in (T < 1500, T > 2100))
    loops = report(table(loop("a", early) | loop("b", late)))
    assert [each["oscillations"][0]["shared_with"] for each in loops.values()] == [[], []]


def test_an_oscillation_shows_on_a_ramp_and_an_offset_is_named(report):
    profile = np.interp(T, [0, 700, 1300, 2000, 2500, 3600], [20, 900, 900, 100, 700, 20])
    loops = report(table(loop("a", profile + sine(400), profile) | loop("b", 47 + noise(1))))
    assert loops["a"]["oscillations"][0]["period"] == pytest.approx(400, rel=0.02)
    assert loops["b"]["findings"] == ["about 3 below its setpoint for 100 % of the time"]


@pytest.mark.parametrize("seed", range(30))
def test_a_lasting_wave_of_any_shape_and_period_is_found_in_noise_and_drift(seed):
    period = np.exp(np.random.default_rng(seed).uniform(np.log(5), np.log(500)))
    phase = 2 * np.pi * T / period + seed
    wave = [np.sin(phase), signal.square(phase), signal.sawtooth(phase, 0.5)][seed % 3]
    found = swings(wave + noise(seed, 0.25) + np.cumsum(noise(seed + 50, 0.01)) + 5 * (T > 3400))
    assert found[0].period == pytest.approx(period, rel=0.03)


@pytest.mark.parametrize("seed", range(10))
def test_noise_drift_steps_and_ringing_that_dies_away_are_no_oscillation(seed):
    white, since_step = noise(seed, 1), (T + 97 * seed) % 1200
    radius, angle = np.exp(-0.4 * 0.1), 0.1 * np.sqrt(1 - 0.4**2)
    for values in (
        white,
        np.round(0.3 * white),
        np.cumsum(white),
        signal.lfilter([1], [1, -0.95], white),
        signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], white),
        np.exp(-since_step / 100) * sine(50, since_step) + white / 100,
        np.zeros(len(T)),
    ):
        assert not swings(values)


def test_two_periods_in_one_signal_are_both_found():
    found = swings(sine(300) + 0.5 * sine(17) + noise(0))
    assert [swing.period for swing in found] == pytest.approx([300, 17], rel=0.02)


@pytest.mark.parametrize(
    ("values", "count"),
    [([1], 0), ([1, 1, 2, 2, 9], 0), ([0, 5, 4.5, 6], 0), ([0, 5, 5, 4.5, 3, 3.5, 2, 8], 2)],
)
def test_a_reversal_is_a_turn_of_more_than_the_deadband(values, count):
    assert reversals(np.array(values, float), 1.0) == count


def test_a_spreadsheets_export_and_a_historians_list_read_as_the_clean_log(report):
    columns = loop("TIC 1", np.round(50 + sine(120), 4), mode=np.where(T < 900, "Man", "Auto"))
    clean = report(table(columns))
    local = "Line 2\r\n" + table(columns).replace(",", ";").replace("\n", "\r\n")
    head, body = local.split("MODE")
    assert report(f"{head}MODE{body.replace('.', ',')}", encoding="utf-16") == clean
    changes = [
        f"{datetime(2026, 3, 1) + timedelta(seconds=t)},{tag},{value}"
        for tag, values in columns.items()
        for t, value, before in zip(T, values, [None, *values], strict=False)
        if value != before
    ]
    assert report("\n".join(["Timestamp,Tag,Value", *changes])) == clean
    late = report("\n".join(["Timestamp,Tag,Value", *changes]), "--since", "00:30")
    assert late["TIC 1"]["auto_percent"] == 100


def test_gaps_and_missing_readings_are_not_counted_as_control(report):
    pv = np.where((T >= 1800) & (T < 2700), "Bad", "48")
    found = report(table(loop("a", pv, mode=np.where(T < 1800, "auto", "man")), T + 9e4 * (T > 5)))
    figures = [found["a"][key] for key in ("auto_percent", "no_reading_percent", "mean_error")]
    assert figures == pytest.approx([50, 25, 2], abs=0.05)


def test_what_a_log_does_not_show_is_not_guessed(report):
    text = table({"temp": 50 + noise(1), "aim": T * 0 + 50, "kw": 200 + T, "st": 3 + (T < 900)})
    assert "Name each with --loop" in report(text)
    named = ["--loop", "temp", "aim", "kw", "st"]
    found = report(text, *named)["temp"]
    assert (found["auto_percent"], found["limit_percent"]) == (None, None)
    found = report(text, *named, "--auto", "3", "--limits", "0", "2000")["temp"]
    assert (found["auto_percent"], round(found["limit_percent"])) == (75, 50)
    assert report(text, "--loop", "temp", "-", "kw")["temp"]["rms_error"] is None
    found = report(table(loop("a", 48, mode=np.where(T < 900, "Man", "Regeln"))))["a"]
    assert (found["auto_percent"], found["mean_error"]) == (None, 2)
    assert 'Did you mean "temp"' in report(text, "--loop", "tmep", "aim", "kw")
    assert "--loop takes" in report(text, "--loop", "temp")
    assert "fewer than two rows" in report(text, *named, "--since", "2h")
    assert "only for a controller's history" in report(text, "--real")


def test_a_relay_on_an_integrator_with_delay_swings_in_four_delays(report, tmp_path):
    text = """
        controller.period = 0.1
        inputs.y = {}
        outputs.u.source = "loop"
        blocks.loop = { type = "pid", pv = "y", setpoint = 5, kc = 1e4, limits = [-1, 1] }
        plant.y = { input = "u", model = "exp(-4s)/s" }
    """
    softloop.simulate(softloop.loads(text), duration=300).to_csv(tmp_path / "run.csv")
    (found,) = report((tmp_path / "run.csv").read_text()).values()
    assert found["oscillations"][0]["period"] == pytest.approx(16, rel=0.03)
    assert (found["auto_percent"], found["limit_percent"]) == pytest.approx((100, 100), abs=2)


def test_a_recorded_run(tmp_path, capsys, monkeypatch):
    text = """
        [controller]
        period = 0.02
        [blocks]
        clock = { type = "totaliser", input = "one" }
        one = { type = "value", value = 1 }
        wave = { type = "expression", expression = "5 + sin(4 * 3.14159 * clock)" }
        swinging = { type = "pid", pv = "wave", setpoint = 5, kc = 2 }
        parked = { type = "pid", pv = "one", setpoint = 3, kc = 1, mode = "manual" }
        pinned = { type = "pid", pv = "one", setpoint = 3, kc = 9, limits = [0, 1] }
    """
    with support.Controller(tmp_path, text) as controller:
        support.wait_until(lambda: controller.get("clock") > 7)
        controller.stop()
    folder = str(next(tmp_path.rglob("history*")).parent)

    def loops():
        assert main(["report", "--state-dir", folder, "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        return {each["name"]: each for each in result["loops"]}, " ".join(result["notes"])

    found, _ = loops()
    assert found["swinging"]["oscillations"][0]["period"] == pytest.approx(0.5, rel=0.03)
    assert found["swinging"]["rms_error"] == pytest.approx(0.5**0.5, rel=0.1)
    assert (found["parked"]["auto_percent"], found["parked"]["mean_error"]) == (0, None)
    assert found["pinned"]["limit_percent"] == pytest.approx(100, abs=3)
    monkeypatch.setattr(from_history, "MAX_VALUES", 1000)
    found, notes = loops()
    assert ("Only one scan in" in notes, found["pinned"]["mean_error"]) == (True, pytest.approx(2))
