"""A file as editors save it and as people mistype it."""

import pytest

import softloop
from softloop.config.text import read_text

OVEN = """[controller]
period = 0.5

[inputs.temp]
unit = "°C"

[outputs.heater]
source = "loop"

[blocks.loop]
type = "pid"
pv = "temp"
setpoint = 50.5
kc = 1.5
ti = 20

[plant.temp]
input = "heater"
model = "2.5*exp(-3s)/(20s+1)"
"""


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("period = 0.5", "realtime = False", "true or false, in lower case"),
        ("period = 0.5", "realtime = yes", "true or false"),
        ("period = 0.5", r'description = "C:\Users\lab"', "single quotes"),
        ("period = 0.5", 'period = "2m"', 'Did you mean "min"'),
        ("period = 0.5", "period = .5", "a digit on each side"),
        ("period = 0.5", "period: 0.5", 'Write "="'),
        ("period = 0.5", "period = 0.5 // s", "comment starts with"),
        ("period = 0.5", "sample_time = 0.5", 'Did you mean "period"'),
        ("setpoint = 50.5", "sp = 50.5", 'Did you mean "setpoint"'),
        ("setpoint = 50.5", "setpoint = 50 %", "without its unit"),
        ("kc = 1.5", "gain = 1.5", 'Did you mean "kc"'),
        ("ti = 20", "ti = None", "leave the line out"),
        ("ti = 20", "kc = 2", "only once"),
        ("ti = 20", "limits = (0, 100)", "square brackets"),
        ('model = "2.5*exp(-3s)/(20s+1)"', "model = 2.5/(20s+1)", "models go in quotes"),
    ],
)
def test_a_slip_gets_its_own_hint(old, new, hint):
    line = OVEN[: OVEN.index(old)].count("\n") + 1
    with pytest.raises(softloop.BadInput, match=f"^oven.toml:{line}: .*{hint}"):
        softloop.loads(OVEN.replace(old, new), "oven.toml")


def test_a_windows_path_that_is_valid_toml_keeps_its_backslashes():
    text = OVEN.replace("period = 0.5", "period = 0.5\n" + r'description = "C:\temp\\new\runs"')
    assert softloop.loads(text).controller.description == r"C:\temp\new\runs"


def test_a_delay_pasted_from_a_page_is_a_delay():
    pasted = OVEN.replace("*exp(-3s)", "e\u22123s")
    assert softloop.loads(pasted).plants == softloop.loads(OVEN).plants


def test_a_unit_of_time_may_be_spelt_out():
    short, long = (OVEN + f'time_unit = "{unit}"\n' for unit in ("min", "Minutes"))
    assert softloop.loads(long).plants == softloop.loads(short).plants


def test_a_western_code_page_reads_as_utf_8_does_and_is_kept_for_saving(tmp_path):
    text = OVEN + "# Größe, µ, é\n"
    (path := tmp_path / "oven.toml").write_bytes(text.encode("cp1252"))
    assert read_text(path) == (text, "cp1252")
    assert softloop.load(path).inputs == softloop.loads(OVEN).inputs


@pytest.mark.parametrize(
    "data",
    [OVEN.replace("°C", "градус").encode("cp1251"), OVEN.encode() + b"# \xb0"],
    ids=["another script", "damaged UTF-8"],
)
def test_text_that_would_be_garbled_is_refused(tmp_path, data):
    (path := tmp_path / "oven.toml").write_bytes(data)
    with pytest.raises(softloop.BadInput, match="save the file as UTF-8"):
        softloop.load(path)
