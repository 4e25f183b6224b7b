"""White noise plus a random walk of the level or the slope. See docs/fitting.md#noise-and-drift."""

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from softloop.identification.cells import Floats
from softloop.identification.fitting.record import Record


class Drift:
    """`order` 0 is noise alone, 1 a walking level and 2 a walking slope.

    Below the angular frequency `corner`, the walk outweighs the noise.
    """

    def __init__(self, record: Record, order: int = 0, corner: float = 0.0) -> None:
        self.order, self.corner, self.log_determinant = order, corner, 0.0
        if not order:
            return
        gaps = np.maximum(np.diff(record.time, prepend=record.time[0]) / record.step, 0.25)
        # Row k of the differencing holds these weights for the samples k, k - 1 and k - 2.
        taps = np.array([np.ones(len(gaps)), -np.ones(len(gaps))])
        if order == 2:
            earlier = np.append(gaps[0], gaps[:-1])
            taps = np.array([1 / gaps, -1 / gaps - 1 / earlier, 1 / earlier])
        for back in range(1, order + 1):
            taps[back, :back] = 0
        bands: Floats = np.zeros((order + 1, len(gaps)))
        for back in range(order + 1):
            rows = len(gaps) - back
            bands[back, :rows] = np.sum(taps[back:, back:] * taps[: order + 1 - back, :rows], 0)
        bands[0] += (corner * record.step) ** (2 * order) * gaps
        self._taps, self._factor = taps, np.asfortranarray(cholesky_banded(bands, lower=True))
        self.log_determinant = 2 * float(np.log(self._factor[0] / taps[0]).sum())

    def whiten(self, signals: Floats) -> Floats:
        """The prediction errors of each row, scaled to the deviation of the noise."""
        if not self.order:
            return signals
        differences = self._taps[0] * signals
        for back in range(1, self.order + 1):
            differences[:, back:] += self._taps[back, back:] * signals[:, :-back]
        # A tail that dies away would end in subnormal numbers, which are slow.
        return np.asarray(dtbtrs(self._factor, (differences + 1e-100).T, uplo="L")[0].T)

    def estimate(self, residual: Floats) -> Floats:
        """The walk within a residual: all of it but the likeliest noise."""
        if not self.order:
            return np.zeros(len(residual))
        solved = dtbtrs(self._factor, self.whiten(residual[None]).T, uplo="L", trans="T")[0][:, 0]
        noise = self._taps[0] * solved
        for back in range(1, self.order + 1):
            noise[:-back] += (self._taps[back] * solved)[back:]
        return np.asarray(residual - noise)


def drifts(record: Record) -> list[Drift]:
    """The choices, from none to a walk that is as quick as the samples."""
    fastest = 1 / record.step
    return [
        Drift(record),
        *(Drift(record, 1, corner) for corner in np.geomspace(6, max(fastest, 7), 6)),
        *(Drift(record, 2, corner) for corner in np.geomspace(6, max(fastest / 3, 7), 6)),
    ]
