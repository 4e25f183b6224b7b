"""Settings that are allowed but doubtful."""

import math
import re
from collections.abc import Iterator

from controller.blocks.loop import LoopSettings
from controller.blocks.pid_settings import PidSettings
from controller.changes import on_change_warnings
from controller.errors import Location, SettingsError
from controller.graph import Graph
from softloop.config.model import Config
from softloop.config.text import line_of

Doubt = tuple[Location, str]

_MAX_SHOWN = 30
_FRAGILE_MS = 2.5
_CLEAR_OF_NOISE = 2.0  # standard deviations


def warnings(config: Config) -> list[str]:
    """What is doubtful in a file that is to be run."""
    return _located(config, [*_about_blocks(config), *_about_devices(config)])


def simulation_warnings(config: Config) -> list[str]:
    """What is doubtful in a file's plants and scenario."""
    doubts: list[Doubt] = [
        (("inputs", name), "no plant has this name, so it stays bad when simulated or emulated")
        for name in config.inputs
        if name not in config.plants
    ]
    end = config.scenario.duration
    doubts += [
        (("scenario", "events", index, "at"), "this is after the scenario's end")
        for index, event in enumerate(config.scenario.events)
        if end is not None and event.at > end
    ]
    return _located(config, [*doubts, *_about_noisy_overrides(config)])


def stability_warnings(config: Config) -> list[str]:
    """Loops that are unstable or fragile on their own `model`."""
    doubts: list[Doubt] = []
    for name, block in config.blocks.items():
        if isinstance(block, PidSettings) and block.plant_model and not block.schedule:
            from softloop.stability.control_law import loop_on_model
            from softloop.stability.margins import margins_of

            timing = config.period, config.sample_time(block.pv)
            margins = margins_of(loop_on_model(block, block.plant_model, *timing))
            if not margins.stable:
                doubts.append((("blocks", name), "this loop is unstable on its model"))
            elif margins.ms > _FRAGILE_MS:
                doubts.append((("blocks", name), f"Ms is {margins.ms:.1f}; under 2 is usual"))
    return _located(config, doubts)


def _about_blocks(config: Config) -> Iterator[Doubt]:
    program = config.program()
    for name, block in config.blocks.items():
        for key, sentence in block.warnings(config.period):
            yield ("blocks", name, *key.split(".")), sentence
        if isinstance(block, PidSettings):
            yield from _about_bare_times(config, name, block)
        if isinstance(block, LoopSettings):
            out = program.blocks[name].out
            span = out.use.like.range if out.use.like else None
            if not config.graph.wires_from[name]:
                yield ("blocks", name), "nothing uses this loop's output"
            elif not (block.limits or span):
                yield ("blocks", name), "without limits here or a range downstream it can wind up"
    yield from _about_lost_reports(config.graph)
    for output, signal in config.graph.beyond_off().items():
        cause = f"off does not reach it, as it only reads {signal}"
        yield ("outputs", output), f"{cause}: it will not go to its safe value"


def _about_bare_times(config: Config, name: str, block: PidSettings) -> Iterator[Doubt]:
    unit = block.time_unit or config.controller.time_unit
    for key in ("ti", "td"):
        if unit != "s" and (value := getattr(block, key)):
            location = ("blocks", name, key)
            line = config.text.split("\n")[line_of(config.text, location) - 1]
            if re.search(rf"\b{key}\s*=\s*[\d.]", line):
                cause = f'time_unit is for models only. Write "{value:g}{unit}" if you mean that'
                yield location, f"is {value:g} s: {cause}"


def _about_lost_reports(graph: Graph) -> Iterator[Doubt]:
    """Controllers that move an output through an expression which tells them nothing."""
    for name, block in graph.blocks.items():
        if block.type != "expression" or name not in graph.reports or graph.is_switch(name):
            continue
        for source, *_ in graph.wires_to[name]:
            if graph.is_controlled(source) and source not in graph.reports:
                cause = f"limits and trips do not get back to {source}, so it can wind up"
                yield ("blocks", name), f"{cause}. drives names the one signal that they go to"


def _about_noisy_overrides(config: Config) -> Iterator[Doubt]:
    """Idle loops under a selector whose noise alone, at the plants' rest, takes the output."""
    selectors = (block for block in config.blocks.values() if block.type in ("min", "max"))
    for name in (source for block in selectors for source in dict(block)["inputs"]):
        block = config.blocks.get(name)
        if not isinstance(block, PidSettings) or isinstance(block.setpoint, str):
            continue
        plant = config.plants.get(block.pv)
        if plant is None or (rest := getattr(plant, "rest_output", None)) is None:
            continue
        kp, _, kd = gains = block.gains
        lag, step = block.filter_time(gains), config.sample_time(block.pv)
        noise = plant.noise * abs(kp + kd / step * (-math.expm1(-step / lag) if lag else 1))
        margin = abs(kp * (block.setpoint - rest))
        if 0 < margin < _CLEAR_OF_NOISE * noise:
            cause = f"idle, it is {margin:.3g} from the selected value, with noise of {noise:.3g}"
            yield ("blocks", name), f"{cause}, so it keeps cutting in. Filter its pv, or lower td"


def _about_devices(config: Config) -> Iterator[Doubt]:
    for driver in config.drivers():
        device, texts = driver.device, (*driver.warnings(), *on_change_warnings(driver))
        yield from ((("devices", device.name), text) for text in texts)
        if not (device.inputs or device.outputs):
            yield ("devices", device.name), "no input or output uses this device"
    for section, server in (("opcua", config.opcua), ("web", config.web)):
        if server.enabled and server.insecure and not server.is_loopback:
            yield (section, "insecure"), "anyone who reaches this port can move the outputs"
    for bridge in (config.modbus, config.mqtt):
        yield from bridge.doubts() if bridge else ()


def _located(config: Config, doubts: list[Doubt]) -> list[str]:
    lines = [config.locate(SettingsError(*doubt)) for doubt in doubts[:_MAX_SHOWN]]
    if len(doubts) > _MAX_SHOWN:
        lines.append(f"{config.path}: and {len(doubts) - _MAX_SHOWN} more")
    return lines
