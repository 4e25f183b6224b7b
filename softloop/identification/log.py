"""Reads a logged test into time, input and output, and records what it took."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.durations import format_duration, unit_in_seconds
from controller.errors import BadInput
from softloop.identification import columns as choose
from softloop.identification.cells import Floats, decimal_mark, read_numbers, read_stamps
from softloop.identification.columns import Choice
from softloop.identification.file_formats import read_rows
from softloop.identification.table import MIN_ROWS, Column, Table, find_table

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}
_NO_READING = (-9999.0, -999.0, -99999.0, -999.9, -999.25, -32768.0)
_MAX_TAGS = 200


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


def read_log(
    path: Path,
    *,
    time: Choice = None,
    input: Choice = None,
    output: Choice = None,
    period: float | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Columns are names or positions from 1; those left out are guessed where that is safe."""
    if period is not None and (time is not None or not period > 0):
        raise BadInput("give either --time or a --period above 0")
    if decimal not in _DECIMAL_MARKS:
        raise BadInput('the decimal mark is "point" or "comma"')
    unit = unit_in_seconds(time_unit) if time_unit else None
    try:
        reader = _LogReader(find_table(read_rows(path, sheet)), _DECIMAL_MARKS[decimal])
        return reader.read(time, input, output, period, unit)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


class _LogReader:
    def __init__(self, table: Table, mark: str | None) -> None:
        self.table = table
        self.mark = mark or decimal_mark(c for column in table.columns for c in column.sample)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        if damaged := table.damaged_lines:
            self.warnings.append(
                f"Rows with too few or too many cells are left out: {len(damaged)}, "
                f"the first at line {damaged[0]}."
            )

    def numbers(self, column: Column) -> Floats:
        return read_numbers(column.cells, self.table.lines, self.mark)

    def read(
        self, time: Choice, input: Choice, output: Choice, period: float | None, unit: float | None
    ) -> Log:
        columns = self.table.columns
        if period is None:
            clock = (
                choose.guess_time(columns, self.numbers)
                if time is None
                else choose.pick(columns, time, "--time")
            )
            seconds = self.seconds(clock, unit)
            columns = [column for column in columns if column is not clock]
        else:
            seconds = np.arange(len(self.table.lines), dtype=np.float64) * np.float64(period)
            self.notes.append(f"Time: one row every {format_duration(period)}.")
        tags = self.columns_by_tag(columns, input) if period is None else []
        known = tags or self.table.columns
        signals = choose.guess_signals(
            tags or columns,
            None if input is None else choose.pick(known, input, "--input"),
            None if output is None else choose.pick(known, output, "--output"),
            self.numbers,
        )
        if signals[0] is signals[1] or any(s not in (tags or columns) for s in signals):
            raise BadInput("the time, the input and the output must be three different columns")
        self.notes.append(f"Input: {signals[0].label}. Output: {signals[1].label}.")
        values = np.array([self.readings(signal, seconds) for signal in signals])
        # A historian may list one tag after the other, so each has its own order in time.
        groups = [np.isfinite(v) for v in values] if tags else [np.isfinite(seconds)]
        parts = [self.in_order(seconds, values, g & np.isfinite(seconds)) for g in groups]
        times = np.unique(np.concatenate([part_times for part_times, _ in parts]))
        merged = np.full((2, len(times)), math.nan)
        for part_times, part_values in parts:
            for row, readings in zip(merged, part_values, strict=True):
                present = np.isfinite(readings)
                row[np.searchsorted(times, part_times[present])] = readings[present]
        if len(times) < MIN_ROWS:
            raise BadInput(f"it has {len(times)} different times; a fit needs at least {MIN_ROWS}")
        names = [signal.name or signal.label for signal in signals]
        return Log(
            times - times[0], merged[0], merged[1], names[0], names[1], self.notes, self.warnings
        )

    def seconds(self, column: Column, unit: float | None) -> Floats:
        if column.holds_stamps:
            self.notes.append(f"Time: {column.label}, as timestamps.")
            values, unit = read_stamps(column.cells, self.table.lines, unit), 1.0
        else:
            values = self.numbers(column)
        known = values[np.isfinite(values)]
        if len(known) < MIN_ROWS:
            raise BadInput(f"{column.label} holds no times. Use --time or --period")
        if not column.holds_stamps:
            unit = unit or choose.time_unit_of(column) or _unit_by_size(known, column)
            self.notes.append(
                f"Time: {column.label}, in units of {format_duration(unit)}."
                if unit
                else f"Time: {column.label}, taken as seconds (--time-unit changes that)."
            )
        if len(known) < len(values):
            line = self.table.lines[int(np.argmax(np.isnan(values)))]
            self.warnings.append(
                f"Rows without a readable time are left out: {len(values) - len(known)}, "
                f"the first at line {line}."
            )
        return np.asarray((values - known[0]) * (unit or 1.0))

    def readings(self, column: Column, seconds: Floats) -> Floats:
        values = self.numbers(column)
        for code in _NO_READING:
            others = np.abs(values[np.isfinite(values) & (values != code)])
            if len(others) and others.max() < abs(code) / 2:
                values[values == code] = math.nan
        if not np.isfinite(values).any():
            raise BadInput(f"{column.label} holds no numbers")
        unread = [i for i in np.flatnonzero(np.isnan(values + seconds)) if column.cells[i]]
        if unread := [i for i in unread if np.isfinite(seconds[i])]:
            self.warnings.append(
                f"Cells of {column.label} that hold no reading are left out: {len(unread)}, "
                f'the first "{column.cells[unread[0]][:30]}" at line {self.table.lines[unread[0]]}.'
            )
        return values

    def columns_by_tag(self, columns: list[Column], wanted: Choice) -> list[Column]:
        """One column per tag if this is a historian's list of time, tag and value."""
        plain = [column for column in columns if not choose.is_quality(column)]
        numeric = [column for column in plain if column.holds_numbers]
        values = [c for c in numeric if "value" in choose.words(c.name)] or numeric
        texts = [c for c in plain if not (c.holds_numbers or c.holds_stamps) and c.sample]
        texts = [column for column in texts if len(set(column.cells)) > 1]
        if len(values) != 1 or not texts:
            return []
        tag = max(
            texts,
            key=lambda c: (wanted in c.cells, bool(choose.words(c.name) & {"tag", "tagname"})),
        )
        names = list(dict.fromkeys(tag.cells))
        if any(str(wanted) in (c.name, str(c.position)) for c in numeric) and len(numeric) > 1:
            return []
        if len(names) > _MAX_TAGS:
            raise BadInput(f"{tag.label} names more than {_MAX_TAGS} tags. Export fewer")
        cells = values[0].cells
        for quality in filter(choose.is_quality, columns):
            cells = [
                "" if word.lower().startswith(("bad", "uncertain")) else cell
                for cell, word in zip(cells, quality.cells, strict=True)
            ]
        self.notes.append(f"One row per tag: names in {tag.label}, values in {values[0].label}.")
        pairs = list(zip(tag.cells, cells, strict=True))
        return [
            Column(name, "", position, [cell if own == name else "" for own, cell in pairs])
            for position, name in enumerate(names, 1)
        ]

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
