"""A value that an operator sets, and a value worked out from others."""

from collections.abc import Iterator
from typing import Self

from pydantic import model_validator

from controller.blocks.base import Block, BlockSettings
from controller.blocks.conduit import Conduit
from controller.errors import SettingsError
from controller.expression import ExpressionText
from controller.points import Point, Value
from controller.settings import NumberOrSwitch, Range, Switch
from controller.signals import FORCED, FREE, HIGH, LOW, UNUSED, Signal, through_gain
from controller.wiring import Wiring

_PROBES = (1e-6, 1e-2, 1.0, 1e3)  # relative to the input


class ConstantSettings(BlockSettings):
    value: NumberOrSwitch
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


class Constant(Block):
    Settings = ConstantSettings

    def configure(self) -> None:
        self.out.is_bool, self.out.range = self.settings.switch, self.settings.range

    def step(self, dt: float) -> None:
        self.out.set(self.settings.value)

    def read(self, key: str) -> Value:
        return bool(self.settings.value) if self.settings.switch else float(self.settings.value)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        kind = "bool" if self.settings.switch else "number"
        yield self.parameter(
            "value", "operator", kind=kind, unit=self.out.unit, range=self.out.range
        )


class CalculationSettings(BlockSettings):
    expression: ExpressionText
    range: Range | None = None
    drives: str | None = None

    @model_validator(mode="after")
    def _check_driven(self) -> Self:
        if self.drives and self.drives not in self.expression.names:
            raise SettingsError(("drives",), "this must be a signal of the expression")
        return self


class Calculation(Conduit):
    """Passes limits back to one of its signals, by the local slope."""

    Settings = CalculationSettings
    settings: CalculationSettings

    def __init__(self, name: str, settings: CalculationSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        expression = settings.expression
        self.out.is_bool, self.out.range = expression.is_bool, settings.range
        self.signals = {name: wiring.observe(name, "expression") for name in expression.names}
        computed = [name for name in expression.names if name not in wiring.measurements]
        obvious = computed[0] if len(computed) == 1 and not expression.is_bool else None
        self._drive(settings.drives or obvious or "")

    def connect(self) -> None:
        """Of several signals, limits go back to the only one that comes from a controller."""
        controlled = [
            name
            for name, signal in self.signals.items()
            if self.wiring.is_controlled(name) and (signal.is_bool or not self.out.is_bool)
        ]
        if not self._driven and len(controlled) == 1:
            self._drive(controlled[0])
        super().connect()

    def _drive(self, name: str) -> None:
        self._driven, self.feeds_back = name, bool(name)
        self.link = self.wiring.drive(name or 0.0, "expression")

    def step(self, dt: float) -> None:
        self.out.set(self.settings.expression.value(self.signals))

    def feed_back(self) -> None:
        if self.link.signal.is_bool:
            self._report_to_a_switch()
            return
        use, x = self.out.use, self.link.signal.value
        here = self._at(x)
        up, down = self._slope(x, here, 1.0), self._slope(x, here, -1.0)
        slope = up or down
        status = through_gain(use.status, slope)
        if not status & UNUSED:
            status |= HIGH * (not up) | LOW * (not down)
        self.link.report(status, x + (use.applied - here) / slope if slope else x)

    def _report_to_a_switch(self) -> None:
        use, off, on = self.out.use, self._at(0.0), self._at(1.0)
        if abs(on - off) > 0:
            self.link.report(use.status, float(abs(use.applied - on) < abs(use.applied - off)))
        else:  # the other signals decide, or one of them is bad
            status = UNUSED | FORCED if on == off else FREE
            self.link.report(use.status or status, float(use.applied != 0))

    def _at(self, x: float) -> float:
        return self.settings.expression.value(self.signals | {self._driven: Signal(x, good=True)})

    def _slope(self, x: float, here: float, direction: float) -> float:
        """To the nearest probe that gives another value, or 0 if all is flat that way."""
        for share in _PROBES:
            move = direction * share * (abs(x) + 1)
            if abs(change := self._at(x + move) - here) > 0:
                return change / move
        return 0.0
