"""Figures that need no screen. matplotlib loads on first use."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from controller.errors import BadInput

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float = 9.0, height: float = 6.0) -> Figure:
    """An empty figure, its size in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a figure in the format that the file's ending names."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise BadInput(f"{path}: a plot's name must end in .png, .svg, .pdf or .jpg")
    figure.savefig(path)


def literal(text: str) -> str:
    """Users' text for a label, where matplotlib would read $...$ as mathematics."""
    return text.replace("$", r"\$")
