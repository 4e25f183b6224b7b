"""Turns text of any encoding and separator, a workbook or a .mat file into rows of cells."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from datetime import timedelta
from pathlib import Path

from controller.errors import BadInput, did_you_mean
from softloop.config.text import marked_encoding
from softloop.identification import captures
from softloop.identification.cells import is_stamp, is_value
from softloop.identification.mat_files import mat_rows
from softloop.identification.rows import MAX_BYTES, MAX_CELLS, MAX_ROWS, Rows, number_cell

MAX_LINES_IN_A_CELL = 50

_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
# Rockwell's trends write 10:00:00;250 in a file that commas separate.
_ROCKWELL_CLOCK = re.compile(r"(?<=\d:\d\d:\d\d);(?=\d{3}(?!\d))")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) ?"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+" ?(?:[,;\t|]|$)')


def read_rows(path: Path, sheet: str | None = None) -> Rows:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise BadInput(f"it is above the limit of {MAX_BYTES // 10**6} MB. Cut it down to the test")
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadInput("it is an old or encrypted Excel workbook. Save it as .xlsx or CSV")
    is_binary_mat = path.suffix.lower() == ".mat" and 0 in data[:4]
    if is_binary_mat or re.match(rb"MATLAB \d\.\d MAT-file|# Created by Octave", data):
        return mat_rows(data)
    return _text_rows(_decode(data))


def plain(text: str) -> str:
    """Text without typographic spaces, minus signs and invisible marks."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def _decode(data: bytes) -> str:
    encoding = marked_encoding(data)
    start = data[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    if encoding:
        return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        return data.decode("cp1252", errors="replace")


def _text_rows(text: str) -> Rows:
    text = plain(text).replace("\0", "").replace("\x1a", "")
    lines = re.split(r"\r*\n|\r", text)
    if len(lines) > MAX_ROWS + 100:
        raise BadInput(f"it is above the limit of {MAX_ROWS:,} rows. Cut it down to the test")
    _join_quoted_lines(lines)
    if lines[len(lines) // 2].count(";") == 1:
        lines = [_ROCKWELL_CLOCK.sub(".", line) for line in lines]
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    sample = [line for _, line in filled[:: max(len(filled) // 60, 1)]]
    if captures.is_labelled(sample):
        return captures.labelled_rows(filled)
    prefixed = [captures.split_monitor_prefix(line) for line in sample]
    if sum(bool(time) for time, _ in prefixed) > len(sample) / 2:
        separator = _separator([rest for _, rest in prefixed])
        rows = [(number, _split_monitor_line(line, separator)) for number, line in filled]
    else:
        separator = _separator(sample)
        rows = [(number, _split(line, separator)) for number, line in filled]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    if separator == " " and rows:
        _keep_names_whole(rows, lines)
    return Rows([cells for _, cells in rows], [number for number, _ in rows], separator == " ")


def _join_quoted_lines(lines: list[str]) -> None:
    """Put a row with line breaks in a quoted cell on its first line, and blank the others."""
    for start in range(len(lines)):
        end = start
        while lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start][-5000:]):
            following = lines[end + 1 : start + MAX_LINES_IN_A_CELL]
            closing = next((i for i, s in enumerate(following) if _CLOSING_QUOTE.match(s)), -1)
            inside = following[: closing + 1]
            # A stray quote must not swallow the rows that follow it.
            if not inside or any(_starts_like_a_row(line) for line in inside):
                break
            lines[start] = " ".join([lines[start], *inside])
            lines[end + 1 : end + 1 + len(inside)] = [""] * len(inside)
            end += len(inside)


def _starts_like_a_row(line: str) -> bool:
    cells = re.split(r"[,;\t|]", line, maxsplit=3)[:3]
    return len(cells) == 3 and all(is_value(cell.strip()) for cell in cells)


def _split_monitor_line(line: str, separator: str) -> list[str]:
    time, rest = captures.split_monitor_prefix(line)
    cells = _split(rest, separator)
    # The monitor also stamps the header that a sketch prints.
    return [time if any(map(is_value, cells)) else "received", *cells]


def _separator(sample: list[str]) -> str:
    def value_share(separator: str) -> float:
        rows = [[cell for cell in _split(line[:20000], separator) if cell] for line in sample]
        shares = [sum(map(is_value, row)) / len(row) for row in rows if len(row) > 1]
        return sum(shares) / len(sample) if sample else 0.0

    # A comma may be a decimal mark and a space may be part of a timestamp; these never are.
    for separator in "\t;|":
        if sum(separator in line for line in sample) > len(sample) / 2 and value_share(separator):
            return separator
    return max(", ", key=value_share)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().removeprefix('="').strip("\"' ") for cell in cells]


def _keep_names_whole(rows: list[tuple[int, list[str]]], lines: list[str]) -> None:
    """In aligned text, a single space belongs to a name ("Tank level") or to a timestamp."""
    for _, cells in rows:
        for index in range(len(cells) - 2, -1, -1):
            after = cells[index + 1]
            if (":" in after or after.lower() in ("am", "pm")) and is_stamp(
                joined := f"{cells[index]} {after}"
            ):
                cells[index : index + 2] = [joined]
    width = len(rows[len(rows) // 2][1])
    for number, cells in rows[:100]:
        if len(cells) > width and not any(map(is_stamp, cells)):
            names = re.split(r"\s{2,}", lines[number - 1].strip("#% \t"))
            words = [cell for cell in cells if cell not in ("#", "%")]
            if len(words) == width + 1 and words[0].lower() == "date":
                words = words[1:]
            cells[:] = next((c for c in (names, words) if len(c) == width), cells)


def _workbook_rows(data: bytes, sheet: str | None) -> Rows:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise BadInput(f"it unpacks to over {MAX_BYTES // 10**6} MB. Save it as CSV")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except BadInput:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise BadInput(f"it is not a readable .xlsx workbook ({error})") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise BadInput(f'it has no sheet "{sheet}".{did_you_mean(sheet, book.sheetnames)}')
    found = {}
    for page in book.worksheets:
        if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
            if page.max_row * page.max_column > MAX_CELLS:
                raise BadInput(f'the sheet "{page.title}" is too large. Save the test as CSV')
            rows = [[_cell_text(value) for value in row] for row in page.values]
            lines = [number for number, row in enumerate(rows, 1) if any(row)]
            if sheet or sum(any(map(is_value, row)) for row in rows[:200]) >= 8:
                found[page.title] = Rows([rows[n - 1] for n in lines], lines)
    if len(found) > 1:
        raise BadInput(f"several sheets hold data: {', '.join(found)}. Choose one with --sheet")
    return next(iter(found.values()), Rows([], []))


def _cell_text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return number_cell(value)
    return "" if value is None else plain(str(value)).strip().strip("'")
