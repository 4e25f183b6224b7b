"""What an operator sets or presses."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Self

from pydantic import model_validator

from controller.blocks.base import Block
from controller.declarations import SWITCH, BlockSettings, SignalKind
from controller.errors import SettingsError
from controller.keys import Key
from controller.points import Point, Refused, Value
from controller.settings import NumberOrSwitch, Range, Switch
from controller.state import Restart, State, Stateful
from controller.wiring import Wiring


class ConstantSettings(BlockSettings):
    value: Annotated[NumberOrSwitch, Key(live="operator", like="out")]
    range: Range | None = None
    switch: Switch = False

    @model_validator(mode="before")
    @classmethod
    def _note_switch(cls, table: object) -> object:
        is_switch = isinstance(table, dict) and isinstance(table.get("value"), bool)
        return {"switch": True, **table} if is_switch and isinstance(table, dict) else table

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.range and not self.range[0] <= self.value <= self.range[1]:
            raise SettingsError(("value",), f"{self.value:g} is outside the range")
        return self

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SignalKind(self.switch)}


class Constant(Block):
    Settings = ConstantSettings
    STATE = ("first_written",)

    def __init__(self, name: str, settings: ConstantSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.out.range = settings.range
        self.first_written = FirstWritten(["value"] if settings.switch else [])

    def step(self, dt: float) -> None:
        self.out.set(self.first_written.take("value", self.settings.value))

    def read(self, key: str) -> Value:
        return bool(self.settings.value) if self.settings.switch else float(self.settings.value)

    def write(self, key: str, value: Value) -> None:
        before = self.read(key)
        super().write(key, value)
        self.first_written.note(key, before, value)

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state | {"first_written": None} if restart.is_stop else state, restart)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        kind = "bool" if self.settings.switch else "number"
        yield self.parameter("value", kind=kind, range=self.out.range)


class ButtonSettings(BlockSettings):
    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SWITCH}


class Button(Block):
    """True for one scan after each press, and then false for one at least, so that each counts."""

    Settings = ButtonSettings
    STATE = ("is_pressed",)
    is_pressed = False
    press = False  # what the path reads as: it acts when written

    def step(self, dt: float) -> None:
        is_due = self.is_pressed and not self.out.value
        self.out.set(float(is_due))
        self.is_pressed = self.is_pressed and not is_due

    def write(self, key: str, value: Value) -> None:
        if value and self.is_pressed:
            raise Refused("state", f"the last press of {self.name} still waits for its scan")
        self.is_pressed = self.is_pressed or bool(value)

    def restore(self, state: State, restart: Restart) -> None:
        super().restore({} if restart.is_stop else state, restart)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("press", kind="bool", access="operator")


class FirstWritten(Stateful):
    """A switch that is written and written back before a scan shows its first value for one."""

    STATE = ("values",)

    def __init__(self, keys: Iterable[str]) -> None:
        self.values: dict[str, float | None] = dict.fromkeys(keys)

    def note(self, key: str, before: Value, value: Value) -> None:
        if key in self.values and self.values[key] is None and bool(value) != bool(before):
            self.values[key] = float(value)

    def take(self, key: str, present: float) -> float:
        """The value for this scan."""
        if (first := self.values.get(key)) is None:
            return present
        self.values[key] = None
        return first
