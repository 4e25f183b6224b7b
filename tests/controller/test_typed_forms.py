"""Models, durations and numbers as people type and paste them."""

import pytest

from controller.durations import parse_duration, parse_number
from controller.errors import BadInput
from controller.model_text import parse_model
from controller.transfer_function import TransferFunction

MINUS = "\u2212"


@pytest.mark.parametrize(
    "text",
    [
        "G(s) = 2.5*exp(-3s)/(10s+1)",
        "Y(s)/U(s) = 2.5 exp(-3 s)/(10 s + 1)",
        "G_p = 2.5*np.exp(-3*s)/(10*s+1);",
        f"2.5e{MINUS}3s/(10s+1)",
        f"(2.5e{MINUS}3s)/(10s + 1)",
        f"1/(10s+1) * 2.5e{MINUS}3s",
        "2.5e\u20133s/(10s+1)",
        "2.5 e-3s/(10s+1)",
        "2.5*e-3s/(10s+1)",
        "2.5e-3.0s/(10s+1)",
        "2.5e\u207b\u00b3\u02e2/(10s+1)",
        f"2.5\U0001d452^({MINUS}3\U0001d460)\u2215(10\U0001d460+1)",
        r"$G(s) = \frac{2.5 e^{-3s}}{10s+1}$",
        "tf(2.5,[10 1],'InputDelay',3)",
        'sys = tf([2.5], [10, 1], "ioDelay", 3);',
        "tf(2.5, [10 1], InputDelay=3)",
        "control.tf([0, 2.5], [1e1, 1.]) * exp(-3*s)",
    ],
)
def test_each_spelling_is_the_same_model(text):
    assert parse_model(text) == TransferFunction([2.5], [10, 1], 3)


@pytest.mark.parametrize(
    ("text", "numerator", "denominator"),
    [
        (f"2.5e{MINUS}3/(2e{MINUS}3s+1)", [0.0025], [0.002, 1]),
        ("(2e-3s+1)/(s+1)", [0.002, 1], [1, 1]),
        ("2e-3*s/(s+1)", [0.002, 0], [1, 1]),
        ("1/(2e-3s)", [1], [0.002, 0]),
        ("tf([-1 2], [1 -3 2])", [-1, 2], [1, -3, 2]),
        (str(TransferFunction([2e-5, 0], [1, 1])), [2e-5, 0], [1, 1]),
        (str(TransferFunction([2e-11, 0], [1, 1])), [2e-11, 0], [1, 1]),
    ],
)
def test_a_power_of_ten_stays_one(text, numerator, denominator):
    assert parse_model(text) == TransferFunction(numerator, denominator)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2.5e-3s/(20s+1)", r"ambiguous: write 2.5\*exp\(-3s\) for a delay"),
        ("tf(1, [1 -0.9], 0.1)", "sampled model"),
        ("tf(num, den)", "lists of numbers"),
        ("zpk([], -1, 2)", r'looks like "2.5\*exp'),
        ("K/(Ts+1)", r'looks like "2.5\*exp'),
    ],
)
def test_a_refused_model_shows_what_to_type(text, message):
    with pytest.raises(BadInput, match=message):
        parse_model(text)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1h30min", 5400),
        ("1 h 30 min 15 s", 5415),
        ("2m30s", 150),
        ("30 sec", 30),
        ("5 Minutes", 300),
        ("1,5\u00a0hours", 5400),
        ("250\u00b5s", 0.00025),
        (f"{MINUS}1min30s", -90),
        ("1e3", 1000),
        ("1e-3s", 0.001),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("text", "message"),
    [("2m", 'Did you mean "min"'), ("1h30", "each part a unit"), ("30s1h", "largest first")],
)
def test_an_unclear_duration_is_named(text, message):
    with pytest.raises(BadInput, match=message):
        parse_duration(text)


def test_numbers():
    assert parse_number(f"{MINUS}0,5") == -0.5
    with pytest.raises(BadInput, match="leave out the unit"):
        parse_number("50 °C")
