"""One controller on one plant: a setpoint step, then a load halfway, simulated and scored."""

import math
from dataclasses import dataclass

import numpy as np

from controller.errors import BadInput
from controller.transfer_function import TransferFunction
from softloop.config.loader import loads
from softloop.simulation import simulate
from softloop.stability.quasipolynomial import Floats
from softloop.tuning.design import Block
from softloop.tuning.terminal import toml_keys

RECOVERY_BAND = 0.1

_FILE = """
[controller]
period = {trial.period!r}

[inputs.y]

[outputs.u]
source = "loop"

[blocks.loop]
{block}

[plant.y]
input = "u"
model = "{trial.plant}"
noise = {trial.noise!r}

[scenario]
duration = {trial.duration!r}
events = [
    {{ at = {trial.period!r}, set = "loop.setpoint", to = {trial.setpoint!r} }},
    {{ at = {half!r}, set = "plant.y.load", to = {trial.load!r} }},
]
"""


@dataclass(frozen=True)
class Score:
    """IAE of the noise-free output, before and after the load, and the valve's whole travel.

    `recovery_time` runs from the load until the error stays within a tenth of its peak, and is
    infinite if the test ends first.
    """

    stable: bool
    setpoint_iae: float
    load_iae: float
    overshoot_percent: float
    output_variation: float
    recovery_time: float = math.inf


@dataclass(frozen=True)
class Response:
    time: Floats
    pv: Floats
    output: Floats


@dataclass(frozen=True)
class StepTest:
    plant: TransferFunction
    period: float
    duration: float
    setpoint: float
    load: float
    limits: tuple[float, float] | None
    noise: float = 0.0

    def run(self, block: Block) -> Response:
        keys = block | {"pv": "y", "setpoint": 0} | ({"limits": self.limits} if self.limits else {})
        text = _FILE.format(trial=self, block=toml_keys(keys), half=self.duration / 2)
        try:
            result = simulate(loads(text, "trial"))
        except BadInput as error:
            # The line number would point into a file that the user never sees.
            raise BadInput(str(error).split(": ", 1)[-1]) from None
        pv, output = (np.clip(np.nan_to_num(result[p]), -1e100, 1e100) for p in ("plant.y", "u"))
        return Response(result.time[1:] - self.period, pv[1:], output[1:])

    def score(self, response: Response, linearly_stable: bool | None) -> Score:
        error = response.pv - self.setpoint
        half = int(np.searchsorted(response.time, self.duration / 2 - 1.001 * self.period))
        first, middle, end = (np.abs(part).max() for part in np.array_split(error[half:], 3))
        grows = end > max(100 * first, abs(self.setpoint)) or end > 1e15
        # MPC has no margins, and limits can lose a plant that does not settle by itself.
        if linearly_stable is None or (self.limits and not self.plant.is_stable):
            grows |= end > max(1.05 * middle, 2 * abs(self.setpoint), 10 * self.noise)
        return Score(
            stable=linearly_stable is not False and not grows,
            setpoint_iae=float(np.trapezoid(np.abs(error[: half + 1]), dx=self.period)),
            load_iae=float(np.trapezoid(np.abs(error[half:]), dx=self.period)),
            overshoot_percent=100 * max(float((error[:half] / self.setpoint).max()), 0.0),
            output_variation=float(np.abs(np.diff(response.output, prepend=0)).sum()),
            recovery_time=math.inf if grows else self._recovery_time(error[half:]),
        )

    def _recovery_time(self, error: Floats) -> float:
        if not self.load:
            return 0.0
        size = np.abs(error)
        outside = np.flatnonzero(size > RECOVERY_BAND * size.max())
        last = int(outside[-1]) + 1 if len(outside) else 0
        # A swing that merely passes through the band as the test ends is no recovery.
        return last * self.period if last < 0.9 * len(error) else math.inf
