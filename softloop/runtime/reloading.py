"""Which edits of a file a running controller can take. A key that is not listed here waits."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from controller.errors import Failure
from controller.settings import Settings
from controller.tags import TagSettings
from softloop.config.model import Config
from softloop.config.text import parse_toml, without_passwords

CODE_PATIENCE = 15.0  # for users' code to load

_APPLIED_TO_THE_CONTROLLER = (
    *("format", "name", "description", "time_unit", "watchdog"),
    *("max_restarts", "restart_window", "warm_restart_within"),
)
_APPLIED_SECTIONS = (
    "path",
    "text",
    "controller",
    "devices",
    "inputs",
    "outputs",
    "blocks",
    "notify",
)
_WIRE_KEYS = {*TagSettings.model_fields, "safe"} - {"unit", "description", "range"}
_MOST_CHANGES = 200

T = TypeVar("T", bound=TagSettings)


def check_reloadable(running: Config, edited: Config) -> list[str]:
    """Refuse edits that the blocks cannot run without. Returns the keys that wait for a restart."""
    if blocking := list(_changes_to_the_wiring(running, edited)):
        raise Failure(f"these changes need a restart: {', '.join(blocking)}")
    waiting = [
        f"controller.{key}"
        for key in _differences(running.controller, edited.controller)
        if key not in _APPLIED_TO_THE_CONTROLLER
    ]
    if running.name != edited.name and running.opcua.enabled:
        waiting.append("controller.name (in OPC UA)")
    for section in _waiting_sections():
        old, new = getattr(running, section), getattr(edited, section)
        if isinstance(old, Settings) and isinstance(new, Settings):
            waiting += [f"{section}.{key}" for key in _differences(old, new)]
        elif old != new:
            waiting.append("plant" if section == "plants" else section)
    return waiting


def in_force(first: Config, edited: Config) -> Config:
    """The edited file, with all that waits for a restart as it was at the start."""
    applied = {key: getattr(edited.controller, key) for key in _APPLIED_TO_THE_CONTROLLER}
    return replace(
        edited,
        controller=first.controller.changed(**applied),
        devices=first.devices,
        # The devices know the tags by their places in the first file.
        inputs=_placed_as(first.inputs, edited.inputs),
        outputs=_placed_as(first.outputs, edited.outputs),
        **{section: getattr(first, section) for section in _waiting_sections()},
    )


def _placed_as(first: Mapping[str, T], edited: Mapping[str, T]) -> dict[str, T]:
    """In the first order, and on the first devices, of which one may be an emulation's own."""
    return {name: edited[name].model_copy(update={"device": t.device}) for name, t in first.items()}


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


def _waiting_sections() -> list[str]:
    return [field.name for field in fields(Config) if field.name not in _APPLIED_SECTIONS]


def _changes_to_the_wiring(running: Config, edited: Config) -> Iterator[str]:
    if running.period != edited.period:
        yield "controller.period"
    for section in ("devices", "inputs", "outputs"):
        old, new = getattr(running, section), getattr(edited, section)
        yield from (f"{section}.{name}" for name in sorted(old.keys() ^ new.keys()))
        for name in (name for name in old if name in new):
            if section == "devices":
                keys = _differences(old[name].settings, new[name].settings)
            else:
                # Drivers and boards hold the safe values in raw numbers, so scaling counts too.
                fixed = {*_WIRE_KEYS, "range"} if old[name].raw_range else _WIRE_KEYS
                device = running.devices.get(old[name].device or "")
                if device and device.settings.driver == "text":  # it converts to the unit
                    fixed = {*fixed, "unit", "sensor"}
                keys = [key for key in _differences(old[name], new[name]) if key in fixed]
            yield from (f"{section}.{name}.{key}" for key in keys if key != "description")


def _differences(old: Settings, new: Settings) -> list[str]:
    return [key for key, value in old if getattr(new, key, None) != value]
