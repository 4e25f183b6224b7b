"""Tanks whose outflow is not linear in the level. The input is the inflow, the output the level."""

import math
from collections.abc import Callable, Iterator
from typing import Self

from pydantic import model_validator

from controller.errors import SettingsError
from controller.points import Point
from controller.settings import NotNegative, Positive
from controller.transfer_function import TransferFunction
from plant_emulator.plants.base import Plant, PlantSettings

_MAX_SUBSTEPS = 200

Rates = Callable[[float, float], tuple[float, float]]


class _VesselSettings(PlantSettings):
    area: Positive
    height: Positive | None = None
    initial_level: NotNegative = 0.0

    @model_validator(mode="after")
    def _check_level(self) -> Self:
        if self.height and self.initial_level > self.height:
            raise SettingsError(("initial_level",), "this is above the tank's height")
        return self


class TankSettings(_VesselSettings):
    outflow_coefficient: NotNegative

    def linear_model(self) -> TransferFunction | None:
        if self.outflow_coefficient and not self.initial_level:
            return None
        drain = self.outflow_coefficient / (2 * math.sqrt(self.initial_level or 1))
        return TransferFunction([1], [self.area, drain])


class PipeTankSettings(_VesselSettings):
    pipe_area: Positive
    pipe_length: Positive
    drop: NotNegative
    friction: Positive
    gravity: Positive = 9.81

    def linear_model(self) -> TransferFunction | None:
        push = self.pipe_area * self.gravity / self.pipe_length
        drag = self.friction / (2 * self.pipe_length * self.pipe_area)
        braking = 2 * math.sqrt(drag * push * (self.drop + self.initial_level))
        return TransferFunction([1, braking], [self.area, self.area * braking, push])


class _Vessel(Plant):
    STATE = (*Plant.STATE, "outflow", "overflow")
    outflow = 0.0
    overflow = 0.0

    def _integrate(self, rates: Rates, inflow: float, dt: float) -> None:
        """Classic Runge-Kutta on level and outflow, between an empty and a full tank."""
        count = min(max(math.ceil(10 * dt / self.fastest), 1), _MAX_SUBSTEPS)
        h, top = dt / count, self.settings.height or math.inf
        level, flow, total = self.output, self.outflow, 0.0
        for _ in range(count):
            a = rates(level, flow)
            b = rates(level + h / 2 * a[0], flow + h / 2 * a[1])
            c = rates(level + h / 2 * b[0], flow + h / 2 * b[1])
            d = rates(level + h * c[0], flow + h * c[1])
            before = level
            level += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            flow += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
            self.overflow = max(level - top, 0.0) * self.settings.area / h
            if level < 0:
                flow = min(flow, max(inflow, 0.0))
            level = min(max(level, 0.0), top)
            total += (before + level) / 2
        self.output, self.outflow, self.mean = level, flow, total / count

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from (self.point(key) for key in ("outflow", "overflow"))


class Tank(_Vessel):
    """area dh/dt = inflow - outflow_coefficient sqrt(h)"""

    Settings = TankSettings

    def __init__(self, name: str, settings: TankSettings, period: float) -> None:
        super().__init__(name, settings, period)
        self.output = self.mean = level = settings.initial_level
        self.rest_input = self.outflow = settings.outflow_coefficient * math.sqrt(level)
        if settings.outflow_coefficient:
            typical = level or settings.height or 1.0
            self.fastest = settings.area * math.sqrt(typical) / settings.outflow_coefficient

    def advance(self, u: float, dt: float) -> None:
        inflow, area, c = (
            self.received(u, dt),
            self.settings.area,
            self.settings.outflow_coefficient,
        )
        top = self.settings.height or math.inf

        def rates(level: float, _: float) -> tuple[float, float]:
            return (inflow - c * math.sqrt(min(max(level, 0.0), top))) / area, 0.0

        self._integrate(rates, inflow, dt)
        self.outflow = c * math.sqrt(self.output)


class PipeTank(_Vessel):
    """The liquid in a long outlet pipe has inertia, so the level can overshoot.

    area dh/dt = inflow - q,   dq/dt = At g (drop + h) / L - friction q |q| / (2 L At)
    """

    Settings = PipeTankSettings

    def __init__(self, name: str, settings: PipeTankSettings, period: float) -> None:
        super().__init__(name, settings, period)
        self._push = settings.pipe_area * settings.gravity / settings.pipe_length
        self._drag = settings.friction / (2 * settings.pipe_length * settings.pipe_area)
        self.output = self.mean = settings.initial_level
        head = settings.drop + settings.initial_level
        self.rest_input = self.outflow = math.sqrt(self._push * head / self._drag)
        braking = 1 / (2 * self._drag * self.outflow) if self.outflow else math.inf
        self.fastest = min(math.sqrt(settings.area / self._push), braking)

    def advance(self, u: float, dt: float) -> None:
        inflow, area, drop = self.received(u, dt), self.settings.area, self.settings.drop

        def rates(level: float, flow: float) -> tuple[float, float]:
            pushed = self._push * (drop + level) - self._drag * flow * abs(flow)
            return (inflow - flow) / area, pushed

        self._integrate(rates, inflow, dt)
