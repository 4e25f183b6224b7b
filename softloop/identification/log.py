"""Reads a logged test into time, input and output, and records what it took."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from controller.durations import format_duration, parse_duration, unit_in_seconds
from controller.errors import BadInput
from softloop.formatting import printable
from softloop.identification import columns as choose
from softloop.identification.cells import (
    Floats,
    decimal_mark,
    is_stamp,
    read_numbers,
    seconds_between,
)
from softloop.identification.columns import Choice
from softloop.identification.file_formats import read_rows
from softloop.identification.historians import columns_by_tag
from softloop.identification.table import MIN_ROWS, Column, Table, find_table
from softloop.identification.time_column import read_clock

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}
_NO_READING = (-9999.0, -999.0, -99999.0, -999.9, -999.25, -32768.0)


@dataclass(frozen=True)
class Log:
    """Seconds from the first row, rising strictly. A missing reading is NaN."""

    time: Floats
    input: Floats
    output: Floats
    input_name: str
    output_name: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    disturbances: dict[str, Floats] = field(default_factory=dict)
    setpoint: Floats | None = None
    # Known where the log gives its first instant twice, before and after a step.
    input_before: float | None = None
    first_stamp: str | None = None

    def seconds_at(self, when: float | str) -> float:
        """The time of a duration from the first row, a timestamp, or a time of day."""
        if not (isinstance(when, str) and is_stamp(when.strip())):
            return parse_duration(when)
        if self.first_stamp is None:
            raise BadInput(
                f'the log has no timestamps, so "{when}" is not in it. '
                "Give the time from its first row, as in 90s or 1h30min"
            )
        seconds = seconds_between(self.first_stamp, when.strip())
        if math.isnan(seconds):
            raise BadInput(f'"{when}" is no date. The log begins at {self.first_stamp}')
        # A time of day just before the log means its start, not the following day.
        is_clock = ":" in when[:3]
        return seconds - 86400 if is_clock and seconds > max(self.time[-1], 43200) else seconds


def read_log(
    path: Path,
    *,
    input: Choice = None,
    output: Choice = None,
    disturbances: Sequence[str | int] = (),
    **options: Any,
) -> Log:
    """Columns are names or positions from 1; those left out are guessed where that is safe."""
    with open_log(path, **options) as reader:
        return reader.read(input, output, disturbances)


@contextlib.contextmanager
def open_log(
    path: Path,
    *,
    time: Choice = None,
    period: float | str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Iterator["LogReader"]:
    """Every refusal within names the file."""
    step = None if period is None else parse_duration(period)
    if step is not None and (time is not None or not step > 0):
        raise BadInput("give either --time or a --period above 0")
    if decimal not in _DECIMAL_MARKS:
        raise BadInput('the decimal mark is "point" or "comma"')
    unit = unit_in_seconds(time_unit) if time_unit else None
    try:
        table = find_table(read_rows(path, sheet))
        yield LogReader(table, _DECIMAL_MARKS[decimal], time, step, unit)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


class LogReader:
    def __init__(
        self, table: Table, mark: str | None, time: Choice, period: float | None, unit: float | None
    ) -> None:
        self.table, self._period = table, period
        self.mark = mark or decimal_mark(c for column in table.columns for c in column.sample)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        if damaged := table.damaged_lines:
            self.warnings.append(
                f"Rows with too few or too many cells are left out: {len(damaged)}, "
                f"the first at line {damaged[0]}."
            )
        self.clock = read_clock(table, time, period, unit, self.numbers)
        self.columns = [c for c in table.columns if all(c is not own for own in self.clock.columns)]

    def numbers(self, column: Column) -> Floats:
        return read_numbers(column.cells, self.table.lines, self.mark)

    def tags(self, wanted: Choice) -> tuple[list[Column], str]:
        """Of a historian's export, with a note on them. An ordinary table has none."""
        return columns_by_tag(self.columns, wanted) if self._period is None else ([], "")

    def stamp_at(self, seconds: float) -> str | None:
        """The clock's cell at that time, if it holds timestamps."""
        columns, row = self.clock.columns, int(np.argmax(self.clock.seconds == seconds))
        return columns[0].cells[row] if columns and columns[0].holds_stamps else None

    def read(self, input: Choice, output: Choice, disturbances: Sequence[str | int]) -> Log:
        clock, columns = self.clock, self.columns
        self.notes.append(clock.note)
        self.warnings += clock.warnings
        tags, note = self.tags(input)
        if tags:
            self.notes.append(note)
        signals = self.signals(
            tags or self.table.columns, tags or columns, input, output, disturbances
        )
        values = [self.readings(signal) for signal in signals]
        setpoint = self.setpoint([c for c in tags or columns if c not in signals], signals[1])
        times, merged, before = self.on_one_clock(np.array(values + setpoint), by_tag=bool(tags))
        names = [signal.name or signal.label for signal in signals]
        if before is not None:
            self.notes.append(
                f"The first instant is logged twice: the input was {before:g} before."
            )
        return Log(
            times - times[0],
            merged[0],
            merged[1],
            names[0],
            names[1],
            self.notes,
            self.warnings,
            disturbances=dict(zip(names[2:], merged[2:], strict=False)),
            setpoint=merged[-1] if setpoint else None,
            input_before=before,
            first_stamp=self.stamp_at(times[0]),
        )

    def signals(
        self,
        known: list[Column],
        usable: list[Column],
        input: Choice,
        output: Choice,
        disturbances: Sequence[str | int],
    ) -> list[Column]:
        """The input, the output and the disturbances."""
        loads = [choose.pick(known, choice, "--disturbance") for choice in disturbances]
        pair = choose.guess_signals(
            [column for column in usable if column not in loads],
            None if input is None else choose.pick(known, input, "--input"),
            None if output is None else choose.pick(known, output, "--output"),
            self.numbers,
        )
        if pair[0] is pair[1] or any(column not in usable for column in pair):
            raise BadInput("the time, the input and the output must be three different columns")
        for index, load in enumerate(loads):
            if load not in usable or load in (*pair, *loads[:index]):
                raise BadInput(
                    f"--disturbance: {load.label} is already in use. Name another column"
                )
            if any(load.name and load.name == other.name for other in loads[:index]):
                raise BadInput(f"--disturbance: two columns are named {load.label}. Rename one")
        self.notes.append(f"Input: {pair[0].label}. Output: {pair[1].label}.")
        return [*pair, *loads]

    def setpoint(self, unused: list[Column], output: Column) -> list[Floats]:
        """Its values, if there is one. Nobody asked for it, so it may not stop the reading."""
        column = choose.guess_setpoint(unused, output)
        try:
            return [self.numbers(column)] if column else []
        except BadInput:
            return []

    def on_one_clock(self, values: Floats, by_tag: bool) -> tuple[Floats, Floats, float | None]:
        """Rising times, each signal at those, and the input that the first instant began with."""
        seconds = self.clock.seconds
        # A historian may list one tag after the other, so each has its own order in time.
        groups = [np.isfinite(v) for v in values] if by_tag else [np.isfinite(seconds)]
        parts = [self.in_order(seconds, values, g & np.isfinite(seconds)) for g in groups]
        times = np.unique(np.concatenate([part_times for part_times, _ in parts]))
        if len(times) < MIN_ROWS:
            raise BadInput(f"it has {len(times)} different times; a fit needs at least {MIN_ROWS}")
        merged = np.full((len(values), len(times)), math.nan)
        for part_times, part_values in parts:
            for row, readings in zip(merged, part_values, strict=True):
                present = np.isfinite(readings)
                row[np.searchsorted(times, part_times[present])] = readings[present]
        inputs = parts[0][1][0]
        first = inputs[np.isfinite(inputs) & (parts[0][0] == times[0])]
        return times, merged, float(first[0]) if len(first) and first[0] != first[-1] else None

    def readings(self, column: Column) -> Floats:
        values, seconds = self.numbers(column), self.clock.seconds
        for code in _NO_READING:
            others = np.abs(values[np.isfinite(values) & (values != code)])
            if len(others) and others.max() < abs(code) / 2:
                values[values == code] = math.nan
        if not np.isfinite(values).any():
            raise BadInput(f"{column.label} holds no numbers")
        unread = [i for i in np.flatnonzero(np.isnan(values + seconds)) if column.cells[i]]
        if unread := [i for i in unread if np.isfinite(seconds[i])]:
            cell = printable(column.cells[unread[0]][:30])
            self.warnings.append(
                f"Cells of {column.label} that hold no reading are left out: {len(unread)}, "
                f'the first "{cell}" at line {self.table.lines[unread[0]]}.'
            )
        return values

    def in_order(
        self, seconds: Floats, values: Floats, chosen: np.typing.NDArray[np.bool_]
    ) -> tuple[Floats, Floats]:
        """The chosen rows from oldest to newest. Of rows that share a time, the last counts."""
        rows = np.flatnonzero(chosen)
        steps = np.diff(seconds[rows])
        if not steps.any():
            return seconds[rows], values[:, rows]
        if np.sum(steps < 0) > np.sum(steps > 0):
            rows, steps = rows[::-1], -steps[::-1]
        usual = float(np.median(np.abs(steps[steps != 0])))
        if steps.min() < -5 * usual:
            line = self.table.lines[rows[int(np.argmin(steps)) + 1]]
            raise BadInput(
                f"line {line}: the time jumps back by {format_duration(-steps.min())}. Keep one "
                "run, sort the rows, or use --period if they are evenly spaced"
            )
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        times, readings = seconds[rows], values[:, rows]
        repeated = np.diff(times) == 0
        differs = np.abs(np.diff(readings)) > 0
        if repeated.mean() > 0.3 and (differs.any(axis=0) & repeated).any():
            self.notes.append("The clock is coarser than the rows: they are spread evenly.")
            _, first, counts = np.unique(times, return_index=True, return_counts=True)
            rank = np.arange(len(times)) - np.repeat(first, counts)
            # The log may start late in its first tick and end early in its last.
            slots = np.repeat(counts, counts)
            full = int(np.median(counts))
            rank[: counts[0]] += max(full - counts[0], 0)
            for edge in (slice(counts[0]), slice(first[-1], None)):
                slots[edge] = np.maximum(slots[edge], full)
            times = times + usual * rank / slots
        return times, readings
