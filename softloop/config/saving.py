"""Writes live tuning back into the TOML file, leaving its comments and layout as they are."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import tomlkit

from controller.checkpoint import Checkpoint, tuning_in
from controller.durations import SECONDS_PER_UNIT, parse_duration, parse_rate, unit_in_seconds
from controller.keys import value_at
from controller.points import Value
from controller.user_code import without_user_code
from softloop.config.loader import loads
from softloop.config.text import read_text, tidy
from softloop.storage.files import write_atomically


def save_tuning(path: Path, saved: Checkpoint) -> list[str]:
    """Returns a line per value. One that was edited in the file meanwhile stays as edited."""
    original, encoding = read_text(path)
    with without_user_code():  # it may wait, or open a port that the running block holds
        program = loads(original, path).program()
    document: Any = tomlkit.parse(tidy(original))
    lines, changed = [], defaultdict[str, dict[str, Value]](dict)
    for point, values in tuning_in(saved, program).items():
        name, _, key = point.partition(".")
        in_file, live = program.file_tuning.get(point), values["live"]
        if in_file == live or key == "local_setpoint":
            continue
        if in_file != values["file"]:
            lines.append(f"{point} was edited in the file, and stays as it is")
        elif key.rpartition(".")[2] == "mode":
            # Manual without its output, or auto without its local setpoint, would start wrongly.
            lines.append(f"{point} is {live}; modes stay in the retained state only")
        else:
            changed[name][key] = live
            lines.append(f"{point}: {in_file} -> {live}")
    for name, own in changed.items():
        for location, value in program.parts[name].as_settings(own).items():
            _put(value_at(document["blocks"][name], location[:-1]), location[-1], value)
    text = tomlkit.dumps(document)
    if text != tidy(original):
        with without_user_code():
            loads(text, path)
        data = (text.replace("\n", "\r\n") if "\r\n" in original else text).encode(encoding)
        write_atomically(path.resolve(), data, path.stat().st_mode & 0o777)
    return lines


def _put(table: Any, place: str | int, value: Value | None) -> None:
    if value is None:
        table.pop(place, None)
    else:
        table[place] = _like(table[place] if isinstance(place, int) else table.get(place), value)


def _like(old: object, value: Value) -> Value:
    """In the style of the old value: a time or rate keeps its unit, a whole number its form."""
    if isinstance(value, bool | str):
        return value
    if isinstance(old, bool) and value in (0, 1):
        return bool(value)
    if isinstance(old, str) and "/" in old:
        unit = old.rpartition("/")[2]
        text = f"{value * unit_in_seconds(unit):.10g}/{unit}"
        return text if parse_rate(text) == value else value
    if isinstance(old, str):
        unit = old.strip().lstrip("0123456789.,+- ")
        if unit in SECONDS_PER_UNIT:
            text = f"{value / SECONDS_PER_UNIT[unit]:.10g}{unit}"
            return text if parse_duration(text) == value else value
    return int(value) if value == int(value) and not isinstance(old, float) else value
