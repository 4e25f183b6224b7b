"""What a loop has only if its file asks: tracking, carrying on, and the watch for a broken loop."""

from controller.blocks.loops.settings import TrackSettings
from controller.component import Alarm
from controller.signals import GLITCH, Signal
from controller.state import Stateful
from controller.wiring import Wiring


class Track:
    """Lets logic take a loop's output."""

    def __init__(self, settings: TrackSettings, wiring: Wiring) -> None:
        self._test = settings.when
        self._signals = {name: wiring.signal(name) for name in self._test.names}
        self.value = wiring.signal(settings.value)
        self.when = Signal()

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
            is_holding = is_holding or (held.good and not source.good)
        away_for, self.bad_for = self.bad_for, self.bad_for + dt if is_holding else 0.0
        self.alarm.update(self.bad_for > GLITCH)
        return 0.0 if is_holding else away_for


class LoopBreak(Stateful):
    """Alarms when the output has stood at a limit for `patience`, and pv has gained nothing.

    Noise must neither pass for an answer nor wipe out the time: so the measurement is smoothed,
    and a scan off the limit only takes some of the time back.
    """

    STATE = ("alarm", "direction", "waited", "smoothed", "worst")

    def __init__(self, name: str, patience: float) -> None:
        self.alarm = Alarm(f"{name} stands at its limit, and its measurement does not answer")
        self._patience = patience
        self.direction = 0
        self.waited = self.smoothed = self.worst = 0.0

    def step(self, direction: int, setpoint: float, pv: float, band: float, dt: float) -> None:
        """`direction` is +1 or -1 for the way in which a limited output pushes `pv`, else 0."""
        if self.direction * (setpoint - pv) <= 0:
            self.waited = 0.0
        if direction * (setpoint - pv) <= band:
            self.waited = max(self.waited - 4 * dt, 0.0)
        elif direction != self.direction or not self.waited:
            self.direction, self.waited, self.smoothed, self.worst = direction, dt, pv, pv
        else:
            self.waited = min(self.waited + dt, self._patience)
        self.smoothed += (pv - self.smoothed) * dt / (self._patience / 20 + dt)
        gained = self.direction * (self.smoothed - self.worst)
        if gained < 0:
            self.worst = self.smoothed
        elif gained > band:
            self.waited = 0.0
        self.alarm.update(self.waited >= self._patience or (self.alarm.active and self.waited > 0))

    def rest(self, dt: float) -> None:
        """A scan in which the loop has no say. After an alarm it gets its whole time again."""
        self.waited = 0.0 if self.alarm.active else max(self.waited - 4 * dt, 0.0)
        self.alarm.update(False)
