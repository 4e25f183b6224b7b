"""From a log file, or samples in memory, to a model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from controller.durations import format_duration
from controller.errors import BadInput
from softloop.identification.cells import Floats
from softloop.identification.fit import Identification, fit_model
from softloop.identification.fitting.record import checked_arrays
from softloop.identification.log import Log, read_log
from softloop.identification.table import MIN_ROWS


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
    disturbances: Sequence[str | int] | Mapping[str, ArrayLike] = (),
    since: float | str | None = None,
    until: float | str | None = None,
) -> Identification:
    """Fit a model with dead time to a log file, or to arrays `(seconds, input, output)`.

    `disturbances` are columns of the file, or arrays by name.
    """
    if isinstance(log, str | os.PathLike):
        if isinstance(disturbances, Mapping):
            raise BadInput("with a file, give the disturbances as a list of its columns")
        data = read_log(
            Path(log),
            time=time,
            input=input,
            output=output,
            period=period,
            time_unit=time_unit,
            decimal=decimal,
            sheet=sheet,
            disturbances=[disturbances] if isinstance(disturbances, str | int) else disturbances,
        )
    else:
        data = _from_arrays(log, disturbances)
    data = cut(data, since, until)
    result = fit_model(
        data.time,
        data.input,
        data.output,
        kind=kind.lower(),
        start=start.lower(),
        input_before=data.input_before if input_before is None else input_before,
        disturbances=data.disturbances,
        setpoint=data.setpoint,
    )
    result = replace(
        result, notes=(*data.notes, *result.notes), warnings=(*data.warnings, *result.warnings)
    )
    if plot is not None:
        from softloop.identification.plot import plot_fit

        plot_fit(data, result, Path(plot))
    return result


def _from_arrays(
    arrays: Sequence[ArrayLike], disturbances: Sequence[str | int] | Mapping[str, ArrayLike]
) -> Log:
    try:
        seconds, moves, readings = (np.asarray(values, dtype=float) for values in arrays)
    except (TypeError, ValueError):
        raise BadInput("give a file, or three sequences: (time, input, output)") from None
    if len(disturbances) and not isinstance(disturbances, Mapping):
        raise BadInput('with arrays, give the disturbances by name, as in {"feed": values}')
    given = disturbances.items() if isinstance(disturbances, Mapping) else ()
    further = {name: checked_arrays(seconds, values, readings)[1] for name, values in given}
    return Log(*checked_arrays(seconds, moves, readings), "input", "output", disturbances=further)


def cut(log: Log, since: float | str | None, until: float | str | None) -> Log:
    """The rows between two times, which count from the first row."""
    if since is None and until is None:
        return log
    elapsed = log.time - log.time[0]
    first = 0.0 if since is None else log.seconds_at(since)
    last = elapsed[-1] if until is None else log.seconds_at(until)
    rows = np.flatnonzero((elapsed >= first) & (elapsed <= last))
    if len(rows) < MIN_ROWS:
        raise BadInput(
            f"--from and --until leave {len(rows)} rows of a log that lasts "
            f"{format_duration(elapsed[-1])}; a fit needs at least {MIN_ROWS}"
        )

    def last_before(values: Floats) -> float | None:
        known = values[: rows[0]][np.isfinite(values[: rows[0]])]
        return float(known[-1]) if len(known) else None

    def held(values: Floats) -> Floats:
        """A historian may have stored the value in force long before the first of these rows."""
        part, earlier = values[rows], last_before(values)
        if np.isnan(part[0]) and earlier is not None:
            part[0] = earlier
        return part

    span = " until ".join(format_duration(elapsed[row]) for row in rows[[0, -1]])
    return replace(
        log,
        time=log.time[rows],
        input=held(log.input),
        output=log.output[rows],
        disturbances={name: held(values) for name, values in log.disturbances.items()},
        setpoint=None if log.setpoint is None else held(log.setpoint),
        input_before=last_before(log.input) if rows[0] else log.input_before,
        notes=[*log.notes, f"Fitted from {span}."],
    )
