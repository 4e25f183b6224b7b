"""Which edits of a file a running controller can take."""

from collections.abc import Iterator

from controller.errors import Failure
from controller.settings import Settings
from softloop.config.model import Config

_WIRE_KEYS = ("device", "address", "type", "word_order", "byte_order", "raw_range", "safe")


def check_reloadable(running: Config, edited: Config, emulated: bool) -> list[str]:
    """Refuse edits that the blocks cannot run without. Returns notes on those that can wait."""
    if blocking := list(_changes_to_the_wiring(running, edited)):
        raise Failure(f"these changes need a restart: {', '.join(blocking)}")
    later = [
        f"controller.{key}"
        for key in _differences(running.controller, edited.controller)
        if key in ("realtime", "priority", "spin")
    ]
    for section in ("opcua", "web", "history"):
        keys = _differences(getattr(running, section), getattr(edited, section))
        later += [f"{section}.{key}" for key in keys]
    if emulated:
        pairs = {
            "plant": (running.plants, edited.plants),
            "scenario": (running.scenario, edited.scenario),
        }
        later += [section for section, (old, new) in pairs.items() if old != new]
    return [f"{key} takes effect after a restart" for key in later]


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
                fixed = (*_WIRE_KEYS, "range") if old[name].raw_range else _WIRE_KEYS
                keys = [key for key in _differences(old[name], new[name]) if key in fixed]
            yield from (f"{section}.{name}.{key}" for key in keys if key != "description")


def _differences(old: Settings, new: Settings) -> list[str]:
    return [key for key, value in old if getattr(new, key, None) != value]
