"""Finds the table among a file's rows: its header, units and data."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

from controller.errors import BadInput
from softloop.formatting import printable
from softloop.identification.cells import is_number, is_stamp, is_unit, is_value
from softloop.identification.rows import Rows
from softloop.identification.time_units import stated_period

MAX_COLUMNS = 2000
MIN_ROWS = 8

# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not comments.
_COMMENT = re.compile(r"//|#(?![A-Z][A-Z/0]+[!?]?$)")
_END_OF_LABVIEW_HEADER = "***End_of_Header***"


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    position: int
    cells: list[str]
    # From the header's other rows, in case one of those was meant as the names.
    other_names: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f'"{printable(self.name)}"' if self.name else f"column {self.position}"

    @cached_property
    def sample(self) -> list[str]:
        filled = [cell for cell in self.cells if cell]
        return filled[:: max(len(filled) // 100, 1)]

    @cached_property
    def holds_stamps(self) -> bool:
        return sum(map(is_stamp, self.sample)) > len(self.sample) / 2

    @cached_property
    def holds_numbers(self) -> bool:
        return not self.holds_stamps and sum(map(is_value, self.sample)) > len(self.sample) / 4


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: list[int]
    damaged_lines: list[int]
    period: float | None = None


def find_table(rows: Rows) -> Table:
    """Skip titles and footers, name the columns, and leave out rows of the wrong shape."""
    start = 0 if rows.names else _first_data_row(rows.cells)
    above = rows.cells[:start]
    body = [
        (line, row)
        for line, row in zip(rows.lines[start:], rows.cells[start:], strict=True)
        if _is_data(row)
    ]
    if len(body) < MIN_ROWS:
        raise BadInput(
            f"it has {len(body)} rows of numbers in columns, and a fit needs at least {MIN_ROWS}"
        )
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise BadInput(f"it has {width} columns, above the limit of {MAX_COLUMNS}")
    used = [i for i in range(width) if any(len(row) > i and row[i] for _, row in body)]
    header = [rows.names, rows.units] if rows.names else _header(above, used, rows.space_aligned)
    _refuse_split_numbers(above, header[0], used, [row for _, row in body])
    header[0] = header[0] or _labels_in_rows([row for _, row in body])

    def is_whole(row: list[str]) -> bool:
        if rows.space_aligned:
            return len(row) == width
        return len(row) > used[-1] and not any(row[max(width, len(header[0])) :])

    whole = [(line, row) for line, row in body if is_whole(row)]
    names, units, *others = (row + [""] * width for row in header)
    columns = [
        Column(
            names[index],
            units[index],
            index + 1 - used[0],
            [row[index] for _, row in whole],
            tuple(row[index] for row in (units, *others)),
        )
        for index in range(used[0], used[-1] + 1)
    ]
    damaged = [line for line, row in body if not is_whole(row)]
    period = rows.period or stated_period(above[-100:])
    return Table(_join_date_and_clock(columns), [line for line, _ in whole], damaged, period)


def _is_data(row: list[str]) -> bool:
    return len(row) > 1 and not _COMMENT.match(row[0]) and any(map(is_value, row[::-1]))


def _first_data_row(rows: list[list[str]]) -> int:
    """The first row that has values where the body of the file has them."""
    sample = [row for row in rows[:: max(len(rows) // 100, 1)] if _is_data(row)]
    values = Counter(i for row in sample for i, cell in enumerate(row) if is_value(cell))
    usual = [i for i, count in values.items() if count > len(sample) / 2]
    ends = [i for i, row in enumerate(rows[:40]) if row[0] == _END_OF_LABVIEW_HEADER]
    for index in range(max(ends[:2], default=0), len(rows) if usual else 0):
        row = rows[index]
        if len(row) > max(usual) and _is_data(row) and _leads_to_data(rows, index, usual):
            # Dropouts may put words in the first row, as a title may have numbers.
            found = sum(is_value(row[i]) for i in usual)
            if is_value(row[min(usual)]) or found > len(usual) / 2:
                return index
    return len(rows)


def _leads_to_data(rows: list[list[str]], index: int, usual: list[int]) -> bool:
    """Whether a row with a first value comes before any header. A remark may lie between."""
    is_complete = all(is_value(rows[index][i]) for i in usual)
    for row in rows[index + 1 : index + 30]:
        if _is_data(row):
            if len(row) > min(usual) and is_value(row[min(usual)]):
                return True
        elif not is_complete or sum(map(bool, row)) >= len(usual):
            return False
    return index + 1 < len(rows)


def _header(above: list[list[str]], used: list[int], exact: bool) -> list[list[str]]:
    """The names, the units, and any other full rows above the data."""
    full = []
    for row in above[::-1][:20]:
        cells = [row[0].lstrip("#%/ "), *row[1:]]
        filled = [cells[i] for i in used if i < len(cells) and cells[i].strip("-=_: ")]
        fits = len(cells) == len(used) if exact else len(cells) > used[-1]
        only_units = bool(filled) and all(map(is_unit, filled))
        if fits and filled and (only_units or len(filled) >= max(len(used) - 1, 2)):
            full.append((cells, filled))
    if not full:
        return [[], []]
    rows = [cells for cells, _ in full[:4]]
    # Names differ from each other, where units and words such as "Avg" repeat.
    distinct = [len(set(filled)) == len(filled) for _, filled in full[:4]]
    could_be_names = [
        not _mostly_units(filled) and (distinct[i] or not any(distinct[i:]))
        for i, (_, filled) in enumerate(full[:4])
    ]
    at = could_be_names.index(True) if any(could_be_names) else min(len(rows) - 1, 1)
    units = [cell.strip("()[]") for cell in rows[at - 1]] if at else []
    return [rows[at], units, *rows[:at], *rows[at + 1 :]]


def _mostly_units(cells: list[str]) -> bool:
    return sum(map(is_unit, cells)) >= len(cells) / 2


def _labels_in_rows(body: list[list[str]]) -> list[str]:
    """Names for rows such as "temp 50.2 pwm 40", which have no header."""
    first, middle, last = body[1], body[len(body) // 2], body[-2]
    names = [""]
    for word, *same in zip(first, middle, last, strict=False):
        is_label = not is_value(word) and same == [word, word]
        names.append(word.rstrip(":= ") if is_label else "")
    return [name if is_value(cell) else "" for name, cell in zip(names, middle, strict=False)]


def _refuse_split_numbers(
    above: list[list[str]], names: list[str], used: list[int], body: list[list[str]]
) -> None:
    if names or not above:
        return
    named = sum(map(bool, above[-1]))
    whole_numbers = all("." not in cell for row in body[:50] for cell in row if is_number(cell))
    if 2 <= named < len(used) <= 2 * named and whole_numbers and above[-1][0][:1] != "#":
        raise BadInput(
            f"its header has {named} names but its rows have {len(used)} values. If commas are "
            "both separator and decimal mark, export it again with semicolons"
        )


def _join_date_and_clock(columns: list[Column]) -> list[Column]:
    stamps = [column for column in columns if column.holds_stamps]
    days = [column for column in stamps if ":" not in column.sample[0].removesuffix(" 00:00:00")]
    clocks = [column for column in stamps if re.match(r"\d+:", column.sample[0])]
    if len(days) != 1 or len(clocks) != 1:
        return columns
    joined = [
        f"{day.removesuffix(' 00:00:00')} {clock}"
        for day, clock in zip(days[0].cells, clocks[0].cells, strict=True)
    ]
    return [replace(c, cells=joined) if c is days[0] or c is clocks[0] else c for c in columns]
