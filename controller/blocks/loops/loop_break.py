"""The loop break alarm: the output stands at a limit, and the measurement does not answer."""

from collections.abc import Sequence

from controller.blocks.loops.output_stage import OutputStage
from controller.blocks.loops.setpoint_stage import SetpointStage
from controller.blocks.loops.settings import FaultSettings
from controller.component import Alarm
from controller.signals import HIGH, LOW
from controller.state import Stateful

_WATCHED_LIMITS = {"both": {HIGH: 1, LOW: -1}, "high": {HIGH: 1}, "low": {LOW: -1}}


class LoopBreak(Stateful):
    """Alarms when the output has stood at a limit for `loop_break`, and pv has gained nothing.

    Noise must neither pass for an answer nor wipe out the time: so the measurement is smoothed,
    and a scan off the limit only takes some of the time back.
    """

    STATE = ("alarm", "direction", "waited", "smoothed", "worst")

    def __init__(self, name: str, settings: FaultSettings) -> None:
        self.alarm = Alarm(f"{name} stands at its limit, and its measurement does not answer")
        self._settings, self._timeout = settings, settings.loop_break or 0.0
        self.direction = 0
        self.waited = self.smoothed = self.worst = 0.0

    def step(
        self, setpoint: SetpointStage, outputs: Sequence[tuple[OutputStage, bool]], dt: float
    ) -> None:
        """`outputs` are those that move the measurement, each with whether it acts in reverse."""
        acting = [each for each in outputs if each[0].is_automatic and not each[0].unused]
        if not acting:
            self._rest(dt)
        elif all(stage.out.good for stage, _ in acting):
            pv, watched = setpoint.pv, _WATCHED_LIMITS[self._settings.loop_break_at]
            ways = [
                watched.get(stage.limit_reached(), 0) * (-1 if is_reverse else 1)
                for stage, is_reverse in acting
            ]
            span = ends[1] - ends[0] if (ends := pv.given_range) else setpoint.working
            band = self._settings.loop_break_band or 0.01 * abs(span)
            direction = max(ways) if setpoint.working > pv.value else min(ways)
            self._judge(direction, setpoint.working, pv.value, band, dt)

    def _judge(self, direction: int, setpoint: float, pv: float, band: float, dt: float) -> None:
        """`direction` is +1 or -1 for the way in which a limited output pushes `pv`, else 0."""
        if self.direction * (setpoint - pv) <= 0:
            self.waited = 0.0
        if direction * (setpoint - pv) <= band:
            self.waited = max(self.waited - 4 * dt, 0.0)
        elif direction != self.direction or not self.waited:
            self.direction, self.waited, self.smoothed, self.worst = direction, dt, pv, pv
        else:
            self.waited = min(self.waited + dt, self._timeout)
        self.smoothed += (pv - self.smoothed) * dt / (self._timeout / 20 + dt)
        gained = self.direction * (self.smoothed - self.worst)
        if gained < 0:
            self.worst = self.smoothed
        elif gained > band:
            self.waited = 0.0
        self.alarm.update(self.waited >= self._timeout or (self.alarm.active and self.waited > 0))

    def _rest(self, dt: float) -> None:
        """A scan in which the loop has no say. After an alarm it gets its whole time again."""
        self.waited = 0.0 if self.alarm.active else max(self.waited - 4 * dt, 0.0)
        self.alarm.update(False)
