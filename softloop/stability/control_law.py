"""A `pid` block as transfer functions, and its margins on a plant. Needs only numpy."""

from dataclasses import dataclass

import numpy as np

from controller.blocks.pid.settings import PidSettings
from controller.blocks.pid.smith_design import design_filters, unstable_factor
from controller.transfer_function import TransferFunction
from softloop.stability.margins import Margins, margins_of
from softloop.stability.open_loop import OpenLoop
from softloop.stability.quasipolynomial import Quasipolynomial

_of = Quasipolynomial.of


@dataclass(frozen=True)
class ControlLaw:
    """denominator * output = on_setpoint * setpoint - on_measurement * pv.

    `removed` lists the model's poles that a filtered predictor divides out.
    """

    on_setpoint: Quasipolynomial
    on_measurement: Quasipolynomial
    denominator: Quasipolynomial
    removed: tuple[complex, ...] = ()


def loop_margins(
    settings: PidSettings, plant: TransferFunction, sample_time: float = 0.0
) -> Margins:
    """Stability and margins of a block on a plant. Sampling counts as half a period of delay."""
    return margins_of(open_loop(settings, plant, sample_time))


def loop_on_model(
    settings: PidSettings, model: TransferFunction, period: float, sample_time: float
) -> OpenLoop:
    """A block on a model. It runs every `period`, on a pv that is read every `sample_time`."""
    wait = sample_time - period
    plant = model.with_delay(model.delay + wait / 2)
    return open_loop(as_polled(settings, wait), plant, period)


def open_loop(settings: PidSettings, plant: TransferFunction, sample_time: float = 0.0) -> OpenLoop:
    law = control_law(settings, sample_time)
    return OpenLoop(
        law.on_measurement * _of(plant.numerator, plant.delay),
        law.denominator * _of(plant.denominator),
        law.removed,
    )


def control_law(settings: PidSettings, sample_time: float = 0.0) -> ControlLaw:
    feedback = settings.feedback_law()
    top, bottom = _of(feedback.numerator, sample_time / 2), _of(feedback.denominator)
    weighted = _of(_setpoint_numerator(settings), sample_time / 2)
    if settings.smith is None:
        return ControlLaw(weighted, top, bottom)
    # u = Cr F r - C (Gm u + Fr (y - Gm exp(-theta s) u)), multiplied out.
    model = settings.smith.model
    reference, predictor = design_filters(settings.smith, feedback)
    model_bottom, filter_bottom = _of(model.denominator), _of(predictor.denominator)
    unexplained = filter_bottom - _of(predictor.numerator, model.delay)
    inner = bottom * model_bottom * filter_bottom + top * _of(model.numerator) * unexplained
    return ControlLaw(
        weighted * _of(reference.numerator) * model_bottom * filter_bottom,
        top * _of(predictor.numerator) * model_bottom * _of(reference.denominator),
        inner * _of(reference.denominator),
        tuple(np.roots(unstable_factor(model)).astype(complex).tolist()),
    )


def as_polled(settings: PidSettings, wait: float) -> PidSettings:
    """The block whose samples come `wait` later than scans: its derivative is spread over that."""
    if not (wait and settings.gains.kd):
        return settings
    lag = settings.filter_time(settings.gains) + wait / 2
    return settings.model_copy(update={"derivative_filter": lag})


def _setpoint_numerator(settings: PidSettings) -> list[float]:
    """Of b kp + ki/s + c kd s/(lag s + 1), over the denominator of the feedback law."""
    kp, ki, kd = gains = settings.gains
    lag = settings.filter_time(gains) if kd else 0.0
    b, c = settings.b, settings.c
    top = [b * kp * lag + c * kd, b * kp + ki * lag, ki]
    return top if ki else top[:-1]
