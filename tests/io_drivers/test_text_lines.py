"""What the text driver reads in a line, and what it leaves unread."""

import math
import random

import pytest

from controller.errors import BadInput
from io_drivers.text.addresses import command_of, sources_of
from io_drivers.text.lines import Splitter
from io_drivers.text.numbers import Number, NumberReader, UnitKeeper
from tests.peers.bench import device, driver_of

NAN = math.nan


def found(address, line, decimal="."):
    rig = device("text", {"x": {"address": address}}, port="absent")
    number = sources_of(rig.inputs, False)["x"].find(line, NumberReader(decimal, frozenset()))
    return number and number.value


@pytest.mark.parametrize(
    ("address", "cases"),
    [
        ("T?", {"+1.25000E-01": 0.125, "23.4 °C": 23.4, "-5C": -5, "1.2VDC": 1.2, ".5": 0.5}),
        ("T?", {"ON": 1, "off": 0, '"23.4"': 23.4, "T 23.4": 23.4, "3 l/min": 3, "12.": 12}),
        ("T?", {"nan": NAN, " ovf": NAN, "+9.91E+37": NAN, "-9.9E37": NAN, "1e999": NAN}),
        ("T?", dict.fromkeys(["23,4", "1,234.5", "404 Not Found", '-113,"Undefined header"'])),
        (
            "T?",
            dict.fromkeys(
                ["v1.2", "1.2.3", ">1000", "12:30", "0x1F", "1_000", "U 5", "٢٣", "h\u0131gh"]
            ),
        ),
        ("R -> T", {"T:23.4,U:50": 23.4, "U=50; T = -3 C": -3, '{"U":5,"T": 23.4}': 23.4}),
        ("R -> T", {"U: 50 % T: 23.4 *C": 23.4, ">T:1e1": 10, "U 5 T 7 V 9": 7, "T:nan,U:5": NAN}),
        ("R -> T", {"Set T:50,T:23": 23, "dT:1\tT:2\tT2:3": 2, "[1200] T:4": 4, "U:on T:3": 3}),
        ("R -> T", dict.fromkeys(["T1:5", "T 1: 5", "Set T: 50", "T:23,4", "T:2T:23.4", "T:"])),
        ("R -> T", dict.fromkeys(["T:2Booting", "T:1,T:2", "T:1 234", "T:2ÿ3.4", "T:12:30"])),
        ("R -> Temp (C)", {"Temp (C): 21.5  Hum (%): 40": 21.5}),
        ("R -> 2", {"1,2.5": 2.5, "1; 2;": 2, "1\t2": 2, "1 V  2 A": 2, "12:00:01,2": 2}),
        ("R -> 2", dict.fromkeys(["Version 2", "1,2,3", "2", "1,5;2,5", "1,5 2,5", "1,", "t,T"])),
        ("R -> 1 of 3", {"7,8,9": 7, "8,9": None}),
    ],
)
def test_a_number_is_read_only_where_it_has_one_meaning(address, cases):
    assert {line: found(address, line) for line in cases} == pytest.approx(cases, nan_ok=True)


def test_decimal_commas_are_read_when_the_file_says_so():
    assert found("T?", "23,4", ",") == found("R -> T", "U:1,5,T:23,4,V:2", ",") == 23.4
    assert found("R -> 2", "1,5;23,4", ",") == found("R -> 2", "1,5, 23,4", ",") == 23.4
    assert found("T?", "1.234,5", ",") is found("R -> T", "T:1.234", ",") is None


def test_a_change_of_unit_is_converted_or_refused():
    volts, unnamed = UnitKeeper("V"), UnitKeeper("")
    assert volts.value_of(Number(850, "mV")) == pytest.approx(0.85)
    assert volts.value_of(Number(2, "VDC")) == volts.value_of(Number(2)) == 2
    assert [unnamed.value_of(Number(1, unit)) for unit in ("kOhm", "MOhm")] == [1, 1000]
    with pytest.raises(ValueError, match="gives F, not °C"):
        UnitKeeper("°C").value_of(Number(74, "F"))


@pytest.mark.parametrize("seed", range(5))
def test_lines_are_the_same_however_the_bytes_are_cut(seed):
    draw = random.Random(seed)
    data = b"\0\x1b[1mHi\x1b[0m\r\nSCPI> 1.5\r2 \xb0C\n3 \xc2\xb0C\n\r" + b"9" * 5000 + b"\n>4\x035"
    splitter, lines = Splitter("\x03", 1), []
    while data:
        size = draw.choice([1, 2, 3, 700])
        lines += [line for line, _ in splitter.feed(data[:size], 0)]
        data = data[size:]
    assert lines == ["Hi", "1.5", "2 °C", "3 °C", ">4"]


def test_a_pause_within_a_number_costs_the_line_and_one_elsewhere_does_not():
    splitter = Splitter("\n", 1)
    parts = b"2", b"23.4\nT:", b"25", b"\n"
    lines = [line for n, part in enumerate(parts) for line, _ in splitter.feed(part, 2 * n)]
    assert lines == ["T:25"]


@pytest.mark.parametrize(
    ("address", "value", "sent"),
    [
        ("U {}", 1e-5, "U 0.00001"),
        ("U {}", -1e-9, "U 0"),
        ("U {value}", 100.0, "U 100"),
        ("<{:03d}>", 6.5, "<007>"),
        ("VOLT {:.2E} -> OK", 12, "VOLT 1.20E+01"),
        ('{"u":{:.1f}}', 2, '{"u":2.0}'),
    ],
)
def test_commands_are_formatted(address, value, sent):
    (tag,) = device("text", {}, {"u": {"address": address}}, port="absent").outputs
    assert command_of(tag).text(value, ".") == sent


@pytest.mark.parametrize(
    ("inputs", "outputs", "keys", "cause"),
    [
        ({}, {"u": "VOLT"}, {}, "one place for the value"),
        ({}, {"u": "{0.real}"}, {}, "one place for the value"),
        ({}, {"u": {"address": "U{:d}", "safe": 0.4}}, {}, "would be sent as 0"),
        ({"t": "T?->"}, {}, {}, "none empty"),
        ({"t": {"address": "A\nB"}}, {}, {}, "one line"),
        ({"t": "R->0"}, {}, {}, "count from 1"),
        ({"t": "R->T"}, {}, {"mode": "stream"}, "a stream is not asked"),
        ({"t": "T?"}, {}, {"port": 5025}, "give both"),
        ({"t": "T?"}, {}, {"port": 70000, "host": "a"}, "host:port"),
        ({"t": "T?"}, {}, {"line_end": "\\r"}, "double quotes"),
    ],
)
def test_a_mistake_in_the_file_is_named(inputs, outputs, keys, cause):
    with pytest.raises(BadInput, match=cause):
        device("text", inputs, outputs, **{"port": "absent"} | keys)


def test_only_an_output_without_an_answer_is_warned_of():
    rig = device("text", {}, {"a": "A{}", "b": "B{}->OK"}, port="absent", heartbeat="BEAT{}")
    (warning,) = driver_of(rig).warnings()
    assert warning.startswith("output a expects no answer")
