"""Stability and margins of one block on a model, or of every loop in a file."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from controller.blocks.pid.settings import PidSettings
from controller.errors import BadInput
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.stability.control_law import loop_on_model, open_loop
from softloop.stability.margins import Margins, margins_of
from softloop.stability.open_loop import OpenLoop
from softloop.tuning.arguments import Duration, Model, as_model, seconds
from softloop.tuning.coupled import Sensitivity
from softloop.tuning.design import block_settings
from softloop.tuning.network import Network

Place = str | os.PathLike[str]


@dataclass(frozen=True)
class FileAnalysis:
    """Margins by block name, and for each loop that has none, the reason.

    `coupled` has each multivariable block, and each set of PID loops that act on each other.
    `on_own_models` names those that no linear path through the file's plants closes.
    """

    loops: dict[str, Margins]
    skipped: dict[str, str]
    coupled: dict[str, Sensitivity] = field(default_factory=dict)
    on_own_models: tuple[str, ...] = ()


def analyze(
    model: Model, *, sample_time: Duration = 0.0, plot: Place | None = None, **block: Any
) -> Margins:
    """The margins of a `pid` block, given by its keys: `analyze("exp(-s)/s", kc=0.5, ti=8)`."""
    plant = as_model(model)
    loop = open_loop(block_settings(block), plant, seconds(sample_time, "the sample time"))
    return _measured({str(plant): loop}, plot)[str(plant)]


def analyze_file(file: Config | Place, *, plot: Place | None = None) -> FileAnalysis:
    """The margins of each controller on the file's plants, or else on its own models."""
    from softloop.tuning.coupled_file import Coupling

    config = file if isinstance(file, Config) else load(file)
    network, loops, skipped, on_own_models = Network(config), {}, {}, []
    for name, block in config.pids.items():
        for label, settings in _operating_points(name, block):
            try:
                loops[label] = network.loop(name, settings)
            except BadInput as reason:
                if (model := settings.plant_model) is None:
                    skipped[name] = f"{reason}. Give the block a model"
                    break
                timing = config.period, config.sample_time(settings.pv)
                loops[label] = loop_on_model(settings, model, *timing)
                on_own_models.append(label)
    predictive: dict[str, Margins] = {}
    coupling = Coupling(network)
    coupled = dict(coupling.pid_groups())
    for name in coupling.blocks:
        try:
            margins, sensitivity, on_plants = coupling.predictive(name)
        except BadInput as reason:
            skipped[name] = str(reason)
            continue
        predictive |= margins
        coupled |= {} if name in margins else {name: sensitivity}
        on_own_models += [] if on_plants else [name]
    if plot is not None and predictive and not loops:
        raise BadInput(f"{config.path}: only PID loops can be plotted, and it has none")
    if not (loops or predictive):
        reasons = "".join(f". {name}: {reason}" for name, reason in skipped.items())
        raise BadInput(f"{config.path}: there is no loop to analyse{reasons}")
    return FileAnalysis(_measured(loops, plot) | predictive, skipped, coupled, tuple(on_own_models))


def _operating_points(name: str, block: PidSettings) -> Iterator[tuple[str, PidSettings]]:
    if block.schedule is None:
        yield name, block
        return
    for point in block.schedule.points:
        gains = {"schedule": None, "kc": point.kc, "ti": point.ti, "td": point.td}
        yield f"{name} at {point.at:g}", block.model_copy(update=gains)


def _measured(loops: dict[str, OpenLoop], plot: Place | None) -> dict[str, Margins]:
    margins = {name: margins_of(loop) for name, loop in loops.items()}
    if plot is not None:
        from softloop.tuning.plots import plot_loops

        plot_loops({name: (loops[name], margins[name]) for name in loops}, plot)
    return margins
