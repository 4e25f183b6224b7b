"""What the program asks of a block. `controller.declarations` has what its settings declare."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from controller.component import Component
from controller.declarations import BlockSettings, Doubt
from controller.errors import Location
from controller.keys import value_at
from controller.points import Point, Refused
from controller.signals import BackCalculation, Signal
from controller.wiring import Wiring


class Block(Component, ABC):
    """Reads its signals and a time step, and sets `out`. It never reads a clock."""

    Settings: ClassVar[type[BlockSettings]]
    STATE: ClassVar[tuple[str, ...]] = ("out",)
    ABSORBS_CHANGES: ClassVar[bool] = False  # else what drives it must make an edit bumpless

    def __init__(self, name: str, settings: Any, wiring: Wiring) -> None:
        super().__init__(name, settings)
        self.wiring = wiring
        self.signals = {key: wiring.signal(self.path(key)) for key in settings.produces()}
        for key, kind in settings.produces().items():
            self.signals[key].is_bool = kind.is_switch
        self.out = self.signals[""]
        self.out.unit = settings.unit
        self.further = {key: signal for key, signal in self.signals.items() if key}
        self.commands: bool = settings.CONTROLS  # so its signals are no measurements
        self.feeds_back = False
        self._driving: list[Signal] = []
        self._constants: dict[Location, Signal] = {}

    @abstractmethod
    def step(self, dt: float) -> None:
        """Cover `dt` seconds. With a bad input, hold the state and mark `out` bad."""

    def feed_back(self) -> None:
        """Tell the driven inputs what became of them. It may only depend on saved state."""

    def passes_off(self, signal: Signal) -> bool:
        """After a step, whether this signal of the block is off."""
        return all(source.is_off for source in self._driving)

    def describe(self) -> None:
        """Take a unit and range from the neighbours. Runs once downstream, once upstream."""

    def take_over(self, signal: Signal) -> None:
        """After a reload it is new to its consumer: start at its readback if possible."""

    @property
    def is_under_way(self) -> bool:
        """In the middle of a plan, which no reload may cut short."""
        return False

    def doubts(self) -> Iterator[Doubt]:
        """What `check` should say of its settings, now that its neighbours are known."""
        return iter(())

    def trip(self) -> bool:
        """A trip may have been lost. True if the block can trip for that, and has now."""
        return False

    def command(self, order: Mapping[str, Any]) -> None:
        """Start or stop a test."""
        raise Refused("type", f"{self.name} cannot be tested")

    def observed(self, *key: str | int) -> Signal:
        """The signal that a setting names. A number gives a constant, which follows live writes."""
        source = value_at(self.settings, key)
        signal = self.wiring.signal(0.0 if source is None else source)
        if isinstance(source, float):
            self._constants[key] = signal
        return signal

    def driven(self, *key: str | int, like: Signal | None = None) -> BackCalculation:
        """The same with back-calculation. `like` is a signal in the same unit, if there is one."""
        return self.drives(self.path(".".join(map(str, key))), self.observed(*key), like)

    def drives(self, end: str, signal: Signal, like: Signal | None = None) -> BackCalculation:
        self.feeds_back = True
        self._driving.append(signal)
        return self.wiring.link(end, signal, like)

    def free_key(self, key: str) -> str:
        """The key of an alarm, which gives way to a signal that the file has named so."""
        return self.free_key(f"{key}_alarm") if key in self.further else key

    def configure(self) -> None:
        for key, signal in self._constants.items():
            signal.value = value_at(self.settings, key)

    def points(self) -> Iterator[Point]:
        yield self.signal_point("", "out", description=self.settings.description)
        yield from self.live_points()

    def further_points(self) -> Iterator[Point]:
        return (self.signal_point(key, f"further.{key}") for key in self.further)
