"""Finds the table among a file's rows: its header, units and data."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from controller.errors import BadInput
from softloop.identification.cells import is_number, is_stamp, is_value
from softloop.identification.file_formats import Rows

MAX_COLUMNS = 2000
MIN_ROWS = 8

# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not comments.
_COMMENT = re.compile(r"//|#(?![A-Z][A-Z/0]+[!?]?$)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]?|°?[cfk]|deg ?[cf]?|[mu\u03bc]?s|secs?|(milli)?seconds|min(utes)?|h|hours"
    r"|[mk]?[avw]|[mc]?m|m?bar|[km]?pa|psi|rpm|hz|\S+/\S+|hh:mm.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    position: int
    cells: list[str]

    @property
    def label(self) -> str:
        return f'"{self.name}"' if self.name else f"column {self.position}"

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


def find_table(rows: Rows) -> Table:
    """Skip titles and footers, name the columns, and leave out rows of the wrong shape."""
    start = _first_data_row(rows.cells)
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
    names, units = _header(rows.cells[:start], used, rows.space_aligned)
    _refuse_split_numbers(rows.cells[:start], names, used, [row for _, row in body])

    def is_whole(row: list[str]) -> bool:
        if rows.space_aligned:
            return len(row) == width
        return len(row) > used[-1] and not any(row[max(width, len(names)) :])

    whole = [(line, row) for line, row in body if is_whole(row)]
    names, units = names + [""] * width, units + [""] * width
    columns = [
        Column(names[index], units[index], index + 1 - used[0], [row[index] for _, row in whole])
        for index in range(used[0], used[-1] + 1)
    ]
    damaged = [line for line, row in body if not is_whole(row)]
    return Table(_join_date_and_clock(columns), [line for line, _ in whole], damaged)


def _is_data(row: list[str]) -> bool:
    return len(row) > 1 and not _COMMENT.match(row[0]) and any(map(is_value, row[::-1]))


def _first_data_row(rows: list[list[str]]) -> int:
    """The first row that has values where the body of the file has them."""
    sample = [row for row in rows[:: max(len(rows) // 100, 1)] if _is_data(row)]
    values = Counter(i for row in sample for i, cell in enumerate(row) if is_value(cell))
    usual = [i for i, count in values.items() if count > len(sample) / 2]
    for index, (row, following) in enumerate(itertools.pairwise(rows)):
        if usual and len(row) > max(usual) and _is_data(row) and _is_data(following):
            # Dropouts may put words in the first row, as a title may have numbers.
            found = sum(is_value(row[i]) for i in usual)
            if is_value(row[min(usual)]) or found > len(usual) / 2:
                return index
    return len(rows)


def _header(above: list[list[str]], used: list[int], exact: bool) -> tuple[list[str], list[str]]:
    """The names and units: the last full rows above the data."""
    full = []
    for row in above[::-1][:20]:
        cells = [row[0].lstrip("#%/ "), *row[1:]]
        filled = [cells[i] for i in used if i < len(cells) and cells[i].strip("-=_: ")]
        fits = len(cells) == len(used) if exact else len(cells) > used[-1]
        is_units = bool(filled) and all(_UNIT.fullmatch(cell) for cell in filled)
        if fits and filled and (is_units or len(filled) >= max(len(used) - 1, 2)):
            full.append((cells, is_units))
    if len(full) > 1 and (full[0][1] or _mostly_units(full[0][0])):
        return full[1][0], [cell.strip("()[]") for cell in full[0][0]]
    return (full[0][0] if full else []), []


def _mostly_units(row: list[str]) -> bool:
    return sum(bool(cell and _UNIT.fullmatch(cell)) for cell in row) >= len(row) / 2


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
    return [
        Column(c.name, c.unit, c.position, joined) if c is days[0] or c is clocks[0] else c
        for c in columns
    ]
