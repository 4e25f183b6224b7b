"""Plants written as a Python class, against closed forms and scipy."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import softloop
from controller.errors import BadInput, Failure
from controller.user_code import without_user_code
from softloop.tuning.analyze import analyze_file
from tests.support import ROOT

FOUR_TANKS = """
from math import sqrt
class Own:
    initial_state = dict(h1=12.4, h2=12.7, h3=1.8, h4=1.4)
    def derivatives(self, t, x, v1, v2):
        q1, q2, q3, q4 = (a * sqrt(2 * 981 * h) for a, h in zip((0.071, 0.057) * 2, x))
        return [(q3 - q1 + 0.7 * 3.33 * v1) / 28, (q4 - q2 + 0.6 * 3.35 * v2) / 32,
                (0.4 * 3.35 * v2 - q3) / 28, (0.3 * 3.33 * v1 - q4) / 32]
"""
KEYS = 'inputs = { u = "a" }\noutputs = { y = "x" }'


def one_state(rate, start=1, more=""):
    return f"""from math import *
class Own:
    initial_state = {{"x": {start}}}
    {more}
    def derivatives(self, t, x, u):
        return {rate}"""


@pytest.fixture
def run(tmp_path):
    def run(code, keys=KEYS, *events, a=1, period=0.5, duration=20):
        listed = ", ".join(f'{{ at = {t}, set = "{k}", to = {v!r} }}' for t, k, v in events)
        (tmp_path / "own.py").write_text(code)
        (tmp_path / "rig.toml").write_text(f"""
            controller.period = {period}
            inputs = {{ y = {{}}, z = {{}} }}
            outputs = {{ a.source = "set_a", b.source = "set_b" }}
            blocks.set_a = {{ type = "value", value = {a} }}
            blocks.set_b = {{ type = "value", value = 3 }}
            scenario = {{ duration = {duration}, events = [{listed}] }}
            [plant.rig]
            type = "python"
            code = "own.py:Own"
            {keys}
        """)
        return softloop.simulate(tmp_path / "rig.toml")

    return run


def test_the_quadruple_tank_follows_scipy(run):
    keys = 'inputs = { v1 = "a", v2 = "b" }\noutputs = { y = "h1", z = "h2" }'
    result = run(FOUR_TANKS, keys, (0, "plant.rig.load.v2", -1), a=4, period=5, duration=400)
    exec(FOUR_TANKS, scope := {})  # noqa: S102
    tanks = scope["Own"]()
    start = list(tanks.initial_state.values())
    exact = solve_ivp(
        tanks.derivatives, (0, 400), start, t_eval=result.time, args=(4, 2), rtol=1e-10, atol=1e-10
    )
    assert np.array([result["y"], result["z"]]) == pytest.approx(exact.y[:2], rel=1e-5)


@pytest.mark.parametrize(
    ("code", "exact"),
    [
        (one_state("[(u - x.x) * 200]", 0), lambda t: 1 - np.exp(-200 * t)),
        (one_state("{'x': cos(3 * t)}", 0), lambda t: np.sin(3 * t) / 3),
        (
            one_state("[-0.2 * sqrt(x.x)]", more="limits = {'x': (0, 2)}"),
            lambda t: np.maximum(1 - 0.1 * t, 0) ** 2,
        ),
        (one_state("[u]", more="limits = {'x': (0, 3.2)}"), lambda t: np.minimum(1 + t, 3.2)),
    ],
    ids=["fast", "timed", "runs empty", "runs full"],
)
def test_closed_forms(run, code, exact):
    result = run(code)
    assert result["y"] == pytest.approx(exact(result.time), abs=1e-5)


def test_load_gain_and_delay_act_about_the_rest_input(run):
    events = [
        (0, f"plant.rig.{k}", v)
        for k, v in {"load": 1, "gain_factor": 0.5, "extra_delay": 2}.items()
    ]
    result = run(one_state("[(u - x.x) / 3]", 5), KEYS + "\nrest_inputs = { u = 5 }", *events, a=8)
    assert result["y"] == pytest.approx(
        7 - 2 * np.exp(-np.maximum(result.time - 2, 0) / 3), abs=1e-4
    )


def test_each_output_has_its_own_noise_and_fault_and_feeds_other_plants(run):
    keys = """inputs = { u = "a" }
        noise = 0.1
        outputs = { y = "x", z = { variable = "twice", noise = 0 } }
        [plant.total]
        input = "z"
        model = "1/s" """
    code = one_state("[u]", 0, "def outputs(self, t, x, u): return {'twice': 2 * x.x}")
    result = run(code, keys, (200, "plant.z.fault", "dropout"), duration=300)
    assert np.std(result["y"] - result.time) == pytest.approx(0.1, rel=0.1)
    assert result["z"][:400] == pytest.approx(2 * result.time[:400])
    assert (result.good("y").all(), result.good("z")[400:].any()) == (True, False)
    assert result["plant.total"] == pytest.approx(result.time**2)


@pytest.mark.parametrize(
    ("code", "keys", "message"),
    [
        (one_state("[1 / 0]"), KEYS, r"rig.toml:10: .*ZeroDivisionError.*own.py:6"),
        (one_state("u"), KEYS, "must return a rate for each of x"),
        (one_state("[u]"), KEYS.replace("u =", "v ="), "missing a required argument: 'u'"),
        (one_state("[u]"), KEYS.replace('"x"', '"xx"'), r'outputs.y: .*Did you mean "x"'),
        (one_state("[u]"), KEYS.replace('"a"', '"c"'), r":11: plant.rig.inputs.u: no output"),
        (one_state("[u]"), KEYS + "\n[plant.y]\nmodel = 1", "another plant has this name"),
        (one_state("[u]"), KEYS + "\nparameters = { k = 1 }", "takes no arguments"),
        (one_state("[u]"), KEYS + "\ninput = 'a'", "name each input"),
        (one_state("[u]", more="limits = {'x': (2, 3)}"), KEYS, "within its limits"),
        ("class Own: pass", KEYS, "initial_state"),
        ("raise SystemExit", KEYS, "SystemExit"),
    ],
)
def test_a_mistake_is_named(run, code, keys, message):
    with pytest.raises(BadInput, match=message):
        run(code, keys)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("[sqrt(3.2 - t)]", r"plant.rig failed at 3 s: ValueError.*own.py:6"),
        ("[nan if t > 1.2 else 0]", "failed at 1 s: a state is no longer finite"),
        ("[1e9 * (2 - x.x)]", "stiff"),
    ],
)
def test_a_failed_step_gives_its_time_and_cause(run, rate, message):
    with pytest.raises(Failure, match=message):
        run(one_state(rate))


def test_a_check_without_users_code_knows_every_path_and_runs_nothing(run, tmp_path):
    with pytest.raises(BadInput, match="it ran"):
        run("raise Exception('it ran')", KEYS + "\nparameters = { k = 1 }", (1, "plant.rig.k", 2))
    with without_user_code():
        assert list(softloop.load(tmp_path / "rig.toml").process().plants) == ["rig", "y"]


def test_the_manuals_example_settles_where_its_outflow_meets_the_pump(tmp_path):
    manual = (ROOT / "docs" / "plants.md").read_text("utf-8")
    code, table = re.search(r"(?s)```python\n(.*?)```\s+```toml\n(.*?)```", manual).groups()
    (tmp_path / "tanks.py").write_text(code)
    text = f"""
        controller.period = 1
        inputs.level = {{}}
        outputs.pump.source = "demand"
        blocks.demand = {{ type = "value", value = 0.01 }}
        scenario.events = [{{ at = 10, set = "plant.tanks.outlet", to = 0.025 }}]
        {table}"""
    result = softloop.simulate(softloop.loads(text, tmp_path / "tanks.toml"), duration=200)
    assert result["level"][[9, -1]] == pytest.approx([0.25, 0.16], abs=1e-4)


def test_analyze_follows_a_source_that_is_written_as_a_plant():
    text = """
        controller.period = 0.1
        inputs.y = {}
        outputs.u.source = "loop"
        blocks.loop = { type = "pid", pv = "y", setpoint = 1, kc = 1, ti = 5 }
        plant.first = { input = "u", model = "1/(5s+1)" }
        plant.y = { input = "first", model = "exp(-s)" }
    """
    plain, spelt = (softloop.loads(text.replace('"first"', f'"{s}first"')) for s in ("", "plant."))
    assert repr(analyze_file(spelt)) == repr(analyze_file(plain))
