"""The filters of the three forms of a Smith predictor.

The PID acts on  F r - Gm u - Fr (y - Gm exp(-theta s) u),  with Gm the model without its delay.
"""

import numpy as np
from numpy.typing import NDArray

from controller.blocks.pid.smith_settings import SmithSettings
from controller.errors import SettingsError
from controller.linear_system import exponential
from controller.transfer_function import TransferFunction

Coefficients = NDArray[np.float64]

ONE = TransferFunction([1])


def design_filters(
    smith: SmithSettings, law: TransferFunction
) -> tuple[TransferFunction, TransferFunction]:
    """F and Fr for the controller `law`."""
    if smith.form == "plain" or (smith.form == "two-dof" and smith.reference_filter):
        return smith.reference_filter or ONE, ONE
    if not law.integrators or len(law.numerator) != len(law.denominator):
        raise SettingsError(
            ("smith", "form"),
            f"the {smith.form} form needs proportional and integral action, and a filter on td",
        )
    model = smith.model
    if smith.form == "two-dof":
        # F cancels the closed loop, so that a setpoint is answered at the plant's own pace.
        closed = _closed_loop_polynomial(law, model)
        bottom = np.convolve(law.numerator, model.denominator) * model.gain
        return TransferFunction(closed.tolist(), bottom.tolist()), ONE
    unit = smith.filter_time or model.delay
    predictor_filter = _predictor_filter(law.slowed(1 / unit), model.slowed(1 / unit))
    return smith.reference_filter or ONE, predictor_filter.slowed(unit)


def _closed_loop_polynomial(law: TransferFunction, model: TransferFunction) -> Coefficients:
    loop = law * model
    return np.asarray(np.polyadd(loop.denominator, loop.numerator), dtype=float)


def _predictor_filter(law: TransferFunction, model: TransferFunction) -> TransferFunction:
    """Fr, in time scaled so that the filter time is 1.

    With Tn the delay-free closed loop, Fr = Q / Tn and Q = Z N / (s + 1)^m, where Z holds the
    zeros that cannot be inverted. N makes 1 - Q exp(-theta s) vanish at 0, so a load leaves no
    offset, and at the plant's unstable poles (else its slowest), so those leave the response.
    """
    closed = _closed_loop_polynomial(law, model)
    if not TransferFunction([1], closed.tolist()).is_stable:
        raise SettingsError(
            ("kc",), "these gains do not stabilise the model even without its delay"
        )
    poles = model.poles
    cancelled = poles[_is_outside(poles)]
    if not len(cancelled) and len(poles):
        slowest = poles[np.argmax(poles.real)]
        cancelled = np.array([slowest, slowest.conjugate()] if slowest.imag else [slowest])
    zeros = model.zeros
    kept = _polynomial(zeros[_is_outside(zeros)])
    kept = kept / kept[-1]
    invertible = np.polydiv(np.convolve(law.numerator, model.numerator), kept)[0]
    power = max(len(closed) - len(invertible), 1) + len(cancelled)

    # Multiplying by s modulo the polynomial of those points is a matrix. A function of that matrix
    # gives the polynomial that matches the function there, at repeated points too.
    points = _polynomial(np.append(cancelled, 0.0))
    size = len(points) - 1
    s, identity = np.eye(size, k=-1), np.eye(size)
    s[:, -1] = -points[:0:-1]
    kept_at_s = np.zeros((size, size))
    for coefficient in kept:
        kept_at_s = kept_at_s @ s + coefficient * identity
    target = exponential(model.delay * s) @ np.linalg.matrix_power(s + identity, power)
    matching = np.linalg.solve(kept_at_s, target[:, 0])[::-1]
    bottom = np.convolve(invertible, _polynomial(np.full(power, -1.0 + 0j)))
    return TransferFunction(np.convolve(closed, matching).tolist(), bottom.tolist())


def unstable_factor(model: TransferFunction) -> Coefficients:
    """The monic factor of the denominator whose roots are not in the left half-plane."""
    poles = model.poles
    return _polynomial(poles[_is_outside(poles)])


def split(
    model: TransferFunction, factor: Coefficients
) -> tuple[TransferFunction, TransferFunction]:
    """Partial fractions: the part whose denominator is `factor`, and the rest."""
    order = len(factor) - 1
    if not order:
        return TransferFunction([0], delay=model.delay), model
    rest = np.polydiv(model.denominator, factor)[0]
    size = model.order + 1
    equations, wanted = np.zeros((size, size)), np.zeros(size)
    for column in range(order):
        equations[column + 1 : column + 1 + len(rest), column] = rest
    for column in range(len(rest)):
        equations[column : column + order + 1, order + column] = factor
    wanted[size - len(model.numerator) :] = model.numerator
    tops = np.linalg.solve(equations, wanted).tolist()
    return (
        TransferFunction(tops[:order], factor.tolist(), model.delay),
        TransferFunction(tops[order:], rest.tolist(), model.delay),
    )


def _is_outside(roots: NDArray[np.complex128]) -> NDArray[np.bool_]:
    return np.asarray(roots.real >= -1e-9 * np.abs(roots))


def _polynomial(roots: NDArray[np.complex128]) -> Coefficients:
    return np.atleast_1d(np.real(np.poly(roots))).astype(float)
