"""Margins against closed forms, published figures and python-control."""

import json
import math
import subprocess
import sys

import control
import numpy as np
import pytest

from controller.errors import BadInput
from controller.model_text import parse_model
from controller.transfer_function import TransferFunction
from softloop.cli import main
from softloop.config.loader import loads
from softloop.stability.control_law import open_loop
from softloop.tuning.analyze import analyze, analyze_file
from softloop.tuning.controllability import controllability, relative_gains
from softloop.tuning.design import block_settings

CASCADE = """
[controller]
period = 0.1
[inputs.level]
[inputs.flow]
[outputs.valve]
source = "inner"
[blocks.outer]
type = "pid"
pv = "level"
setpoint = 1
kc = 5.8
ti = 14
[blocks.inner]
type = "pid"
pv = "flow"
setpoint = "outer"
kc = 1.5
ti = 1
b = 0.5
[plant.flow]
input = "valve"
model = "exp(-0.2s)/(s+1)"
[plant.level]
input = "flow"
model = "0.05*exp(-0.5s)/s"
"""
S = control.tf("s")


def pade(model, extra_delay=0.0):
    model = parse_model(model) if isinstance(model, str) else model
    rational = control.tf(model.numerator, model.denominator)
    return rational * control.tf(*control.pade(model.delay + extra_delay, 10))


def assert_agrees_with_python_control(margins, loop):
    gain, phase, distance, *_ = control.stability_margins(loop, returnall=True)
    expected = (min(g for g in gain if g > 1), min(phase), 1 / min(distance))
    assert (margins.gain_margin, margins.phase_margin, margins.ms) == pytest.approx(expected, 2e-3)


@pytest.mark.parametrize(
    ("model", "kc", "ti", "expected"),
    [
        ("exp(-s)/s", 0.5, 8, (2.963402, 46.86429, 1.589637, 1.703522, 1.299418, 0.5145428)),
        (
            "exp(-s)/s",
            0.7139983,
            10 / 3,
            (1.849347, 24.70123, 0.562296, 2.864344, 2.382697, 0.76671),
        ),
        ("-2exp(-s)/(4s+1)", -1, 4, (math.pi, 90 - 90 / math.pi, math.pi - 1, 1.59049, 1, 0.5)),
    ],
)
def test_exam_margins(model, kc, ti, expected):
    m = analyze(model, kc=kc, ti=ti)
    assert m.stable
    found = (m.gain_margin, m.phase_margin, m.delay_margin, m.ms, m.mt, m.crossover)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "keys", "stable"),
    [
        ("exp(-s)/s", {"kc": 1.5707}, True),
        ("exp(-s)/s", {"kc": 1.5709}, False),
        ("exp(-s)/s", {"kc": 1e7}, False),
        ("exp(-s)/s", {"kc": 1e-7}, True),
        ("exp(-s)", {"kc": 0.99}, True),
        ("exp(-s)", {"kc": 1.01}, False),
        ("1/(s-1)", {"kc": 0.99}, False),
        ("1/(s-1)", {"kc": 1}, False),
        ("1/(s-1)", {"kc": 1.01}, True),
        ("exp(-1.01s)/(s-1)", {"kc": 1.01}, False),
        ("1/(s+1)", {"kc": -0.1, "ti": 100}, False),
        ("1/s^2", {"kc": 1}, False),
        ("1/s^2", {"kc": 1, "td": 1}, True),
        ("1/(s^2+1)", {"kc": 1, "td": 1}, True),
        ("1/(s+1)^3", {"kc": 8}, False),
        ("s/(s+1)", {"kc": 1, "ti": 1}, False),
        ("2", {"kc": 1}, True),
        ("2", {"kc": -0.5}, False),
        ("exp(-s)/(s+1)", {"kc": 1, "td": 1.1, "derivative_filter": 0}, False),
        ("exp(-s)/(s+1)", {"kc": 0.5, "td": 1.1, "derivative_filter": 0}, True),
    ],
)
def test_stability_at_known_boundaries(model, keys, stable):
    assert analyze(model, **keys).stable is stable


def test_stability_and_margins_of_random_loops_match_their_poles():
    random, seen = np.random.default_rng(6), set()

    def is_stable(loop):
        return bool(control.feedback(loop).poles().real.max() < 0)

    for _ in range(120):
        a, b, c, ti = 10 ** random.uniform(-0.7, 1, 4)
        bottom = np.convolve(
            [a, random.choice([1, 1, 0, -1])], [b * b, random.uniform(0.1, 3) * b, 1]
        )
        model = TransferFunction(
            [random.uniform(-0.3, 1) * c, 1], bottom, random.uniform(0.01, 0.6)
        )
        kc, td = 10 ** random.uniform(-1, 0.6), random.choice([0, b / 2])
        law = kc * (1 + 1 / (3 * ti * S) + td * S / (td / 10 * S + 1))
        margins, loop = analyze(model, kc=kc, ti=3 * ti, td=td), law * pade(model)
        assert margins.stable == is_stable(loop), (model, kc, ti, td)
        seen.add((margins.stable, bool(model.poles.real.max() > 0)))
        if margins.stable:
            for factor, inside in ((0.98, True), (1.02, False)):
                assert is_stable(loop * margins.gain_margin * factor) == inside
                assert is_stable(law * pade(model, margins.delay_margin * factor)) == inside
            peak = np.abs(1 / (1 + loop(1j * np.geomspace(1e-3, 50, 20_000)))).max()
            assert margins.ms == pytest.approx(peak, rel=0.02)
    assert len(seen) == 4


@pytest.mark.parametrize(
    ("plant", "lam", "ms", "longer", "shorter"),
    [
        ((18.7, 13.1, 8, 2), 1, 1.944807, 4, 2),
        ((18.7, 13.1, 8, 2), 3.4, 1.725263, 0, 0),
        ((1.02, 1.7, 8.2, 2), 1.7, 1.881717, 0, 0),
        ((0.84, 70.2, 154, 38.5), 1, 1.999795, 50, 42),
        ((30, 35, 15, 3.5), 1.7, 1.953002, 4, 2),
    ],
)
def test_smith_predictor_poles_under_delay_error(plant, lam, ms, longer, shorter):
    gain, lag, delay, error = plant
    model = TransferFunction([gain], [lag, 1], delay)
    block = {"kc": lag / gain / lam, "ti": lag, "smith": {"model": str(model)}}
    margins = analyze(model, **block)
    assert margins.ms == pytest.approx(ms, rel=1e-3)
    assert margins.tolerates(error) == (longer + shorter == 0)
    for change, count in ((error, longer), (-error, shorter)):
        loop = open_loop(block_settings(block), model.with_delay(delay + change))
        assert loop.unstable_poles == count


def test_a_cascade_in_a_file_is_opened_at_each_block():
    loops = analyze_file(loads(CASCADE)).loops
    flow = pade("exp(-0.25s)/(s+1)")  # with half a period for the hold
    assert_agrees_with_python_control(loops["inner"], 1.5 * (1 + 1 / S) * flow)
    w = np.geomspace(0.01, 10, 400)
    s, inner = 1j * w, flow(1j * w)
    closed = 1.5 * (0.5 + 1 / s) * inner / (1 + 1.5 * (1 + 1 / s) * inner)
    outer = 5.8 * (1 + 1 / (14 * s)) * closed * 0.05 * np.exp(-0.5 * s) / s
    assert_agrees_with_python_control(loops["outer"], control.frd(outer, w, smooth=True))


def test_an_unstable_inner_loop_makes_the_outer_one_unstable():
    loops = analyze_file(loads(CASCADE.replace("kc = 1.5", "kc = 9"))).loops
    assert not loops["inner"].stable
    assert not loops["outer"].stable


def test_a_predictor_as_inner_loop_is_seen_as_its_closed_form():
    text = CASCADE.replace("b = 0.5", 'smith = { model = "exp(-0.2s)/(s+1)" }')
    outer = analyze_file(loads(text.replace("period = 0.1", "period = 0.001"))).loops["outer"]
    assert_agrees_with_python_control(
        outer, 5.8 * (1 + 1 / (14 * S)) * pade("0.05exp(-0.7s)/(s(s/1.5+1))")
    )


def test_a_tank_is_linearised_at_its_initial_level():
    tank = 'type = "tank"\narea = 20\noutflow_coefficient = 4\ninitial_level = 4'
    found = analyze_file(loads(CASCADE.replace('model = "0.05*exp(-0.5s)/s"', tank)))
    expected = analyze_file(loads(CASCADE.replace("0.05*exp(-0.5s)/s", "1/(20s+1)")))
    assert found == expected


def test_filters_and_ratios_are_part_of_the_loop():
    text = CASCADE.replace('pv = "level"', 'pv = "smooth"').replace('t = "outer"', 't = "scaled"')
    text += '[blocks.smooth]\ntype = "filter"\ninput = "level"\nlag = 0.7\n'
    text += '[blocks.scaled]\ntype = "ratio"\ninput = "outer"\nratio = 0.5\n'
    same = CASCADE.replace("0.05*exp(-0.5s)/s", "0.025*exp(-0.5s)/(s(0.7s+1))")
    found, expected = (vars(analyze_file(loads(t)).loops["outer"]) for t in (text, same))
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_selector_has_no_linear_model():
    text = CASCADE.replace('t = "outer"', 't = "lower"')
    result = analyze_file(loads(text + '[blocks.lower]\ntype = "min"\ninputs = ["outer", 80]'))
    assert result.loops.keys() == {"inner"}
    assert '"lower"' in result.skipped["outer"]


def test_each_point_of_a_schedule_is_judged():
    points = "[{ at = 0, kc = 1.5, ti = 1 }, { at = 50, kc = 9, ti = 1 }]"
    text = CASCADE.replace("kc = 1.5\nti = 1", f'schedule = {{ by = "flow", points = {points} }}')
    loops = analyze_file(loads(text)).loops
    assert (loops["inner at 0"].stable, loops["inner at 50"].stable) == (True, False)


def test_without_plants_a_block_is_judged_on_its_model():
    text = CASCADE.partition("[plant")[0].replace("b = 0.5", 'model = "exp(-0.2s)/(s+1)"')
    result = analyze_file(loads(text))
    assert result.loops["inner"].gain_margin == pytest.approx(math.pi / 2 / 0.25 / 1.5, rel=1e-4)
    assert "no [plant]" in result.skipped["outer"]


def test_controllability_of_the_exam():
    result = controllability(
        "20(0.1s+1)exp(-1.6s)/((6s+1)(2s+1)(0.4s+1))",
        "6exp(-4.1s)/(6s+1)",
        max_error=0.5,
        max_input=0.7,
        max_disturbance=2,
    )
    expected = (False, True, False, 28, 24, 3.996526, 2.9, 4.350217, 0.2931727)
    assert tuple(vars(result).values()) == pytest.approx(expected, rel=1e-4)


def test_a_small_disturbance_needs_no_control():
    result = controllability("exp(-9s)/(s+1)", "0.5/(s+1)")
    assert (result.feedback, result.input_suffices, result.disturbance_bandwidth) == (True, True, 0)


def test_relative_gains_of_the_wood_berry_column():
    result = relative_gains([["-18.9exp(-3s)/(21s+1)", 12.8], [-19.4, "6.6/(10.9s+1)"]])
    assert result.rga[0][1] == pytest.approx(1 / (1 - 18.9 * 6.6 / (12.8 * 19.4)))
    assert result.pairing == (2, 1)
    with_level = relative_gains([["-18.9/s", "12.8/s"], [-19.4, 6.6]])
    np.testing.assert_allclose(with_level.rga, result.rga)
    with pytest.raises(BadInput, match="singular"):
        relative_gains([[1, 2], [2, 4]])


def test_the_command_serves_each_subject(tmp_path, capsys):
    def run(*words):
        assert main(["analyze", *words]) == 0
        assert capsys.readouterr().out
        assert main(["analyze", *words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    (tmp_path / "rig.toml").write_text(CASCADE)
    assert run(str(tmp_path / "rig.toml"))["loops"].keys() == {"outer", "inner"}
    assert run("--model", "-1/(s+1)", "--kc", "-2")["gain_margin"] is None
    minutes = run("--model", "exp(-s)/s", "--time-unit", "min", "--kc", "0.5", "--ti", "8min")
    assert minutes["delay_margin"] == pytest.approx(60 * 1.589637, rel=1e-4)
    assert run("--model", "9/(s+1)", "--disturbance", "3/(s+1)")["controllability"]["feedback"]
    assert run("--rga", "1, 2; 3, 4")["rga"][0] == pytest.approx([-2, 3])
    plot = tmp_path / "loop.svg"
    assert main(["analyze", "--model", "exp(-s)/s", "--kc", "2", "--plot", str(plot)]) == 0
    assert "unstable" in plot.read_text()


@pytest.mark.parametrize(
    "words",
    ["", "--model 1/s", "--model 1/s --kc 0", "--model 1/s --kc 1 --ti 0", "--rga 1,2;3", "--kc 1"],
)
def test_bad_arguments_exit_with_2(words, capsys):
    assert main(["analyze", *words.split()]) == 2
    assert capsys.readouterr().err


def test_help_needs_no_numpy_and_margins_no_scipy():
    code = """
import sys
from softloop.commands import analyze, compare, identify, tune, tune_cascade
assert "numpy" not in sys.modules
import softloop.stability.control_law, softloop.tuning.tune, softloop.tuning.cascade
assert not {"scipy", "numba", "matplotlib"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
