"""From the samples of a test to proposed gains and their predicted response. Runs in a thread."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.blocks.pid.settings import IDEAL_KEYS, PARALLEL_KEYS, PidSettings
from controller.errors import BadInput, Failure
from controller.transfer_function import TransferFunction
from softloop.config.loader import loads
from softloop.gateway.safe_gains import Designer, TunedLoop
from softloop.identification.fit import Identification, fit_model
from softloop.identification.fitting.verdict import UNSTABLE_PLANT
from softloop.identification.model_text import factored
from softloop.simulation import simulate
from softloop.stability.control_law import as_polled, loop_margins
from softloop.tuning.terminal import toml_keys

_PREDICTED_SCANS = 3000
_SHOWN_POINTS = 300
_AS_INTEGRATOR = {
    "fopdt": "integrating",
    "sopdt": "integrating-lag",
    "inverse-response": "integrating-inverse",
}


@dataclass(frozen=True)
class Proposal:
    """With a `refusal`, the new settings are the old ones. `is_worth_repeating` is of the test."""

    loop: str
    plant: TransferFunction  # from the inner measurement, or the output, to this loop's
    closed: TransferFunction  # this loop as its outer loop will see it
    old: PidSettings
    new: PidSettings
    report: dict[str, Any]
    refusal: str | None
    is_worth_repeating: bool
    samples: NDArray[np.float64] = field(repr=False, compare=False)
    fit: Identification = field(repr=False, compare=False)
    designer: Designer = field(repr=False, compare=False)

    def writes(self, accept: bool) -> dict[str, float]:
        return writes_between(self.old, self.new) if accept else writes_between(self.new, self.old)


def gains(settings: PidSettings) -> dict[str, float]:
    return {key: settings.gain_values()[key] for key in IDEAL_KEYS}


def propose(
    loop: str,
    old: PidSettings,
    samples: NDArray[np.float64],
    inner: Proposal | None,
    period: float,
    ms: float,
    *,
    controller: str = "auto",
    allow_reverse: bool = False,
    wait: float = 0.0,
) -> Proposal:
    """`samples` has the columns time, plant input and measurement. The rule is SIMC at `ms`."""
    fit = fit_for_tuning(samples)
    through = inner.closed if inner else TransferFunction([1])
    designer = designer_for(fit, old, through, period, 0.0 if inner else period, ms)
    design, refusal, warnings = TunedLoop(old, through), None, [*fit.warnings]
    try:
        _check(fit, old, allow_reverse)
        design = _design(designer, fit, controller, float(np.ptp(samples[:, 1])), warnings)
    except (Failure, BadInput) as error:
        refusal = str(error)
    new = design.settings
    report = {
        "loop": loop,
        "model": str(fit.model),
        **{key: getattr(fit, key) for key in ("gain", "time_constant", "dead_time", "fit_percent")},
        **{key: getattr(fit, key) for key in ("trust", "reason", "advice", "loads")},
        "old": gains(old),
        "proposed": gains(new),
        "changes": {key: [_stated(old)[key], to] for key, to in writes_between(old, new).items()},
        "margins": asdict(
            loop_margins(as_polled(new, wait), fit.model * through, designer.sample_time)
        ),
        "worst_ms": None if refusal else max(designer.peak(new, m) for m in designer.others),
        "warnings": warnings,
    }
    is_upset = bool(fit.loads) or fit.trust != "good"
    is_worth_repeating = is_upset and not fit.reason.startswith(UNSTABLE_PLANT)
    outcome = report, refusal, is_worth_repeating
    return Proposal(loop, fit.model, design.closed, old, new, *outcome, samples, fit, designer)


def designer_for(
    fit: Identification,
    old: PidSettings,
    through: TransferFunction,
    period: float,
    sample_time: float,
    ms: float,
) -> Designer:
    """`through` is the closed inner loop, if the fit leaves that out."""
    least = min((fit.time_constant or np.inf) / 20, 5 * period)  # or noise would drive the valve
    model = fit.model.with_delay(max(fit.dead_time, period, least)) * through
    return Designer(old, model, [other * through for other in fit.allowed], sample_time, ms)


def _stated(settings: PidSettings) -> dict[str, float]:
    """Every value that autotune may write, with 0 for none."""
    return settings.gain_values() | {"derivative_filter": settings.filter_time(settings.gains)}


def writes_between(now: PidSettings, wanted: PidSettings) -> dict[str, float]:
    """What takes a loop from one tuning to another."""
    keys = IDEAL_KEYS if wanted.gains.kp else PARALLEL_KEYS
    has_new_filter = now.derivative_filter != wanted.derivative_filter
    return {key: _stated(wanted)[key] for key in (*keys, *["derivative_filter"] * has_new_filter)}


def upset(samples: NDArray[np.float64]) -> tuple[bool, str]:
    """For a test that ended at a limit: whether a load took it there, and any other cause."""
    try:
        fit = fit_for_tuning(samples)
    except BadInput:
        return False, ""
    if fit.reason.startswith(UNSTABLE_PLANT):
        return False, f"{fit.reason} {fit.advice}"
    return bool(np.ptp(fit.disturbance) > 0.15 * np.ptp(samples[:, 2])), ""


def fit_for_tuning(samples: NDArray[np.float64], **known: Any) -> Identification:
    """`known` holds further arguments of `fit_model`."""
    time, moves, readings = samples.T
    fitted = partial(fit_model, time, moves, readings, for_feedback=True, **known)
    fit = fitted()
    if fit.kind in _AS_INTEGRATOR and (fit.time_constant or 0.0) > 3 * np.ptp(time):
        # So short a test shows only the slope, and that is all that the gains depend on.
        return fitted(kind=_AS_INTEGRATOR[fit.kind])
    return fit


def _check(fit: Identification, old: PidSettings, allow_reverse: bool) -> None:
    if fit.trust != "good":
        raise Failure(f"its model is {fit.trust}. {fit.reason} {fit.advice}".removesuffix("."))
    if fit.gain * sum(old.gains) < 0 and not allow_reverse:
        raise Failure(
            f"the measurement {'rises' if fit.gain > 0 else 'falls'} as the output rises, so new "
            "gains would reverse the loop's action. If the wiring is right, repeat the test with "
            "--allow-reverse"
        )


def _design(
    designer: Designer, fit: Identification, controller: str, swing: float, warnings: list[str]
) -> TunedLoop:
    if smith := designer.old.smith:
        design, plant = designer.pi(), designer.others[0]
        s = 1j * np.geomspace(0.05, 1, 20) / smith.model.delay
        if np.abs(plant(s) / smith.model(s) - 1).max() > 0.2:
            warnings.append(
                f"The predictor's model is {factored(smith.model)}, so the gains are reduced. "
                f"For better ones put {factored(plant)} in smith.model, reload and repeat."
            )
        return design
    if controller == "pid":
        return designer.pid()
    design = designer.pi()
    if controller == "auto" and fit.model.order == 2 and (pid := designer.pid_if_it_pays(design)):
        gains = pid.settings.gains
        jitter = fit.noise * abs(gains.kp + gains.kd / pid.settings.filter_time(gains))
        offer = f"A second lag lets a PID correct loads {gains.ki / design.settings.gains.ki:.1f}"
        if jitter < 0.25 * swing:
            warnings.append(f"{offer} times as quickly as a PI. --controller pi asks for the PI.")
            return pid
        warnings.append(
            f"{offer} times as quickly, but noise would shake its output by {jitter:.2g}. "
            "--controller pid asks for it."
        )
    return design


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
            **law_keys(settings),
        }
    return "".join(f"[{name}]\n{toml_keys(table)}\n" for name, table in tables.items())


def law_keys(settings: PidSettings) -> dict[str, Any]:
    """The keys of a block with the same linear law, without its wiring and limits."""
    keys: dict[str, Any] = {"b": settings.b, "c": settings.c, **settings.gains._asdict()}
    keys["derivative_filter"] = settings.filter_time(settings.gains)
    if smith := settings.smith:
        keys["smith"] = {
            key: str(value) if isinstance(value, TransferFunction) else value
            for key in ("form", "filter_time", "model", "reference_filter")
            if (value := getattr(smith, key)) is not None
        }
    return keys
