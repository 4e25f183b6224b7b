"""Finds a log's clock and its unit, and turns it into seconds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.durations import format_duration
from controller.errors import BadInput
from softloop.formatting import printable
from softloop.identification import columns as choose
from softloop.identification.cells import Floats, read_stamps, unit_after_number
from softloop.identification.columns import Choice, Reader
from softloop.identification.table import MIN_ROWS, Column, Table
from softloop.identification.time_units import unit_named_in

_MILLISECONDS = {"millitm", "ms", "msec", "millisecond", "milliseconds"}


@dataclass(frozen=True)
class Clock:
    """The time of each row, NaN where it is unreadable, and the columns that it was made from."""

    seconds: Floats
    columns: list[Column]
    note: str
    warnings: list[str] = field(default_factory=list)


def read_clock(
    table: Table, choice: Choice, period: float | None, unit: float | None, read: Reader
) -> Clock:
    if period is not None:
        warnings = []
        if unit not in (None, 1.0):
            warnings.append(
                "--time-unit is for a time column, so it does not apply to --period, which is "
                f"{format_duration(period)}. Give that its own unit, as in 2min."
            )
        note = f"Time: one row every {format_duration(period)}."
        return Clock(np.arange(len(table.lines), dtype=np.float64) * period, [], note, warnings)
    if choice is not None:
        column: Column | None = choose.pick(table.columns, choice, "--time")
    else:
        column = choose.guess_time(table.columns, read)
    if column is None or (unit is None and _may_count_rows(column, read)):
        if table.period is not None:
            rows = read(column) if column else np.arange(len(table.lines), dtype=np.float64)
            note = f"Time: one row every {format_duration(table.period)}, as the file says."
            return Clock(rows * table.period, [column] if column else [], note)
        if column is None:
            raise BadInput(
                f"cannot tell which of {choose.listed(table.columns)} is the time. "
                "Name it with --time, or give the time between rows with --period"
            )
        is_unnamed = not column.name and any(other.name for other in table.columns)
        if choice is None and (is_unnamed or choose.is_named_as_counter(column)):
            raise BadInput(
                f"{column.label} counts the rows, so it is no clock. "
                "Give the time between rows with --period, or name the time with --time"
            )
    return _from_column(table, column, unit, read)


def _from_column(table: Table, column: Column, unit: float | None, read: Reader) -> Clock:
    used, warnings = [column], []
    values = read_stamps(column.cells, table.lines, unit) if column.holds_stamps else read(column)
    known = values[np.isfinite(values)]
    if len(known) < MIN_ROWS:
        raise BadInput(f"{column.label} holds no times. Use --time or --period")
    if column.holds_stamps:
        note, unit = f"Time: {column.label}, as timestamps.", 1.0
        if not (known % 1).any() and (extra := _milliseconds(table.columns, values, read)):
            values = values + np.nan_to_num(read(extra)) / 1000
            used.append(extra)
    elif unit := unit or _stated_unit(column) or _unit_by_size(known, column):
        note = f"Time: {column.label}, in units of {format_duration(unit)}."
    else:
        note = f"Time: {column.label}, taken as seconds (--time-unit changes that)."
        if doubt := _doubt_of_seconds(column, known, read):
            warnings.append(f"The time is taken as seconds, but {column.label} {doubt}.")
    if len(known) < len(values):
        line = table.lines[int(np.argmax(np.isnan(values)))]
        warnings.append(
            f"Rows without a readable time are left out: {len(values) - len(known)}, "
            f"the first at line {line}."
        )
    return Clock(np.asarray((values - known[0]) * (unit or 1.0)), used, note, warnings)


def _may_count_rows(column: Column, read: Reader) -> bool:
    if column.holds_stamps or _stated_unit(column):
        return False
    if choose.is_named_as_time(column, read) and not choose.is_counter_unit(column):
        return False
    values = read(column)
    values = values[np.isfinite(values)]
    if len(values) < 2 or (values % 1).any() or values[0] > 1e9:
        return False
    return choose.is_named_as_counter(column) or bool(np.median(np.abs(np.diff(values))) == 1)


def _stated_unit(column: Column) -> float | None:
    """In the column's name, its row of units, or after its numbers."""
    after = {unit_after_number(cell) for cell in column.sample}
    units = {unit_named_in(unit) for unit in after} - {None}
    if len(units) > 1:
        raise BadInput(f"{column.label} mixes units of time. Give it one unit")
    # The first column of a matrix d is named d_1, and is not in days for that.
    name = "" if re.fullmatch(r"\w_\d+", column.name) else column.name
    return next(iter(units), None) or unit_named_in(f"{name} ({column.unit})")


def _doubt_of_seconds(column: Column, known: Floats, read: Reader) -> str:
    bracket = re.search(r"[(\[](.+)[)\]]", column.name)
    step = float(np.median(np.abs(np.diff(known))))
    if _may_count_rows(column, read):
        return "may only count the rows. If it does, give the time between them with --period"
    if unit := bracket[1] if bracket else column.unit:
        unit = printable(unit)
        return f'is in "{unit}", which is no known unit of time. Give one with --time-unit'
    if step >= 100 and step % 60 and not (known % 1).any():
        return f"rises by {step:g} a row, as milliseconds would. Say which with --time-unit"
    return ""


def _milliseconds(columns: Sequence[Column], seconds: Floats, read: Reader) -> Column | None:
    """Some historians keep the milliseconds of a timestamp in a column of their own."""
    for column in columns:
        if column.name.lower() in _MILLISECONDS and column.holds_numbers:
            values = np.nan_to_num(read(column)[np.isfinite(seconds)])
            if values.min() >= 0 and values.max() < 1000:
                return column
    return None


def _unit_by_size(values: Floats, column: Column) -> float | None:
    """The unit of a count since 1970, which its size gives away."""
    size = float(np.median(values))
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if 1e9 < size * unit < 4e9:
            return unit
    if 36000 < size < 73000 and np.ptp(values) < 0.005 * len(values):
        raise BadInput(
            f"{column.label} may hold a spreadsheet's day numbers or seconds. "
            "Say which with --time-unit d or --time-unit s"
        )
    return None
