"""From a file to a `Config`, or to one message with file, line, key and cause."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from controller.blocks import BLOCKS
from controller.errors import BadInput, SettingsError, did_you_mean
from controller.point_table import PointTable, find_point
from controller.registry import Registry
from controller.scenario import ScenarioSettings
from controller.tags import InputSettings, OutputSettings
from controller.user_code import without_user_code
from io_drivers import DRIVERS
from plant_emulator.plants import PLANTS
from plant_emulator.plants.outlet import with_outlets
from softloop.config.model import Config, located
from softloop.config.sections import (
    ControllerSettings,
    HistorySettings,
    OpcUaSettings,
    WebSettings,
)
from softloop.config.tables import device_with_tags, tag_settings, typed_settings
from softloop.config.text import parse_toml, read_text, tidy

# Each is a field of `Config`, which is None if the file lacks it. Its module is then not imported.
OPTIONAL_SECTIONS = Registry[Any](
    "section",
    {
        "notify": "softloop.config.notify:NotifySettings",
        "modbus": "softloop.config.modbus:ModbusServerSettings",
        "mqtt": "softloop.config.mqtt:MqttSettings",
    },
)
SECTIONS = (
    *("controller", "opcua", "web", "history", "devices"),
    *("inputs", "outputs", "blocks", "plant", "scenario"),
    *OPTIONAL_SECTIONS.table,
)
RESERVED_NAMES = ("plant", "system", "devices")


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
        with without_user_code():  # a run on hardware needs no plant's code
            plants = PointTable(config.process().plants.values())
        _check_scenario(config.scenario, config.devices, table, plants)
        if config.modbus or config.mqtt:
            from softloop.config.served_paths import check_served_paths

            check_served_paths(config, table, plants)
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
        devices = typed_settings(document, "devices", "driver", DRIVERS, unit)
        inputs = tag_settings(document, "inputs", InputSettings, devices)
        outputs = tag_settings(document, "outputs", OutputSettings, devices)
        blocks = typed_settings(document, "blocks", "type", BLOCKS, unit)
        _check_names({"inputs": inputs, "outputs": outputs, "blocks": blocks})
        return Config(
            path=path,
            text=text,
            controller=controller,
            opcua=OpcUaSettings.checked(document.get("opcua", {}), ("opcua",)),
            web=WebSettings.checked(document.get("web", {}), ("web",)),
            history=HistorySettings.checked(document.get("history", {}), ("history",)),
            devices={
                name: device_with_tags(name, settings, inputs, outputs, controller.period)
                for name, settings in devices.items()
            },
            inputs=inputs,
            outputs=outputs,
            blocks=blocks,
            plants=with_outlets(
                typed_settings(document, "plant", "type", PLANTS, unit, default="model")
            ),
            scenario=ScenarioSettings.checked(document.get("scenario", {}), ("scenario",)),
            **{
                key: OPTIONAL_SECTIONS[key].checked(document[key], (key,))
                for key in OPTIONAL_SECTIONS.table
                if key in document
            },
        )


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


def _check_scenario(
    scenario: ScenarioSettings, devices: Collection[str], *tables: PointTable
) -> None:
    points = {path: point for table in tables for path, point in table.points.items()}
    scenario.check_against(points, devices)
    for index, event in enumerate(scenario.events):
        key = "set"
        try:
            point = find_point(points, event.set)
            key = "set" if point.access == "read" else "to"
            point.accept(point.from_text(event.to))
        except BadInput as error:
            raise SettingsError(("scenario", "events", index, key), str(error)) from None
