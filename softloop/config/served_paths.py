"""Checks the paths that `[modbus]` and `[mqtt]` name against those that a run will have."""

import fnmatch
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from controller.devices import Devices
from controller.errors import Location, SettingsError
from controller.point_table import PointTable, find_point
from controller.points import Point, Refused
from controller.scan import System
from controller.settings import Text

if TYPE_CHECKING:
    from softloop.config.model import Config

MOST_PATHS = 1000

Paths = Annotated[tuple[Text, ...], Field(max_length=MOST_PATHS)]

_MARGINS = ("stable", "ms", "mt", "gain_margin", "phase_margin", "delay_margin")


def served_points(config: "Config", *tables: PointTable) -> dict[str, Point]:
    """Those of the program's and the plants' tables, and those that only a run adds."""
    devices = Devices(config.drivers(), list(config.inputs), config.outputs)
    running = PointTable([System(config.period, 0), *devices.statuses])
    points = {path: point for table in (*tables, running) for path, point in table.points.items()}
    tags = {**config.inputs, **config.outputs}
    alarms = [f"{name}.alarm" for name, tag in tags.items() if tag.alarm]
    alarms += [f"system.{name}_alarm" for name in ("scan", "storage", "notify")]
    added = [Point(path, kind="bool", alarm=True) for path in alarms]
    added += [Point(f"{path}.acknowledged", kind="bool", access="operator") for path in alarms]
    added.append(Point("system.history_dropped", kind="integer"))
    added += [
        Point(f"{name}.{key}", kind="bool" if key == "stable" else "number")
        for name in config.blocks
        if f"{name}.guard" in points
        for key in _MARGINS
    ]
    return {point.path: point for point in added} | points


def check_served_paths(config: "Config", *tables: PointTable) -> None:
    points = served_points(config, *tables)
    if config.mqtt:
        config.mqtt.check_paths(points)
    if modbus := config.modbus:
        modbus.check_paths(points)
        for name, server in (("OPC UA", config.opcua), ("the page", config.web)):
            if modbus.enabled and server.enabled and server.port == modbus.port:
                raise SettingsError(("modbus", "port"), f"{name} has this port too")


def point_at(points: dict[str, Point], path: str, location: Location) -> Point:
    try:
        return find_point(points, path)
    except Refused as refusal:
        raise SettingsError(location, str(refusal)) from None


def check_writable(points: dict[str, Point], writable: Sequence[str], section: str) -> None:
    for index, path in enumerate(writable):
        location = (section, "writable", index)
        access = point_at(points, path, location).access
        if access == "read":
            raise SettingsError(location, f"{path} is read-only")
        if access != "operator":
            cause = "a protocol without logins never has more than an operator's rights"
            raise SettingsError(location, f"{path} needs the role {access}, and {cause}")


def matching(points: Mapping[str, Point], pattern: str) -> list[str]:
    """The paths that fit a pattern, in which "*" is any text."""
    if "*" not in pattern:
        return [pattern] if pattern in points else []
    return fnmatch.filter(points, pattern)
