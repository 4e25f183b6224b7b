"""From a log file, or samples in memory, to a model."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from controller.durations import parse_duration
from controller.errors import BadInput
from softloop.identification.fit import Identification, fit_model
from softloop.identification.log import Log, read_log


def identify(
    log: str | os.PathLike[str] | tuple[ArrayLike, ArrayLike, ArrayLike],
    *,
    time: str | int | None = None,
    input: str | int | None = None,
    output: str | int | None = None,
    period: float | str | None = None,
    kind: str = "auto",
    start: str = "auto",
    input_before: float | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    plot: str | os.PathLike[str] | None = None,
) -> Identification:
    """Fit a model with dead time to a log file, or to arrays `(seconds, input, output)`."""
    if isinstance(log, str | os.PathLike):
        data = read_log(
            Path(log),
            time=time,
            input=input,
            output=output,
            period=None if period is None else parse_duration(period),
            time_unit=time_unit,
            decimal=decimal,
            sheet=sheet,
        )
    else:
        try:
            seconds, moves, readings = (np.asarray(values, dtype=float) for values in log)
        except (TypeError, ValueError):
            raise BadInput("give a file, or three sequences: (time, input, output)") from None
        data = Log(seconds, moves, readings, "input", "output")
    result = fit_model(
        data.time, data.input, data.output, kind=kind, start=start, input_before=input_before
    )
    result = replace(
        result, notes=(*data.notes, *result.notes), warnings=(*data.warnings, *result.warnings)
    )
    if plot is not None:
        from softloop.identification.plot import plot_fit

        plot_fit(data, result, Path(plot))
    return result
