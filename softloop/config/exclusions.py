"""Which outputs exclude each other, as far as a file that may be broken still tells."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controller.blocks import BLOCKS
from controller.errors import BadInput
from controller.safe_values import Excludes
from softloop.config.loader import parse


def read_excludes(text: str, path: Path, document: dict[str, Any]) -> Excludes:
    """From the graph if there is one, and else from the tables. It runs no user's code."""
    with contextlib.suppress(Exception):  # nothing else in the file may cost the safe write
        return parse(text, path).graph.excludes
    found = defaultdict(list)
    for one, other in _pairs(_tables(document, "outputs"), _tables(document, "blocks")):
        found[one].append(other)
        found[other].append(one)
    return found


def _pairs(outputs: dict[str, Any], blocks: dict[str, Any]) -> Iterator[tuple[str, str]]:
    wired_to = defaultdict(list)
    for name, table in outputs.items():
        others = table.get("excludes", [])
        yield from ((name, str(each)) for each in (others if type(others) is list else [others]))
        wired_to[str(table.get("source"))].append(name)
    for name, table in blocks.items():
        with contextlib.suppress(BadInput):
            if keys := BLOCKS[str(table.get("type"))].Settings.EXCLUSIVE:
                ones, others = (wired_to[f"{name}.{key}"] for key in keys)
                yield from ((one, other) for one in ones for other in others)


def _tables(document: dict[str, Any], section: str) -> dict[str, Any]:
    tables = document.get(section)
    items = tables.items() if isinstance(tables, dict) else ()
    return {name: table for name, table in items if isinstance(table, dict)}
