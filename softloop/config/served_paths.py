"""Checks the paths that `[modbus]` and `[mqtt]` name against those that a run will have."""

from controller.devices import Devices
from controller.errors import SettingsError
from controller.point_table import PointTable
from controller.points import Point
from controller.scan import System
from softloop.config.model import Config

_MARGINS = ("stable", "ms", "mt", "gain_margin", "phase_margin", "delay_margin")


def served_points(config: Config, *tables: PointTable) -> dict[str, Point]:
    """Those of the program's and the plants' tables, and those that only a run adds."""
    devices = Devices(config.drivers(), list(config.inputs), config.outputs)
    running = PointTable([System(config.period, 0), *devices.statuses])
    points = {path: point for table in (*tables, running) for path, point in table.points.items()}
    alarms = [f"system.{name}_alarm" for name in ("scan", "storage", "notify")]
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


def check_served_paths(config: Config, *tables: PointTable) -> None:
    points = served_points(config, *tables)
    if config.mqtt:
        config.mqtt.check_paths(points)
    if modbus := config.modbus:
        modbus.check_paths(points)
        for name, server in (("OPC UA", config.opcua), ("the page", config.web)):
            if modbus.enabled and server.enabled and server.port == modbus.port:
                raise SettingsError(("modbus", "port"), f"{name} has this port too")
