"""A control valve. The input is the demanded opening in percent, the output the flow."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from controller.points import Point
from controller.settings import NotNegative, Number, Rate
from controller.transfer_function import TransferFunction
from plant_emulator.plants.base import Plant, PlantSettings


class ValveSettings(PlantSettings):
    curve: Literal["linear", "equal_percentage"] = "linear"
    capacity: Number = 100.0
    rangeability: Annotated[Number, Field(gt=1)] = 50.0
    stroke_rate: Rate | None = None
    backlash: NotNegative = 0.0
    stiction: NotNegative = 0.0
    rest_input: Annotated[Number, Field(ge=0, le=100)] = 0.0

    def linear_model(self) -> TransferFunction | None:
        slope = self.capacity / 100
        if self.curve == "equal_percentage":
            slope *= math.log(self.rangeability) * self.rangeability ** (self.rest_input / 100 - 1)
        return TransferFunction([slope])


class Valve(Plant):
    """The demand passes stiction, the actuator's speed, backlash and the curve, in that order."""

    Settings = ValveSettings
    STATE = (*Plant.STATE, "slipped_to", "stem", "position")

    def __init__(self, name: str, settings: ValveSettings, period: float) -> None:
        super().__init__(name, settings, period)
        self.rest_input = self.slipped_to = self.stem = self.position = settings.rest_input
        self.output = self.mean = self._flow()

    def advance(self, u: float, dt: float) -> None:
        settings = self.settings
        self.line.advance(u + self.load - self.rest_input, dt)
        demand = min(max(self.rest_input + self.line.mean, 0.0), 100.0)
        at_stop = demand in (0.0, 100.0)  # an actuator driven to its end seats the plug
        if at_stop or abs(demand - self.slipped_to) > settings.stiction:
            self.slipped_to = demand
        reach = settings.stroke_rate * dt if settings.stroke_rate else math.inf
        self.stem = min(max(self.slipped_to, self.stem - reach), self.stem + reach)
        slack = 0.0 if self.stem in (0.0, 100.0) else settings.backlash / 2
        self.position = min(max(self.position, self.stem - slack), self.stem + slack)
        before, self.output = self.output, self._flow()
        self.mean = (before + self.output) / 2 if settings.stroke_rate else self.output

    def _flow(self) -> float:
        settings, opening = self.settings, self.position / 100
        if settings.curve == "equal_percentage" and opening:
            opening = settings.rangeability ** (opening - 1)
        return float(settings.capacity * opening * self.gain_factor)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield self.point("position", unit="%", range=(0.0, 100.0))
