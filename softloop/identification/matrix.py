"""A matrix of models from one log with several inputs and outputs, and a verdict on each."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from controller.errors import BadInput
from controller.transfer_function import TransferFunction
from softloop.identification.cells import Floats
from softloop.identification.fit import Identification
from softloop.identification.fitting.record import MAX_DISTURBANCES
from softloop.identification.fitting.verdict import Trust
from softloop.identification.identify import cut, identify
from softloop.identification.log import Log, read_log

MAX_OUTPUTS = 8
_NEGLIGIBLE = 0.02  # of the output's travel
_TIED = 0.98  # of an input's variance, explained by the others

Column = str | int


@dataclass(frozen=True)
class Element:
    """`model` is None, and `trust` is "none", where the log shows that there is no effect."""

    model: TransferFunction | None
    trust: Trust | Literal["none"]
    reason: str
    advice: str
    fit: Identification


def identify_matrix(
    log: str | os.PathLike[str],
    inputs: Sequence[Column],
    outputs: Sequence[Column],
    *,
    kind: str = "auto",
    start: str = "auto",
    since: float | str | None = None,
    until: float | str | None = None,
    **reading: Any,
) -> dict[str, dict[str, Element]]:
    """By output, then by input. `reading` takes `identify`'s keywords for reading a file.

    Each element is fitted and judged as the plant, with the other inputs as measured disturbances.
    """
    if not (1 <= len(inputs) <= MAX_DISTURBANCES + 1 and 1 <= len(outputs) <= MAX_OUTPUTS):
        raise BadInput(f"name 1 to {MAX_DISTURBANCES + 1} inputs and 1 to {MAX_OUTPUTS} outputs")
    if len({*inputs, *outputs}) < len(inputs) + len(outputs):
        raise BadInput("a column is named twice among the inputs and outputs")
    matrix: dict[str, dict[str, Element]] = {}
    for output in outputs:
        for input in inputs:
            others = [other for other in inputs if other != input]
            data = read_log(Path(log), input=input, output=output, disturbances=others, **reading)
            data = cut(data, since, until)
            fit = identify(
                (data.time, data.input, data.output),
                kind=kind,
                start=start,
                input_before=data.input_before,
                disturbances=data.disturbances,
            )
            matrix.setdefault(data.output_name, {})[data.input_name] = _judged(data, fit)
    return matrix


def _judged(log: Log, fit: Identification) -> Element:
    if _is_tied(log):
        reason = "This input moves in step with the others, so their effects cannot be told apart."
        return Element(fit.model, "unusable", reason, "Step each input at times of its own.", fit)
    if _largest_effect(log, fit) < _NEGLIGIBLE * np.ptp(log.output[np.isfinite(log.output)]):
        reason = f"This input explains under {_NEGLIGIBLE:.0%} of the output's travel."
        return Element(None, "none", reason, "Leave its model out, or step it harder.", fit)
    return Element(fit.model, fit.trust, fit.reason, fit.advice, fit)


def _largest_effect(log: Log, fit: Identification) -> float:
    """The most that the input's travel can have moved the output within the log."""
    length = float(log.time[-1] - log.time[0])
    reach = abs(complex(fit.model.with_delay(0)(1j / length)))
    return reach * float(np.ptp(_held(log.input)))


def _is_tied(log: Log) -> bool:
    own = _held(log.input)
    others = np.column_stack([np.ones(len(own)), *map(_held, log.disturbances.values())])
    left = own - others @ np.linalg.lstsq(others, own)[0]
    return bool(left.var() < (1 - _TIED) * own.var())


def _held(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)]]
