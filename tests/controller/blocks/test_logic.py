import math

import pytest

from controller.errors import BadInput
from controller.points import Refused
from tests.rigs import NAN, Rig, block, pid


def bits(text):
    return [float(character == "#") for character in text]


def expression(text):
    return Rig(block("b", "expression", expression=text), "x y")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + x * y ^ 2 / 4", 13),
        ("-x ** 2 % 5", 1),
        ("sqrt(x*x + y*y) + log(exp(1))", 6),
        ("clamp(max(x, y, 0), 0, 3.5)", 3.5),
        ("x < y <= 4 AND NOT x = y", True),
        ("x <> 3 or xor(x, 0)", True),
        ("y if x > 5 else y.raw + 1", 5),
    ],
)
def test_expressions(text, value):
    assert expression(text).step(x=3, y=4)["b"] == value


@pytest.mark.parametrize("text", ["x / (y - 4)", "sqrt(-x) > 1", "exp(1e9 * x)", "9 ^ 9 ^ 9 ^ x"])
def test_arithmetic_that_fails_gives_a_bad_signal(text):
    rig = expression(text).step(x=3, y=4)
    assert not rig.good("b")
    assert math.isfinite(rig["b"])


def test_an_expression_can_fall_back_to_a_second_sensor():
    rig = expression("x if good(x) else y")
    assert rig.trace("b", x=[1, NAN], y=[2, 2]) == [1, 2]
    assert not rig.step(y=NAN).good("b")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__(x)", "no function named"),
        ("x.__class__", "no signal named"),
        ("(lambda: 1)()", "only numbers"),
        ("x[0]", "only numbers"),
        ("sqr(x)", 'Did you mean "sqrt"'),
        ("x * 1,5", "decimal point"),
        ("x +", "cannot read"),
        ("-" * 100 + "x", "nests deeper"),
        ("(" * 400 + "x" + ")" * 400, "cannot read"),
        ("z", 'no signal named "z"'),
    ],
)
def test_an_expression_is_never_run_as_python(text, cause):
    with pytest.raises(BadInput, match=cause):
        expression(text)


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("ton", {"preset": 2}, "...##..........."),
        ("tof", {"preset": 2}, ".######.#####..."),
        ("tp", {"preset": 3}, ".###....###....."),
        ("r_trig", {}, ".#......#.#....."),
        ("f_trig", {}, ".....#...#.#...."),
    ],
)
def test_timing_diagrams(kind, keys, expected):
    rig = Rig(block("b", kind, input="x", **keys), "x")
    assert rig.trace("b", x=bits(".####...#.#.....")) == bits(expected)


@pytest.mark.parametrize(("kind", "expected"), [("sr", ".##.##"), ("rs", ".##...")])
def test_latches_differ_in_who_wins(kind, expected):
    rig = Rig(block("b", kind, set="x", reset="y"), "x y")
    assert rig.trace("b", x=bits(".#..#."), y=bits("...##.")) == bits(expected)


def test_counters_count_edges():
    rig = Rig(block("b", "ctud", up="x", down="y", reset="r", preset=2), "x y r")
    counts = rig.trace("b.count", x=bits("##.#.#.."), y=bits("....#..."), r=bits(".......#"))
    assert counts == [1, 1, 1, 2, 1, 2, 2, 0]
    rig = Rig(block("b", "ctd", down="x", load="y", preset=2), "x y")
    assert rig.trace("b", x=bits(".#.#"), y=bits("#...")) == bits("...#")


def interlocked(**keys):
    when = '{ hot = "t > 90", dry = "flow < 1" }'
    blocks = pid(kc=1, ti=10, initial_output=50) + block(
        "b", "interlock", input="loop", force=5, when=when, **keys
    )
    return Rig(blocks, "y t flow key", u="b").step(y=50, t=20, flow=9)


def test_an_interlock_latches_shows_the_first_cause_and_gives_back_without_a_bump():
    rig = interlocked().step(flow=0).step(50, t=99, y=30)
    assert (rig["u"], rig["b.first_cause"], rig["b.tripped"]) == (5, "dry", True)
    with pytest.raises(Refused, match="while a condition holds"):
        rig["b.reset"] = True
    assert rig.step(9, t=20, flow=9)["u"] == 5
    rig["b.reset"] = True
    assert rig.trace("u", y=[30, 30, 30]) == pytest.approx([5, 5, 7])


def test_a_reset_button_that_is_held_down_resets_nothing():
    rig = interlocked(reset_signal="key").step(key=1).step(t=99).step(5, t=20)
    assert rig.trace("b.tripped", key=[1, 0, 1]) == [True, True, False]


def test_a_dead_safety_sensor_trips_after_the_hold_but_a_glitch_does_not():
    rig = interlocked()
    assert rig.trace("u", t=[NAN, 20, NAN, NAN, NAN, 20]) == [50, 50, 50, 50, 5, 5]


def test_an_interlock_forces_without_latching_until_its_sensors_first_answer():
    rig = Rig(block("b", "interlock", input=1, force=0, when='{ hot = "y > 9" }'))
    assert rig.trace("b", y=[NAN] * 9 + [0]) == [0] * 9 + [1]


def test_an_alarm_has_a_delay_a_deadband_and_needs_acknowledging():
    rig = Rig(block("b", "alarm", input="y", high=80, deadband=2, delay=2))
    assert rig.trace("b", y=[81, 81, 70, 81, 81, 81, 79, 77]) == bits(".....##.")
    assert not rig["b.acknowledged"]
    rig["b.acknowledged"] = True
    assert rig.step()["b.acknowledged"]


def test_an_alarm_names_its_condition():
    rig = Rig(block("b", "alarm", input="y", low=10, deviation=15, setpoint=30, bad=True))
    assert rig.trace("b.condition", y=[30, 5, 50, NAN, 30]) == [
        "none",
        "low",
        "deviation",
        "bad",
        "none",
    ]


def test_a_value_block_is_set_live():
    rig = Rig(block("b", "value", value=True) + block("n", "value", value=2, range=[0, 5]))
    rig["b.value"], rig["n.value"] = False, 4
    assert (rig.step()["b"], rig["n"]) == (False, 4)
    with pytest.raises(Refused, match="from 0 to 5"):
        rig["n.value"] = 6


OWN = """
class Gain:
    def __init__(self, k):
        self.k = k

    def step(self, dt, x):
        if x == 9:
            raise SystemExit
        return self.k / x if x != 7 else float("nan")
"""


def own_block(tmp_path, code="Gain", inputs='{ x = "y" }'):
    (tmp_path / "own.py").write_text(OWN)
    return Rig(
        block(
            "b", "python", code=f"{tmp_path}/own.py:{code}", inputs=inputs, parameters="{ k = 6 }"
        )
    )


def test_a_users_block_has_live_parameters_and_its_errors_only_make_it_bad(tmp_path, caplog):
    rig = own_block(tmp_path)
    assert rig.step(y=2)["b"] == 3
    for harmful in (0, 0, 7, 9):
        assert (rig.step(y=harmful).good("b"), rig["b.error"], rig["b"]) == (False, True, 3)
    assert caplog.text.count("ZeroDivisionError") == 1
    assert "own.py:9" in caplog.text
    rig["b.k"] = 8
    assert (rig.step(y=2)["b"], rig["b.error"]) == (4, False)


@pytest.mark.parametrize(
    ("keys", "cause"), [({"code": "Gian"}, "Gian"), ({"inputs": '{ z = "y" }'}, "'x'")]
)
def test_a_users_block_that_cannot_work_is_refused_when_loaded(tmp_path, keys, cause):
    with pytest.raises(BadInput, match=f"blocks.b.code: .*{cause}"):
        own_block(tmp_path, **keys)
