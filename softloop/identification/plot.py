"""Draws a test beside the model fitted to it."""

from pathlib import Path

import numpy as np

from softloop.identification.fit import Identification
from softloop.identification.log import Log
from softloop.identification.model_text import factored
from softloop.plotting import literal, new_figure, save_figure


def plot_fit(log: Log, result: Identification, path: Path) -> None:
    inputs = [(log.input_name, log.input), *log.disturbances.items()]
    heights = [3, 1, 1, *[1.1] * len(inputs)]
    figure = new_figure(9, 1.3 * sum(heights))
    panels = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    top, upset, rest, *others = panels
    read = np.isfinite(log.output)
    # Counted from the first row, so that the model starts where the measurement does.
    disturbance = result.disturbance - result.disturbance[0]
    model = result.fitted + result.disturbance[0]
    top.plot(log.time[read], log.output[read], color="0.6", linewidth=1, label="measured")
    top.plot(log.time, model, color="C0", label="model")
    if disturbance.any():
        top.plot(log.time, model + disturbance, "C1--", linewidth=1, label="with the disturbance")
    title = f"{factored(result.model)}   fit {result.fit_percent:.1f} %, {result.trust}"
    top.set(ylabel=literal(log.output_name), title=title)
    figure.legend(loc="outside lower center", ncols=3)
    upset.plot(log.time, disturbance, color="C1")
    upset.set(ylabel="estimated\ndisturbance")
    rest.plot(log.time[read], (log.output - model - disturbance)[read], color="C3", linewidth=0.8)
    rest.set(ylabel="residual")
    for axes, (name, values) in zip(others, inputs, strict=True):
        held = np.isfinite(values)
        levels = values[held]
        axes.step([*log.time[held], log.time[-1]], [*levels, levels[-1]], where="post", color="C2")
        axes.set(ylabel=literal(name))
    panels[-1].set(xlabel="time (s)")
    for axes in panels:
        axes.grid(alpha=0.3)
    save_figure(figure, path)
