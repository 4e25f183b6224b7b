"""Skogestad's half rule, and the SIMC PI settings that follow from it."""

import math
from dataclasses import dataclass, replace

from controller.errors import BadInput
from controller.transfer_function import TransferFunction

# SIMC gives a plant without lag an integral-only controller, which kc and ti cannot express.
_LEAST_LAG_SHARE = 0.05


@dataclass(frozen=True)
class LowOrder:
    """gain * exp(-dead_time s) / ((lag s + 1)(second_lag s + 1) s^integrators).

    An integrator takes the place of the first lag: `lag` is then 0 and `gain` is the slope.
    """

    gain: float
    lag: float
    second_lag: float
    dead_time: float
    integrators: int


def half_rule(model: TransferFunction, *, order: int = 1, sample_time: float = 0.0) -> LowOrder:
    """Reduce a stable or integrating model to first or second order with dead time."""
    if order not in (1, 2):
        raise BadInput("the half rule reduces to order 1 or 2")
    if model.gain == 0:
        raise BadInput(f"the model {model} has no steady-state gain, so no PI can hold a setpoint")
    gain, integrators = model.gain, model.integrators
    lags, resonance = _lags(model)
    constants = [(-1 / zero).real for zero in model.zeros.tolist()]
    leads = sorted((c for c in constants if c > 0), reverse=True)
    delay = model.delay + sample_time / 2 + resonance - sum(c for c in constants if c < 0)

    for lead in leads:
        effective = _split(lags, order - integrators, delay)[1]
        if lead <= effective / 2 and lead <= min(lags, default=lead):
            delay -= lead
        elif lags:
            neighbour = min(lags, key=lambda lag: abs(math.log(lag / lead)))
            lags.remove(neighbour)
            factor, left = _cancel(lead, neighbour, _split(lags, order - integrators, delay)[1])
            gain *= factor
            lags = sorted([*lags, left] if left else lags, reverse=True)
        elif integrators:
            # An integrator is a lag without end: 1/s = lim T/(Ts + 1).
            horizon = max(lead, 5 * effective)
            gain, integrators = gain * horizon, integrators - 1
            lags = [horizon - lead] if horizon > lead else []

    kept, delay = _split(lags, order - integrators, delay)
    lag, second_lag = ([0.0] * integrators + kept + [0.0, 0.0])[:2]
    undelayed = LowOrder(gain, lag, second_lag, 0.0, integrators)
    return replace(undelayed, dead_time=max(delay, _least_dead_time(model, undelayed)))


def simc_pi(low: LowOrder, tau_c: float) -> tuple[float, float]:
    """SIMC's (kc, ti) for the closed-loop time constant `tau_c`; series form if td is added."""
    span = tau_c + low.dead_time
    if not span > 0:
        raise BadInput("a model without dead time needs a closed-loop time constant above 0")
    if low.integrators > 1:
        raise BadInput("no PI controller stabilises a double integrator: it needs a PID")
    if low.integrators:
        return 1 / (low.gain * span), 4 * span
    lag = low.lag or _LEAST_LAG_SHARE * span
    return lag / (low.gain * span), min(lag, 4 * span)


def _lags(model: TransferFunction) -> tuple[list[float], float]:
    """The time constants, longest first, and the extra dead time that stands for resonances."""
    lags, resonance = [], 0.0
    for pole in model.poles.tolist():
        if pole == 0:
            continue
        damping = -pole.real / abs(pole)
        if damping < 1e-9:
            raise BadInput(
                f"the model {model} is unstable or undamped, and the half rule needs a stable or "
                'integrating one. "softloop tune --rule imc" serves unstable plants'
            )
        lags.append(damping / abs(pole))
        # A pair counts as two lags of zeta*tau. This much more delay keeps SIMC's loop gain
        # near 1/2 at the resonance, and vanishes at zeta = 1.
        resonance += (1 / damping - damping) / (4 * abs(pole))
    return sorted(lags, reverse=True), resonance


def _least_dead_time(model: TransferFunction, low: LowOrder) -> float:
    """The dead time at which SIMC's loop gain stays under 2/3 at resonances that a lead lifts."""
    least = 0.0
    for pole in model.poles.tolist():
        if pole.imag > -pole.real:
            s = 1j * abs(pole)
            inverse = (low.lag * s + 1) * (low.second_lag * s + 1) * s**low.integrators / low.gain
            least = max(least, 0.75 * abs(complex(model(s)) * inverse / s))
    return least


def _split(lags: list[float], keep: int, delay: float) -> tuple[list[float], float]:
    """The retained lags and the delay, once the largest discarded lag is shared between them."""
    kept, dropped = lags[: max(keep, 0)], lags[max(keep, 0) :]
    if dropped:
        delay += sum(dropped) - dropped[0] / 2
        if kept:
            kept[-1] += dropped[0] / 2
    return sorted(kept, reverse=True), delay


def _cancel(lead: float, lag: float, delay: float) -> tuple[float, float]:
    """(lead s + 1)/(lag s + 1) near the crossover, as a gain and a remaining lag."""
    if lead >= lag:
        return max(lead / max(lag, delay), 1.0), 0.0
    horizon = min(lag, max(5 * delay, lead))
    return horizon / lag, horizon - lead
