"""Reads from a file only what a safe write needs. A fault elsewhere in it costs nothing."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from controller.driver import DeviceSettings, Driver
from controller.errors import BadInput, SettingsError
from controller.safe_values import Excludes
from controller.tags import OutputSettings
from io_drivers import DRIVERS
from softloop.config.sections import ControllerSettings
from softloop.config.tables import device_with_tags, tag_settings, typed_settings
from softloop.config.text import line_of, parse_toml, tidy

Place = tuple[str, str]
"""A device's settings, and an address on it."""

_USUAL_PERIOD = 0.1


@dataclass
class SafeOutputs:
    drivers: list[Driver[Any]] = field(default_factory=list)
    outputs: dict[str, OutputSettings] = field(default_factory=dict)
    excludes: Excludes = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # why some outputs are missing

    def places(self) -> set[Place]:
        return {
            _place(driver.settings, tag.settings.address)
            for driver in self.drivers
            for tag in driver.device.outputs
        }


def read_safe_outputs(text: str, path: Path, leave_out: Collection[Place] = ()) -> SafeOutputs:
    """Every output that can be understood, on a driver that has no inputs."""
    text, found = tidy(text), SafeOutputs()

    @contextlib.contextmanager
    def noting() -> Iterator[None]:
        try:
            yield
        except SettingsError as error:
            found.problems.append(f"{path}:{line_of(text, error.location)}: {error}")
        except BadInput as error:
            found.problems.append(str(error))

    document: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    with noting():
        document = parse_toml(text, str(path))
        tables = _section(document, "outputs")
        if not tables and not {"inputs", "blocks"} & document.keys():
            raise BadInput(f"{path}: the file has no inputs, outputs or blocks")
    devices: dict[str, DeviceSettings] = {}
    tags: dict[str, OutputSettings] = {}
    for name, table in tables.items():
        with noting():
            device = str(table.get("device")) if isinstance(table, dict) else ""
            if device not in devices and device in (declared := _section(document, "devices")):
                one = {"devices": {device: declared[device]}}
                devices |= typed_settings(one, "devices", "driver", DRIVERS, "s")
            tags |= tag_settings({"outputs": {name: table}}, "outputs", OutputSettings, devices)
    wanted = {
        name
        for name, tag in tags.items()
        if tag.device and _place(devices[tag.device], tag.address) not in leave_out
    }
    if len(tables) > 1 and (go_on := [name for name in wanted if tags[name].safe]):
        from softloop.config.exclusions import read_excludes  # slow, so only where it matters

        excludes = read_excludes(text, path, document)
        found.excludes = {
            name: [each for each in excludes.get(name, ()) if each not in tags or tags[each].device]
            for name in go_on
        }
        wanted.update(*found.excludes.values())  # only a write can confirm a partner
    by_device: dict[str, dict[str, OutputSettings]] = {}
    for name, tag in tags.items():
        if tag.device and name in wanted:
            by_device.setdefault(tag.device, {})[name] = tag
    for name, outputs in by_device.items():
        with noting():
            whole = device_with_tags(name, devices[name], {}, outputs, _period(document))
            found.drivers.append(DRIVERS[whole.settings.driver](whole))
            found.outputs |= outputs
    found.problems = list(dict.fromkeys(found.problems))
    return found


def _section(document: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(tables := document.get(name, {}), dict):
        raise SettingsError((name,), f"expected tables like [{name}.NAME]")
    return tables


def _period(document: dict[str, Any]) -> float:
    """Some drivers derive their watchdog from it."""
    try:
        return ControllerSettings.checked({"period": document["controller"]["period"]}).period
    except (BadInput, KeyError, TypeError):
        return _USUAL_PERIOD


def _place(device: DeviceSettings, address: str) -> Place:
    return repr(device), address
