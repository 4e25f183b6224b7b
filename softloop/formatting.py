"""Results as tables and as JSON, and other people's text made safe to print."""

import contextlib
import logging
import math
import re
import sys
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any, TextIO, cast

# What moves the cursor, starts a line or an escape code, or turns the writing direction.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# A carriage return may end a line of CSV, or begin a line of progress or its erasure.
_CONTROL_BUT_LAYOUT = re.compile(rf"(?![\t\n]|\r\n|\A\r|(?<=\A\r)\x1b\[K\Z){_CONTROL.pattern}")
_TRACEBACK = "Traceback (most recent call last):"


def printable(text: str) -> str:
    """One line, with each control character written as its escape."""
    return _CONTROL.sub(_escape, text)


def _escape(found: re.Match[str]) -> str:
    return found[0].encode("unicode_escape").decode()


class LineFormatter(logging.Formatter):
    """A line per record, so that no text can pass for another record. A traceback is indented."""

    def format(self, record: logging.LogRecord) -> str:
        head, mark, rest = super().format(record).partition(_TRACEBACK)
        lines = [head.rstrip("\n"), *(mark + rest).split("\n")] if mark else [head]
        return "\n  | ".join(map(printable, lines))


@contextlib.contextmanager
def guarded_output() -> Iterator[None]:
    """Let no escape code through `print`, whatever file or device it came from."""
    out, errors = (cast(TextIO, stream and _Guarded(stream)) for stream in (sys.stdout, sys.stderr))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        yield


class _Guarded:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(_CONTROL_BUT_LAYOUT.sub(_escape, text))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def finite(value: object) -> object:
    """A copy for JSON, with None for each number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def format_table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns. Numbers get five digits and None a dash."""

    def text(cell: object) -> str:
        return "-" if cell is None else f"{cell:.5g}" if isinstance(cell, float) else str(cell)

    cells = [[printable(text(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def time_heading(paths: Container[str]) -> str:
    """Of a table's first column, which gives way to a tag or block that is named "time"."""
    return "system.timestamp" if "time" in paths else "time"
