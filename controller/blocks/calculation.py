"""A value worked out from others."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import model_validator

from controller.blocks.base import Block
from controller.declarations import BlockSettings, Doubt, SignalKind, Upstream
from controller.errors import SettingsError
from controller.references import Formula
from controller.settings import Range
from controller.signals import FORCED, FREE, HIGH, LOW, UNUSED, Signal, through_gain
from controller.transfer_function import TransferFunction
from controller.wiring import Wiring

_PROBES = (1e-6, 1e-2, 1.0, 1e3)  # relative to the input


class CalculationSettings(BlockSettings):
    expression: Formula
    range: Range | None = None
    drives: str | None = None

    @model_validator(mode="after")
    def _check_driven(self) -> Self:
        if self.drives and self.drives not in self.expression.names:
            raise SettingsError(("drives",), "this must be a signal of the expression")
        return self

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SignalKind(self.expression.is_bool)}

    def chooses_to_drive(self, graph: Upstream) -> tuple[str, str] | None:
        """The only signal that is no input, or else the only one that comes from a controller."""
        names, is_bool = self.expression.names, self.expression.is_bool
        computed = [name for name in names if name not in graph.inputs and not is_bool]
        controlled = [
            name
            for name in names
            if graph.is_controlled(name) and (graph.is_switch(name) or not is_bool)
        ]
        for candidates in ([self.drives] if self.drives else [], computed, controlled):
            if len(candidates) == 1:
                return "expression", candidates[0]
        return None

    def linear_model(self, period: float) -> Mapping[str, TransferFunction] | None:
        if (slopes := self.expression.slopes) is None:
            return None
        return {name: TransferFunction([slope]) for name, slope in slopes.items()}


class Calculation(Block):
    """Passes limits back to one of its signals, by the local slope."""

    Settings = CalculationSettings
    settings: CalculationSettings

    def __init__(self, name: str, settings: CalculationSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.out.range = settings.range
        self.operands = {name: wiring.signal(name) for name in settings.expression.names}
        if chosen := settings.chooses_to_drive(wiring.graph):
            self._driven = chosen[1]
            self.link = self.drives(self.path("expression"), wiring.signal(self._driven))

    def describe(self) -> None:
        expression = self.settings.expression
        if expression.slopes and len(self.operands) == 1:
            ((name, source),) = self.operands.items()
            self.out.derive(source, lambda x: expression.value({name: Signal(x, good=True)}))

    def doubts(self) -> Iterator[Doubt]:
        graph = self.wiring.graph
        for name in self.operands if self.out.is_acted_on and not self.out.is_bool else ():
            if graph.is_controlled(name) and graph.resolve(name) not in graph.reports:
                cause = f"limits and trips do not get back to {name}, so it can wind up"
                yield "", f"{cause}. drives names the one signal that they go to"

    def step(self, dt: float) -> None:
        self.out.set(self.settings.expression.value(self.operands))

    def feed_back(self) -> None:
        if self.link.signal.is_bool:
            self._report_to_a_switch()
            return
        bkcal, x = self.out.bkcal, self.link.signal.value
        here = self._at(x)
        up, down = self._slope(x, here, 1.0), self._slope(x, here, -1.0)
        slope = up or down
        status = through_gain(bkcal.status, slope)
        if not status & UNUSED:
            status |= HIGH * (not up) | LOW * (not down)
        self.link.report(status, x + (bkcal.readback - here) / slope if slope else x)

    def _report_to_a_switch(self) -> None:
        bkcal, off, on = self.out.bkcal, self._at(0.0), self._at(1.0)
        if abs(on - off) > 0:
            self.link.report(
                bkcal.status, float(abs(bkcal.readback - on) < abs(bkcal.readback - off))
            )
        else:  # the other signals decide, or one of them is bad
            status = UNUSED | FORCED if on == off else FREE
            self.link.report(bkcal.status or status, float(bkcal.readback != 0))

    def _at(self, x: float) -> float:
        return self.settings.expression.value(self.operands | {self._driven: Signal(x, good=True)})

    def _slope(self, x: float, here: float, direction: float) -> float:
        """To the nearest probe that gives another value, or 0 if all is flat that way."""
        for share in _PROBES:
            move = direction * share * (abs(x) + 1)
            if abs(change := self._at(x + move) - here) > 0:
                return change / move
        return 0.0
