"""Settings that are allowed but doubtful."""

import math
import re
from collections.abc import Iterator

from controller.blocks.pid.settings import PidSettings
from controller.changes import on_change_warnings
from controller.declarations import LoopDescription
from controller.durations import format_duration
from controller.errors import Location, SettingsError
from controller.expression import Expression
from controller.keys import given_values
from softloop.config.model import Config
from softloop.config.text import line_of

Doubt = tuple[Location, str]

_MAX_SHOWN = 30
_FAR_QUICKER = 10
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
    for name, block in config.pids.items():
        if block.plant_model and not block.schedule:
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
    for name, block in program.blocks.items():
        settings = block.settings
        for key, sentence in (*settings.warnings(config.period), *block.doubts()):
            yield _location(name, key), sentence
        for location, declared, value in given_values(settings):
            where = ("blocks", name, *location)
            if (
                declared.is_counted_in_scans
                and isinstance(value, float)
                and 0 < value < config.period
            ):
                yield (
                    where,
                    f"is shorter than the period, so it lasts {format_duration(config.period)}",
                )
            for signal, threshold in value.thresholds if isinstance(value, Expression) else ():
                if why := program.wiring.signal(signal).why_unreachable(threshold):
                    yield where, f"{signal} {why}"
    for loop in config.loops.values():
        pv = program.wiring.signal(loop.pv)
        if isinstance(loop.setpoint, float) and (why := pv.why_unreachable(loop.setpoint)):
            yield _location(config.graph.owner(loop.name), "setpoint"), f"{loop.pv} {why}"
        yield from _about_ramps(config, loop)
    for name, pid in config.pids.items():
        yield from _about_bare_times(config, name, pid)
    for output, signal in config.graph.beyond_off().items():
        cause = f"off does not reach it, as it only reads {signal}"
        yield ("outputs", output), f"{cause}: it will not go to its safe value"


def _location(block: str, key: str) -> Location:
    return "blocks", block, *(int(k) if k.isdecimal() else k for k in key.split(".") if k)


def _about_ramps(config: Config, loop: LoopDescription) -> Iterator[Doubt]:
    """A rate that was meant per hour or per minute, and is taken per second."""
    graph = config.graph
    blocks = [graph.owner(loop.name)]
    if isinstance(loop.setpoint, str) and (source := graph.resolve(loop.setpoint)) in config.blocks:
        blocks += [] if source in config.loops else [source]
    ramps = [(name, *ramp) for name in blocks for ramp in config.blocks[name].ramps() if ramp[1]]
    quickest = _quickest_change(config, loop.pv) if ramps else math.inf
    for name, key, rate in ramps:
        if rate > _FAR_QUICKER * quickest:
            cause = f"moves by {rate:.3g} a second, and {loop.pv} by {quickest:.3g} at most"
            yield (
                _location(name, key),
                f'{cause}. A rate or time takes a unit, as in "80/h" or "5min"',
            )


def _quickest_change(config: Config, measurement: str) -> float:
    """Per second, as its outputs go from end to end. Infinite if the plants do not tell."""
    plant = config.plants.get(measurement) if measurement in config.inputs else None
    if plant is None or (model := plant.linear_model()) is None or not plant.sources:
        return math.inf
    span = 0.0
    for source, weight in plant.sources.items():
        tag = config.outputs.get(source)
        ends = tag and ((0.0, 1.0) if tag.type == "bool" else tag.range)
        span += abs(weight) * (ends[1] - ends[0]) if ends else math.inf
    # The slope of a step response is about the peak of w |G(jw)|.
    frequencies = [2.0**-octave / config.period for octave in range(30)]
    return span * max(w * float(abs(model(1j * w))) for w in frequencies)


def _about_bare_times(config: Config, name: str, block: PidSettings) -> Iterator[Doubt]:
    unit = block.time_unit or config.controller.time_unit
    for key in ("ti", "td"):
        if unit != "s" and (value := dict(block)[key]):
            location = ("blocks", name, key)
            line = config.text.split("\n")[line_of(config.text, location) - 1]
            if re.search(rf"\b{key}\s*=\s*[\d.]", line):
                cause = f'time_unit is for models only. Write "{value:g}{unit}" if you mean that'
                yield location, f"is {value:g} s: {cause}"


def _about_noisy_overrides(config: Config) -> Iterator[Doubt]:
    """Idle loops under a selector whose noise alone, at the plants' rest, takes the output."""
    for name, block in config.pids.items():
        consumers = (config.blocks.get(w.consumer) for w in config.graph.reports.get(name, ()))
        if isinstance(block.setpoint, str) or not any(c and c.overrides for c in consumers):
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
