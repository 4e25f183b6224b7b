"""The comparison against independently simulated figures."""

import json
import math
import re

import pytest

from controller.errors import BadInput
from softloop.cli import main
from softloop.tuning.compare import compare

PLANT = "18.7exp(-8s)/(13.1s+1)"


def test_simc_scores_match_a_continuous_simulation():
    result = compare(PLANT, rules=["simc"], load_step=1, delay_error=2, sample_time=0.1)
    scores = result.contenders[0].scores
    for case, expected in (("nominal", (17.35106, 299.2)), ("delay_error", (21.09808, 309.5433))):
        assert (scores[case].setpoint_iae, scores[case].load_iae) == pytest.approx(expected, 0.01)
    assert scores["gain_error"].overshoot_percent > scores["nominal"].overshoot_percent
    assert scores["noise"].output_variation > 2 * scores["nominal"].output_variation


def test_a_controller_that_an_error_makes_unstable_comes_last():
    result = compare(PLANT, rules=["cohen-coon-pid", "lambda"], gain_error=1.0)
    assert [c.name for c in result.contenders] == ["lambda", "cohen-coon-pid"]
    assert [s.stable for s in result.contenders[1].scores.values()] == [True, False, True, True]


def test_limits_bind_every_controller():
    # An input held at 0.02 can bring the output to 0.374 at most.
    result = compare(PLANT, rules=["zn-pid", "mpc"], limits=(0, 0.02), duration=400)
    assert len(result.contenders) == 2
    for contender in result.contenders:
        assert contender.scores["nominal"].setpoint_iae > (1 - 0.374) * 200


def test_an_unstable_plant_is_lost_to_a_load_beyond_the_limits():
    options = {"rules": ["imc", "mpc"], "setpoint_step": 0.1, "limits": (-1, 1)}
    for load, held in ((0.1, True), (2, False)):
        result = compare("exp(-0.2s)/(s-1)", load_step=load, **options)
        assert [c.scores["nominal"].stable for c in result.contenders] == [held, held]


def test_the_command_gives_a_table_and_a_page_that_stands_alone(tmp_path, capsys):
    rules = ["simc", "smith", "filtered-smith", "mpc"]
    words = ["compare", "--model", "exp(-s)/s", "--sample-time", "0.25", "--rules", *rules]
    assert main([*words, "--json", "--report", str(tmp_path / "report.html")]) == 0
    result = json.loads(capsys.readouterr().out)
    assert {c["name"] for c in result["contenders"]} == {"simc", "filtered-smith", "mpc"}
    assert all(c["scores"]["nominal"]["stable"] for c in result["contenders"])
    assert "stable plant" in result["skipped"]["smith"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<polyline") == 3 * 2 * 4
    assert not re.search(r'src=|href="[^#]|url\(|<script', page)
    assert main(words[:-3]) == 0
    assert re.search(r"^simc +1\.7\d ", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": ["mcp"]}, 'Did you mean "mpc"'),
        ({"sample_time": 1e-4}, "20,000 scans"),
        ({"limits": (1, 2)}, "include 0"),
        ({"setpoint_step": 0}, "cannot be 0"),
        ({"gain_error": -1}, "above -1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BadInput, match=message):
        compare(PLANT, **options)


def test_recovery_time_and_a_lag_error_against_closed_forms():
    # lambda closes 1/(10s+1) with tau_c = 10, so a load leaves t/10 exp(-t/10), which is at a
    # tenth of its peak at t = 48.9.
    options = {"rules": ["lambda"], "sample_time": 0.1, "duration": 400, "lag_error": "300%"}
    result = compare("1/(10s+1)", **options)
    scores = result.contenders[0].scores
    assert scores["nominal"].recovery_time == pytest.approx(48.9, rel=0.02)
    # With a lag of 40, the loop is (10s+1)/(400s^2+20s+1), which overshoots by 19.1 %.
    assert scores["lag_error"].overshoot_percent == pytest.approx(19.1, abs=0.5)
    assert "lag error is +300 %" in result.warnings[0]


def test_p_alone_never_recovers():
    scores = compare(PLANT, rules=["ZN-P"]).contenders[0].scores
    assert scores["nominal"].stable
    assert scores["nominal"].recovery_time == math.inf


def test_an_error_is_a_share_or_a_percentage(capsys):
    words = ["compare", "--model", "exp(-s)/(s(2s+1))", "--rules", "SIMC", "--sample-time", "0.5"]
    assert main([*words, "--gain-error", "30%", "--lag-error", "-20%"]) == 0
    assert re.search(r"gain \+30 %, lags -20 %(?s:.*)lag error", capsys.readouterr().out)
    with pytest.raises(SystemExit):
        main([*words, "--gain-error", "20"])
    assert "would be +2000 %. Write 20% or 0.2" in capsys.readouterr().err
