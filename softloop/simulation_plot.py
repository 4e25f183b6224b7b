"""The picture of a simulation."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from softloop.config.model import Config
from softloop.plotting import literal, new_figure, save_figure

MAX_PANELS = 8


def plot_simulation(
    config: Config,
    time: NDArray[Any],
    result: Mapping[str, NDArray[Any]],
    path: str | os.PathLike[str],
) -> None:
    """A panel per loop, then one for each input that no loop shows and for each output."""
    panels = [[loop.pv, f"{loop.name}.setpoint"] for loop in config.modulating_loops]
    shown = {pv for pv, _ in panels}
    panels += [[name] for name in config.inputs if name not in shown]
    panels = panels[: MAX_PANELS - min(len(config.outputs), 3)] + [[n] for n in config.outputs]
    panels = panels[:MAX_PANELS] or [list(config.blocks)[:MAX_PANELS]]
    figure = new_figure(9, 1 + 1.9 * len(panels))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    tags = {**config.inputs, **config.outputs}
    for axes, paths in zip(column, panels, strict=True):
        for name in paths:
            style = "--" if name.endswith(".setpoint") else "-"
            axes.plot(time, result[name], style, label=f" {name}", linewidth=1.2)
        axes.set_ylabel(literal(tags[paths[0]].unit) if paths[0] in tags else "")
        axes.legend(loc="best", fontsize="small")
        axes.grid(alpha=0.3)
    column[0].set_title(literal(config.name))
    column[-1].set_xlabel("time (s)")
    save_figure(figure, Path(path))
