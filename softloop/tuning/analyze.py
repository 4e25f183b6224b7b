"""Stability and margins of one block on a model, or of every loop in a file."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from controller.blocks.loop import LoopSettings
from controller.blocks.pid_settings import PidSettings
from controller.errors import BadInput
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.tuning.arguments import Duration, Model, as_model, seconds
from softloop.tuning.control_law import block_settings, loop_on_model, open_loop
from softloop.tuning.margins import Margins, margins_of
from softloop.tuning.network import Network
from softloop.tuning.open_loop import OpenLoop

Place = str | os.PathLike[str]


@dataclass(frozen=True)
class FileAnalysis:
    """Margins by block name, and for each loop that has none, the reason."""

    loops: dict[str, Margins]
    skipped: dict[str, str]


def analyze(
    model: Model, *, sample_time: Duration = 0.0, plot: Place | None = None, **block: Any
) -> Margins:
    """The margins of a `pid` block, given by its keys: `analyze("exp(-s)/s", kc=0.5, ti=8)`."""
    plant = as_model(model)
    loop = open_loop(block_settings(block), plant, seconds(sample_time, "the sample time"))
    return _measured({str(plant): loop}, plot)[str(plant)]


def analyze_file(file: Config | Place, *, plot: Place | None = None) -> FileAnalysis:
    """The margins of each `pid` block on the file's plants, or else on its own `model`."""
    config = file if isinstance(file, Config) else load(file)
    network, loops, skipped = Network(config), {}, {}
    for name, block in config.blocks.items():
        if isinstance(block, PidSettings):
            try:
                for label, settings in _operating_points(name, block):
                    loops[label] = _loop(network, name, settings)
            except BadInput as reason:
                skipped[name] = f"{reason}. Give the block a model"
        elif isinstance(block, LoopSettings):
            skipped[name] = "only PID loops have margins. Use simulate"
    if not loops:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in skipped.items())
        raise BadInput(f"{config.path}: there is no loop to analyse{reasons}")
    return FileAnalysis(_measured(loops, plot), skipped)


def _operating_points(name: str, block: PidSettings) -> Iterator[tuple[str, PidSettings]]:
    if block.schedule is None:
        yield name, block
        return
    for point in block.schedule.points:
        gains = {"schedule": None, "kc": point.kc, "ti": point.ti, "td": point.td}
        yield f"{name} at {point.at:g}", block.model_copy(update=gains)


def _loop(network: Network, name: str, settings: PidSettings) -> OpenLoop:
    try:
        return network.loop(name, settings)
    except BadInput:
        model = settings.model or (settings.smith.model if settings.smith else None)
        if model is None:
            raise
        return loop_on_model(settings, model, network.config)


def _measured(loops: dict[str, OpenLoop], plot: Place | None) -> dict[str, Margins]:
    margins = {name: margins_of(loop) for name, loop in loops.items()}
    if plot is not None:
        from softloop.tuning.plots import plot_loops

        plot_loops({name: (loops[name], margins[name]) for name in loops}, plot)
    return margins
