"""Draws a test beside the model fitted to it."""

from pathlib import Path

import numpy as np

from softloop.identification.fit import Identification
from softloop.identification.log import Log
from softloop.plotting import literal, new_figure, save_figure


def plot_fit(log: Log, result: Identification, path: Path) -> None:
    figure = new_figure(9, 7)
    top, middle, bottom = figure.subplots(3, 1, sharex=True, height_ratios=[3, 1, 1.3])
    read, held = np.isfinite(log.output), np.isfinite(log.input)
    top.plot(log.time[read], log.output[read], color="0.6", linewidth=1, label="measured")
    top.plot(log.time, result.fitted, color="C0", label="model")
    top.set(
        ylabel=literal(log.output_name), title=f"{result.model}   fit {result.fit_percent:.1f} %"
    )
    figure.legend(loc="outside lower center", ncols=2)
    middle.plot(log.time[read], (log.output - result.fitted)[read], color="C3", linewidth=0.8)
    middle.set(ylabel="residual")
    levels = log.input[held]
    bottom.step([*log.time[held], log.time[-1]], [*levels, levels[-1]], where="post", color="C2")
    bottom.set(ylabel=literal(log.input_name), xlabel="time (s)")
    for axes in (top, middle, bottom):
        axes.grid(alpha=0.3)
    save_figure(figure, path)
