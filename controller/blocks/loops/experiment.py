"""The step or relay test of autotune. It runs in the scan, so it ends safely whatever else dies."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from controller.points import Refused
from controller.signals import UNUSED, Signal
from controller.state import Stateful

STATES = (
    "idle",
    "running",
    "done",
    "aborted: bad signal",
    "aborted: output limit",
    "aborted: interlock or override",
    "aborted: deviation limit",
    "aborted: timeout",
    "aborted: operator",
    "aborted: restart",
)
_RUNNING, _DONE = 1, 2

_QUIET_SCANS = 20
_LEGS = {"step": 3, "relay": 7}
_BAND_SHARE = {"step": 0.4, "relay": 0.2}  # of the allowed deviation


class Experiment(Stateful):
    """Holds the output to learn the noise, then moves it up and down about a centre.

    A leg ends when the measurement has left a band about its start, or has settled. That one rule
    serves integrating and self-regulating plants, and the first leg shows the sign of the gain.
    `probes` are further levels, as shares of the amplitude, each held as long as a mean leg.
    """

    STATE = ("status", "outcome", "origin", "running", "plan", "watched", "progress", "probes")

    def __init__(self, signal: Callable[[str], Signal]) -> None:
        self._signal = signal
        self.status = self.outcome = 0
        self.running = False
        self.origin = 0.0
        self.plan: list[float] = []
        self.watched: list[Any] = []  # [signal, lowest, highest]; the first one steers the test
        self.progress: list[float] = []
        self.probes: list[float] = []

    def start(self, order: Mapping[str, Any], output: float, limits: tuple[float, float]) -> None:
        centre, amplitude, method = order["centre"], order["amplitude"], order["method"]
        if not (limits[0] <= centre - amplitude and centre + amplitude <= limits[1]):
            raise Refused(
                "range", f"{centre:.4g} \u00b1 {amplitude:g} would pass the output limits"
            )
        self.watched = list(order["watched"])
        name, lowest, highest = self.watched[0]
        start = self._signal(name).value
        band = _BAND_SHARE[method] * min(highest - start, start - lowest)
        self.plan = [centre, amplitude, start, band, order["timeout"], _LEGS[method]]
        self.progress = _Progress(start).as_list()
        self.probes = [min(max(share, -1.0), 1.0) for share in order.get("probes", ())]
        self.origin, self.status, self.outcome, self.running = output, _RUNNING, 0, True

    def abort(self, why: str) -> None:
        """Take the output back to where it was, then end."""
        if self.running and not self.outcome:
            self.outcome = STATES.index(why)

    def cancel(self, why: str) -> None:
        self.status, self.running = STATES.index(why), False

    def state(self) -> dict[str, Any]:
        return super().state() if self.running else {"status": self.status}

    def step(self, bkcal: int, output: float, dt: float) -> float:
        """The output that the test wants now."""
        centre, amplitude, start, band, timeout, legs = self.plan
        progress = _Progress.from_list(self.progress)
        progress.elapsed += dt
        watched = [(self._signal(name), low, high) for name, low, high in self.watched]
        if not all(signal.good for signal, _, _ in watched):
            self.abort("aborted: bad signal")
        elif bkcal:
            self.abort(
                "aborted: interlock or override" if bkcal >= UNUSED else "aborted: output limit"
            )
        elif not all(low <= signal.value <= high for signal, low, high in watched):
            self.abort("aborted: deviation limit")
        elif progress.elapsed > timeout:
            self.abort("aborted: timeout")
        elif not self.outcome:
            if progress.leg <= legs:
                # The last leg only brings the measurement back to where it began.
                progress.observe(watched[0][0].value, start, band if progress.leg < legs else 0.0)
                progress.legs_ended = progress.elapsed
            elif progress.elapsed >= progress.legs_ended * (1 + (progress.leg - legs) / legs):
                progress.leg += 1
            self.outcome = _DONE if progress.leg > legs + len(self.probes) else 0
        self.progress = progress.as_list()
        if self.outcome:
            if bkcal & UNUSED or output == self.origin:
                self.cancel(STATES[self.outcome])
            return self.origin
        probe = int(progress.leg - legs) - 1
        return centre + amplitude * (progress.direction if probe < 0 else self.probes[probe])


class _Progress:
    def __init__(self, pv: float) -> None:
        self.elapsed = self.leg = self.sign = self.noise = 0.0
        self.last = self.leg_start = pv
        self.scans = self.total = self.count = self.still_looks = 0.0
        self.earlier_mean = pv
        self.next_look = float(_QUIET_SCANS)
        self.furthest = self.legs_ended = 0.0

    def as_list(self) -> list[float]:
        return list(vars(self).values())

    @classmethod
    def from_list(cls, values: list[float]) -> "_Progress":
        progress = cls(0.0)
        # A state from an earlier release has fewer values.
        vars(progress).update(zip(list(vars(progress)), values, strict=False))
        return progress

    @property
    def direction(self) -> float:
        return 0.0 if not self.leg else 1.0 if self.leg % 2 else -1.0

    def observe(self, pv: float, start: float, band: float) -> None:
        self.scans += 1
        self.total += pv
        self.count += 1
        if not self.leg:
            self.noise += (pv - self.last) ** 2 / (2 * _QUIET_SCANS)  # a variance
            self.last = pv
            if self.scans >= _QUIET_SCANS:
                self._next_leg(self.total / self.count)
            return
        self.last += (pv - self.last) / 4  # smoothed, so that one noisy sample ends no leg
        away = self.last - start
        if away * self.sign * self.direction > band or (not self.sign and abs(away) > band):
            self._next_leg(self.last)
        elif self.scans >= self.next_look:
            # Looks come ever further apart: a ramp moves by a fixed share between two, a lag not.
            mean = self.total / self.count
            moved = abs(mean - self.leg_start)
            least = 4 * math.sqrt(self.noise)
            self.furthest = max(self.furthest, moved)
            if moved <= max(least, 0.05 * self.furthest):
                moved = self.furthest  # a load has undone the move, which must not stall the test
            is_still = moved > least and abs(mean - self.earlier_mean) < 0.1 * moved
            self.still_looks = self.still_looks + 1 if is_still else 0.0
            if self.still_looks >= 2:  # a turning point passes one look
                self._next_leg(mean)
            else:
                self.earlier_mean, self.next_look = mean, 1.4 * self.scans
                self.total = self.count = 0.0

    def _next_leg(self, pv: float) -> None:
        if self.leg == 1:
            self.sign = math.copysign(1.0, pv - self.leg_start)
        self.leg += 1
        self.leg_start = self.earlier_mean = self.last = pv
        self.scans = self.total = self.count = self.still_looks = self.furthest = 0.0
        self.next_look = float(_QUIET_SCANS)
