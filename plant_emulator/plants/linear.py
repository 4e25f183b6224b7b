"""A plant given as a transfer function, or as the plain sum of its inputs."""

import math
from typing import Self

from pydantic import model_validator

from controller.errors import SettingsError
from controller.linear_system import LinearSystem
from controller.settings import Model, Number, Range, TimeUnit
from controller.transfer_function import TransferFunction
from plant_emulator.plants.base import Plant, PlantSettings

_BOOKMARKS = 50  # over the time by which the delay may grow


class LinearSettings(PlantSettings):
    time_unit: TimeUnit | None = None
    model: Model = TransferFunction([1])
    rest_input: Number = 0.0
    rest_output: Number = 0.0
    limits: Range | None = None

    @model_validator(mode="after")
    def _check_plant(self) -> Self:
        if self.type == "model" and "model" not in self.model_fields_set:
            raise SettingsError(("model",), "this key is required")
        if self.limits and not self.limits[0] <= self.rest_output <= self.limits[1]:
            raise SettingsError(("rest_output",), f"{self.rest_output:g} is outside the limits")
        return self

    def linear_model(self) -> TransferFunction | None:
        return self.model


class LinearPlant(Plant):
    """rest_output + gain_factor * G(s) (input + load - rest_input), within the limits."""

    Settings = LinearSettings
    STATE = (*Plant.STATE, "_bookmarks", "_bookmark_due")

    def __init__(self, name: str, settings: LinearSettings, period: float) -> None:
        super().__init__(name, settings, period)
        model = settings.model
        self.line = LinearSystem(model, 1.1 * self.memory)
        self.rest_input, self._rest = settings.rest_input, settings.rest_output
        self.output = self.mean = self._rest
        self._low, self._high = settings.limits or (-math.inf, math.inf)
        self._bookmarks = [self.line.bookmark()]
        self._bookmark_due = 0.0
        self._runs_away = not model.is_stable
        self.fastest = min((1 / abs(pole) for pole in model.poles if pole), default=math.inf)

    def longest_extra_delay(self, period: float) -> float:
        return max(super().longest_extra_delay(period), float(4 * self.settings.model.delay))

    def advance(self, u: float, dt: float) -> None:
        line = self.line
        output = self._rest + line.advance((u + self.load - self.rest_input) * self.gain_factor, dt)
        self.mean = self._rest + line.mean
        if output > self._high or output < self._low:
            output = min(max(output, self._low), self._high)
            self.mean = min(max(self.mean, self._low), self._high)
            if self._runs_away:
                line.confine(output - self._rest)
        self.output = output
        self._bookmark_due -= dt
        if self._bookmark_due < 0:
            self._bookmark_due = self.memory / _BOOKMARKS
            self._bookmarks = [*self._bookmarks[-2 * _BOOKMARKS :], line.bookmark()]

    def change_delay(self, delay: float) -> None:
        self.line.shift(delay, self._bookmarks)
        self.output = min(max(self._rest + self.line.output, self._low), self._high)
