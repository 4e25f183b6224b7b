"""Logs from serial monitors, PLCs, historians, instruments and MATLAB read as the clean file."""

import io
import random

import numpy as np
import pytest
from scipy.io import savemat

from controller.errors import BadInput
from softloop.identification.log import read_log
from tests.softloop.identification.test_log import (
    INPUT,
    OUTPUT,
    ROWS,
    TIME,
    assert_is_the_test,
    table,
)

CLOCK = "{at:%H:%M:%S}.123"
ROCKWELL = """Controller Name:,"PLC1"
Trend Tags:,2
Sample Period:,2000 ms

Start Time:,2/1/2025,23:59:30;000
Pre-Samples:,0
Header:,"Date","Time","TIC1.CV","TIC1.PV\""""
LABVIEW = """LabVIEW Measurement\t
Writer_Version\t2
Date\t2024/03/14
***End_of_Header***\t
\t
Channels\t2\t\t
Samples\t1\t1\t
Date\t2024/03/14\t2024/03/14\t
Time\t10:00:00,123\t10:00:00,123\t
X0\t0,0000E+0\t0,0000E+0\t
Delta_X\t2,000000\t2,000000\t
***End_of_Header***\t\t\t
X_Value\tUntitled\tUntitled 1\tComment"""
KLIPPER = "Stats {t}: gcodein=0 heater_bed: target=0 temp=22.1 pwm=0.000 extruder: target=60 "
COUNTED = [(int(t / 2), u, y) for t, u, y in ROWS]


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / name, **options)

    return read


def mat(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def with_remark(remark):
    return table("time,u,y,comment", "{t},{u},{y},ok").replace("ok", remark, 1)


# The text, and the names by which its input and output can be asked for.
SOURCES = {
    "monitor with labels": (table("", CLOCK + " -> T:{y},U:{u}"), "U", "T"),
    "monitor without": (table("", CLOCK + " -> {y},{u}"), 3, 2),
    "monitor with a header": (table("23:59:29.000 -> a\tb", CLOCK + " -> {y}\t{u}"), "b", "a"),
    "monitor in brackets": (table("", "[{at}] {y} {u}"), 3, 2),
    "equals": (table("Ready. Kp=2", "t={t}, temp={y}, pwm={u}"), "pwm", "temp"),
    "units after values": (
        table("", "Time: {ms} ms Oil temp: {y} C Power: {u} %"),
        "Power",
        "Oil temp",
    ),
    "units in labels": (table("", "time(min)={m}\tT(C)={y}\tQ={u}"), "Q", "T"),
    "labels and commas": (table("", "t={t}; T={y}; Q={u}").replace(".", ","), "Q", "T"),
    "a label a line": (table("", ">millis:{ms}\n>temp:{y}\n>pwm:{u}"), "pwm", "temp"),
    "time in front": (table("", "{t} T:{y} U:{u}"), "U", "T"),
    "labels without signs": (table("", "time {t} temp {y} pwm {u}"), "pwm", "temp"),
    "json lines": (table("", '{{"at": "{at:%Y-%m-%dT%H:%M:%S}Z", "T": {y}, "Q": {u}}}'), "Q", "T"),
    "marlin": (
        table("", "{at},123 - Send: M105\n{at},123 - Recv: ok T:{y} /0.0 B:22.1 /0.0 @:{u} B@:0"),
        "@",
        "T",
    ),
    "klipper": (
        table("[extruder]\nmax_temp = 250", KLIPPER + "temp={y} pwm={u}"),
        "extruder.pwm",
        "extruder.temp",
    ),
    "rockwell": (table(ROCKWELL, "Data,{at:%m/%d/%Y,%H:%M:%S};000,{u},{y}"), "TIC1.CV", "TIC1.PV"),
    "rockwell, saved again": (
        table("Date\tTime\tu\ty", '"{at:%m/%d/%Y}"\t"{at:%H:%M:%S};000"\t{u}\t{y}\t'),
        "u",
        "y",
    ),
    "milliseconds after a colon": (table(row="{at:%H:%M:%S}:250,{u},{y}"), "u", "y"),
    "tag name and index": (
        table("DateAndTime,Val,TagName,TagIndex", "{at},{u},Valve,11\n{at},{y},Temp,12"),
        "Valve",
        "Temp",
    ),
    "tag index": (
        table("DateAndTime,Millitm,TagIndex,Val,Status,Marker", "{at},7,0,{u},,\n{at},7,1,{y},,"),
        "0",
        "1",
    ),
    "tag id": (table("tagid,floatvalue,time", "2,{u},{t}\n1,{y},{t}"), "2", "1"),
    "units in words": (table("X,CH1,CH2,\nSecond,Volt,Volt,", "{t},{u},{y},"), "CH1", "CH2"),
    "unknown units": (table("time,a,b\nsec,furlong,furlong"), "a", "b"),
    "three header rows": (table("TIMESTAMP,a,b\nTS,%,Deg C\n,Smp,Smp", "{at},{u},{y}"), "a", "b"),
    "descriptions under names": (table("time,FV1,TT1\nElapsed,Steam valve,Outlet"), "FV1", "TT1"),
    "labview": (table(LABVIEW, "{t}\t{u}\t{y}").replace(".", ","), "Untitled", "Untitled 1"),
    "labview without x": (table(LABVIEW, "\t{u}\t{y}"), "Untitled", "Untitled 1"),
    "oscilloscope": (
        table(
            "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6e-4,2e+00", "{t},{u},{y},", COUNTED
        ),
        "CH1",
        "CH2",
    ),
    "stated rate": (table("# Sample rate: 0.5 Hz\nsample,u,y", rows=COUNTED), "u", "y"),
    "stated period": (table("Sample period:,2000 ms\nu,y", "{u},{y}"), "u", "y"),
    "minutos": (table("Tiempo (minutos);Válvula;Nivel", "{m};{u};{y}"), "Válvula", "Nivel"),
    "minuten": (table("Zeit in Minuten,u,y", "{m},{u},{y}"), "u", "y"),
    "unit in the cells": (table(row="{ms} ms,{u},{y}"), "u", "y"),
    "multiple of a unit": (table("time (2 s),u,y", rows=COUNTED), "u", "y"),
    "line break in a remark": (with_remark('"valve test\nsecond line"'), "u", "y"),
    "many line breaks": (with_remark('"a ""b""\n\n2, 3\nc"'), "u", "y"),
    "line breaks in names": (table('"time\n(ms)","u\n(%)","y\n(K)"', "{ms},{u},{y}"), "u", "y"),
    "line break in front": (table("note,time,u,y", '"a\nb",{t},{u},{y}'), "u", "y"),
    "stray quotes": (with_remark('"open').replace("ok", 'pipe 2"', 1), "u", "y"),
    "remark after the first row": (with_remark("ok\n# heater on"), "u", "y"),
    "settings in a remark": (table("time,u,y,note", "{t},{u},{y},kp=2 ki=1"), "u", "y"),
    "tag that ends in r": (table("time,100.001-A401_R,100.001-B502"), 2, 3),
    "named from the controller": (table("Time,Setpoint,Input,Output", "{t},60,{y},{u}"), 4, 3),
    "named so without a setpoint": (table("Time,Input,Output", "{t},{y},{u}"), 3, 2),
    "named from the plant": (table("Time,Setpoint,Input,Output", "{t},60,{u},{y}"), 3, 4),
    "mat vectors": (mat({"y": OUTPUT, "t": TIME, "u": INPUT, "k": 2, "by": "me"}), "u", "y"),
    "mat matrix": (mat({"d": np.array(ROWS)}, do_compression=True), "d_2", "d_3"),
    "mat period": (mat({"run": {"u": INPUT, "y": OUTPUT}, "Ts": 2.0}), "run.u", "run.y"),
    "simulink": (
        mat(
            {n: {"time": TIME, "signals": {"values": v}} for n, v in (("u", INPUT), ("y", OUTPUT))}
        ),
        "u",
        "y",
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_source_reads_as_the_clean_file_guessed_or_named(read, name):
    content, input, output = SOURCES[name]
    for log in (read(content), read(content, input=input, output=output)):
        assert_is_the_test(log)
        assert log.warnings == []


def test_a_mat_file_of_version_4(read):
    assert_is_the_test(read(mat({"t": TIME, "u": INPUT, "y": OUTPUT}, format="4"), "log.mat"))


def test_a_mat_file_that_crashes_its_reader_is_only_refused(read):
    data = bytearray(mat({"t": TIME, "u": INPUT}))
    data[176:178] = b"\xff\x7f"  # the type of the first vector's numbers
    with pytest.raises(BadInput, match="may be damaged"):
        read(bytes(data))


def test_a_capture_without_times_takes_a_period(read):
    assert_is_the_test(read(table("", "T:{y},U:{u}"), period=2.0))


def test_milliseconds_in_their_own_column_count(read):
    text = table("DateAndTime,Millitm,TagIndex,Val", "{at},0,0,{u}\n{at},250,1,{y}")
    assert read(text).time[:3] == pytest.approx([0, 0.25, 2])


def test_under_control_the_column_near_the_setpoint_is_the_measurement(read):
    rows = [(t, round(40 + 9 * np.sin(t / 9), 2), y) for t, _, y in ROWS]
    log = read(table("Time,Setpoint,Input,Output", "{t},1010,{y},{u}", rows))
    assert (log.input_name, log.output_name) == ("Output", "Input")


@pytest.mark.parametrize(
    "header", [",u,y", "Unnamed: 0,u,y", "Sequence,u,y", "X,u,y\nSequence,V,V"]
)
def test_a_row_counter_is_no_clock(read, header):
    with pytest.raises(BadInput, match=r"counts the rows.*--period"):
        read(table(header, rows=COUNTED))
    assert_is_the_test(read(table(header, rows=COUNTED), period=2.0))


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        (table("", rows=COUNTED), {}, "may only count the rows"),
        (table("sample,u,y", rows=COUNTED), {"time": "sample"}, "may only count the rows"),
        (table("Time (ticks),u,y"), {}, '"ticks", which is no known unit'),
        (table(row="{ms},{u},{y}"), {}, "as milliseconds would"),
        (table("u,y", "{u},{y}"), {"period": 2.0, "time_unit": "min"}, "not apply to --period"),
    ],
    ids=range(5),
)
def test_a_doubtful_clock_is_named(read, content, options, warning):
    assert warning in read(content, **options).warnings[0]


def test_a_clock_that_ticks_once_a_row_is_not_doubted(read):
    assert read(table(rows=COUNTED)).warnings == []


@pytest.mark.parametrize("order", [1, -1])
def test_a_step_logged_twice_at_the_start_gives_the_earlier_input(read, order):
    log = read(table(rows=[(0.0, 12.5, 995.0), *ROWS][::order]))
    assert_is_the_test(log)
    assert log.input_before == 12.5
    assert read(table(rows=[ROWS[0], *ROWS])).input_before is None


@pytest.mark.parametrize(
    "text",
    [
        table("time,valve,feed,level,sp", "{t},{u},{m},{y},7"),
        table("time,tag,value", "{t},valve,{u}\n{t},feed,{m}\n{t},level,{y}\n{t},sp,7"),
    ],
    ids=["columns", "tags"],
)
def test_disturbances_and_the_setpoint_come_on_the_same_clock(read, text):
    log = read(text, disturbances=["feed"])
    assert_is_the_test(log)
    assert list(log.disturbances) == ["feed"]
    np.testing.assert_allclose([log.disturbances["feed"], log.setpoint], [TIME / 60, TIME * 0 + 7])
    with pytest.raises(BadInput, match=r'--disturbance: no column "fed".*"feed"'):
        read(text, disturbances=["fed"])
    with pytest.raises(BadInput, match="already in use"):
        read(text, input="valve", output="level", disturbances=["valve"])


def test_the_setpoint_is_that_of_the_chosen_loop(read):
    text = table("time,a.setpoint,b.setpoint,b.output,b.pv", "{t},1,2,{u},{y}")
    assert set(read(text).setpoint) == {2}
    assert read(table()).setpoint is None


@pytest.mark.parametrize(
    "stamp", ["{at}", "{at:%d/%m/%Y %H:%M:%S}", "{at:%Y-%m-%dT%H:%M:%S}+02:00"]
)
def test_a_moment_in_the_log_is_a_duration_a_timestamp_or_a_time_of_day(read, stamp):
    log = read(table(row=stamp + ",{u},{y}", rows=ROWS[::-1]))
    moments = [40, "40 sec", "00:00:10", "2025-02-02 00:00:10", "00:00", "23:59"]
    assert [log.seconds_at(moment) for moment in moments] == [40, 40, 40, 40, 30, -30]
    with pytest.raises(BadInput, match="no timestamps"):
        read(table()).seconds_at("10:00")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(600), "version 7.3.*-v7"),
        (b"# Created by Octave 9.2\n# name: t\n", "Octave.*-v7"),
        (mat({"t": TIME, "u": INPUT})[:300], "not a readable .mat"),
        (mat({"t": TIME, "u": INPUT[:9]}), "no two numeric vectors"),
        (mat({"t": np.zeros(7_000_000)}, do_compression=True), "unpacks to over"),
        (table(row="{t} s,{u},{y}").replace("78.0 s", "1.3 min"), "mixes units"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(BadInput, match=message):
        read(content)


def test_a_damaged_text_gives_rising_times_or_a_message(read):
    chance = random.Random(1)
    for text in [text for text, _, _ in SOURCES.values() if isinstance(text, str)] * 3:
        for _ in range(chance.choice([1, 5, 60])):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice('",:=\n ;x9') + text[at + chance.randrange(9) :]
        try:
            log = read(text)
        except BadInput:
            continue
        assert (np.diff(log.time) > 0).all()


def test_control_characters_in_a_log_do_not_reach_the_terminal(read):
    log = read(table("time (\x1bc),u,y\x1bc").replace("995.0", "\x1bc", 1))
    said = " ".join(log.notes + log.warnings)
    assert len(log.warnings) == 2
    assert said.isprintable()
