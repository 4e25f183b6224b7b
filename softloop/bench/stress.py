"""The family of `--stress`: the scenario again with other plants, and with faults."""

import random
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.scenario import Event, Outage
from softloop.bench.baseline import NEAR, Baseline
from softloop.bench.dead_sensors import DeadSensor
from softloop.bench.freezes import Freeze, freezes_of
from softloop.bench.judge import Verdict, judge
from softloop.bench.recording import Recording, paths_needed
from softloop.bench.symptoms import Symptom, Symptoms
from softloop.bench.trial import Trial
from softloop.config.model import Config

CHANGE = 0.3  # of a plant's gain and delay
NOISE = 0.002  # of an input's range, or else of how far it moves
_FAULT_SHARE = 0.1  # of the duration
_STOP = 5.0
_NUDGE = 0.05  # of what feeds a plant
_NOT_VARIED = ("sum", "sensor", "outlet")
_CODED = ("python", "fmu")


class Stress:
    def __init__(self, config: Config, duration: float, seed: int) -> None:
        self._config, self._duration = config, duration
        self._random = random.Random(seed)
        self._baseline = baseline = Baseline(config, duration)
        self._nominal, self._longer = baseline.trial, baseline.duration
        self._symptoms = Symptoms(baseline)
        self._sensors = [name for name in config.inputs if name in config.plants]
        self.unguarded: list[str] = []  # what the file leaves to a person, or to other equipment

    def verdicts(self) -> Iterator[Verdict]:
        yield self._ended_well("as written", self._nominal)
        for name, events in self._other_plants():
            yield self._ended_well(name, Trial(self._config, self._longer, events=events))
        if noise := self._noise():
            yield self._ended_well("with noise", Trial(self._config, self._longer, noise=noise))
        for sensor in self._sensors:
            yield from self._sensor_faults(sensor)
        for device in self._config.devices:
            yield self._lost(device)
        start, length = self._moment(), max(_STOP, 2 * self._config.period)
        trial = Trial(self._config, self._longer, outages=[Outage(at=start, duration=length)])
        yield self._verdict(f"a restart at {start:g} s", trial, self._symptoms.stays_off(trial))

    def not_judged(self) -> Iterator[str]:
        """What this file and its scenario give the family no way to try."""
        baseline, config = self._baseline, self._config
        for name, tag in config.inputs.items():
            guarded = [
                loop for loop in baseline.loops_reading(name) if config.loops[loop].loop_break
            ]
            if name not in self._sensors and (outputs := baseline.outputs_after(name)):
                effect = f"what a fault of {name} does to {', '.join(outputs)}"
                yield f"{effect}: the input has no plant. Add [plant.{name}]"
            elif guarded and not tag.frozen_after:
                effect = f"what {name} does if it freezes close to the setpoint of {guarded[0]}"
                yield f"{effect}: loop_break cannot see that. Give inputs.{name} a frozen_after"
        in_loops = {output for loop in config.loops for output in baseline.outputs_after(loop)}
        for name, output in baseline.outputs.items():
            sensors = ", ".join(s for s in self._sensors if baseline.is_behind(s, name))
            if not sensors:
                continue
            distance, effect = baseline.from_safe(name), f"what a frozen {sensors} does to {name}"
            furthest = max(output.high - output.safe, output.safe - output.low)
            furthest = 1.0 if output.out.is_bool else furthest
            if not distance[: baseline.scenario_scans].any():
                yield f"{effect}: the output never leaves its safe value in the scenario"
            elif (1 + NEAR) * baseline.last(distance).mean() >= furthest:
                yield f"{effect}: the output ends furthest from its safe value without a fault too"
            if name not in in_loops and not output.out.is_bool:
                yield f"whether {name} oscillates or recovers: no loop with a setpoint drives it"

    def _other_plants(self) -> Iterator[tuple[str, list[Event]]]:
        for name, plant in self._config.plants.items():
            if plant.type in _NOT_VARIED or not plant.sources:
                continue
            at_rest = self._symptoms.has_a_loop_at_rest()
            nudge = [self._nudge(name, self._duration + self._config.period)] if at_rest else []
            for way, factor in (("up", 1 + CHANGE), ("down", 1 - CHANGE)):
                events = self._changed(f"plant.{name}.gain_factor", factor, 0.0)
                yield f"the gain of plant {name} {100 * CHANGE:g} % {way}", events + nudge
            if delay := self._delay(name):
                events = self._changed(f"plant.{name}.extra_delay", 1.0, CHANGE * delay)
                yield f"the delay of plant {name} {100 * CHANGE:g} % longer", events + nudge

    def _nudge(self, plant: str, at: float) -> Event:
        """A small step of a plant's load."""
        run, sizes = self._nominal.run, []
        for source, weight in self._config.plants[plant].sources.items():
            is_output = source in self._config.outputs
            path = source if is_output else f"plant.{source.removeprefix('plant.')}"
            span = run.point(path).range
            sizes.append(abs(weight) * float(np.ptp(span) if span else np.abs(run[path]).max()))
        path = f"plant.{plant}.load"
        load = float(run[path][min(round(at / self._config.period), len(run.time) - 1)])
        size = _NUDGE * (min(filter(None, sizes), default=0.0) or 1.0)
        return Event(at=round(at, 6), set=path, to=float(f"{load + size:.9g}"))

    def _delay(self, name: str) -> float:
        """Code states none. Its apparent one is where the tangent to a step's answer begins."""
        plant, period = self._config.plants[name], self._config.period
        if plant.type not in _CODED:
            return float(getattr(getattr(plant, "model", None), "delay", 0.0))
        path, events = f"plant.{name}", [*self._config.scenario.events, self._nudge(name, 0.0)]
        run = Trial(self._config, self._duration, events=events).run
        answer = np.abs(run[path] - self._nominal.run[path][: len(run.time)])
        falls = np.flatnonzero((np.diff(answer) < 0) & (answer[:-1] > 0.01 * answer.max()))
        slopes = np.diff(answer[: falls[0] + 1] if len(falls) else answer)
        if not len(slopes) or not slopes.max() > 0:
            return period
        row = int(slopes.argmax())
        longest = (self._nominal.run.point(f"{path}.extra_delay").range or (0.0, 0.0))[1]
        return min(max(float(row - answer[row] / slopes[row]), 1.0) * period, longest)

    def _changed(self, path: str, factor: float, more: float) -> list[Event]:
        """The events, with `path` changed from the start, and wherever they write it."""
        point = self._nominal.run.point(path)

        def changed(at: float, value: object) -> Event:
            number = float(point.accept(point.from_text(value)))
            return Event(at=at, set=path, to=round(number * factor + more, 9))

        events = self._config.scenario.events
        first = changed(0.0, float(self._nominal.run[path][0]))
        return [first, *(changed(e.at, e.to) if e.set == path else e for e in events)]

    def _noise(self) -> dict[str, float]:
        noise = {}
        for name in self._sensors:
            tag, values = self._config.inputs[name], self._nominal.run[name]
            span = tag.range[1] - tag.range[0] if tag.range else float(np.ptp(values))
            if tag.type != "bool" and span and not self._config.plants[name].noise:
                noise[name] = float(f"{NOISE * span:.3g}")
        return noise

    def _sensor_faults(self, sensor: str) -> Iterator[Verdict]:
        symptoms = self._symptoms
        for fault, word in (("dropout", "gone"), ("freeze", "frozen")):
            start, end = self._spell()
            trial = self._with_fault(sensor, {start: fault, end: "none"})
            found = symptoms.not_safe(trial, start, end) if fault == "dropout" else None
            name = f"{sensor} {word} from {start:g} to {end:g} s"
            yield self._verdict(name, trial, found or symptoms.stays_off(trial))
        lasting = [("dropout", "gone", Freeze(self._moment()))]
        lasting += [("freeze", "frozen", freeze) for freeze in freezes_of(self._baseline, sensor)]
        for fault, word, (start, shift) in lasting:
            trial = self._with_fault(sensor, {start: fault}, shift)
            found = DeadSensor(self._baseline, trial, sensor, fault, start).symptom()
            if found and found.is_left_to_a_person:
                self._note(found.message)
                found = None
            off = f", {abs(shift):g} too {'high' if shift > 0 else 'low'}" if shift else ""
            yield self._verdict(f"{sensor} {word} for good at {start:g} s{off}", trial, found)

    def _with_fault(self, sensor: str, changes: dict[float, str], shift: float = 0.0) -> Trial:
        faults = [Event(at=at, set=f"plant.{sensor}.fault", to=to) for at, to in changes.items()]
        faults += [Event(at=min(changes), set=f"plant.{sensor}.spike", to=shift)] if shift else []
        return Trial(self._config, self._longer, events=[*self._config.scenario.events, *faults])

    def _lost(self, device: str) -> Verdict:
        start, end = self._spell()
        outage = Outage(at=start, duration=round(end - start, 6), device=device)
        trial = Trial(self._config, self._longer, outages=[outage])
        outputs = [name for name, tag in self._config.outputs.items() if tag.device == device]
        if outputs and not self._config.devices[device].settings.watchdog:
            self._note(
                f"while device {device} is lost, nothing makes {', '.join(outputs)} safe. "
                "If it has a watchdog of its own, give it watchdog and heartbeat"
            )
        found = self._symptoms.not_safe(trial, start, end) or self._symptoms.stays_off(trial)
        return self._verdict(f"device {device} lost from {start:g} to {end:g} s", trial, found)

    def _ended_well(self, name: str, trial: Trial) -> Verdict:
        expect = self._config.scenario.expect
        swings = self._symptoms.oscillates(trial)
        recording = Recording.of(trial.run, paths_needed(expect), self._duration)
        failed = [v for v in judge(trial.config, recording) if v.outcome == "failed"]
        if swings or not failed:
            return self._verdict(name, trial, swings)
        message = "; ".join(f"line {v.line}, {v.name}: {v.message}" for v in failed)
        text = trial.text(self._duration, expect)
        return replace(failed[0], name=name, message=message, scenario=text)

    def _verdict(self, name: str, trial: Trial, found: Symptom | None) -> Verdict:
        found = found or self._symptoms.out_of_range(trial)
        if found is None:
            return Verdict(name, "passed")
        text = trial.text(trial.time, [found.witness])
        when = found.witness.window(trial.time)[0]
        return Verdict(name, "failed", found.message, time=when, scenario=text)

    def _moment(self) -> float:
        period = self._config.period
        return round(round(self._random.uniform(0.1, 0.7) * self._duration / period) * period, 6)

    def _spell(self) -> tuple[float, float]:
        start = self._moment()
        length = max(_FAULT_SHARE * self._duration, 10.0, 10 * self._config.period)
        return start, round(start + min(length, 0.3 * self._duration), 6)

    def _note(self, text: str) -> None:
        if text not in self.unguarded:
            self.unguarded.append(text)
