"""A checked file, and the objects that are built from it."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller.component import Component
from controller.declarations import BlockSettings, LoopDescription
from controller.driver import Device, Driver
from controller.errors import BadInput, SettingsError
from controller.graph import Graph
from controller.program import Program
from controller.scenario import ScenarioSettings
from controller.tags import InputSettings, OutputSettings
from io_drivers import DRIVERS
from plant_emulator.plants.base import PlantSettings
from plant_emulator.process import Process
from softloop.config.sections import (
    ControllerSettings,
    HistorySettings,
    OpcUaSettings,
    WebSettings,
)
from softloop.config.text import line_of
from softloop.formatting import printable

if TYPE_CHECKING:
    from controller.blocks.pid.settings import PidSettings
    from softloop.config.modbus import ModbusServerSettings
    from softloop.config.mqtt import MqttSettings
    from softloop.config.notify import NotifySettings


@dataclass(frozen=True)
class Config:
    """One controller file, read and checked."""

    path: Path
    text: str = field(repr=False)
    controller: ControllerSettings
    opcua: OpcUaSettings
    web: WebSettings
    history: HistorySettings
    devices: Mapping[str, Device[Any]]
    inputs: Mapping[str, InputSettings]
    outputs: Mapping[str, OutputSettings]
    blocks: Mapping[str, BlockSettings]
    plants: Mapping[str, PlantSettings]
    scenario: ScenarioSettings
    notify: "NotifySettings | None" = None
    modbus: "ModbusServerSettings | None" = None
    mqtt: "MqttSettings | None" = None

    @property
    def name(self) -> str:
        return printable(self.controller.name or self.path.stem)

    @property
    def period(self) -> float:
        return self.controller.period

    @cached_property
    def graph(self) -> Graph:
        with located(self.path, self.text):
            return Graph(self.inputs, self.blocks, self.outputs)

    @property
    def loops(self) -> Mapping[str, LoopDescription]:
        return self.graph.loops

    @cached_property
    def pids(self) -> Mapping[str, "PidSettings"]:
        from controller.blocks.pid.settings import pid_loops

        return pid_loops(self.blocks)

    @property
    def modulating_loops(self) -> list[LoopDescription]:
        """Those with the paths of a loop's setpoint, which an `on_off` lacks."""
        return [loop for loop in self.loops.values() if loop.kind != "on_off"]

    @property
    def single_loops(self) -> list[str]:
        """The blocks that have all the paths of a loop."""
        return [loop.name for loop in self.loops.values() if loop.kind == "continuous"]

    def scans_per_poll(self, input: str) -> int:
        device = self.devices.get(self.inputs[input].device or "")
        poll_period = (device and device.settings.poll_period) or 0.0
        return max(math.ceil(poll_period / self.period - 0.5), 1)

    def sample_time(self, signal: str) -> float:
        """The time between new values of a measurement: that of the slowest input behind it."""
        behind = self.graph.inputs_behind(signal)
        return max(map(self.scans_per_poll, behind), default=1) * self.period

    def program(self, beside: Iterable[Component] = ()) -> Program:
        folder = self.path.absolute().parent
        devices = {name: device.settings for name, device in self.devices.items()}
        waits = {name: d.watchdog - d.timeout for name, d in devices.items() if d.watchdog}
        timeouts = {name: device.timeout for name, device in devices.items()}
        with located(self.path, self.text):
            return Program(self.graph, self.period, folder, waits, timeouts, beside)

    def process(self) -> Process:
        with located(self.path, self.text):
            return Process(self.plants, self.outputs, self.period, self.path.absolute().parent)

    def drivers(self) -> list[Driver[Any]]:
        return [DRIVERS[device.settings.driver](device) for device in self.devices.values()]

    def links(self) -> list[list[Device[Any]]]:
        """The devices, grouped by the socket or bus that they share."""
        groups: dict[Hashable, list[Device[Any]]] = {}
        for name, device in self.devices.items():
            link = device.settings.link()
            groups.setdefault(name if link is None else (device.settings.driver, link), []).append(
                device
            )
        return list(groups.values())

    def redirected(self, keys: Mapping[str, Mapping[str, object]]) -> "Config":
        """A copy in which some keys of some devices are replaced."""
        devices = {
            name: replace(device, settings=device.settings.changed(**keys.get(name, {})))
            for name, device in self.devices.items()
        }
        return replace(self, devices=devices)

    def require_devices(
        self, so: str = "the file can be simulated but not run, except with --emulate"
    ) -> None:
        """Refuse a file with a tag that nothing outside softloop can reach."""
        for section, tags in (("inputs", self.inputs), ("outputs", self.outputs)):
            for name, tag in tags.items():
                if tag.device is None:
                    cause = f"it has no device, so {so}"
                    raise BadInput(self.locate(SettingsError((section, name), cause)))

    def locate(self, error: SettingsError) -> str:
        return _with_line(self.path, self.text, error)


@contextmanager
def located(path: Path, text: str) -> Iterator[None]:
    """Put the file and line in front of any error about a key."""
    try:
        yield
    except SettingsError as error:
        raise BadInput(_with_line(path, text, error)) from None


def _with_line(path: Path, text: str, error: SettingsError) -> str:
    return f"{path}:{line_of(text, error.location)}: {error}"
