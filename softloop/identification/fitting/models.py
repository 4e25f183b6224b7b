"""Fits in the user's units, and how far they differ. See docs/fitting.md#sound-gains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.model_reduction import half_rule, simc_pi
from controller.transfer_function import TransferFunction
from softloop.identification.cells import Floats
from softloop.identification.fitting.least_squares import Fit, refine, solve
from softloop.identification.fitting.record import Record

SOUND_SHARE = 0.5  # of the integral gain
SOUND_MS = 2.1

_FREQUENCIES = np.geomspace(1e-3, 30, 400)  # times the dead time


def model_of(fit: Fit, index: int = 0) -> TransferFunction:
    """From one input to the output, in seconds."""
    record, path = fit.record, fit.candidate.paths[index]
    # A gain of exactly 0 would leave no model to speak of.
    gain = (float(fit.weights[index]) or 1e-30) * record.output_scale / record.inputs[index].scale
    shape = path.kind.model(path.shape).slowed(record.length)
    if path.kind.integrates:
        gain /= record.length
        shape = TransferFunction(shape.numerator, [c / record.length for c in shape.denominator])
    dead_time = path.dead_time * record.length if path.dead_time > record.step / 100 else 0.0
    return (shape * gain).with_delay(dead_time)


def longest_lag(shape: Floats, integrates: bool) -> float:
    damping = max(shape[1], 1.0) if len(shape) > 1 and not integrates else 1.0
    return float(shape[0] * (damping + math.sqrt(damping**2 - 1)))


def acts_as_integrator(fit: Fit) -> bool:
    """Whether a model settles, but with a lag longer than the test, in which it only ramps."""
    plant = fit.candidate.plant
    return not plant.kind.integrates and longest_lag(plant.shape, False) > 1


def uncertainty(fit: Fit) -> dict[str, float]:
    """One standard error of the plant's gain, longest lag and dead time."""
    plant, length, matrix = fit.candidate.plant, fit.record.length, fit.covariance
    share = fit.weight_error(0) / abs(fit.gain) if fit.gain else math.inf
    result = {"gain": share * abs(model_of(fit).gain)}
    if count := len(plant.shape):
        shapes = plant.shape * (1 + 0.01 * np.eye(count + 1, count))
        lags = np.array([longest_lag(shape, plant.kind.integrates) for shape in shapes])
        slopes = (lags[:-1] - lags[-1]) / 0.01
        result["time_constant"] = math.sqrt(abs(slopes @ matrix[:count, :count] @ slopes)) * length
    return result | {"dead_time": math.sqrt(abs(matrix[count, count])) * length}


def neighbours(fit: Fit, sigmas: float) -> Iterator[Fit]:
    """With each of the plant's parameters so many standard errors off, and the others following."""
    record, candidate = fit.record, fit.candidate
    point, lower, upper, _ = candidate.parameters(record)
    for index in range(len(candidate.plant.shape) + 1):
        column = fit.covariance[: len(point), index]
        for side in (sigmas, -sigmas):
            move = side * column / (math.sqrt(abs(column[index])) or 1.0)
            # The covariance is only a tangent: step back until the data do allow the model.
            for share in (1.0, 0.8, 0.6, 0.4, 0.2, 0.05):
                start = candidate.at(np.clip(point + share * move, lower, upper))
                near, limit = solve(record, start), fit.deviance + 1.5 * sigmas**2 * fit.inflation
                if near.deviance > limit and share == 1 and len(point) > 1:
                    near = refine(record, start, held=index)
                if near.deviance < limit:
                    yield near
                    break


def gain_spread(fit: Fit) -> float:
    """The relative standard error of the gain for a given shape."""
    terms = fit.jacobian[-len(fit.weights) :]
    own = np.linalg.pinv(terms @ terms.T, hermitian=True)[0, 0] * fit.variance * fit.inflation
    return math.sqrt(abs(own)) / (abs(fit.gain) or 1.0)


@dataclass(frozen=True)
class ReferencePI:
    """The SIMC PI for a model. Models differ in speed if one's PI does not suit the other."""

    model: TransferFunction
    kc: float
    ti: float
    dead_time: float
    least_dead_time: float

    @classmethod
    def of(cls, model: TransferFunction, least_dead_time: float) -> "ReferencePI":
        low = half_rule(model)
        model = model.with_delay(model.delay + max(least_dead_time - low.dead_time, 0.0))
        low = half_rule(model)
        return cls(model, *simc_pi(low, low.dead_time), low.dead_time, least_dead_time)

    @classmethod
    def for_test(cls, model: TransferFunction, record: Record) -> "ReferencePI":
        """No loop is tuned to a dead time below a sample, or to a sliver of the lag."""
        lag = min(half_rule(model).lag or math.inf, record.length / 4)
        return cls.of(model, max(record.step * record.length, lag / 30))

    def peak_on(self, plant: TransferFunction) -> float:
        """Ms of this PI on a stable or integrating plant; infinite if the loop is unstable."""
        s = 1j * _FREQUENCIES / self.dead_time
        difference = 1 + self.kc * (1 + 1 / (self.ti * s)) * plant(s)
        # Without a turn about the origin, the phase rises from the integrators' lag to zero.
        phase = np.unwrap(np.angle(difference * s)) - np.pi / 2
        is_stable = plant.gain * self.kc > 0 and abs(phase[-1]) < np.pi
        return float(1 / np.abs(difference).min()) if is_stable else math.inf

    @cached_property
    def _highest_peak(self) -> float:
        """More than usual if SIMC comes near that on its own model."""
        return max(SOUND_MS, 1.03 * self.peak_on(self.model))

    def ms_ratio_on(self, plant: TransferFunction) -> float:
        """Ms as a share of the highest that is sound."""
        return self.peak_on(plant) / self._highest_peak

    def ki_ratio_on(self, plant: TransferFunction) -> float:
        """This integral gain over the one that the plant would be given."""
        other = ReferencePI.of(plant, self.least_dead_time)
        return self.kc / self.ti / (other.kc / other.ti)

    def distance(self, one: TransferFunction, other: TransferFunction, length: float) -> float:
        """The largest relative difference, from the slowest swing of a test to the crossover."""
        s = 1j * np.geomspace(3 / length, 0.5 / self.dead_time, 30)
        return float(np.abs(one(s) / other(s) - 1).max())
