"""What a loop has only if its file asks: tracking, and carrying on without a signal."""

from controller.blocks.loops.settings import TrackSettings
from controller.component import Alarm
from controller.signals import GLITCH, Signal
from controller.state import Stateful
from controller.wiring import Wiring


class Track(Stateful):
    """Lets logic take a loop's output."""

    STATE = ("when",)

    def __init__(self, settings: TrackSettings, wiring: Wiring) -> None:
        self._test = settings.when
        self._signals = {name: wiring.signal(name) for name in self._test.names}
        self.value = wiring.signal(settings.value)
        self.when = Signal()

    def configure(self, settings: TrackSettings) -> None:
        if isinstance(settings.value, float):
            self.value.value = settings.value

    @property
    def is_good(self) -> bool:
        return self.when.good and self.value.good

    def look(self) -> None:
        self.when.set(self._test.value(self._signals))


class CarryOn(Stateful):
    """Stands in for signals, each with its last good value. One that was never good stays bad."""

    STATE = ("held", "bad_for", "alarm")

    def __init__(self, name: str) -> None:
        self._sources: list[Signal] = []
        self.held: dict[str, Signal] = {}  # by the name of the signal
        self.bad_for = 0.0
        self.alarm = Alarm(f"{name} goes on with the last good value of a failed signal")

    def stand_in(self, name: str, source: Signal) -> Signal:
        if name not in self.held:
            self._sources.append(source)
        return self.held.setdefault(name, Signal())

    def step(self, dt: float) -> float:
        """In the scan in which the signals are back, how long they were away. Else 0."""
        is_holding = False
        for source, held in zip(self._sources, self.held.values(), strict=True):
            if source.good:
                held.set(source.value)
            held.is_off = source.is_off
            is_holding = is_holding or (held.good and not source.good)
        away_for, self.bad_for = self.bad_for, self.bad_for + dt if is_holding else 0.0
        self.alarm.update(self.bad_for > GLITCH)
        return 0.0 if is_holding else away_for
