"""From a file to a `Config`, or to one message with file, line, key and cause."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from controller.blocks import BLOCKS
from controller.driver import Device, DeviceSettings, Section, Tag
from controller.errors import BadInput, Location, SettingsError, did_you_mean
from controller.point_table import PointTable, find_point
from controller.registry import Registry
from controller.scenario import ScenarioSettings
from controller.settings import as_name
from controller.tags import InputSettings, OutputSettings, TagSettings
from io_drivers import DRIVERS
from plant_emulator.plants import PLANTS
from softloop.config.model import Config, located
from softloop.config.sections import (
    ControllerSettings,
    HistorySettings,
    OpcUaSettings,
    WebSettings,
)
from softloop.config.text import parse_toml, read_text, tidy

SECTIONS = (
    *("controller", "opcua", "web", "history", "devices"),
    *("inputs", "outputs", "blocks", "plant", "scenario"),
)
RESERVED_NAMES = ("plant", "system", "devices")
MAX_TABLES = 10_000

T = TypeVar("T", bound=TagSettings)


def load(path: str | os.PathLike[str]) -> Config:
    """Read and check a controller file."""
    return loads(read_text(Path(path))[0], Path(path))


def loads(text: str, path: str | os.PathLike[str] = "controller.toml") -> Config:
    """Check the text of a controller file. `path` names it in messages."""
    config = parse(text, Path(path))
    with located(config.path, config.text):
        for link in config.links():
            DRIVERS[link[0].settings.driver].check_together(link)
        config.drivers()
        table = config.program().table
        plants = PointTable(config.process().plants.values())
        _check_scenario(config.scenario, table, plants)
    return config


def parse(text: str, path: Path) -> Config:
    """The settings alone, for text that `loads` has already passed. It runs no user's block."""
    text = tidy(text)
    document = parse_toml(text, str(path))
    with located(path, text):
        for key in document:
            if key not in SECTIONS:
                raise SettingsError((key,), f"unknown section.{did_you_mean(key, SECTIONS)}")
        controller = ControllerSettings.checked(document.get("controller", {}), ("controller",))
        unit = controller.time_unit
        devices = _typed(document, "devices", "driver", DRIVERS, unit)
        inputs = _tags(document, "inputs", InputSettings, devices)
        outputs = _tags(document, "outputs", OutputSettings, devices)
        blocks = _typed(document, "blocks", "type", BLOCKS, unit)
        _check_names({"inputs": inputs, "outputs": outputs, "blocks": blocks})
        return Config(
            path=path,
            text=text,
            controller=controller,
            opcua=OpcUaSettings.checked(document.get("opcua", {}), ("opcua",)),
            web=WebSettings.checked(document.get("web", {}), ("web",)),
            history=HistorySettings.checked(document.get("history", {}), ("history",)),
            devices={
                name: _device(name, settings, inputs, outputs, controller.period)
                for name, settings in devices.items()
            },
            inputs=inputs,
            outputs=outputs,
            blocks=blocks,
            plants=_typed(document, "plant", "type", PLANTS, unit, default="model"),
            scenario=ScenarioSettings.checked(document.get("scenario", {}), ("scenario",)),
        )


def _tables(document: dict[str, Any], section: str) -> dict[str, dict[str, Any]]:
    tables = document.get(section, {})
    if not isinstance(tables, dict) or len(tables) > MAX_TABLES:
        raise SettingsError((section,), f"expected up to {MAX_TABLES} tables like [{section}.NAME]")
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise SettingsError(
                (section, name), f"expected a table: start it with [{section}.NAME]"
            )
        try:
            as_name(name)
        except BadInput as error:
            raise SettingsError((section, name), str(error)) from None
    return tables


def _typed(
    document: dict[str, Any],
    section: str,
    key: str,
    registry: Registry[Any],
    time_unit: str,
    default: str | None = None,
) -> dict[str, Any]:
    """The settings of each table, by the model of the class that its `key` names."""
    settings = {}
    for name, table in _tables(document, section).items():
        location: Location = (section, name)
        kind = table.get(key, default)
        if kind is None:
            misspelt = [given for given in table if did_you_mean(given, [key]).endswith("?")]
            if misspelt:
                raise SettingsError((*location, misspelt[0]), f'unknown key. Did you mean "{key}"?')
            raise SettingsError((*location, key), "this key is required")
        try:
            model = registry[str(kind)].Settings
        except BadInput as error:
            raise SettingsError((*location, key), str(error)) from None
        settings[name] = model.checked(table, location, time_unit)
    return settings


def _tags(
    document: dict[str, Any],
    section: Section,
    model: type[T],
    devices: Mapping[str, DeviceSettings],
) -> dict[str, T]:
    tags = {}
    for name, table in _tables(document, section).items():
        tag = model.checked(table, (section, name))
        if tag.device is not None:
            if tag.device not in devices:
                hint = did_you_mean(tag.device, devices)
                raise SettingsError(
                    (section, name, "device"), f'no device named "{tag.device}".{hint}'
                )
            if implied := devices[tag.device].complete(tag, section):
                tag = model.checked(table | implied, (section, name))
        tags[name] = tag
    return tags


def _device(
    name: str,
    settings: DeviceSettings,
    inputs: Mapping[str, TagSettings],
    outputs: Mapping[str, TagSettings],
    period: float,
) -> Device[Any]:
    def own(section: str, tags: Mapping[str, TagSettings]) -> list[Tag]:
        return [
            Tag(n, tag, (section, n, "address")) for n, tag in tags.items() if tag.device == name
        ]

    written = own("outputs", outputs)
    if settings.heartbeat:
        location = ("devices", name, "heartbeat")
        written.append(Tag(f"{name}.heartbeat", settings.heartbeat_tag(), location))
    return Device(name, settings, tuple(own("inputs", inputs)), tuple(written), period)


def _check_names(sections: Mapping[str, Mapping[str, object]]) -> None:
    seen: dict[str, str] = {}
    for section, names in sections.items():
        for name in names:
            if name in RESERVED_NAMES:
                raise SettingsError((section, name), f'"{name}" is reserved: choose another name')
            if seen.setdefault(name, section) != section:
                raise SettingsError(
                    (section, name), f"[{seen[name]}.{name}] has this name too; each needs its own"
                )
    if not seen:
        raise SettingsError(("controller",), "the file has no inputs, outputs or blocks")


def _check_scenario(scenario: ScenarioSettings, *tables: PointTable) -> None:
    points = {path: point for table in tables for path, point in table.points.items()}
    for index, event in enumerate(scenario.events):
        key = "set"
        try:
            point = find_point(points, event.set)
            key = "set" if point.access == "read" else "to"
            point.accept(point.from_text(event.to))
        except BadInput as error:
            raise SettingsError(("scenario", "events", index, key), str(error)) from None
