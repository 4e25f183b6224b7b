"""What a block declares in its settings: all that can be said of it without building it."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

from controller.references import Reference, references_in
from controller.settings import Settings, Text
from controller.transfer_function import TransferFunction

Doubt = tuple[str, str]
"""A key, such as "steps.fill" or "" for the whole table, and a sentence about it."""


class Upstream(Protocol):
    """What is known of the signals before a block."""

    @property
    def inputs(self) -> Collection[str]: ...

    def is_controlled(self, signal: str) -> bool: ...

    def is_switch(self, signal: str) -> bool: ...


class SignalKind(NamedTuple):
    is_switch: bool = False
    off: Literal["passes", "never", "begins"] = "passes"


NUMBER, SWITCH = SignalKind(), SignalKind(is_switch=True)


class LoopDescription(NamedTuple):
    """A measurement that is held at a setpoint. NAME.pv shows it."""

    name: str
    pv: str
    setpoint: float | str
    output: str  # the path of the output that does most for it
    kind: Literal["continuous", "on_off", "multivariable"] = "continuous"
    loop_break: float | None = None  # that alarm's wait: 0 if unset, None if it has no such key


class BlockSettings(Settings):
    """The keys of every `[blocks.X]`. A block's own model adds to them."""

    RELOAD = "applied"
    CONTROLS: ClassVar[bool] = False  # it needs to know what became of its output
    EXCLUSIVE: ClassVar[tuple[str, str] | None] = None  # two signals that are never on together
    SELECTS: ClassVar[bool] = False  # its output is one of its driven inputs, or a fixed value
    RUNS_USER_CODE: ClassVar[bool] = False  # so a reload tries it in another process first
    IS_PREDICTIVE: ClassVar[bool] = False  # the block has a `law`, which is a `PredictiveLaw`

    type: str
    description: Text = ""
    unit: Text = ""

    def references(self) -> list[Reference]:
        return references_in(self)

    def chooses_to_drive(self, graph: Upstream) -> tuple[str, str] | None:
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

    def linear_model(self, period: float) -> Mapping[str, TransferFunction] | None:
        """By source, what it does to small changes while no limit or trip acts. None if unknown."""
        return None

    def ramps(self) -> Iterator[tuple[str, float]]:
        """The keys by which it moves a setpoint, each with its rate per second."""
        yield from ()

    def plans(self) -> dict[str, Any] | None:
        """Its programmes, for the page to draw."""
        return None

    @property
    def overrides(self) -> bool:
        """Whether a loop that drives it waits, idle, to take over from another."""
        return False

    def warnings(self, period: float) -> Iterator[Doubt]:
        """What `check` should say of these settings alone."""
        yield from ()
