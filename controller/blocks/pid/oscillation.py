"""Tells a lasting oscillation from noise, load steps and ringing that dies away."""

from controller.signals import HUGE
from controller.state import Stateful

_SWINGS = 6
_NOISE_WIDTHS = 8.0


class OscillationWatch(Stateful):
    """Watches a model's residual, which setpoints and saturation leave still if the model fits.

    A load moves the residual one way only. It takes several swings in quick succession, each well
    above the noise and the sensor's resolution, and no smaller than one round trip before.
    """

    STATE = (
        *("recent", "noise", "samples", "resolution", "last_pv", "direction", "turned_at"),
        *("extreme", "swings", "quiet", "window", "largest", "largest_before", "lasting"),
    )

    swings: int
    window: float
    largest: float
    largest_before: float
    lasting: bool

    def __init__(self, delay: float) -> None:
        self.delay = delay
        self.recent: list[float] = []
        self.noise = self.last_pv = self.turned_at = self.extreme = self.quiet = 0.0
        self.samples = 0
        self.resolution = HUGE
        self.direction = 1.0
        self._forget()

    def step(self, residual: float, pv: float, band: float, dt: float) -> bool:
        if not self.recent:
            self.recent = [residual] * 3
            self.turned_at = self.extreme = residual
        a, b, c = self.recent
        self.recent = [b, c, residual]
        # The mean third difference is 3.57 sigma for white noise, and tiny for a smooth wave.
        self.samples = min(self.samples + 1, 200)
        self.noise += (abs(residual - 3 * c + 3 * b - a) / 3.57 - self.noise) / self.samples
        if pv != self.last_pv:
            self.resolution, self.last_pv = min(self.resolution, abs(pv - self.last_pv)), pv
        threshold = max(band, _NOISE_WIDTHS * self.noise, 3 * self.resolution)

        self.quiet += dt
        moved = (residual - self.extreme) * self.direction
        if moved > 0:
            self.extreme = residual
        elif -moved > threshold:
            self.largest = max(self.largest, abs(self.extreme - self.turned_at))
            self.turned_at, self.extreme, self.direction = self.extreme, residual, -self.direction
            self.swings, self.quiet = self.swings + 1, 0.0
        if self.quiet > 2 * self.delay:
            self._forget()
        elif self.swings:
            self.window += dt
            if self.window > 2 * self.delay:
                holds = 0 < 0.9 * self.largest_before <= self.largest
                self.lasting = self.lasting or (holds and self.swings >= _SWINGS)
                self.window, self.largest_before, self.largest = 0.0, self.largest, 0.0
        return self.lasting

    def _forget(self) -> None:
        self.swings = 0
        self.window = self.largest = self.largest_before = 0.0
        self.lasting = False
