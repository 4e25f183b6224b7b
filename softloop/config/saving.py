"""Writes live tuning back into the TOML file, leaving its comments and layout as they are."""

from pathlib import Path
from typing import Any

import tomlkit

from controller.checkpoint import Tuning
from controller.durations import SECONDS_PER_UNIT, parse_duration
from controller.points import Value
from controller.user_code import without_user_code
from softloop.config.loader import loads
from softloop.config.text import read_text, tidy
from softloop.storage.files import write_atomically


def save_tuning(path: Path, tuning: Tuning) -> list[str]:
    """Returns a line per value. One that was edited in the file meanwhile stays as edited."""
    original, encoding = read_text(path)
    with without_user_code():  # it may wait, or open a port that the running block holds
        program = loads(original, path).program()
    document: Any = tomlkit.parse(tidy(original))
    lines = []
    for point, values in tuning.items():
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
            removes = live == 0 and key.rpartition(".")[2] in program.parts[name].REMOVABLE
            _put(document["blocks"][name], key, None if removes else live)
            lines.append(f"{point}: {in_file} -> {live}")
    text = tomlkit.dumps(document)
    if text != tidy(original):
        with without_user_code():
            loads(text, path)
        data = (text.replace("\n", "\r\n") if "\r\n" in original else text).encode(encoding)
        write_atomically(path.resolve(), data, path.stat().st_mode & 0o777)
    return lines


def _put(block: Any, key: str, value: Value | None) -> None:
    setting, _, end = key.partition(".")
    table = block["parameters"] if block["type"] == "python" else block
    for group in ("controlled", "manipulated"):
        if setting in block.get(group, ()):
            table = block[group][setting]
            setting, _, end = end.partition(".")
            break
    if value is None:
        table.pop(setting, None)
    elif end:
        index = ("low", "high").index(end)
        table[setting][index] = _like(table[setting][index], value)
    else:
        table[setting] = _like(table.get(setting), value)


def _like(old: object, value: Value) -> Value:
    """The new value in the style of the old: a duration keeps its unit, a whole number its form."""
    if isinstance(value, bool | str):
        return value
    if isinstance(old, str):
        unit = old.strip().lstrip("0123456789.,+- ")
        if unit in SECONDS_PER_UNIT:
            text = f"{value / SECONDS_PER_UNIT[unit]:.10g}{unit}"
            return text if parse_duration(text) == value else value
    return int(value) if value == int(value) and not isinstance(old, float) else value
