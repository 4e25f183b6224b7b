"""What can be wrong with a stressed run, told by holding it against the run as written."""

from typing import NamedTuple

import numpy as np

from controller.scenario import Expectation
from controller.settings import LARGEST_NUMBER
from softloop.bench.baseline import NEAR, Baseline
from softloop.bench.trial import Trial
from softloop.config.model import Config
from softloop.metrics import Array


class Symptom(NamedTuple):
    message: str
    witness: Expectation  # a line that this run fails
    is_left_to_a_person: bool = False


class Symptoms:
    def __init__(self, baseline: Baseline) -> None:
        self._baseline, self._config, self._nominal = baseline, baseline.config, baseline.run
        self._loops, self._count = baseline.config.loops, baseline.last_scans
        self._last, self._errors, self._reach = baseline.last, baseline.errors, baseline.loop_reach
        self._has_cycler = any(map(self._cycles_freely, baseline.outputs))
        cycle = max(map(self._pulse_cycle, baseline.outputs), default=0.0)
        self._cycle = min(max(round(cycle / self._config.period), 1), self._count)  # in scans

    def _pulse_cycle(self, output: str) -> float:
        """That of time proportioning, or 0."""
        paths = (path for path in self._baseline.paths_before(output) if path.endswith(".cycle"))
        return max((float(self._nominal.numbers(path)[-1]) for path in paths), default=0.0)

    def _cycles_freely(self, output: str) -> bool:
        """It keeps switching between two values, as under a thermostat, so a swing is usual."""
        values = self._nominal[output][-3 * self._count :]
        is_switching = len(np.unique(values)) == 2 and np.count_nonzero(np.diff(values)) > 1
        return bool(is_switching) and not self._pulse_cycle(output)

    def has_a_loop_at_rest(self) -> bool:
        """Such a loop may be unstable without showing it."""
        return any(
            np.abs(self._errors(loop)).max()
            <= NEAR * self._reach(loop) + 6 * self._noise(self._config, loop)
            for loop in self._loops
        )

    def oscillates(self, trial: Trial) -> Symptom | None:
        """A swing that is clear of noise and of a relay's ripple, and that hardly dies away."""
        for loop in self._loops:
            values = trial.run[f"{loop}.pv"][-2 * self._count - self._cycle + 1 :]
            means = np.convolve(values, np.full(self._cycle, 1 / self._cycle), "valid")
            before, last = (_detrended(part) for part in np.array_split(means, 2))
            ripple = (values[self._cycle // 2 :][: len(means)] - means).std()
            if self._has_cycler:
                ripple = _detrended(self._last(self._nominal[f"{loop}.pv"])).std()
            noise = self._noise(trial.config, loop)
            least = max(self._reach(loop) * NEAR / 4, 3 * noise, 3 * ripple)
            both, swing = np.concatenate([before, last]), float(last.std())
            turns = np.count_nonzero(np.diff(np.sign(both[np.abs(both) > swing / 2])))
            if swing > max(least, 0.6 * before.std()) and turns >= 4:
                middle = float(self._last(values).mean())
                message = f"{loop} ends up oscillating, by ±{np.abs(last).max():.3g}"
                return Symptom(message, self._between(trial, f"{loop}.pv", middle, 0.9 * swing))
        return None

    def stays_off(self, trial: Trial) -> Symptom | None:
        """After the fault has ended, a loop neither controls as before nor has ended safe."""
        if is_latched(trial):
            return None
        for loop in self._loops:
            if self._has_ended_safe(trial, loop):
                continue
            setpoint = self._last(self._baseline.setpoints(loop, trial))
            pv, usual = self._last(trial.run[f"{loop}.pv"]), self._last(self._errors(loop))
            # A programme may be late, and so still on a ramp: then any error that it had is usual.
            usual = self._errors(loop) if np.ptp(setpoint) > NEAR * self._reach(loop) else usual
            allowed = float(np.abs(usual).max()) + NEAR * self._reach(loop)
            if not abs(error := float((setpoint - pv).mean())) <= allowed:
                message = f"{loop} does not come back: it ends {abs(error):.3g} from its setpoint"
                witness = self._between(trial, f"{loop}.pv", float(setpoint[-1]), allowed)
                return Symptom(message, witness)
        return self.oscillates(trial)

    def not_safe(self, trial: Trial, start: float, end: float) -> Symptom | None:
        """An output without a good source is not at its safe value as a long fault ends."""
        row = int(np.searchsorted(trial.run.time, end - 1e-9)) - 1
        for output in self._baseline.outputs.values():
            name, value = output.name, trial.run[output.name][row]
            if value != output.safe and not trial.run.good(name)[row]:
                message = (
                    f"{name} is still at {value:.4g} after {end - start:g} s without a good "
                    f"source. Shorten outputs.{name}.hold"
                )
                line = {"path": name, "at": float(trial.run.time[row]), "is": output.safe}
                return Symptom(message, Expectation.checked(line))
        return None

    def out_of_range(self, trial: Trial) -> Symptom | None:
        for name, tag in self._config.outputs.items():
            values = trial.run[name]
            if tag.range and not tag.range[0] <= values.min() <= values.max() <= tag.range[1]:
                line = Expectation.checked({"path": name, "between": tag.range})
                return Symptom(f"{name} leaves its range", line)
        return None

    def _noise(self, config: Config, loop: str) -> float:
        """Of its own sensors, or of another that bears on it, as the same share of its range."""
        own_range, most = self._nominal.point(f"{loop}.pv").range, 0.0
        for name, tag in config.inputs.items():
            if plant := config.plants.get(name):
                noise = config.scenario.noise.get(name, plant.noise) + plant.quantisation
                if loop in self._baseline.loops_reading(name):
                    most = max(most, noise)
                elif self._shares_an_output(loop, name):
                    ratio = np.ptp(own_range) / np.ptp(tag.range) if own_range and tag.range else 1
                    most = max(most, noise * float(ratio))
        return most

    def _shares_an_output(self, loop: str, sensor: str) -> bool:
        own = self._config.graph.inputs_behind(self._loops[loop].pv)
        driven = self._baseline.outputs_after(sensor)
        return any(self._baseline.is_behind(name, output) for name in own for output in driven)

    def _has_ended_safe(self, trial: Trial, loop: str) -> bool:
        """As after an abort."""
        distances = (self._baseline.from_safe(o, trial) for o in self._baseline.outputs_after(loop))
        return not any(self._last(distance).any() for distance in distances)

    def _between(self, trial: Trial, path: str, middle: float, width: float) -> Expectation:
        band = written_band(middle - width, middle + width)
        since = float(self._last(trial.run.time)[0])
        return Expectation.checked({"path": path, "from": since, "between": band})


def written_band(low: float, high: float) -> list[float]:
    """As a file can hold it: an unstable plant outgrows any number."""
    return [float(f"{np.clip(end, -LARGEST_NUMBER, LARGEST_NUMBER):.8g}") for end in (low, high)]


def is_latched(trial: Trial) -> bool:
    return any(latch.active for part in trial.program.order for latch in part.latches)


def _detrended(values: Array) -> Array:
    steps = np.arange(len(values))
    if len(values) < 3 or not np.isfinite(values).all():
        return np.zeros(len(values))
    rest: Array = values - np.polyval(np.polyfit(steps, values, 1), steps)
    return rest
