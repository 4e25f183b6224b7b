"""PID rules that are formulas in the gain, lag and dead time."""

import math
from dataclasses import replace

import numpy as np

from controller.errors import BadInput
from controller.model_reduction import LowOrder, simc_pi
from softloop.stability.margins import phase_crossovers
from softloop.stability.open_loop import OpenLoop
from softloop.stability.quasipolynomial import Quasipolynomial
from softloop.tuning.design import Design, Problem, pid_block


def simc(problem: Problem, tau_c: float) -> Design:
    if problem.plant.integrators == 2:
        note = "No PI stabilises a double integrator, so this is SIMC's PID."
        return replace(simc_pid(problem, tau_c), warnings=(note,))
    low = problem.first_order
    return Design(pid_block(*simc_pi(low, tau_c)), _figures(low, tau_c))


def simc_pid(problem: Problem, tau_c: float) -> Design:
    low = problem.second_order
    span = tau_c + low.dead_time
    if low.integrators == 2 and span > 0:
        kc, ti, td = 1 / (4 * low.gain * span**2), 4 * span, 4 * span
    else:
        (kc, ti), td = simc_pi(low, tau_c), low.second_lag
    # kc(1 + 1/(ti s))(1 + td s), multiplied out into the ideal form.
    factor = 1 + td / ti
    warnings = () if td else ("The model has no second lag, so SIMC needs no derivative action.",)
    # The usual filter of td/10 would be a lag that matters to a loop faster than td.
    others = {"derivative_filter": span / 10} if td / factor > span else {}
    block = pid_block(kc * factor, ti * factor, td / factor, **others)
    return Design(block, _figures(low, tau_c), warnings)


def lambda_pi(problem: Problem, tau_c: float) -> Design:
    low = problem.first_order
    kc, ti = simc_pi(low, tau_c)
    if low.integrators:
        ti = 2 * tau_c + low.dead_time
        kc *= ti / (tau_c + low.dead_time)
    else:
        ti = low.lag or ti
    warnings = []
    if low.lag > 8 * (tau_c + low.dead_time):
        warnings.append("Cancelling so long a lag recovers slowly from loads; SIMC does better.")
    return Design(pid_block(kc, ti), _figures(low, tau_c), tuple(warnings))


def ziegler_nichols(problem: Problem, derivative: bool) -> Design:
    a, delay, warnings = _reaction_curve(problem, "Ziegler-Nichols", 1.0)
    keys = (1.2 * a, 2 * delay, delay / 2) if derivative else (0.9 * a, 3.33 * delay)
    return Design(pid_block(*keys), _figures(problem.first_order), warnings)


def ziegler_nichols_p(problem: Problem) -> Design:
    a, _, warnings = _reaction_curve(problem, "Ziegler-Nichols", 1.0)
    return _proportional(problem, a, _figures(problem.first_order), warnings)


def ziegler_nichols_ultimate(problem: Problem, derivative: bool) -> Design:
    ku, pu = _ultimate(problem)
    keys = (ku / 1.7, pu / 2, pu / 8) if derivative else (ku / 2.2, pu / 1.2)
    return Design(pid_block(*keys), {"ultimate_gain": ku, "ultimate_period": pu})


def ziegler_nichols_ultimate_p(problem: Problem) -> Design:
    ku, pu = _ultimate(problem)
    return _proportional(problem, ku / 2, {"ultimate_gain": ku, "ultimate_period": pu}, ())


def _proportional(
    problem: Problem, kc: float, figures: dict[str, float], warnings: tuple[str, ...]
) -> Design:
    plant = problem.plant
    offset = 0.0 if plant.integrators else 1 / (1 + kc * plant.gain)
    of_step = f", and of {100 * offset:.0f} % of a setpoint step" if offset else ""
    note = f"P alone leaves an offset after a load{of_step}."
    return Design(pid_block(kc, math.inf), figures | {"offset": offset}, (*warnings, note))


def _ultimate(problem: Problem) -> tuple[float, float]:
    """The gain at which a P controller oscillates, and the period."""
    plant, sign = problem.plant, math.copysign(1, problem.first_order.gain)
    delay = plant.delay + problem.sample_time / 2
    numerator = Quasipolynomial.of(sign * np.array(plant.numerator), delay)
    # Scaled to 1 near the crossover, so that the plant's units do not matter.
    near = 1 / (problem.first_order.dead_time or 1.0)
    scale = abs(complex(plant(1j * near))) or 1.0
    loop = OpenLoop(numerator, Quasipolynomial.of(scale * np.array(plant.denominator)))
    frequencies, sizes = phase_crossovers(loop)
    if not len(sizes) or plant.integrators > 1:
        raise BadInput(
            "this plant has no ultimate gain at which a P controller starts to oscillate. "
            "Give the model its dead time, or use --sample-time"
        )
    return sign / float(scale * sizes.max()), math.tau / float(frequencies[sizes.argmax()])


def cohen_coon(problem: Problem, derivative: bool) -> Design:
    a, delay, warnings = _reaction_curve(problem, "Cohen-Coon", 2.0)
    r = _ratio(problem.first_order)
    if derivative:
        ti, td = delay * (32 + 6 * r) / (13 + 8 * r), 4 * delay / (11 + 2 * r)
        block = pid_block(a * (4 / 3 + r / 4), ti, td)
    else:
        block = pid_block(a * (0.9 + r / 12), delay * (30 + 3 * r) / (9 + 20 * r))
    return Design(block, _figures(problem.first_order), warnings)


def hiroi_terauchi(problem: Problem, overshoot: bool) -> Design:
    a, delay, warnings = _reaction_curve(problem, "Hiroi-Terauchi", 1.0)
    kc, ti = (1.2 * a, 2 * delay) if overshoot else (0.95 * a, 2.38 * delay)
    block = pid_block(kc, ti, 0.42 * delay, b=0.4, c=0.0)
    return Design(block, _figures(problem.first_order), warnings)


def taguchi_araki(problem: Problem) -> Design:
    low, warnings = problem.first_order, _reaction_curve(problem, "Taguchi-Araki", 1.0)[2]
    r = _ratio(low)
    if r < 0.002:
        raise BadInput("Taguchi-Araki needs a lag, and a dead time of at least 0.2 % of it")
    alpha = 0.6656 - 0.2786 * r + 0.03966 * r**2
    beta = 0.6816 - 0.2054 * r + 0.03936 * r**2
    block = pid_block(
        (0.1415 + 1.224 / (r - 0.001582)) / low.gain,
        low.lag * (0.01353 + 2.2 * r - 1.452 * r**2 + 0.4824 * r**3),
        low.lag * (0.0002783 + 0.4119 * r - 0.04943 * r**2),
        b=max(1 - alpha, 0.0),
        c=max(1 - beta, 0.0),
    )
    return Design(block, _figures(low), warnings)


def _ratio(low: LowOrder) -> float:
    return 0.0 if low.integrators else low.dead_time / low.lag


def _reaction_curve(
    problem: Problem, rule: str, longest: float
) -> tuple[float, float, tuple[str, ...]]:
    """1/(slope * dead time), the dead time, and a warning outside the rule's range."""
    low = problem.first_order
    if low.integrators > 1 or not (low.integrators or low.lag):
        raise BadInput(f"{rule} needs a plant with a lag or one integrator. Try --rule simc")
    if not low.dead_time:
        raise BadInput(f"{rule} needs a dead time. Add it to the model, or give --sample-time")
    slope = low.gain if low.integrators else low.gain / low.lag
    warnings = []
    if not low.integrators and not 0.1 <= _ratio(low) <= longest:
        warnings.append(
            f"{rule} is used outside its range: it is meant for a dead time of 0.1 to "
            f"{longest:g} times the lag, and here it is {_ratio(low):.3g} times."
        )
    return 1 / (slope * low.dead_time), low.dead_time, tuple(warnings)


def _figures(low: LowOrder, tau_c: float | None = None) -> dict[str, float]:
    lags = {name: lag for name, lag in (("lag", low.lag), ("second_lag", low.second_lag)) if lag}
    figures = {"gain": low.gain, **lags, "dead_time": low.dead_time}
    return figures if tau_c is None else figures | {"tau_c": tau_c}
