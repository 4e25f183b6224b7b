"""Values flow forward with a quality; what became of them flows backward."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from controller.state import Stateful

# A signal larger than this is bad, so that no arithmetic on good signals overflows.
HUGE = 1e30

# A signal that is bad for no longer than this, in seconds, has only missed some samples.
GLITCH = 2.0

# What became of a signal, as bits.
FREE = 0
HIGH = 1  # raising it has no effect
LOW = 2  # lowering it has no effect
STUCK = HIGH | LOW
UNUSED = 4  # something else decides: track `readback`
OVERRIDDEN = 8  # with HIGH or LOW: a selector passes another signal, but this one may take over
FORCED = 16  # with UNUSED: `readback` is a safe or forced value, which nobody chose to control with
KEPT = 32  # with UNUSED: keep the output and all that was learnt, to go on from there
UNSENT = 64  # with UNUSED: the device takes no writes, so nobody knows where the actuator stands

LIMIT_TEXTS = ("none", "high", "low", "held", "not in use")


Ends = tuple[float, float] | None


class Signal(Stateful):
    """A finite value and whether it can be trusted. A bad signal keeps its last value."""

    STATE = ("value", "good")

    def __init__(self, value: float = 0.0, good: bool = False) -> None:
        self.value = value
        self.good = good
        self.fresh = True  # false for an input that only repeats its last sample in this scan
        self.is_bool = False
        self.is_off = False  # the order to stop controlling: an output takes its safe value
        self.is_measurement = False  # so back-calculation must not change it
        self.at_stop: float | None = None  # its readback while the outputs are safe, if known
        self.unit = ""
        self.range: tuple[float, float] | None = None
        self._derived: Callable[[], Ends] | None = None  # gives a range that blocks work out
        self.reach: tuple[float, float] | None = None  # the values that it can take
        self.bkcal: BackCalculation = _NoConsumer(self)

    def set(self, value: float) -> None:
        """Take a computed value, unless it is not finite."""
        self.good = -HUGE <= value <= HUGE
        if self.good:
            self.value = value

    def inherit(self, other: Signal | None) -> None:
        """Take the unit and range of a signal of the same kind, where this one has none."""
        if other is not None:
            self.unit = self.unit or other.unit
            if self.range is None:
                self.range, self._derived = other.range, other._derived

    def derive(self, source: Signal, function: Callable[[float], float], *bends: float) -> None:
        """Pass a measurement's range and reach through a function that is straight elsewhere."""

        def mapped(ends: Ends) -> Ends:
            ends = ends or ((bends[0], bends[-1]) if bends else None)
            values = (
                [function(x) for x in (*ends, *bends) if ends[0] <= x <= ends[1]] if ends else []
            )
            return (min(values), max(values)) if values and min(values) < max(values) else None

        if self.is_measurement:
            self.reach = mapped(source.reach)
            if self.range is None:
                self.range = mapped(source.range)
                self._derived = lambda: mapped(source.present_range)

    @property
    def present_range(self) -> Ends:
        """With the live settings of the blocks that it has passed through. It bounds a write."""
        return self._derived() if self._derived else self.range

    @property
    def given_range(self) -> Ends:
        """Only one that the file states can refuse a file or a retained value, or set a default."""
        return None if self._derived else self.range

    def why_unreachable(self, value: float) -> str:
        low, high = self.reach or (value, value)
        return (
            ""
            if low <= value <= high
            else f"cannot reach {value:g}: it stays from {low:g} to {high:g}"
        )

    def set_off(self, is_off: bool) -> None:
        """While it is off, whoever only reads it sees what is applied, or 0 if nothing is."""
        self.is_off = is_off
        if is_off and self.bkcal.status & UNUSED:
            self.set(self.bkcal.readback)
        elif is_off and not self.is_acted_on:
            self.set(0.0)

    @property
    def is_acted_on(self) -> bool:
        return not isinstance(self.bkcal, _NoConsumer)

    def tracked_value(self) -> float | None:
        """The value to track while something else decides. A measurement never has one."""
        return (
            self.bkcal.readback if self.bkcal.status & UNUSED and not self.is_measurement else None
        )

    def readback_after_stop(self) -> float | None:
        """Where the consumer stands, for a ramp to start from. None until that is known."""
        if self.at_stop is not None:
            return self.at_stop
        like = self.bkcal.like  # of a loop, its measurement
        return self.value if like is None else like.value if like.good else None


class BackCalculation:
    """One consumer's report of what it did with a signal (BKCAL).

    `readback` is the value that really took effect, in the signal's own units.
    `like` is a signal in those same units, if the consumer knows one.
    """

    def __init__(self, signal: Signal, like: Signal | None = None) -> None:
        self.signal = signal
        self.like = like
        self.status = FREE
        self.readback = 0.0

    def report(self, status: int, readback: float) -> None:
        self.status = status
        self.readback = readback if -HUGE <= readback <= HUGE else self.signal.value

    def merge(self, links: Sequence[BackCalculation]) -> None:
        """Speak for several consumers: a signal is limited only if all that use it are."""
        using = [link for link in links if not link.status & UNUSED]
        status = STUCK | OVERRIDDEN if using else links[0].status
        for link in using:
            status &= link.status
        value = self.signal.value
        nearest = min(using, key=lambda link: abs(link.readback - value)) if using else links[0]
        self.report(status if status != OVERRIDDEN else FREE, nearest.readback)


class _NoConsumer(BackCalculation):
    """Stands in where nothing acts on a signal: every value counts as applied."""

    @property
    def readback(self) -> float:
        return self.signal.value

    @readback.setter
    def readback(self, value: float) -> None:
        pass


def mirrored(status: int) -> int:
    """The status as seen through a negative gain."""
    return status ^ STUCK if status & STUCK in (HIGH, LOW) else status


def through_gain(status: int, gain: float) -> int:
    """The status of the input of a block whose local gain is `gain`."""
    if gain > 0 or status & UNUSED:
        return status
    return mirrored(status) if gain else STUCK
