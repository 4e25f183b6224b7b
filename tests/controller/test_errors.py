import pytest

from controller.errors import did_you_mean

KEYS = ("setpoint", "output", "output_high", "output_low", "mode", "kc", "ti", "td", "pv")
PATHS = [f"{name}_{n}.{key}" for name in ("level", "flow") for n in range(500) for key in KEYS]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("level_317.setpiont", "level_317.setpoint"),
        ("evel_317.setpoint", "level_317.setpoint"),
        ("Flow_42.Output_hihg", "flow_42.output_high"),
        ("flow_42_mode", "flow_42.mode"),
    ],
)
def test_the_nearest_spelling_is_found_among_thousands(typed, meant):
    assert did_you_mean(typed, PATHS) == f' Did you mean "{meant}"?'


def test_a_word_like_none_gets_no_suggestion():
    assert did_you_mean("xyzzy", PATHS) == ""
