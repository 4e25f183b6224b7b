"""What a sensor that fails for good does to the outputs and the plant."""

import numpy as np

from controller.scenario import Event, Expectation
from softloop.bench.baseline import NEAR, Baseline
from softloop.bench.symptoms import Symptom, is_latched, written_band
from softloop.bench.trial import Trial
from softloop.metrics import Array

_MOST_SCANS = 200_000  # that a run goes on for, to see a loop wind up or a guard act
_ROUNDING = 1e-9  # of the larger limit
_FAR = 0.1  # of a sensor's range: twice what a frozen reading is moved by
_TEMPERATURES = ("c", "f", "k", "celsius", "fahrenheit", "kelvin", "℃", "℉")


class DeadSensor:
    """A trial in which `sensor` is frozen or gone from `start` on."""

    def __init__(
        self, baseline: Baseline, trial: Trial, sensor: str, fault: str, start: float
    ) -> None:
        self._baseline, self._config, self._trial = baseline, baseline.config, trial
        self._sensor, self._is_frozen, self._start = sensor, fault == "freeze", start
        self._plant, self._tag = f"plant.{sensor}", baseline.config.inputs[sensor]
        self._outputs = baseline.outputs_after(sensor)
        self._loops = {name: self._config.loops[name] for name in baseline.loops_reading(sensor)}
        self._stretch = baseline.last_scans * self._config.period

    def symptom(self) -> Symptom | None:
        """Goes on with the trial while a loop winds up, and until the file's guards are due."""
        trial, longest = self._trial, _MOST_SCANS * self._config.period
        end = trial.time + longest
        while trial.time < end and self._is_winding_up():
            trial.go_on(min(trial.time / 2, end - trial.time + self._stretch))
        found = self._left_driving() or self._left_far_out()
        if found and not found.is_left_to_a_person:
            guards = [loop.loop_break for loop in self._config.loops.values()]
            slowest = max(time or 0.0 for time in (*guards, self._tag.frozen_after))
            trial.go_on(min(max(2 * slowest, trial.time), longest) + self._stretch)
            found = self._left_driving() or self._left_far_out()
        if found and (not found.is_left_to_a_person or self._loop_break()):
            return found
        return self._driven_out_of_range() or found or self._past_the_files_limits()

    def _past_the_files_limits(self) -> Symptom | None:
        """Safe values need not be safe for the plant: a motor valve stays where it is."""
        value = float(self._last(self._plant).mean())
        for line in self._config.scenario.expect:
            is_for_ever = (
                line.path == self._plant and (line.at, line.start, line.until) == (None,) * 3
            )
            if is_for_ever and line.between and not line.between[0] <= value <= line.between[1]:
                effect = f"leaves {self._plant} outside what the file expects"
                return self._symptom(effect, line, is_meant=True)
        return None

    def _left_driving(self) -> Symptom | None:
        """An output ends further from safe than usual, and nothing that sees holds it there."""
        baseline, found = self._baseline, []
        for name in self._outputs:
            output, usual = baseline.outputs[name], baseline.from_safe(name)
            away = baseline.last(baseline.from_safe(name, self._trial)).mean()
            if away <= max((1 + NEAR) * baseline.last(usual).mean(), NEAR * usual.max()):
                continue
            values = _snapped(self._last(name), output.low, output.high)
            value, is_still = float(values.mean()), np.ptp(values) <= 1e-6 * abs(values[-1])
            is_at_end = is_still and (output.out.is_bool or values[-1] in (output.low, output.high))
            if is_at_end or (self._is_pushed() and not self._is_limited_otherwise(name)):
                state = f"at {value:.4g}"
                if output.out.is_bool:
                    state = f"on for {100 * value:.0f} % of the time" if value else "off"
                witness = self._at_the_end(name, {"is": output.safe})
                is_meant = self._is_set_by_a_trip(name)
                found.append(self._symptom(f"leaves {name} {state}", witness, is_meant))
        return min(found, key=lambda symptom: symptom.is_left_to_a_person, default=None)

    def _left_far_out(self) -> Symptom | None:
        """The plant ends where neither the scenario nor safe outputs would have taken it.

        No output need be at its end for that: a motor valve stays open with both contacts off.
        """
        baseline, value = self._baseline, float(self._last(self._plant).mean())
        usual, margin = baseline.run[self._plant], _FAR * baseline.span(self._sensor)
        if self._tag.type == "bool" or usual.min() - margin <= value <= usual.max() + margin:
            return None
        if any(map(self._is_limited_otherwise, self._outputs)):
            return None
        ideal = Trial(self._config, self._trial.time, safe_from=self._start).run[self._plant]
        low, high = min(usual.min(), ideal.min()) - margin, max(usual.max(), ideal.max()) + margin
        driven = [
            o for o in self._outputs if baseline.last(baseline.from_safe(o, self._trial)).any()
        ]
        is_blind = self._is_pushed() or not all(map(self._is_set_by_a_trip, driven))
        if low <= value <= high or (not is_blind and self._has_noticed()):
            return None
        witness = self._at_the_end(self._plant, {"between": written_band(low, high)})
        return self._symptom(f"leaves {self._plant} at {value:.4g}", witness, not is_blind)

    def _driven_out_of_range(self) -> Symptom | None:
        baseline, trial, (low, high) = self._baseline, self._trial, self._tag.plausible
        values, usual = trial.run[self._plant], baseline.run[self._plant]
        is_out = (values < min(low, usual.min())) | (values > max(high, usual.max()))
        row = int(is_out.argmax())
        before = slice(max(row - baseline.last_scans // 8, 0), row + 1)
        is_driven = any(baseline.from_safe(name, trial)[before].any() for name in self._outputs)
        if not (is_out.any() and is_driven):
            return None
        witness = Expectation.checked({"path": self._plant, "between": written_band(low, high)})
        effect = f"drives the plant out of the sensor's range at {trial.run.time[row]:g} s"
        if self._is_frozen and (is_latched(trial) or not trial.good(self._sensor)):
            advice = "Shorten loop_break, frozen_after or the timeout that ends it"
            return Symptom(f"a frozen {self._sensor} {effect}. {advice}", witness)
        return self._symptom(effect, witness)

    def _symptom(self, effect: str, witness: Expectation, is_meant: bool = False) -> Symptom:
        """With what would help, and whether it is enough to tell a person."""
        sensor = self._sensor
        effect = f"a {'frozen' if self._is_frozen else 'lost'} {sensor} {effect}"
        if is_meant:
            return Symptom(
                f"{effect}, after the file has acted. Check that this is safe", witness, True
            )
        if not self._is_frozen:
            return Symptom(f'{effect}. Let an interlock trip on "not good({sensor})"', witness)
        frozen_after = f"give inputs.{sensor} a frozen_after"
        if alarm := self._loop_break():
            advice = (
                f"That only raises an alarm: let an interlock trip on {alarm}, or {frozen_after}"
            )
            return Symptom(f"{effect}. {advice}", witness, not self._is_thermometer())
        if all(loop.loop_break is None for loop in self._loops.values()):
            timeout = "" if self._loops else ", or limit the time that anything waits for it"
            return Symptom(f"{effect}. Give inputs.{sensor} a frozen_after{timeout}", witness)
        advice = f"Give its loop a loop_break that trips a latching interlock, or {frozen_after}"
        return Symptom(f"{effect}. {advice}", witness)

    def _loop_break(self) -> str | None:
        paths = (
            f"{name}.loop_break" for name, loop in self._config.loops.items() if loop.loop_break
        )
        return next((path for path in paths if self._trial[path]), None)

    def _is_thermometer(self) -> bool:
        unit = self._tag.unit.lower().removeprefix("deg").strip("°º ")
        return unit in _TEMPERATURES or "temp" in self._sensor.lower()

    def _is_winding_up(self) -> bool:
        """Toward a limit: what has none would go on for ever."""
        points = self._baseline.points
        outputs = (loop.output for loop in self._loops.values())
        paths = [p for p in outputs if f"{p.removesuffix('.output')}.limits.low" in points]
        for path in (*paths, *(name for name in self._outputs if points[name].range)):
            moves = np.diff(values := self._last(path))
            least = max(0.9 * np.abs(moves).sum(), 1e-4 * abs(values[-1]))
            if abs(moves.sum()) > least and moves[len(moves) // 2 :].any():
                return True
        return False

    def _is_pushed(self) -> bool:
        """A loop is often at one limit, and never at the other. An interlock may come and go."""
        paths = (f"{loop.output.removesuffix('.output')}.limit" for loop in self._loops.values())
        limits = (self._last(path) for path in paths if path in self._baseline.points)
        shares = (sorted((limit == end).mean() for end in ("high", "low")) for limit in limits)
        return any(less == 0 and more > 0.25 for less, more in shares)

    def _is_limited_otherwise(self, output: str) -> bool:
        """Another sensor has a say in the output and sees the harm, as in an override."""
        baseline, loops = self._baseline, self._config.loops.values()
        inner = [loop for loop in loops if baseline.is_behind(self._sensor, loop.setpoint)]
        for other, tag in self._config.inputs.items():
            is_inner = any(baseline.is_behind(other, loop.pv) for loop in inner)
            if other == self._sensor or is_inner or not baseline.is_behind(other, output):
                continue
            now, usual = self._last(other).mean(), baseline.last(baseline.run[other]).mean()
            if abs(now - usual) > NEAR * (np.ptp(tag.range) if tag.range else abs(usual)):
                return True
        return False

    def _has_noticed(self) -> bool:
        return not self._trial.good(self._sensor) or any(map(self._has_alarm, self._outputs))

    def _has_alarm(self, output: str) -> bool:
        """One that the scenario does not end with, in a block on which the output depends."""
        baseline = self._baseline
        alarms = (path for path in baseline.paths_before(output) if baseline.points[path].alarm)
        alarms = (path for path in alarms if path.partition(".")[0] in self._config.blocks)
        return any(self._trial[path] and not baseline.trial[path] for path in alarms)

    def _is_set_by_a_trip(self, output: str) -> bool:
        """Or by an abort, as a quench is: the output then stays when the sensor is mended."""
        trial, values = self._trial, self._last(output)
        if np.ptp(values) or not self._has_alarm(output):
            return False
        repair = Event(at=trial.time, set=f"{self._plant}.fault", to="none")
        events = [*trial.config.scenario.events, repair]
        mended = Trial(self._config, trial.time + self._stretch, events=events)
        return bool((self._baseline.last(mended.run[output]) == values[-1]).all())

    def _last(self, path: str) -> Array:
        return self._baseline.last(self._trial.run[path])

    def _at_the_end(self, path: str, keys: dict[str, object]) -> Expectation:
        return Expectation.checked(
            {"path": path, "from": float(self._baseline.last(self._trial.run.time)[0]), **keys}
        )


def _snapped(values: Array, *limits: float) -> Array:
    """A solver reaches a limit only to within its rounding, which differs between systems."""
    finite = [limit for limit in limits if np.isfinite(limit)]
    slack = _ROUNDING * max([1.0, *map(abs, finite)])
    for limit in finite:
        values = np.where(np.abs(values - limit) <= slack, limit, values)
    return values
