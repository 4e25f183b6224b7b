import math

import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from controller.durations import parse_duration
from controller.errors import BadInput
from controller.linear_system import LinearSystem, exponential
from controller.model_text import parse_model


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("18.7*exp(-8s)/(13.1s+1)", lambda s: 18.7 * np.exp(-8 * s) / (13.1 * s + 1)),
        (
            "(1-0.5s)e^(-s)/((s+1)(2s+1))",
            lambda s: (1 - s / 2) * np.exp(-s) / (s + 1) / (2 * s + 1),
        ),
        ("exp(-s)/s^2", lambda s: np.exp(-s) / s**2),
        ("2/(5s+1) e^-3s", lambda s: 2 * np.exp(-3 * s) / (5 * s + 1)),
        ("1/(s+1)(2s+1)", lambda s: 1 / (s + 1) / (2 * s + 1)),
        (
            "\u22121,5\u00b7EXP(\u22122*S)/[s\u00b2+1e-1s+1]",
            lambda s: -1.5 * np.exp(-2 * s) / (s**2 + s / 10 + 1),
        ),
        ("1/s - 2/(s+1)**2", lambda s: 1 / s - 2 / (s + 1) ** 2),
    ],
)
def test_text_means_what_an_engineer_means(text, expected):
    s = np.array([0.3j, 1 + 2j])
    model = parse_model(text)
    assert model(s) == pytest.approx(expected(s))
    assert parse_model(str(model))(s) == pytest.approx(expected(s))


def test_a_model_in_minutes_is_converted_to_seconds():
    assert parse_model("3exp(-2s)/(s(5s+1))", "min") == parse_model("3exp(-120s)/(60s(300s+1))")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s+1", "improper"),
        ("exp(2s)/(s+1)", "future"),
        ("1/(s+1", r'expected "\)"'),
        ("1/(x+1)", 'found "x"'),
        ("__import__('os')", 'found "_"'),
        ("1/(s-s)", "divides by zero"),
        ("exp(-s)+exp(-2s)", "different delays"),
        ("exp(-s^2)", "multiple of s"),
        ("1/(s+1)^99", "power up to 20"),
        ("1/((s+1)^20)^20", "order is above"),
        ("(" * 30 + "1" + ")" * 30, "nest deeper"),
        ("1e999", "not finite"),
        ("1/(1e-300s+1)", "beyond the limits"),
        ("1+" * 600, "longer than"),
        ("", "text ends"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(text, cause):
    with pytest.raises(BadInput, match=cause):
        parse_model(text)


@given(st.text("s0123456789.,+-*/^()ex p", max_size=25))
def test_any_text_gives_a_proper_model_or_a_message(text):
    try:
        model = parse_model(text)
    except BadInput:
        return
    assert model.is_proper
    assert model.delay >= 0


@pytest.mark.parametrize(
    ("text", "seconds"), [("50ms", 0.05), ("2.5min", 150), ("1 h", 3600), ("1,5s", 1.5), (3, 3)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["5 m", "1,500s", "fast", True, math.inf, math.nan, [1]])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(BadInput):
        parse_duration(text)


@pytest.mark.parametrize(
    ("text", "response"),
    [
        ("2/(3s+1)", lambda t: 2 * (1 - math.exp(-t / 3))),
        ("0.5/s", lambda t: t / 2),
        ("1/s^2", lambda t: t**2 / 2),
        ("1/(s+1)^2", lambda t: 1 - (1 + t) * math.exp(-t)),
        ("(1-2s)/(s+1)", lambda t: 1 - 3 * math.exp(-t)),
        (
            "1/(s^2+2s+5)",
            lambda t: (1 - math.exp(-t) * (math.cos(2 * t) + math.sin(2 * t) / 2)) / 5,
        ),
        ("1/(2s-1)", lambda t: math.exp(t / 2) - 1),
        (
            "1/((1000s+1)(0.001s+1))",
            lambda t: 1 - (1e3 * math.exp(-t / 1e3) - 1e-3 * math.exp(-1e3 * t)) / (1e3 - 1e-3),
        ),
    ],
)
def test_step_responses_are_exact_for_uneven_steps_and_a_fractional_delay(text, response):
    system, now = LinearSystem(parse_model(text).with_delay(0.73)), 0.0
    for dt in [0.1, 0.5, 0.3, 1.7, 0.1] * 3:
        now += dt
        expected = response(now - 0.73) if now > 0.73 else 0.0
        assert system.advance(1.0, dt) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_a_long_random_input_agrees_with_python_control():
    u = np.random.default_rng(1).normal(size=3000)
    system = LinearSystem(parse_model("(1-s)exp(-0.7s)/((2s+1)(s^2+0.4s+1))"))
    sampled = control.c2d(control.ss(control.tf([-1, 1], np.convolve([2, 1], [1, 0.4, 1]))), 0.1)
    expected = control.forced_response(sampled, U=np.concatenate([np.zeros(7), u])).outputs
    assert [system.advance(value, 0.1) for value in u] == pytest.approx(expected[1:3001], abs=1e-9)


def test_the_delay_can_grow_and_shrink_while_running():
    system = LinearSystem(parse_model("exp(-2s)"), memory=10)
    for step in range(2000):
        delay = 2 if step < 1000 else 9 if step < 1500 else 1
        system.set_delay(delay)
        assert system.advance(float(step), 1.0) == max(step + 1 - delay, 0)


def test_the_delay_line_forgets_what_it_no_longer_needs():
    system = LinearSystem(parse_model("exp(-5s)/(s+1)"))
    for step in range(20_000):
        system.advance(float(step), 1.0)
    assert len(system._values) < 600


def test_the_matrix_exponential_agrees_with_scipy():
    for scale in (1e-6, 1.0, 30.0):
        matrix = np.random.default_rng(2).normal(size=(5, 5)) * scale
        assert exponential(matrix) == pytest.approx(scipy.linalg.expm(matrix), rel=1e-9)
