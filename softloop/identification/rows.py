"""What the reader of every file format hands on: rows of cells, as text."""

from dataclasses import dataclass, field

MAX_BYTES = 50_000_000
MAX_ROWS = 1_000_000
MAX_CELLS = 4_000_000


@dataclass(frozen=True)
class Rows:
    """The rows that hold anything, each with its line number."""

    cells: list[list[str]]
    lines: list[int]
    # Without separators an empty cell leaves no trace, so a short row cannot be trusted.
    space_aligned: bool = False
    # A format that names its own columns has no header among the rows.
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    period: float | None = None


def number_cell(value: float) -> str:
    """The exponent marks the point as a decimal one, whatever text cells beside it use."""
    return f"{value:.16e}"
