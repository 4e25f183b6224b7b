"""Any plant as a block, so that softloop can stand in for a process on real wires."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated

from pydantic import PlainValidator, ValidationInfo

from controller import user_code
from controller.blocks.base import Block
from controller.blocks.fade import Fade
from controller.component import Alarm
from controller.declarations import NUMBER, BlockSettings, SignalKind
from controller.errors import BadInput, Failure, SettingsError
from controller.linear_system import check_delay
from controller.points import Point, Value
from controller.references import Reference
from controller.settings import Duration
from controller.signals import HUGE, Signal
from controller.state import Restart, State
from controller.wiring import Wiring
from plant_emulator.plants import PLANTS, build_plants
from plant_emulator.plants.base import Inlet, Plant, PlantSettings

log = logging.getLogger(__name__)


def _plant_settings(table: object, info: ValidationInfo) -> PlantSettings:
    if isinstance(table, PlantSettings):
        return table
    if not isinstance(table, dict):
        raise BadInput("expected a table with the keys of a plant")
    try:
        model = PLANTS[str(table.get("type", "model"))].Settings
    except BadInput as error:
        raise SettingsError(("type",), str(error)) from None
    return model.checked(table, (), (info.context or {}).get("time_unit", "s"))


class PlantBlockSettings(BlockSettings):
    RUNS_USER_CODE = True

    plant: Annotated[PlantSettings, PlainValidator(_plant_settings)]
    transfer_time: Duration = 5.0

    def references(self) -> list[Reference]:
        feeds = self.plant.feeds.items()
        return [Reference(("plant", *key), name) for key, weights in feeds for name in weights]

    def produces(self) -> Mapping[str, SignalKind]:
        return dict.fromkeys(("", *self.plant.outlets("")), NUMBER)


class PlantBlock(Block):
    """Its outputs are the plant's readings, with their noise and faults."""

    Settings = PlantBlockSettings
    STATE = ("alarm",)
    settings: PlantBlockSettings

    def __init__(self, name: str, settings: PlantBlockSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        own = settings.plant
        try:
            self.plants = build_plants(
                {name: own} | own.outlets(name), wiring.period, wiring.folder
            )
        except SettingsError as error:
            raise SettingsError(("plant", *error.location[2:]), error.cause) from None
        self.plant = self.plants[name]
        check_delay(self.plant.line.model, wiring.period, "plant", "model")
        self.readings = self.further | {name: self.out}
        for key, plant in self.plants.items():
            plant.name = name if key == name else self.path(key)
            self.readings[key].unit = self.readings[key].unit or plant.settings.unit
        self.fades = {key: Fade() for key in self.plants}
        self.alarm = Alarm(f"the plant {name} cannot be stepped")
        self._feeds: list[tuple[Inlet | Plant, list[tuple[Signal, float]]]] = [
            (taker, [(wiring.signal(s), w) for s, w in weights.items()])
            for taker, _, weights in self.plant.feeds()
        ]
        self._has_run = self._is_settled = False
        self._is_hollow = not user_code.current_code().may_run
        self._owners = {p.path: plant for plant in self.plants.values() for p in plant.points()}
        taken = {point.path for point in self.plant.points()} | {self.path("error")}
        for key in (key for key in self.plants if key != name and self.path(key) in taken):
            raise SettingsError(("plant", "outputs", key), "the block has a path of this name")

    def step(self, dt: float) -> None:
        inputs = [signal for _, feeds in self._feeds for signal, _ in feeds]
        if not (all(signal.good for signal in inputs) and self._advance(dt)):
            for signal in self.readings.values():
                signal.good = False
            return
        for key, plant in self.plants.items():
            self.fades[key].apply(
                self.readings[key], plant.measure(), self.settings.transfer_time, dt
            )

    def _advance(self, dt: float) -> bool:
        try:
            if not abs(self.plant.output) <= HUGE:
                raise Failure(f"{self.name} has run away")
            for taker, feeds in self._feeds:
                u = math.fsum(signal.value * weight for signal, weight in feeds)
                if taker is self.plant and not self._is_settled:
                    self.plant.settle(u)
                taker.advance(u, dt)
        except Failure as error:
            if not self.alarm.active:
                log.error("block %s", error)
            self.alarm.update(True)
            return False
        self._has_run = self._is_settled = True
        self.alarm.update(False)
        return True

    def state(self) -> State:
        if self._is_hollow or not abs(self.plant.output) <= HUGE:
            return super().state()
        parts = {
            key: [part.state() for part in (plant, self.readings[key], self.fades[key])]
            for key, plant in self.plants.items()
        }
        kind = self.settings.plant.type
        return super().state() | {"kind": kind, "has_run": self._has_run, "parts": parts}

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if self._is_hollow or "parts" not in state:
            return
        parts, self._has_run = state["parts"], state["has_run"]
        is_same_kind = state["kind"] == self.settings.plant.type
        goes_on = is_same_kind and self.plant.fits(parts[self.name][0])
        for key in self.plants.keys() & parts.keys():
            plant, signal, fade = parts[key]
            self.readings[key].load_state(signal)
            self.fades[key].load_state(fade)
            self.fades[key].armed |= self._has_run and (restart.after != "scan" or not goes_on)
            if goes_on:
                self.plants[key].load_state(plant)
            elif is_same_kind:
                self.plants[key].load_settings(plant)
        self._is_settled = self._has_run and goes_on
        if self._has_run and not goes_on:
            log.warning(
                "block %s: its plant cannot go on from its state, and starts anew", self.name
            )

    def read(self, key: str) -> Value:
        return self.plant.read(key)

    def write(self, key: str, value: Value) -> None:
        if plant := self._owners.get(self.path(key)):
            plant.write(self.path(key).removeprefix(f"{plant.name}."), value)
        else:
            super().write(key, value)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from self.alarm_points("error", "alarm")
        for key, plant in self.plants.items():
            if plant is not self.plant:
                yield self.signal_point(key, f"further.{key}")
            for point in plant.points():
                if point.path != plant.name:
                    attribute = point.attribute and f"plants.{key}.{point.attribute}"
                    yield replace(point, attribute=attribute)
