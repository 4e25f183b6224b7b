"""What every block declares in its settings, and what the program asks of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple

from controller.component import Component
from controller.graph import Graph
from controller.points import Point, Refused
from controller.references import Reference, references_in
from controller.settings import Settings, Text
from controller.signals import Link, Signal
from controller.wiring import Wiring


class SignalKind(NamedTuple):
    is_switch: bool = False
    off: Literal["passes", "never", "begins"] = "passes"


NUMBER, SWITCH = SignalKind(), SignalKind(is_switch=True)


class LoopDescription(NamedTuple):
    """A measurement that is held at a setpoint. It has the paths NAME.pv and NAME.setpoint."""

    name: str
    pv: str
    setpoint: float | str
    output: str  # the path of the output that does most for it
    kind: Literal["continuous", "on_off", "multivariable"] = "continuous"
    loop_break: float | None = None  # that alarm's wait: 0 if unset, None if it has no such key


class BlockSettings(Settings):
    """A block's table, and all that can be said of the block without building it."""

    CONTROLS: ClassVar[bool] = False  # it needs to know what became of its output
    EXCLUSIVE: ClassVar[tuple[str, str] | None] = None  # two signals that are never on together

    type: str
    description: Text = ""
    unit: Text = ""

    def references(self) -> list[Reference]:
        return references_in(self)

    def chooses_to_drive(self, graph: Graph) -> tuple[str, str] | None:
        """The key and signal for back-calculation, where the keys' types leave that open."""
        return None

    def produces(self) -> Mapping[str, SignalKind]:
        """Its signals by key. The main one, which bears the block's name, has an empty key."""
        return {"": NUMBER}

    def aliases(self) -> Mapping[str, str]:
        """Further keys for signals that it produces."""
        return {}

    def loops(self, name: str) -> Iterator[LoopDescription]:
        yield from ()

    def warnings(self, period: float) -> Iterator[tuple[str, str]]:
        """Doubtful settings, each as a key and a sentence."""
        yield from ()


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
        self._constants: dict[str, Signal] = {}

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
        """After a reload it is new to its consumer: start at `signal.use.applied` if possible."""

    @property
    def is_under_way(self) -> bool:
        """In the middle of a plan, which no reload may cut short."""
        return False

    def command(self, order: Mapping[str, Any]) -> None:
        """Start or stop a test."""
        raise Refused("type", f"{self.name} cannot be tested")

    def observed(self, key: str) -> Signal:
        """The signal that a setting names. If it is a number, that number can be tuned live."""
        source = getattr(self.settings, key)
        signal = self.wiring.signal(0.0 if source is None else source)
        if isinstance(source, float):
            self._constants[key] = signal
        return signal

    def driven(self, key: str, like: Signal | None = None, source: str | float = "") -> Link:
        """The same for back-calculation. A key within a table or list needs its `source` too."""
        source = getattr(self.settings, key) if source == "" else source
        link = self.wiring.link(self.path(key), source, like)
        self.feeds_back = True
        self._driving.append(link.signal)
        return link

    def inherit(self, signal: Signal | None) -> None:
        """Give `out` the unit and range of a signal of the same kind, where it has none."""
        if signal is not None:
            self.out.unit = self.out.unit or signal.unit
            self.out.range = self.out.range or signal.range

    def free_key(self, key: str) -> str:
        """The key of an alarm, which gives way to a signal that the file has named so."""
        return self.free_key(f"{key}_alarm") if key in self.further else key

    def configure(self) -> None:
        for key, signal in self._constants.items():
            signal.value = getattr(self.settings, key)

    def points(self) -> Iterator[Point]:
        yield self.signal_point("", "out", description=self.settings.description)
        yield from (self.parameter(key, "operator") for key in self._constants)

    def further_points(self) -> Iterator[Point]:
        return (self.signal_point(key, f"further.{key}") for key in self.further)
