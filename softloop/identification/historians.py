"""Turns a historian's list of time, tag and value into a column per tag."""

import re
from collections.abc import Sequence

from controller.errors import BadInput
from softloop.identification.columns import Choice, is_quality
from softloop.identification.table import Column
from softloop.identification.time_units import words

MAX_TAGS = 200

_WHOLE = re.compile(r"(\d{1,18})(?:[.,]0*)?")
_TAG = {"tag", "tagname", "tagindex", "tagid", "varname"}
_INDEX = _TAG | {"id", "index", "channel", "pen", "point", "sensor", "variable", "valueid"}
_VALUE = {"value", "val", "varvalue", "floatvalue", "realvalue", "wert", "valor", "valeur"}


def columns_by_tag(columns: Sequence[Column], wanted: Choice) -> tuple[list[Column], str]:
    """The tags as columns and a note on them, or no columns if this is an ordinary table."""
    plain = [column for column in columns if not is_quality(column)]
    numeric = [column for column in plain if column.holds_numbers]
    indexes = [column for column in numeric if _is_index(column)]
    texts = [c for c in plain if not (c.holds_numbers or c.holds_stamps) and c.sample]
    texts = [column for column in texts if len(set(column.cells)) > 1]
    values = [column for column in numeric if column not in indexes]
    named = [column for column in values if words(column.name) & _VALUE]
    says_tag = any(words(column.name) & _TAG for column in texts + indexes)
    if named and (says_tag or "value" in words(named[0].name)):
        values = named
    if len(values) != 1 or not (texts or (indexes and named)):
        return [], ""
    tag = max(texts + indexes, key=lambda c: _likelihood(c, wanted))
    is_column = any(str(wanted) in (c.name, str(c.position)) for c in numeric)
    if is_column and len(numeric) > 1 and str(wanted) not in tag.cells:
        return [], ""
    names = list(dict.fromkeys(tag.cells))
    if len(names) > MAX_TAGS:
        raise BadInput(f"{tag.label} names more than {MAX_TAGS} tags. Export fewer")
    cells = values[0].cells
    for quality in filter(is_quality, columns):
        cells = [
            "" if word.lower().startswith(("bad", "uncertain")) else cell
            for cell, word in zip(cells, quality.cells, strict=True)
        ]
    pairs = list(zip(tag.cells, cells, strict=True))
    found = [
        # An index is its own position, or "1" could mean two tags.
        Column(
            name,
            "",
            int(index[1]) if tag in indexes and (index := _WHOLE.fullmatch(name)) else position,
            [cell if own == name else "" for own, cell in pairs],
        )
        for position, name in enumerate(names, 1)
    ]
    return found, f"One row per tag: names in {tag.label}, values in {values[0].label}."


def _is_index(column: Column) -> bool:
    said, distinct = words(column.name), set(column.cells) - {""}
    is_named = bool(said) and said <= _INDEX | {"no", "nr", "number"}
    repeats = 1 < len(distinct) <= len(column.cells) / 4
    return is_named and repeats and all(map(_WHOLE.fullmatch, distinct))


def _likelihood(column: Column, wanted: Choice) -> tuple[bool, bool, bool]:
    """Of being the column of tags. Names are preferred to indexes."""
    is_named = bool(words(column.name) & (_INDEX | {"name"}))
    return str(wanted) in column.cells, is_named, not column.holds_numbers
