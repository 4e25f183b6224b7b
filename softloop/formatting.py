"""Results as tables and as JSON."""

import math
from collections.abc import Sequence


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

    cells = [[text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
