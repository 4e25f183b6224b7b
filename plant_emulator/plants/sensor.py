"""A sensor: a lag between a plant and the input that reads it."""

import math

from controller.settings import Duration
from controller.transfer_function import TransferFunction
from plant_emulator.plants.base import Plant, PlantSettings


class SensorSettings(PlantSettings):
    lag: Duration = 0.0

    def linear_model(self) -> TransferFunction | None:
        return TransferFunction([1], [self.lag, 1])


class Sensor(Plant):
    """Starts at the value that it measures."""

    Settings = SensorSettings
    STATE = (*Plant.STATE, "rest_input")

    def __init__(self, name: str, settings: SensorSettings, period: float) -> None:
        super().__init__(name, settings, period)
        self._lag = settings.lag
        self.fastest = settings.lag or math.inf

    def settle(self, u: float) -> None:
        self.rest_input = self.output = self.mean = u

    def advance(self, u: float, dt: float) -> None:
        target = self.received(u, dt)
        moved = (target - self.output) * (-math.expm1(-dt / self._lag) if self._lag else 1.0)
        self.output += moved
        self.mean = target - moved * self._lag / dt
