"""Which edits of a file a running controller can take. Each key declares that itself."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from controller.errors import Failure
from controller.keys import Reload
from controller.settings import Settings
from softloop.config.model import Config
from softloop.config.text import parse_toml, without_passwords

CODE_TIMEOUT = 15.0  # for users' code to load

_TAG_SECTIONS = ("inputs", "outputs")
_MOST_CHANGES = 200

S = TypeVar("S", bound=Settings)


def check_reloadable(running: Config, edited: Config) -> list[str]:
    """Refuse edits that the blocks cannot run without. Returns the keys that wait for a restart."""
    edits = list(_edits(running, edited))
    if refused := [key for key, reload in edits if reload == "refused"]:
        raise Failure(f"these changes need a restart: {', '.join(refused)}")
    waiting = [key for key, reload in edits if reload == "deferred"]
    if running.name != edited.name and running.opcua.enabled:
        waiting.append("controller.name (in OPC UA)")
    return waiting


def in_force(first: Config, edited: Config) -> Config:
    """The edited file, with all that is not applied as it was at the start."""
    changes: dict[str, Any] = {}
    for section, old, new in _single_tables(first, edited):
        if old and new:
            changes[section] = _with_applied(old, new)
        else:
            changes[section] = new if (old or new).RELOAD == "applied" else old
    for section in _TAG_SECTIONS:  # the devices know the tags by their places in the first file
        tags = getattr(first, section).items()
        changes[section] = {n: _with_applied(tag, getattr(edited, section)[n]) for n, tag in tags}
    return replace(edited, devices=first.devices, plants=first.plants, **changes)


def _with_applied(old: S, new: S) -> S:
    keys = (key for key in _differences(old, new) if old.reload_of(key) == "applied")
    return old.model_copy(update={key: getattr(new, key) for key in keys})


def _edits(running: Config, edited: Config) -> Iterator[tuple[str, Reload]]:
    """Each key that differs outside the blocks, and what a reload does with it."""
    for section, old, new in _single_tables(running, edited):
        if old and new:
            yield from ((f"{section}.{key}", old.reload_of(key)) for key in _differences(old, new))
        else:
            yield section, (old or new).RELOAD
    if running.plants != edited.plants:
        yield "plant", "deferred"
    devices = [{name: d.settings for name, d in c.devices.items()} for c in (running, edited)]
    tables = {"devices": devices} | {
        s: [getattr(running, s), getattr(edited, s)] for s in _TAG_SECTIONS
    }
    for section, (before, after) in tables.items():
        for name in sorted(before.keys() ^ after.keys()):
            yield f"{section}.{name}", "refused"
        for name in filter(after.__contains__, before):
            device = devices[0].get(dict(before[name]).get("device", ""))
            for key in _differences(before[name], after[name]):
                is_held = device and key in device.TAG_KEYS
                yield (
                    f"{section}.{name}.{key}",
                    "refused" if is_held else before[name].reload_of(key),
                )


def _single_tables(old: Config, new: Config) -> Iterator[tuple[str, Any, Any]]:
    """The sections that are one table, where either file has them."""
    for field in fields(Config):
        both = getattr(old, field.name), getattr(new, field.name)
        if any(isinstance(each, Settings) for each in both):
            yield field.name, *both


def describe_changes(old: Config, new: Config) -> list[str]:
    """A line for each key that differs, in the file's own words."""
    before, after = (parse_toml(without_passwords(c.text), str(c.path)) for c in (old, new))
    lines = list(_changed_keys(before, after, ""))
    if len(lines) > _MOST_CHANGES:
        lines[_MOST_CHANGES:] = [f"and {len(lines) - _MOST_CHANGES} more"]
    return lines


def _changed_keys(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str) -> Iterator[str]:
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if isinstance(before or {}, dict) and isinstance(after or {}, dict) and (before or after):
            yield from _changed_keys(before or {}, after or {}, f"{prefix}{key}.")
        elif before != after:
            yield f"{prefix}{key}: {_shown(before)} -> {_shown(after)}"


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "(not set)" if value is None else f"{value!r:.200}"


def _differences(old: Settings, new: Settings) -> list[str]:
    return [key for key, value in old if getattr(new, key, None) != value]
