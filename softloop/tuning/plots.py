"""Bode and Nyquist plots of loops, and the cost and responses of a cascade."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from softloop.plotting import literal, new_figure, save_figure
from softloop.stability.margins import Margins, phase_crossovers
from softloop.stability.open_loop import OpenLoop

if TYPE_CHECKING:
    from softloop.tuning.cascade_experiment import Mismatch
    from softloop.tuning.cascade_search import CascadeSearch

MAX_PLOTTED_LOOPS = 30


def plot_loops(loops: Mapping[str, tuple[OpenLoop, Margins]], path: str | os.PathLike[str]) -> None:
    """A Bode and a Nyquist plot for each loop."""
    shown = list(loops.items())[:MAX_PLOTTED_LOOPS]
    figure = new_figure(11, 4.8 * len(shown))
    grid = figure.add_gridspec(2 * len(shown), 2, width_ratios=[3, 2])
    for row, (name, (loop, margins)) in enumerate(shown):
        size = figure.add_subplot(grid[2 * row, 0])
        _bode(size, figure.add_subplot(grid[2 * row + 1, 0], sharex=size), loop, margins)
        _nyquist(figure.add_subplot(grid[2 * row : 2 * row + 2, 1]), loop, margins)
        verdict = (
            f"GM {margins.gain_margin:.3g}, PM {margins.phase_margin:.3g}°, Ms {margins.ms:.3g}"
        )
        size.set_title(f"{literal(name)}: {verdict if margins.stable else 'unstable'}")
    save_figure(figure, Path(path))


def plot_cascade(
    search: CascadeSearch,
    tau_c1: float,
    limit: float,
    worst: Mismatch,
    path: str | os.PathLike[str],
) -> None:
    figure = new_figure(9, 8)
    cost, response = figure.subplots(2, 1)
    tried, least = sorted(search.costs), search.cost(tau_c1)
    left = min(max(0.7 * limit, tried[0] / 2), tried[0])
    cost.semilogx(tried, [search.cost(tau_c) for tau_c in tried], ".-")
    cost.plot(tau_c1, least, "o", color="C3", label=f"chosen: {tau_c1:.4g} s, cost {least:.4g}")
    if not search.is_stable(left):
        cost.axvspan(left, limit, color="C3", alpha=0.15, label="some plants unstable")
    cost.set(xlabel="outer tau_c (s)", ylabel="cost", ylim=(0.9 * least, 2.5 * least))
    cost.set_xlim(left, 1.2 * max(tau_c for tau_c in tried if search.cost(tau_c) <= 2.5 * least))
    cost.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    cost.xaxis.set_major_formatter(FormatStrFormatter("%g"))

    members = [search.experiment.nominal, worst, *search.family]
    time, trace = search.experiment.responses(members, search.inner, search.outer(tau_c1))
    response.plot(time, trace[:, 2:], color="0.75", linewidth=0.6)[0].set_label("family")
    response.plot(time, trace[:, 1], color="C3", linewidth=1, label="worst case")
    response.plot(time, trace[:, 0], color="C0", label="nominal")
    response.set(xlabel="time (s)", ylabel="outer measurement")
    response.set_title("Setpoint step, outer load, inner load")
    for axes in (cost, response):
        axes.grid(alpha=0.3)
        axes.legend(loc="best" if axes is response else "upper center")
    save_figure(figure, Path(path))


def _bode(size: Axes, phase: Axes, loop: OpenLoop, margins: Margins) -> None:
    grid = loop.grid[0]
    marks = [*phase_crossovers(loop)[0][:1], *filter(None, [margins.crossover])]
    low, high = (min(marks) / 30, max(marks) * 10) if marks else (grid[0] * 30, grid[-1] / 30)
    frequency = np.union1d(np.geomspace(low, high, 800), grid[(grid > low) & (grid < high)])
    values = loop(frequency)
    size.loglog(frequency, np.abs(values), label="|L|")
    size.loglog(frequency, 1 / np.abs(1 + values), linewidth=1, label="|S|")
    size.loglog(frequency, np.abs(values / (1 + values)), linewidth=1, label="|T|")
    size.axhline(1, color="0.4", linewidth=0.8)
    size.set(ylabel="magnitude", ylim=(max(size.get_ylim()[0], 1e-3), None))
    size.legend(loc="lower left", ncols=3)
    size.tick_params(labelbottom=False)
    degrees = np.degrees(np.unwrap(np.angle(values)))
    degrees -= 360 * (degrees[0] > 45)
    phase.semilogx(frequency, degrees)
    phase.axhline(-180, color="0.4", linewidth=0.8)
    phase.set(xlabel="frequency (rad/s)", ylabel="phase of L (°)", xlim=(low, high))
    phase.set_ylim(max(degrees.min(), -450) - 10, max(degrees.max(), -90) + 10)
    for axes in (size, phase):
        axes.grid(alpha=0.3)
        if margins.crossover:
            axes.axvline(margins.crossover, color="0.4", linewidth=0.8, linestyle=":")


def _nyquist(axes: Axes, loop: OpenLoop, margins: Margins) -> None:
    grid = loop.grid[0][:20_000]
    values = loop(np.interp(np.arange(0, len(grid) - 1, 0.25), np.arange(len(grid)), grid))
    values[np.abs(values) > 50] = math.nan
    axes.plot(values.real, values.imag, label="L")
    axes.plot(values.real, -values.imag, color="C0", linewidth=0.7, alpha=0.4)
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.6", linestyle=":"))
    axes.add_patch(Circle((-1, 0), 1 / margins.ms, fill=False, color="C3", label="1/Ms"))
    axes.plot(-1, 0, "+", color="C3", markersize=10)
    axes.set(xlim=(-2.5, 1.5), ylim=(-2, 2), aspect="equal", xlabel="real", ylabel="imaginary")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right")
