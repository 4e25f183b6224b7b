"""The timers, latches, edges and counters of IEC 61131-3. Any value but 0 is true."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from controller.blocks.base import Block
from controller.blocks.operator_inputs import FirstWritten
from controller.declarations import SWITCH, BlockSettings, SignalKind
from controller.errors import SettingsError
from controller.keys import OPERATOR, live
from controller.points import Point, Refused, Value
from controller.references import (
    Source,
)
from controller.settings import Number, Switch, Wait
from controller.state import Restart, State
from controller.wiring import Wiring


class _LogicSettings(BlockSettings):
    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SWITCH}


class _Logic(Block):
    """An edge counts only if the input was seen on both sides of it, or at a cold start."""

    INPUTS: ClassVar[tuple[str, ...]] = ("input",)
    edges: tuple[str, ...] = ()  # the inputs that act by their edges
    STATE: ClassVar[tuple[str, ...]] = ("q", "first_written")
    RETAINED = ("before",)

    def __init__(self, name: str, settings: BlockSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.inputs = {key: self.observed(key) for key in self.INPUTS}
        self.first_written = FirstWritten(k for k in self.INPUTS if (k,) in self._constants)
        self._sources = sources = {key: getattr(settings, key) for key in self.INPUTS}
        # By key and signal, so that wiring in another signal is no edge. None if it is not known.
        self.before: dict[str, bool | None] = {
            f"{key} {source}" if isinstance(source, str) else key: False
            for key, source in sources.items()
        }
        self.q = False

    def step(self, dt: float) -> None:
        values = [self.first_written.take(key, each.value) for key, each in self.inputs.items()]
        self.out.good = all(signal.good for signal in self.inputs.values())
        if self.out.good:
            now = [value != 0 for value in values]
            was = list(self.before.values())
            seen: list[bool | None] = [*now]
            for index, key in enumerate(self.INPUTS if self.wiring.retiming else ()):
                if key in self.edges and self.wiring.is_retiming(self._sources[key]):
                    now[index], seen[index] = bool(was[index]), was[index]
            before = [is_on if old is None else old for old, is_on in zip(was, now, strict=True)]
            self.q = self.decide(now, before, dt)
            self.out.value, self.before = float(self.q), dict(zip(self.before, seen, strict=True))

    def decide(self, now: list[bool], before: list[bool], dt: float) -> bool:
        raise NotImplementedError

    def write(self, key: str, value: Value) -> None:
        before = self.read(key)
        super().write(key, value)
        self.first_written.note(key, before, value)

    def restore(self, state: State, restart: Restart) -> None:
        self.before = dict.fromkeys(self.before)
        if restart.is_stop:
            state = state | {"first_written": None}
        super().restore(state | {"before": {}} if restart.unrecorded else state, restart)


class TimerSettings(_LogicSettings):
    input: Annotated[Source, OPERATOR]
    preset: Annotated[Wait, live()]


class Timer(_Logic):
    """`ton` delays a rise, `tof` a fall, and `tp` gives a pulse that cannot be retriggered."""

    Settings = TimerSettings
    STATE = ("elapsed", "is_retiming")

    def __init__(self, name: str, settings: TimerSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.elapsed, self.is_retiming = 0.0, False
        self.retained += ("q", "is_retiming")
        if settings.type == "tp":  # so that what began the pulse is stored too
            self.committed, self.edges = ("q",), ("input",)

    def decide(self, now: list[bool], before: list[bool], dt: float) -> bool:
        (on,), (was_on,), kind, preset = now, before, self.settings.type, self.settings.preset
        q = self.q
        is_timing = {"ton": on and was_on, "tof": not (on or was_on) and q, "tp": q}[kind]
        if is_timing:
            self.elapsed = min(self.elapsed + dt, preset)
        elif on != was_on or (kind == "tp" and not on):
            self.elapsed = 0.0
        is_over = bool(self.elapsed + 1e-9 >= preset)
        if self.is_retiming:
            is_waiting = not is_over if on else self.wiring.is_retiming(self.settings.input)
            self._retime(is_waiting)
        if kind == "ton":
            return on and (is_over or q)
        if kind == "tof":
            return on or (q and not is_over)
        return (q or (on and not was_on)) and not is_over

    def restore(self, state: State, restart: Restart) -> None:
        if restart.after == "cold":
            return
        super().restore(state, restart)
        is_delay = self.settings.type == "ton"
        self._retime(self.is_retiming or (is_delay and restart.is_long and self.q))
        if restart.is_long or (restart.unrecorded and not is_delay):  # it may have run out unseen
            self.q, self.out.value = False, 0.0

    def _retime(self, is_retiming: bool) -> None:
        self.is_retiming = is_retiming
        self.wiring.note_retiming(self.name, is_retiming)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("elapsed", unit="s")


class LatchSettings(_LogicSettings):
    set: Annotated[Source, OPERATOR]
    reset: Annotated[Source, OPERATOR]
    retain: Switch = False


class Latch(_Logic):
    """With both inputs true, `sr` is set and `rs` is reset."""

    Settings = LatchSettings
    INPUTS = ("set", "reset")

    def __init__(self, name: str, settings: LatchSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.retained += ("q",) if settings.retain else ()

    def decide(self, now: list[bool], before: list[bool], dt: float) -> bool:
        (sets, resets), q = now, self.q
        if self.settings.type == "sr":
            return sets or (q and not resets)
        return (sets or q) and not resets


class EdgeSettings(_LogicSettings):
    input: Annotated[Source, OPERATOR]


class Edge(_Logic):
    Settings = EdgeSettings
    edges = ("input",)

    def decide(self, now: list[bool], before: list[bool], dt: float) -> bool:
        return now != before and now[0] == (self.settings.type == "r_trig")


class CounterSettings(_LogicSettings):
    up: Annotated[Source | None, OPERATOR] = None
    down: Annotated[Source | None, OPERATOR] = None
    reset: Annotated[Source | None, OPERATOR] = None
    load: Annotated[Source | None, OPERATOR] = None
    preset: Annotated[Number, Field(ge=0, multiple_of=1), live()]
    retain: Switch = False

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        for key, kinds in (("up", ("ctu", "ctud")), ("down", ("ctd", "ctud"))):
            if (getattr(self, key) is not None) != (self.type in kinds):
                need = "needs" if self.type in kinds else "does not have"
                raise SettingsError((key,), f"a {self.type} counter {need} this key")
        return self


class Counter(_Logic):
    """Counts rising edges. True at or above the preset; for `ctd`, at or below 0."""

    Settings = CounterSettings
    INPUTS = ("up", "down", "reset", "load")
    edges = ("up", "down")
    STATE = ("count",)

    def __init__(self, name: str, settings: CounterSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.count = 0
        self.retained += ("count",) if settings.retain else ()

    def write(self, key: str, value: Value) -> None:
        if key == "count" and int(value) < 0 and self.settings.type == "ctu":
            raise Refused("range", f"{self.name} counts up from 0")
        if key == "count":
            self.count = int(value)
        else:
            super().write(key, value)

    def decide(self, now: list[bool], before: list[bool], dt: float) -> bool:
        up, down = (now[index] and not before[index] for index in (0, 1))
        preset = int(self.settings.preset)
        self.count = 0 if now[2] else preset if now[3] else self.count + up - down
        return self.count <= 0 if self.settings.type == "ctd" else self.count >= preset

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.parameter("preset", kind="integer")
        yield self.point("count", kind="integer", access="engineer")
