"""Every way of saving the same test must read as the same numbers."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from controller.errors import BadInput
from softloop.identification import file_formats
from softloop.identification.log import read_log

TIME = np.arange(40) * 2.0
INPUT = np.where(TIME >= 10, 60.5, 40.0)
OUTPUT = np.round(995 + 20 * (1 - np.exp(-np.maximum(TIME - 14, 0) / 15)), 2)
ROWS = list(zip(TIME.tolist(), INPUT.tolist(), OUTPUT.tolist(), strict=True))
START = datetime(2025, 2, 1, 23, 59, 30)


def table(header="time,u,y", row="{t},{u},{y}", rows=ROWS):
    lines = [
        row.format(t=t, u=u, y=y, ms=int(t * 1000), at=START + timedelta(seconds=t), m=t / 60)
        for t, u, y in rows
    ]
    return "\n".join([header, *lines]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **options)

    return read


def assert_is_the_test(log):
    np.testing.assert_allclose([log.time, log.input, log.output], [TIME, INPUT, OUTPUT], atol=1e-5)


SPELLINGS = {
    "plain": table(),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table().encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "code page": table("time,u (%),y (°C)").encode("cp1252"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "tabs": table().replace(",", "\t"),
    "decimal comma": table().replace(",", ";").replace(".", ","),
    "quoted decimal comma": table(row='"{t}","{u}","{y}"').replace(".", ","),
    "thousands": table("time;u;y", "{t};{u};{y:,.2f}"),
    "german thousands": table("time;u;y", "{t};{u};{y:_.2f}").replace(".", ",").replace("_", "."),
    "aligned": table("Time (s)   Heater power   Tank level", "{t:8} {u:10} {y:12}"),
    "aligned decimal comma": table("# t u y", "{t} {u} {y}").replace(".", ","),
    "aligned stamps": table("Date Time u y", "{at} {u} {y}"),
    "title and units": table("Step test, 2025\nRig,3\n\ntime,u,y\nms,%,degC", "{ms},{u},{y}"),
    "footer": table() + "\nMean,55.4,1008.2\n",
    "repeated header": table(rows=ROWS[:20]) + table(rows=ROWS[20:]),
    "no header": table(""),
    "no header, output first": table("", "{t},{y},{u}"),
    "trailing separator": table("time,u,y,", "{t},{u},{y},"),
    "minutes": table("Time [min],u,y", "{m},{u},{y}"),
    "epoch ms": table(row="17000000{ms:05},{u},{y}"),
    "iso": table(row="{at:%Y-%m-%dT%H:%M:%S.%f}Z,{u},{y}"),
    "day first": table(row="{at:%d/%m/%Y %H:%M:%S},{u},{y}"),
    "month first": table(row="{at:%m/%d/%Y %I:%M:%S %p},{u},{y}"),
    "month name": table(row="{at:%d-%b-%y %H:%M:%S},{u},{y}"),
    "clock over midnight": table(row="{at:%H:%M:%S},{u},{y}"),
    "date and clock apart": table("Date,Time,u,y", "{at:%d.%m.%Y},{at:%H:%M:%S},{u},{y}"),
    "newest first": table(rows=ROWS[::-1]),
    "doubled rows": table(rows=[row for row in ROWS for _ in range(2)]),
    "simulated": table(
        "time,loop.mode,loop.setpoint,loop.pv,loop.output,loop.kc", "{t},auto,{t},{y},{u},2"
    ),
    "one row per tag": table("Time,Tag,Value,Quality", "{at},T.OP,{u},Good\n{at},T.PV,{y},Good"),
    "tag after tag": table("tag,time,value", "op,{t},{u}") + table("", "pv,{t},{y}"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_reads_as_the_clean_file(read, name):
    log = read(SPELLINGS[name])
    assert_is_the_test(log)
    assert log.warnings == [] or name == "footer"


def test_a_change_of_utc_offset_is_no_jump_in_time(read):
    lines = [
        f"{START + timedelta(seconds=t, hours=t < 30):%Y-%m-%dT%H:%M:%S}+0{1 + (t < 30)}:00,{u},{y}"
        for t, u, y in ROWS
    ]
    assert_is_the_test(read("\n".join(["time,loop.output,loop.pv", *lines])))


def test_workbook_with_a_title_and_real_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("data")
    for row in [["Step test"], [], [None, "When", "Valve", "Level"]]:
        sheet.append(row)
    for t, u, y in ROWS:
        sheet.append([None, START + timedelta(seconds=t), u, y])
    book.save(tmp_path / "log.xlsx")
    assert_is_the_test(read_log(tmp_path / "log.xlsx"))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(BadInput, match="--sheet"):
        read_log(tmp_path / "log.xlsx")
    assert_is_the_test(read_log(tmp_path / "log.xlsx", sheet="data"))


def test_columns_by_name_or_position_and_a_period(read):
    text = table("a,B (%),c", "{y},{u},{t}")
    assert_is_the_test(read(text, time=3, input="b", output="1"))
    assert_is_the_test(read(table("u,y", "{u},{y}"), period=2.0))


def test_what_was_guessed_is_said(read):
    notes = " ".join(read(table("time_ms,kiln,heater", "{ms},{y},{u}")).notes)
    assert '"time_ms", in units of 1 ms' in notes
    assert 'Input: "heater". Output: "kiln"' in notes


@pytest.mark.parametrize("dropout", ["", "NaN", "#N/A", "Bad Input", "-9999", "inf"])
@pytest.mark.parametrize("at", [0, 17])
def test_a_dropout_is_a_missing_reading(read, dropout, at):
    log = read(table(rows=[(t, u, dropout if t == TIME[at] else y) for t, u, y in ROWS]))
    np.testing.assert_array_equal(log.output, np.where(TIME[at] == TIME, np.nan, OUTPUT))
    assert bool(log.warnings) == bool(dropout)


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!"])
def test_an_unreadable_first_time_costs_only_its_row(read, cell):
    log = read(table().replace("\n0.0,", f"\n{cell},"))
    np.testing.assert_array_equal(log.output, OUTPUT[1:])
    assert "line 2" in log.warnings[0]


@pytest.mark.parametrize("row", ["{t},{u},({y})", "{t},{u},{y}-", "{t},{u},\u2212{y} °C"])
def test_other_spellings_of_minus(read, row):
    np.testing.assert_array_equal(read(table(row=row)).output, -OUTPUT)


def test_a_short_row_of_aligned_text_is_not_shifted(read):
    log = read(table("t u y", "{t} {u} {y}").replace("20.0 60.5", "20.0"))
    assert 20 not in log.time
    assert "line 12" in log.warnings[0]


def test_rows_faster_than_their_clock_are_spread(read):
    assert_is_the_test(read(table(rows=[(t // 10 * 10, u, y) for t, u, y in ROWS])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "0 rows of numbers"),
        (bytes(range(256)) * 20, "rows of numbers"),
        (b"PK\x03\x04 not a workbook", "not a readable .xlsx"),
        (table("u,y", "{u},{y}"), "--period"),
        (table("sample,u,y"), "--period"),
        (table("time,a,b", "{t},{y},{y}"), "--input and --output"),
        (table("time,a,b,c", "{t},{u},{y},{m}"), "--input and --output"),
        (table(rows=ROWS + ROWS), "line 42: the time jumps back"),
        (table(row="{at:%M:%S},{u},{y}"), "--time-unit"),
        (table(rows=[(45000 + t / 86400, u, y) for t, u, y in ROWS]), "--time-unit d"),
        (table("time;u;y", "{t:.0f};{u:.0f};{y:,.0f}"), "--decimal"),
        (table().replace(".", ","), "both separator and decimal mark"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_is_ambiguous_is_refused_with_the_fix(read, content, message):
    with pytest.raises(BadInput, match=message):
        read(content)


def test_a_misspelt_column_gets_the_nearest_name(read):
    with pytest.raises(BadInput, match='Did you mean "level"'):
        read(table("time,valve,level"), output="levle")


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(file_formats, "MAX_BYTES", 100)
    with pytest.raises(BadInput, match="above the limit"):
        read(table())
