"""The timers, latches, edges and counters of IEC 61131-3. Any value but 0 is true."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from controller.blocks.base import Block, BlockSettings
from controller.errors import SettingsError
from controller.points import Point
from controller.settings import Duration, Number, Source
from controller.wiring import Wiring


class _Logic(Block):
    INPUTS: ClassVar[tuple[str, ...]] = ("input",)
    STATE: ClassVar[tuple[str, ...]] = (*Block.STATE, "before")

    def __init__(self, name: str, settings: BlockSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.out.is_bool = True
        self.inputs = [self.observed(key) for key in self.INPUTS]
        self.before = [False] * len(self.inputs)

    def step(self, dt: float) -> None:
        self.out.good = all(signal.good for signal in self.inputs)
        if self.out.good:
            now = [signal.value != 0 for signal in self.inputs]
            self.out.value, self.before = float(self.decide(now, dt)), now

    def decide(self, now: list[bool], dt: float) -> bool:
        raise NotImplementedError


class TimerSettings(BlockSettings):
    input: Source
    preset: Duration


class Timer(_Logic):
    """`ton` delays a rise, `tof` a fall, and `tp` gives a pulse that cannot be retriggered."""

    Settings = TimerSettings
    STATE = (*_Logic.STATE, "elapsed")
    elapsed = 0.0

    def decide(self, now: list[bool], dt: float) -> bool:
        (on,), (was_on,), kind, preset = now, self.before, self.settings.type, self.settings.preset
        q = bool(self.out.value)
        is_timing = {"ton": on and was_on, "tof": not (on or was_on) and q, "tp": q}[kind]
        if is_timing:
            self.elapsed = min(self.elapsed + dt, preset)
        elif on != was_on or (kind == "tp" and not on):
            self.elapsed = 0.0
        is_over = bool(self.elapsed + 1e-9 >= preset)
        if kind == "ton":
            return on and (is_over or q)
        if kind == "tof":
            return on or (q and not is_over)
        return (q or (on and not was_on)) and not is_over

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.parameter("preset", unit="s")
        yield self.point("elapsed", unit="s")


class LatchSettings(BlockSettings):
    set: Source
    reset: Source


class Latch(_Logic):
    """With both inputs true, `sr` is set and `rs` is reset."""

    Settings = LatchSettings
    INPUTS = ("set", "reset")

    def decide(self, now: list[bool], dt: float) -> bool:
        (sets, resets), q = now, bool(self.out.value)
        if self.settings.type == "sr":
            return sets or (q and not resets)
        return (sets or q) and not resets


class EdgeSettings(BlockSettings):
    input: Source


class Edge(_Logic):
    Settings = EdgeSettings

    def decide(self, now: list[bool], dt: float) -> bool:
        return now != self.before and now[0] == (self.settings.type == "r_trig")


class CounterSettings(BlockSettings):
    up: Source | None = None
    down: Source | None = None
    reset: Source | None = None
    load: Source | None = None
    preset: Annotated[Number, Field(ge=0, multiple_of=1)]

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
    STATE = (*_Logic.STATE, "count")
    count = 0

    def decide(self, now: list[bool], dt: float) -> bool:
        up, down = (now[index] and not self.before[index] for index in (0, 1))
        preset = int(self.settings.preset)
        self.count = 0 if now[2] else preset if now[3] else self.count + up - down
        return self.count <= 0 if self.settings.type == "ctd" else self.count >= preset

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.parameter("preset", kind="integer")
        yield self.point("count", kind="integer")
