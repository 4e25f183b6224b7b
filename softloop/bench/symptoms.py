"""What can be wrong with a stressed run, told by holding it against the run as written."""

from typing import NamedTuple

import numpy as np

from controller.blocks.loop import Loop
from controller.scenario import Expectation
from softloop.bench.trial import Trial
from softloop.config.model import Config
from softloop.metrics import Array

_LAST_SHARE = 0.125  # of a run: how it ends up
_NEAR = 0.02  # of how far a measurement moves in the run as written
_RELAYS = ("on_off", "time_proportioning", "motor_valve")
_TEMPERATURES = ("°C", "°F", "K", "C", "F", "degC", "degF")


class Symptom(NamedTuple):
    message: str
    witness: Expectation  # a line that this run fails
    is_left_to_a_person: bool = False


class Symptoms:
    def __init__(self, config: Config, nominal: Trial) -> None:
        self._config, self._nominal, self._program = config, nominal.run, nominal.program
        self._count = max(round(_LAST_SHARE * len(nominal.run.time)), 4)
        self._since = float(nominal.run.time[-self._count :][0])
        self._loops = [name for name in config.blocks if self._has_an_error(name)]
        self._has_relay = any(block.type in _RELAYS for block in config.blocks.values())

    def _has_an_error(self, name: str) -> bool:
        return all(f"{name}.{key}" in self._program.table.points for key in ("pv", "setpoint"))

    def oscillates(self, trial: Trial) -> Symptom | None:
        """A swing that is clear of noise and of a relay's ripple, and that hardly dies away."""
        for loop in self._loops:
            values = trial.run[f"{loop}.pv"][-2 * self._count :]
            before, last = (_detrended(part) for part in np.array_split(values, 2))
            swing, noise = last.std(), max([0.0, *trial.config.scenario.noise.values()])
            noise = max(noise, *(p.noise + p.quantisation for p in self._config.plants.values()), 0)
            ripple = _detrended(self._last(self._nominal[f"{loop}.pv"])).std() * self._has_relay
            least = max(self._reach(loop) * _NEAR / 4, 3 * noise, 3 * ripple)
            both = np.concatenate([before, last])
            turns = np.count_nonzero(np.diff(np.sign(both[np.abs(both) > swing / 2])))
            if swing > max(least, 0.6 * before.std()) and turns >= 4:
                middle = float(self._last(values).mean())
                message = f"{loop} ends up oscillating, by ±{np.abs(last).max():.3g}"
                return Symptom(message, self._between(f"{loop}.pv", middle, float(swing)))
        return None

    def stays_off(self, trial: Trial) -> Symptom | None:
        """After the fault has ended, a loop neither controls as before nor is latched."""
        if self._is_latched(trial):
            return None
        for loop in self._loops:
            setpoint, pv = (self._last(trial.run[f"{loop}.{key}"]) for key in ("setpoint", "pv"))
            usual = self._last(self._nominal[f"{loop}.setpoint"] - self._nominal[f"{loop}.pv"])
            # A programme may be late, and so still on a ramp: then any error that it had is usual.
            usual = self._errors(loop) if np.ptp(setpoint) > _NEAR * self._reach(loop) else usual
            allowed = float(np.abs(usual).max()) + _NEAR * self._reach(loop)
            if not abs(error := float((setpoint - pv).mean())) <= allowed:
                message = f"{loop} does not come back: it ends {abs(error):.3g} from its setpoint"
                return Symptom(message, self._between(f"{loop}.pv", float(setpoint[-1]), allowed))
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

    def runs_blind(self, trial: Trial, sensor: str, fault: str) -> Symptom | None:
        """A dead sensor leaves an output at an end, or the plant out of the sensor's range."""
        wiring = self._program.wiring
        blind = [loop for loop in self._loops if self._sees(f"{loop}.pv", sensor)]
        low, high = self._config.inputs[sensor].plausible
        for output in self._program.outputs:
            name, values = output.name, self._last(trial.run[output.name])
            value = float(values[-1])
            is_usual = (self._last(self._nominal[name]) == value).all()
            if value == output.safe or np.ptp(values) > 1e-6 * abs(value) or is_usual:
                continue
            is_driven = wiring.signals[sensor] in wiring.inputs_behind(name)
            is_at_end = output.out.is_bool or value in (output.low, output.high)
            is_at_end = is_at_end or any(self._is_at_limit(trial, loop) for loop in blind)
            if is_driven and (is_at_end or not low <= trial.run[f"plant.{sensor}"][-1] <= high):
                word = "frozen" if fault == "freeze" else "lost"
                message = f"a {word} {sensor} leaves {name} at {value:.4g}"
                advice, is_alarmed = self._advice(trial, sensor, fault)
                witness = _is(name, trial.time, output.safe)
                return Symptom(f"{message}. {advice}", witness, is_alarmed)
        return None

    def worst_moments(self, sensor: str) -> list[float]:
        """When a frozen reading would keep a loop pushing hardest, one way and the other."""
        time = self._nominal.time
        rows = slice(1, int(0.6 * len(time)))
        moments = {float(time[len(time) // 4])}
        for loop in self._loops:
            if self._sees(f"{loop}.pv", sensor):
                errors = self._errors(loop)[rows]
                moments = {float(time[rows][pick(errors)]) for pick in (np.argmax, np.argmin)}
        return sorted(moments)

    def _advice(self, trial: Trial, sensor: str, fault: str) -> tuple[str, bool]:
        """What would help, and whether an alarm that is raised is enough."""
        if fault != "freeze":
            return f'Let an interlock trip on "not good({sensor})"', False
        frozen_after = f"give inputs.{sensor} a frozen_after"
        paths = (f"{name}.loop_break" for name in self._loops)
        if raised := [path for path in paths if path in trial.run and trial.run[path][-1]]:
            advice = f"Only an alarm comes: let an interlock trip on {raised[0]}, or {frozen_after}"
            return advice, self._config.inputs[sensor].unit not in _TEMPERATURES
        return f"Give its loop a loop_break that trips an interlock, or {frozen_after}", False

    def _sees(self, pv: str, sensor: str) -> bool:
        wiring, source = self._program.wiring, dict(self._config.blocks[pv.partition(".")[0]])
        return wiring.signals[sensor] in wiring.inputs_behind(source.get("pv", sensor))

    def _is_at_limit(self, trial: Trial, name: str) -> bool:
        loop = trial.program.blocks[name]
        return isinstance(loop, Loop) and loop.automatic and loop.out.value in (loop.low, loop.high)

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

    def _between(self, path: str, middle: float, width: float) -> Expectation:
        band = [float(f"{end:.8g}") for end in (middle - width, middle + width)]
        return Expectation.checked({"path": path, "from": self._since, "between": band})


def _is(path: str, at: float, value: float) -> Expectation:
    return Expectation.checked({"path": path, "at": at, "is": value})


def _detrended(values: Array) -> Array:
    steps = np.arange(len(values))
    if len(values) < 3 or not np.isfinite(values).all():
        return np.zeros(len(values))
    rest: Array = values - np.polyval(np.polyfit(steps, values, 1), steps)
    return rest
