"""Settings that are allowed but doubtful."""

from collections.abc import Iterator

from controller.blocks.loop import LoopSettings
from controller.blocks.pid_settings import PidSettings
from controller.errors import Location, SettingsError
from softloop.config.model import Config

Doubt = tuple[Location, str]

_MAX_SHOWN = 30
_FRAGILE_MS = 2.5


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
    return _located(config, doubts)


def stability_warnings(config: Config) -> list[str]:
    """Loops that are unstable or fragile on their own `model`."""
    from softloop.tuning.control_law import loop_margins

    doubts: list[Doubt] = []
    for name, block in config.blocks.items():
        if isinstance(block, PidSettings) and block.plant_model and not block.schedule:
            margins = loop_margins(block, block.plant_model, config.period)
            if not margins.stable:
                doubts.append((("blocks", name), "this loop is unstable on its model"))
            elif margins.ms > _FRAGILE_MS:
                doubts.append((("blocks", name), f"Ms is {margins.ms:.1f}; under 2 is usual"))
    return _located(config, doubts)


def _about_blocks(config: Config) -> Iterator[Doubt]:
    program = config.program()
    used = {program.wiring.owners[wire.source] for wire in program.wiring.wires}
    for name, block in config.blocks.items():
        for key, sentence in block.warnings(config.period):
            yield ("blocks", name, key), sentence
        if isinstance(block, LoopSettings):
            out = program.blocks[name].out
            span = out.use.like.range if out.use.like else None
            if name not in used:
                yield ("blocks", name), "nothing uses this loop's output"
            elif not (block.limits or span):
                yield ("blocks", name), "without limits here or a range downstream it can wind up"


def _about_devices(config: Config) -> Iterator[Doubt]:
    for driver in config.drivers():
        device = driver.device
        yield from ((("devices", device.name), text) for text in driver.warnings())
        if not (device.inputs or device.outputs):
            yield ("devices", device.name), "no input or output uses this device"
    for section, server in (("opcua", config.opcua), ("web", config.web)):
        if server.enabled and server.insecure and not server.is_loopback:
            yield (section, "insecure"), "anyone who reaches this port can move the outputs"


def _located(config: Config, doubts: list[Doubt]) -> list[str]:
    lines = [config.locate(SettingsError(*doubt)) for doubt in doubts[:_MAX_SHOWN]]
    if len(doubts) > _MAX_SHOWN:
        lines.append(f"{config.path}: and {len(doubts) - _MAX_SHOWN} more")
    return lines
