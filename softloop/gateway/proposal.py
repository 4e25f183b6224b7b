"""From the samples of a test to proposed gains and their predicted response. Runs in a thread."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.blocks.pid_settings import IDEAL_KEYS, PidSettings
from controller.transfer_function import TransferFunction
from softloop.config.loader import loads
from softloop.gateway.margins import tuned
from softloop.identification.fit import fit_model
from softloop.simulation import simulate
from softloop.tuning.control_law import loop_margins
from softloop.tuning.tune import tune

_LEAST_FIT = 50.0
_PREDICTED_SCANS = 3000
_SHOWN_POINTS = 300


@dataclass(frozen=True)
class Proposal:
    loop: str
    plant: TransferFunction  # from the inner measurement, or the output, to this loop's
    closed: TransferFunction  # this loop as its outer loop will see it
    old: PidSettings
    new: PidSettings
    report: dict[str, Any]

    @property
    def is_trustworthy(self) -> bool:
        return bool(self.report["fit_percent"] >= _LEAST_FIT)


def gains(settings: PidSettings) -> dict[str, float]:
    return {key: settings.gain_values()[key] for key in IDEAL_KEYS}


def propose(
    loop: str,
    old: PidSettings,
    samples: NDArray[np.float64],
    inner: Proposal | None,
    period: float,
    ms: float,
) -> Proposal:
    """`samples` has the columns time, plant input and measurement. The rule is SIMC at `ms`."""
    fit = fit_model(*samples.T)
    if not fit.model.integrators and (fit.time_constant or 0.0) > 3 * np.ptp(samples[:, 0]):
        # So short a test shows only the slope, and that is all that the gains depend on.
        fit = fit_model(
            *samples.T, kind="integrating" if fit.kind == "fopdt" else "integrating-lag"
        )
    # Too short a dead time is the dangerous error, so the design leans the other way.
    doubt = min(2 * fit.uncertainty["dead_time"], max(fit.dead_time, period))
    least = min((fit.time_constant or np.inf) / 20, 10 * period)  # or noise would drive the valve
    delay = max(fit.dead_time + doubt, period, least)
    through = inner.closed if inner else TransferFunction([1])
    sample_time = 0.0 if inner else period
    tuning = tune(fit.model.with_delay(delay) * through, "simc", ms=ms, sample_time=sample_time)
    new = tuned(old, {key: float(tuning.block.get(key, 0.0)) for key in IDEAL_KEYS})
    details = tuning.details
    report = {
        "loop": loop,
        "model": str(fit.model),
        **{key: getattr(fit, key) for key in ("gain", "time_constant", "dead_time", "fit_percent")},
        "old": gains(old),
        "proposed": gains(new),
        "margins": asdict(loop_margins(new, fit.model * through, sample_time)),
        "warnings": [*fit.warnings, *tuning.warnings],
    }
    closed = TransferFunction([1], [details["tau_c"], 1], details["dead_time"])
    return Proposal(loop, fit.model, closed, old, new, report)


def predict(proposals: Sequence[Proposal], period: float) -> dict[str, list[float]]:
    """The outermost measurement after a unit setpoint step, with the old and the new gains."""
    closed = proposals[-1].closed
    duration = 25 * (closed.denominator[0] + closed.delay)
    # A coarser period saves time, as long as the innermost loop does not feel it.
    period = max(period, min(duration / _PREDICTED_SCANS, proposals[0].closed.delay / 10))
    duration = min(duration, 20 * _PREDICTED_SCANS * period)
    prediction = {}
    for name, chosen in (
        ("old", [p.old for p in proposals]),
        ("proposed", [p.new for p in proposals]),
    ):
        result = simulate(loads(_cascade_file(proposals, chosen, period)), duration=duration)
        every = max(len(result.time) // _SHOWN_POINTS, 1)
        prediction["time"] = result.time[::every].tolist()
        prediction[name] = np.clip(result[f"y{len(proposals) - 1}"][::every], -1, 3).tolist()
    return prediction


def _cascade_file(
    proposals: Sequence[Proposal], chosen: Sequence[PidSettings], period: float
) -> str:
    tables: dict[str, Mapping[str, object]] = {
        "controller": {"period": period},
        "outputs.u": {"source": "c0"},
    }
    for index, (proposal, settings) in enumerate(zip(proposals, chosen, strict=True)):
        source = f"y{index - 1}" if index else "u"
        tables[f"inputs.y{index}"] = {}
        tables[f"plant.y{index}"] = {"input": source, "model": str(proposal.plant)}
        tables[f"blocks.c{index}"] = {
            "type": "pid",
            "pv": f"y{index}",
            "setpoint": f"c{index + 1}" if index + 1 < len(proposals) else 1.0,
            "b": settings.b,
            "derivative_filter": settings.filter_time(settings.gains),
            **settings.gains._asdict(),
        }
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in table.items())
        for name, table in tables.items()
    )
