import codecs
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import softloop
from controller.checkpoint import Checkpoint
from softloop.config import advice
from softloop.config.saving import save_tuning
from tests import support

TANK = (support.ROOT / "configs" / "tank_cascade.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'pv = "level"',
            'pv = "levle"',
            'blocks.level_loop.pv: no signal named "levle". Did you mean "level"',
        ),
        ("setpoint = 50", "setpiont = 50", 'setpiont: unknown key. Did you mean "setpoint"'),
        ("setpoint = 50", "setpoint = 150", "outside the setpoint's range"),
        ('type = "pid"', 'type = "pdi"', 'no block type named "pdi". Did you mean "pid"'),
        ('type = "pid"', 'tpye = "pid"', 'Did you mean "type"'),
        ("kc = 5.8", 'smith = { modle = "1" }', 'smith.modle: unknown key. Did you mean "model"'),
        ("kc = 5.8", "kc = nan", "must be finite"),
        ("kc = 5.8", "kc = true", "expected a number"),
        ("kc = 5.8", "kc = 5,800", "decimal point"),
        ("kc = 5.8", 'mode = "atuo"', 'Did you mean "auto"'),
        ('ti = "14s"', 'ti = "14 sek"', "no unit of time"),
        ('ti = "14s"', "ki = 2", "not both"),
        ('period = "50ms"', "period = 50ms", "go in quotes"),
        ('period = "50ms"', "period = 0", "greater than or equal"),
        ("limits = [0, 100]", "limits = [100, 0]", "must be below"),
        ("safe = 0", "safe = 120", "outside the output's range"),
        ('"modbus_tcp"', '"modbus_tpc"', 'Did you mean "modbus_tcp"'),
        ('device = "rig"', 'device = "rog"', 'no device named "rog"'),
        ('"input:2"', '"input:1"', "overlap"),
        ('"exp(-0.2s)/(s+1)"', '"s^2/(s+1)"', "improper"),
        ('input = "valve"', 'input = "vlave"', 'Did you mean "valve"'),
        (
            '"plant.level.load"',
            '"plant.level.lod"',
            'scenario.events.1.set: .*Did you mean "plant.level.load"',
        ),
        ("to = -8", 'to = "x"', "not a number"),
        ("[scenario]", "[senario]", 'Did you mean "scenario"'),
        ("[blocks.flow_loop]", "[blocks.flow]", "has this name too"),
        ("[blocks.flow_loop]", '[blocks."a b"]', "cannot be a name"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message):
    line = TANK[: TANK.index(old)].count("\n") + 1
    with pytest.raises(softloop.BadInput, match=f"(?s)^rig.toml:{line}: .*{message}"):
        softloop.loads(TANK.replace(old, new, 1), "rig.toml")


def test_a_missing_key_points_at_its_table_and_a_cycle_is_spelt_out():
    with pytest.raises(softloop.BadInput, match=r":29: outputs\.valve\.safe: this key is required"):
        softloop.loads(TANK.replace("safe = 0", ""))
    with pytest.raises(softloop.BadInput, match=r"cycle: \w+_loop -> \w+_loop -> \w+_loop"):
        softloop.loads(TANK.replace("setpoint = 50", 'setpoint = "flow_loop"'))


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TANK.encode(),
        TANK.replace("\n", "\r\n").encode("utf-16"),
        TANK.encode("utf-16-be"),
        TANK.replace("\n", "\r").encode(),
        TANK.replace("5.8", "5,8").replace("0.05*", "0,05*").encode(),
    ],
)
def test_a_file_as_windows_saves_it_reads_like_a_clean_one(tmp_path, data):
    (tmp_path / "rig.toml").write_bytes(data)
    config, clean = softloop.load(tmp_path / "rig.toml"), softloop.loads(TANK)
    assert (config.blocks, config.plants) == (clean.blocks, clean.plants)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TANK.replace('"%"', '"литр"').encode("cp1251"), ":19: byte 0xEB .*UTF-8"),
        (b"x = " + b"[" * 100_000, "nest deeper"),
        (b"#" * 5_000_000, "over the limit"),
        (b"", "period: this key is required"),
        (b"[controller]\nformat = 2\nperiod = 1", "format"),
    ],
    ids=["code page", "nesting", "size", "empty", "later format"],
)
def test_what_cannot_be_read_is_refused(tmp_path, data, cause):
    (tmp_path / "rig.toml").write_bytes(data)
    with pytest.raises(softloop.BadInput, match=cause):
        softloop.load(tmp_path / "rig.toml")


ODD = [
    "[]",
    "{}",
    '""',
    "-1",
    "0",
    "1e400",
    "1e-320",
    "true",
    '"x"',
    "[[1]]",
    "1979-05-27",
    "{ a = [] }",
    "9" * 400,
]


@given(st.sampled_from(list(re.finditer(r"(?m)^\w+ = (.*[^\[])$", TANK))), st.sampled_from(ODD))
def test_any_odd_value_loads_or_gets_a_message_with_a_line(match, value):
    try:
        message = (
            f"rig.toml:0: {softloop.loads(TANK[: match.start(1)] + value + TANK[match.end(1) :])}"
        )
    except softloop.BadInput as error:
        message = str(error)
    assert re.match(r"\w+\.toml:\d+: ", message)


def test_doubtful_settings_are_warned_of():
    assert advice.warnings(softloop.loads(TANK)) == []
    text = TANK.replace('ti = "1s"', 'ti = "60ms"\nmodel = "exp(-0.2s)/(s+1)"')
    config = softloop.loads(
        text.replace("[plant.level]", "[plant.tank]").replace("plant.level.", "plant.tank.")
    )
    found = (
        advice.warnings(config)
        + advice.stability_warnings(config)
        + advice.simulation_warnings(config)
    )
    assert [warning.split(": ")[1] for warning in found] == [
        "blocks.flow_loop.ti",
        "blocks.flow_loop",
        "inputs.level",
    ]


def test_saving_runs_no_code_of_a_python_block(tmp_path):
    (tmp_path / "own.py").write_text("raise SystemExit('this was run')")
    block = '[blocks.own]\ntype = "python"\ncode = "own.py:Own"\nparameters = { gain = 1 }\n'
    (file := tmp_path / "rig.toml").write_text(block + TANK)
    assert save_tuning(file, Checkpoint({"own.gain": {"file": 1, "live": 2.5}})) == [
        "own.gain: 1.0 -> 2.5"
    ]
    assert "gain = 2.5" in file.read_text()


def test_saving_changes_only_the_tuned_values_and_keeps_comments_and_encoding(tmp_path):
    before = TANK.replace("kc = 5.8", "kc = 5.8  # found in May").replace("\n", "\r\n")
    (file := tmp_path / "rig.toml").write_bytes(before.encode("utf-16"))
    live = {"kc": (5.8, 4.25), "ti": (14, 20.0), "limits.high": (100, 90.0), "setpoint": (55, 70.0)}
    tuning = {f"level_loop.{k}": {"file": a, "live": b} for k, (a, b) in live.items()}
    lines = save_tuning(file, Checkpoint(tuning))
    expected = (
        before.replace("5.8 ", "4.25 ")
        .replace('"14s"', '"20s"')
        .replace("limits = [0, 100]", "limits = [0, 90]", 1)
    )
    assert file.read_bytes().decode("utf-16") == expected
    assert lines[-1] == "level_loop.setpoint was edited in the file, and stays as it is"
