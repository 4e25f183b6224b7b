"""Named steps that set signals, in the manner of a sequential function chart."""

import math
from collections.abc import Iterable, Iterator
from enum import IntEnum

from controller.blocks.base import Block
from controller.blocks.programmes.sequence_settings import END, NO_STEP, SequenceSettings
from controller.component import Alarm
from controller.errors import BadInput
from controller.expression import Expression
from controller.graph import reachable
from controller.points import Point, Refused, Value
from controller.state import Restart, State
from controller.wiring import Wiring


class Phase(IntEnum):
    IDLE = 0
    RUNNING = 1
    HELD = 2
    DONE = 3
    ABORTING = 4
    ABORTED = 5


PHASE_NAMES = tuple(phase.name.lower() for phase in Phase)
_MOVING = (Phase.RUNNING, Phase.ABORTING)
_USUAL = (Phase.RUNNING, Phase.DONE)
_ROUNDING = 1e-9
_CAUSES = _LONG_STOP, _UNCLEAN_END, _EDITED = (
    "a long stop",
    "a crash or power cut, before which its step may have ended",
    "its step was edited away during a stop",
)


def _in_step(name: str) -> str:
    return f"in step {name}"


class Sequence(Block):
    """Conditions are judged at the end of a scan, so they may look at whatever the steps drive."""

    Settings = SequenceSettings
    STATE = (
        *("further", "way_out", "is_blind", "must_abort", "start_was_on", "is_parked", "lost"),
        *("has_retried", "entered_blind"),
    )
    RETAINED = ("elapsed", "waited")
    COMMITTED = (
        *("phase", "current", "steps_entered", "is_aborting", "was_stopped"),
        *("timed_out", "aborted", "interrupted"),
    )
    settings: SequenceSettings

    def __init__(self, name: str, settings: SequenceSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.feeds_back = self.commands = True
        self._ways = settings.ways_out()
        self._names = (NO_STEP, *settings.steps)
        self._seen = {each.source: wiring.signal(each.source) for each in settings.references()}
        self._sources = {
            name: {key: self.observed("steps", name, "set", key) for key in step.set}
            for name, step in settings.steps.items()
        }
        self.start_signal = self.observed("start_signal")
        steps = tuple(map(_in_step, settings.steps))
        self._abort_cause = f"abort_when {settings.abort_when.text}" if settings.abort_when else ""
        self.timed_out = Alarm(f"a step of {name} took too long", causes=steps)
        self.aborted = Alarm(
            f"{name} has aborted", causes=(*filter(None, [self._abort_cause]), *steps)
        )
        self.interrupted = Alarm(f"{name} was interrupted", causes=_CAUSES)
        self.steps_entered = 0  # a step may lead back to itself
        self.was_stopped = False  # by an operator, so that autostart does not follow
        self.phase, self.current, self.way_out = Phase.IDLE, "", ""
        self.elapsed = self.waited = 0.0
        self.is_aborting = self.is_blind = self.must_abort = self._has_stepped = False
        self.entered_blind = False  # so what it would change begins at rest
        self.is_parked = False  # held by a long stop, and so keeping nothing on
        self.start_was_on, self.has_retried = True, False
        self.lost: list[str] = []  # the conditions' signals from outside that were bad last scan
        self._needs: dict[str, set[str]] = {}
        self._closes_a_loop: dict[str, bool] = {}
        self._find_needs()
        if settings.autostart:
            self._start()
            self.is_blind = True

    def _find_needs(self) -> None:
        """Which of each step's conditions hang on the sequence's own signals, and on what else."""
        graph, settings = self.wiring.graph, self.settings
        ring = graph.ring(self.name)

        def sources(signal: str) -> Iterable[str]:
            owner = graph.owner(signal)
            is_driven = owner in ring and owner != self.name
            return (wire.source for wire in graph.wires_to[owner]) if is_driven else ()

        for step, ways in self._ways.items():
            conditions = [way.when for way in ways]
            conditions += [] if step == settings.abort else [settings.abort_when]
            names = {name for when in conditions if when for name in when.required}
            own = names & {self.path(key) for key in settings.signals}
            passed_on = [
                source
                for key, source in settings.steps[step].set.items()
                if isinstance(source, str) and self.path(key) in own
            ]
            behind = reachable([*names, *passed_on], sources)
            self._needs[step] = {signal for signal in behind if graph.owner(signal) not in ring}
            self._closes_a_loop[step] = any(graph.owner(name) in ring for name in names)
        needed = sorted(set[str]().union(*self._needs.values()))
        self._outside = {name: self.wiring.signal(name) for name in needed}

    @property
    def is_under_way(self) -> bool:
        return bool(self.current)

    @property
    def step_number(self) -> int:
        return self._names.index(self.current or NO_STEP)

    def step(self, dt: float) -> None:
        is_pressed = self.start_signal.good and self.start_signal.value != 0
        if self.must_abort and self.current and not self.is_aborting:
            self.aborted.update(True, self._abort_cause)
            self._abort()
        elif is_pressed and not (self.start_was_on or self.current or self.must_abort):
            self._start()
        elif self.phase in _MOVING:
            self._go_on(dt)
        is_retiming = self.wiring.is_retiming(self.settings.start_signal)
        self.start_was_on = is_pressed or is_retiming or not self.start_signal.good
        self._set_signals()
        self._has_stepped = True

    def _go_on(self, dt: float) -> None:
        step = self.settings.steps[self.current]
        self.waited += dt
        self.elapsed += 0.0 if self.is_blind else dt
        if self.way_out:
            if self.way_out == self.settings.abort and not self.is_aborting:
                self.aborted.update(True, _in_step(self.current))
            self._enter(self.way_out)
        elif step.timeout and self.waited + _ROUNDING >= step.timeout:
            self.timed_out.update(True, _in_step(self.current))
            if step.on_timeout and step.on_timeout != self.settings.abort:
                self._enter(step.on_timeout)
            elif self.is_aborting:
                self._enter(END)
            else:
                self._abort()

    def _set_signals(self) -> None:
        settings, is_moving = self.settings, self.phase in _MOVING
        sources = self._sources.get(self.current, {})
        # A step that cannot see its end must not keep a valve open.
        self.out.value, self.out.good = self.step_number, not (self.is_blind and self.current)
        for (key, at_rest), signal in zip(
            settings.signals.items(), self.further.values(), strict=True
        ):
            is_set = is_moving or (key in settings.keep_when_held and not self.is_parked)
            source = sources.get(key) if is_set else None
            if source and not (self.entered_blind and source.value != signal.value):
                signal.good = source.good and self.out.good
                signal.value = source.value if signal.good else signal.value
            else:
                signal.set(at_rest)
        self.entered_blind = False

    def feed_back(self) -> None:
        if not self._has_stepped:  # so not when a state has only just been loaded
            return
        self._has_stepped, abort_when = False, self.settings.abort_when
        danger = abort_when.value(self._seen) if abort_when else 0.0
        self.must_abort = abs(danger) > 0
        self.is_blind = math.isnan(danger) and not self.is_aborting
        self.lost = [name for name, signal in self._outside.items() if not signal.good]
        self.way_out = ""
        for way in self._ways[self.current] if self.phase in _MOVING else ():
            holds = self._holds(way.when)
            is_over = self.elapsed + self.wiring.period + _ROUNDING >= way.after
            if holds and is_over and not self.is_blind:
                self.way_out = way.to
                break
        self._look_again()

    def _look_again(self) -> None:
        """A condition on what the step drives is bad while the step is blind, and would keep it
        so for ever. Once all that it needs from outside is good, the step gets one more try."""
        if not (self.is_blind and self.current) or self._needs[self.current] & {*self.lost}:
            self.has_retried = False
        elif self._closes_a_loop[self.current] and not (self.out.good or self.has_retried):
            self.is_blind, self.has_retried = False, True

    def _holds(self, condition: Expression | None) -> bool:
        value = condition.value(self._seen) if condition else 1.0
        self.is_blind = self.is_blind or math.isnan(value)
        return abs(value) > 0

    def _start(self) -> None:
        self.is_aborting = self.was_stopped = False
        self._clear_alarms()
        self._enter(self.settings.first)

    def _clear_alarms(self) -> None:
        for alarm in (self.timed_out, self.aborted, self.interrupted):
            alarm.update(False)

    def _abort(self) -> None:
        self.is_aborting = True
        self._enter(self.settings.abort or END)

    def _enter(self, step: str) -> None:
        if self.is_aborting and step == self.settings.first != self.settings.abort:
            step, self.is_aborting = (END, True) if self.must_abort else (step, False)
        self.is_aborting = self.is_aborting or step == self.settings.abort
        self.current, self.way_out = "" if step == END else step, ""
        self.elapsed = self.waited = 0.0
        self.steps_entered += 1
        self.is_blind = self.entered_blind = self._cannot_be_judged(step)
        self._move()

    def _cannot_be_judged(self, step: str) -> bool:
        conditions = [way.when for way in self._ways.get(step, ())]
        conditions += [] if self.is_aborting else [self.settings.abort_when]
        return any(name in self.lost for when in conditions if when for name in when.required)

    def _move(self) -> None:
        under_way, over = (Phase.ABORTING, Phase.ABORTED) if self.is_aborting else _USUAL
        self.phase, self.is_parked = under_way if self.current else over, False
        self.has_retried = False

    def write(self, key: str, value: Value) -> None:
        if key != "state":
            super().write(key, value)
            return
        wanted = Phase[str(value).upper()]
        if wanted is self.phase:
            return
        if wanted is Phase.RUNNING and self.phase is Phase.HELD:
            self._move()
            self.is_blind = True  # until its conditions have been judged again
        elif wanted is Phase.RUNNING and not self.current:
            if self.must_abort:
                raise Refused("state", f"{self.name} cannot start while abort_when holds")
            self._start()
        elif wanted is Phase.HELD and self.phase in _MOVING:
            self.phase, self.way_out = Phase.HELD, ""
        elif wanted in (Phase.ABORTING, Phase.ABORTED) and self.current:
            (self._move if self.is_aborting else self._abort)()
        elif wanted is Phase.IDLE and self.phase not in _MOVING:
            self.phase, self.current, self.is_aborting = Phase.IDLE, "", False
            self.was_stopped = True
            self._clear_alarms()
        else:
            now = PHASE_NAMES[self.phase]
            raise Refused("state", f"{self.name} cannot go from {now} to {value}")
        self.interrupted.update(False)

    def restore(self, state: State, restart: Restart) -> None:
        phase, step = state["phase"], state["current"]
        is_over = phase == Phase.IDLE or (phase == Phase.DONE and restart.after == "cold")
        if restart.is_long and is_over and not (state["was_stopped"] or restart.was_cycling):
            return
        is_gone = step and step not in self.settings.steps
        if is_gone and not restart.is_stop:
            raise BadInput(
                f'{self.name} is in its step "{step}", which this edit removes: abort it first'
            )
        super().restore(state, restart)
        if restart.after != "scan":
            self.way_out = ""
        if restart.is_stop:
            self.is_blind, self.has_retried = True, False
            self.start_was_on |= bool(restart.unrecorded)
        if is_gone:
            self.phase, self.current = Phase.ABORTED, ""
            self.interrupted.update(True, _EDITED)
        elif restart.is_stop:
            self._judge_the_stop(restart)

    def _judge_the_stop(self, restart: Restart) -> None:
        choice = self.settings.after_long_stop if restart.is_long and self.current else "continue"
        if choice == "abort" and not self.is_aborting:
            self.interrupted.update(True, _LONG_STOP)
            self._abort()
            self.is_blind = True
        elif choice == "hold" or (restart.is_long and self.phase is Phase.HELD):
            self._park(_LONG_STOP)
        elif restart.was_cycling or self._may_have_ended(restart.unrecorded):
            self._park(_UNCLEAN_END)

    def _may_have_ended(self, unrecorded: float) -> bool:
        """Whether the time of the step can have run out since its state was stored."""
        return any(
            way.after and self.elapsed + unrecorded >= way.after
            for way in (self._ways[self.current] if unrecorded and self.phase in _MOVING else ())
            if way.when is None or self.elapsed < way.after
        )

    def _park(self, cause: str) -> None:
        if self.current:
            self.phase, self.is_parked = Phase.HELD, True
        self.interrupted.update(True, cause)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point(
            "state", "phase", kind="choice", choices=PHASE_NAMES, access="operator", is_event=True
        )
        yield self.point("step", "step_number", kind="choice", choices=self._names, is_event=True)
        yield self.point("elapsed", unit="s", description="in this step")
        yield from self.alarm_points("timed_out", "timed_out")
        yield from self.alarm_points("interrupted", "interrupted")
        yield from self.alarm_points(self.free_key("aborted"), "aborted")
        yield from self.further_points()
