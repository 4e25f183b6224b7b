"""`softloop test` in virtual time."""

import json
import math
import re
from xml.etree import ElementTree

import pytest

import softloop
from softloop.cli import main
from tests.support import ROOT

# A unit step into 1/(10s+1), under a loop in manual.
LAG = """[controller]
period = 0.5
[inputs.y]
[outputs.u]
source = "loop"
[blocks.loop]
type = "pid"
pv = "y"
setpoint = 1
kc = 1
mode = "manual"
initial_output = 1
[plant.y]
input = "u"
model = "1/(10s+1)"
[scenario]
duration = 60
"""
EXAMPLES = sorted((ROOT / "configs").glob("*.toml"))


@pytest.fixture
def judged(tmp_path, capsys):
    def run(text, *flags):
        (tmp_path / "rig.toml").write_text(text, "utf-8")
        status = main(["test", str(tmp_path / "rig.toml"), "--json", *map(str, flags)])
        return status, json.loads(capsys.readouterr().out)

    return run


def example(name, *edits):
    text = (ROOT / "configs" / f"{name}.toml").read_text("utf-8")
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return text


def expecting(*lines):
    return LAG + "expect = [\n" + "".join(f"{{ {line} }},\n" for line in lines) + "]\n"


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_meets_its_expectations(path):
    assert main(["test", str(path)]) == 0


def test_a_failure_says_which_line_when_and_by_how_much(judged):
    status, result = judged(
        expecting(
            'path = "plant.y", at = 10, between = [0.632, 0.633]',
            'path = "y", from = "5s", until = "20s", between = [-inf, 0.5]',
            'path = "loop.mode", is = "auto"',
            'path = "loop", metric = "rise_time", between = [21.9, 22.1]',
            'path = "loop", metric = "iae", until = 10, between = [0, 6]',
        )
    )
    outcomes = [line["outcome"] for line in result["expectations"]]
    assert (status, outcomes) == (1, ["passed", "failed", "failed", "passed", "failed"])
    _, band, mode, _, iae = result["expectations"]
    assert (band["line"], band["time"]) == (20, 7)  # the first scan after 10 ln 2
    assert band["by"] == pytest.approx(0.5 - math.exp(-2))
    assert (mode["value"], iae["by"]) == ("manual", pytest.approx(4 - 10 / math.e, abs=0.01))


def test_a_bad_reading_meets_nothing_but_a_safe_output_is_where_it_stands(judged):
    text = expecting('path = "y", from = 30, between = [0, 2]', 'path = "u", from = 43, is = 0')
    text = text.replace('mode = "manual"\n', "")
    _, result = judged(text + 'events = [{ at = 40, set = "plant.y.fault", to = "dropout" }]')
    assert [line["message"] for line in result["expectations"]] == ["it was bad at 40 s", ""]


def test_a_metric_is_not_met_by_a_reading_that_is_gone(judged):
    text = expecting('path = "loop", metric = "iae", between = [0, 99]')
    _, result = judged(text + 'events = [{ at = 40, set = "plant.y.fault", to = "dropout" }]')
    assert result["expectations"][0]["message"] == "its pv was bad at 40 s"


def test_a_file_with_no_loop_to_analyse_gets_one_plain_line(tmp_path, capsys):
    (tmp_path / "rig.toml").write_text(LAG.partition("[plant.y]")[0], "utf-8")
    assert main(["analyze", str(tmp_path / "rig.toml")]) == 2
    assert "no loop to analyse. loop: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAG, "nothing to check"),
        (expecting('path = "plant.z", is = 1'), ':19: .*Did you mean "plant.y"'),
        (expecting('path = "y"'), "either between"),
        (expecting('path = "y", between = [2, 1]'), "above the high end"),
        (expecting('path = "y", at = 99, is = 1'), "after the scenario's end"),
        (expecting('path = "y", at = 1, from = 1, is = 1'), "not both"),
        (expecting('path = "loop.mode", is = "manul"'), 'Did you mean "manual"'),
        (expecting('path = "loop.mode", between = [0, 1]'), "is text"),
        (expecting('path = "y", metric = "iae", between = [0, 1]'), "name of a loop"),
        (LAG + 'outages = [{ at = 1, duration = 1, device = "x" }]', "no device named"),
    ],
)
def test_bad_input_is_named(judged, text, cause):
    status, result = judged(text)
    assert status == 2
    assert re.search(cause, result["error"])


def test_reports_hold_every_line_and_keep_text_as_text(judged, tmp_path):
    text = expecting('path = "y", between = [0, 1]', 'path = "u", at = 3, is = 2')
    text = text.replace("[controller]", '[controller]\nname = "<b>$x\\u001b"')
    judged(text, "--junit", tmp_path / "out.xml", "--report", tmp_path / "out.html")
    suite = ElementTree.parse(tmp_path / "out.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert [case.find("failure") is None for case in suite.iter("testcase")] == [True, False]
    page = (tmp_path / "out.html").read_text("utf-8")
    assert (page.count("data:image/png"), "<b>$x" in page, "&lt;b&gt;$x" in page) == (
        2,
        False,
        True,
    )


@pytest.mark.parametrize("name", ["tank_cascade", "heater_profile", "kiln", "tclab"])
def test_the_patterns_for_real_rigs_pass_under_stress(judged, name):
    # At its own period the kiln's family has 700,000 scans.
    quicker = [('period = "250ms"', "period = 2"), ('"5s"', "20"), ('pulse = "250ms"', "pulse = 2")]
    status, result = judged(example(name, *(quicker if name == "kiln" else [])), "--stress")
    assert [line["message"] for line in result["stress"] if line["outcome"] != "passed"] == []
    assert (status, len(result["stress"]) > 15) == (0, True)


@pytest.mark.parametrize(
    ("text", "case", "cause"),
    [
        (
            example("tank_cascade", ("kc = 1.5", "kc = 5.4")),
            "gain of plant flow 30 % up",
            "oscillating",
        ),
        (
            example("tclab", ("loop_1.loop_break", "false")),
            "frozen for good",
            "trip on loop_1.loop_break",
        ),
        (
            example("tclab", ("safe = 0", 'safe = 0\nhold = "1h"'), ('"cut_out_1"', '"loop_1"')),
            "gone from",
            "hold",
        ),
    ],
    ids=["near instability", "no guard", "long hold"],
)
def test_stress_finds_the_weakness_and_prints_a_scenario_that_repeats_it(judged, text, case, cause):
    status, result = judged(text, "--stress")
    assert {line["outcome"] for line in result["expectations"]} == {"passed"}
    failed = [v for v in result["stress"] if v["outcome"] == "failed" and case in v["name"]]
    assert status == 1
    assert cause in failed[0]["message"]
    status, again = judged(text[: text.index("[scenario]")] + failed[0]["scenario"])
    assert (status, again["expectations"][0]["outcome"]) == (1, "failed")


def test_a_lost_device_keeps_its_output_until_its_watchdog_and_a_stop_makes_it_safe():
    text = example(
        "tank_cascade", ("port = 5020", 'port = 5020\nwatchdog = 4\nheartbeat = "holding:9"')
    )
    outages = 'outages = [{ at = 40, duration = 9, device = "rig" }, { at = 100, duration = 5 }]'
    rig = softloop.Simulator(softloop.loads(f"{text}{outages}")).step(43.9)
    assert (rig.good("level"), rig["plant.flow"]) == (False, pytest.approx(40, abs=1))
    assert rig.step(5)["plant.flow"] < 1
    before = rig.step(51)["valve"]
    assert (rig.step(1)["valve"], rig.step(4.1)["valve"]) == (0, pytest.approx(before, abs=0.1))


def test_stepping_by_hand_gives_what_simulate_gives():
    config = softloop.loads(example("tank_cascade"))
    rig = softloop.Simulator(config).step().step("10s")
    early = rig.result()
    rig.step(170)
    assert (early.time[-1], rig.time) == (10, 180)
    assert (rig.result()["valve"] == softloop.simulate(config)["valve"]).all()
    with pytest.raises(softloop.BadInput, match="read-only"):
        rig["level"] = 1
