"""What can be wrong with a stressed run, told by holding it against the run as written."""

from typing import NamedTuple

import numpy as np

from controller.scenario import Expectation
from softloop.bench.trial import Trial
from softloop.config.model import Config
from softloop.metrics import Array

_LAST_SHARE = 0.125  # of a run: how it ends up
NEAR = 0.02  # of how far a measurement moves in the run as written
_CYCLERS = ("on_off", "motor_valve")  # these swing by their nature


class Symptom(NamedTuple):
    message: str
    witness: Expectation  # a line that this run fails
    is_left_to_a_person: bool = False


class Symptoms:
    def __init__(self, config: Config, nominal: Trial) -> None:
        self._config, self._nominal, self._program = config, nominal.run, nominal.program
        self._count = max(round(_LAST_SHARE * len(nominal.run.time)), 4)
        # The keys of each loop, and of each measurement that a multivariable block controls.
        self._loops = {
            n: dict(block) for n, block in config.blocks.items() if self._has_an_error(n)
        }
        self._loops |= {name: dict(aim) for name, aim, _ in config.coupled_loops()}
        self._has_cycler = any(block.type in _CYCLERS for block in config.blocks.values())
        pulses = [name for name, b in config.blocks.items() if b.type == "time_proportioning"]
        cycle = max((float(nominal[f"{name}.cycle"]) for name in pulses), default=0.0)
        self._cycle = min(max(round(cycle / config.period), 1), self._count)  # in scans

    def _has_an_error(self, name: str) -> bool:
        return all(f"{name}.{key}" in self._program.table.points for key in ("pv", "setpoint"))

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
        """After the fault has ended, a loop neither controls as before nor is latched."""
        if self._is_latched(trial):
            return None
        for loop in self._loops:
            setpoint, pv = (self._last(trial.run[f"{loop}.{key}"]) for key in ("setpoint", "pv"))
            usual = self._last(self._nominal[f"{loop}.setpoint"] - self._nominal[f"{loop}.pv"])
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
        for output in self._program.outputs:
            name, value = output.name, trial.run[output.name][row]
            if value != output.safe and not trial.run.good(name)[row]:
                message = (
                    f"{name} is still at {value:.4g} after {end - start:g} s without a good "
                    f"source. Shorten outputs.{name}.hold"
                )
                return Symptom(message, _is(name, float(trial.run.time[row]), output.safe))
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
                if self._reads(loop, "pv", name):
                    most = max(most, noise)
                elif self._shares_an_output(loop, name):
                    ratio = np.ptp(own_range) / np.ptp(tag.range) if own_range and tag.range else 1
                    most = max(most, noise * float(ratio))
        return most

    def _shares_an_output(self, loop: str, sensor: str) -> bool:
        own = [name for name in self._config.inputs if self._reads(loop, "pv", name)]
        driven = [name for name in self._config.outputs if self._is_behind(sensor, name)]
        return any(self._is_behind(name, output) for name in own for output in driven)

    def _reads(self, loop: str, key: str, sensor: str) -> bool:
        source = self._loops[loop].get(key)
        return isinstance(source, str) and self._is_behind(sensor, source)

    def _is_behind(self, sensor: str, source: str) -> bool:
        return sensor in self._config.graph.inputs_behind(source)

    def _is_latched(self, trial: Trial) -> bool:
        return any(latch.active for part in trial.program.order for latch in part.latches)

    def _errors(self, loop: str) -> Array:
        errors: Array = self._nominal[f"{loop}.setpoint"] - self._nominal[f"{loop}.pv"]
        return errors

    def _reach(self, loop: str) -> float:
        """How far a loop's measurement and setpoint move, and at least 5 % of its range."""
        both = np.concatenate([self._nominal[f"{loop}.{key}"] for key in ("pv", "setpoint")])
        low, high = self._nominal.point(f"{loop}.pv").range or (0.0, float(np.abs(both).max()))
        return max(float(np.ptp(both)), 0.05 * (high - low), 1e-9)

    def _last(self, values: Array) -> Array:
        return values[-self._count :]

    def _between(self, trial: Trial, path: str, middle: float, width: float) -> Expectation:
        band = [float(f"{end:.8g}") for end in (middle - width, middle + width)]
        since = float(self._last(trial.run.time)[0])
        return Expectation.checked({"path": path, "from": since, "between": band})


def _is(path: str, at: float, value: float) -> Expectation:
    return Expectation.checked({"path": path, "at": at, "is": value})


def _detrended(values: Array) -> Array:
    steps = np.arange(len(values))
    if len(values) < 3 or not np.isfinite(values).all():
        return np.zeros(len(values))
    rest: Array = values - np.polyval(np.polyfit(steps, values, 1), steps)
    return rest
