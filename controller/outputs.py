"""The rules for an output: what is sent to the actuator, and what its source is told."""

from collections.abc import Iterator, Sequence

from controller.points import Point
from controller.signals import (
    FORCED,
    FREE,
    HIGH,
    HUGE,
    KEPT,
    LOW,
    STUCK,
    UNSENT,
    UNUSED,
    BackCalculation,
    Signal,
)
from controller.tags import OutputSettings, TagComponent
from controller.ticks import lasted

_FLAGS = {
    "at_safe": "for want of a good value",
    "write_failed": "",
    "answered": "the device has taken a write",
    "write_pending": "the device has not confirmed the last value yet",
    "unconfirmed": "writes are sent, and the device does not confirm them",
    "safe_only": "only the safe value is sent, until the device confirms it",
    "held_off": "an output that it excludes may be on",
}


class Output(TagComponent):
    """The last check before an actuator: limits, hold, the safe value, and then exclusion."""

    COMPLAINT = "stands at its safe value"
    # What its device says of it before each scan. Each is a point, so that a replay has it too.
    DEVICE_FLAGS = ("write_failed", "answered", "write_pending", "unconfirmed")
    STATE = (
        *DEVICE_FLAGS,
        *("out", "status", "at_safe", "safe_only", "held_off", "is_on", "was_on"),
        *("bad_for", "unsent_for", "unconfirmed_for"),
    )

    def __init__(
        self,
        name: str,
        settings: OutputSettings,
        signal: Signal,
        source: BackCalculation,
        period: float,
        device_waits: float,
    ) -> None:
        """`device_waits` is how long writes can fail before the device may act by itself."""
        super().__init__(name, settings, signal)
        self.source = source
        self.low, self.high = settings.range or (-HUGE, HUGE)
        self.safe = min(max(settings.safe or 0.0, self.low), self.high)
        self.out.value = self.safe
        self.raw = settings.to_raw(self.safe)
        self.bad_for = HUGE  # there is nothing to hold yet
        self.status = UNUSED | FORCED
        self.at_safe = True
        self.write_failed = False
        self.answered = True  # false from the first write until the device has taken one
        self.write_pending = self.unconfirmed = False
        self.safe_only = self.held_off = False
        self.is_on = self.was_on = False  # in this scan, and in the one before
        self.unsent_for = self.unconfirmed_for = 0.0
        self.excluded: Sequence[Output] = ()  # those that may not be on together with it
        self._hold, self._period = settings.hold, period
        self._unsent_timeout = min(settings.hold, device_waits)
        self._scale = settings.to_raw if settings.raw_range else None

    def step(self, dt: float) -> None:
        source, out = self.source.signal, self.out
        value = source.value
        out.good = source.good and value == value
        if source.is_off:
            out.value, out.good, self.status = self.safe, True, UNUSED | FORCED
            self.bad_for, self.at_safe = 0.0, False
        elif out.good:
            self.bad_for, self.at_safe = 0.0, False
            if value > self.high:
                value, self.status = self.high, HIGH
            elif value < self.low:
                value, self.status = self.low, LOW
            else:
                self.status = FREE
            out.value = float(value != 0) if out.is_bool else value
        else:
            self.bad_for = lasted(self.bad_for, dt, self._period)
            self.status = STUCK
            self.at_safe = self.bad_for > self._hold + 1e-9
            if self.at_safe:
                out.value, self.status = self.safe, UNUSED | FORCED
        if self.unconfirmed or self.unconfirmed_for:
            self._await_confirmation(dt)
        self.held_off = bool(self.excluded and out.value and self._is_excluded())
        if self.held_off:
            out.value = 0.0
            if not self.status & UNUSED:
                self.status = STUCK
        self.is_on = out.value != 0
        if self.write_failed or self.safe_only or not self.answered:
            self._note_unsent(dt)
        else:
            self.unsent_for = 0.0
        self.raw = out.value if self._scale is None else self._scale(out.value)

    def _await_confirmation(self, dt: float) -> None:
        """A device may obey without confirming, while the loop is held: so stop driving it."""
        if self.unconfirmed:
            self.unconfirmed_for = lasted(self.unconfirmed_for, dt, self._period)
        elif not (self.write_failed or (self.safe_only and self.write_pending)):
            self.unconfirmed_for = 0.0
        self.safe_only = self.unconfirmed_for > self._hold + 1e-9
        if self.safe_only:
            self.out.value = self.safe

    def _is_excluded(self) -> bool:
        """The one that is on stays on. To go on, the others must be confirmed at 0."""
        return any(
            other.is_on
            or (not self.is_on and (other.was_on or other.write_pending or other.write_failed))
            for other in self.excluded
        )

    def _note_unsent(self, dt: float) -> None:
        """A failed write forces nothing: the source is held, and in the end not in use."""
        self.unsent_for = lasted(self.unsent_for, dt, self._period)
        if self.status & FORCED:
            self.status |= UNSENT
        elif self.unsent_for > self._unsent_timeout + 1e-9 or self.safe_only or not self.answered:
            self.status = UNUSED | UNSENT | KEPT
        else:
            self.status = STUCK

    def feed_back(self) -> None:
        self.source.status = self.status
        self.source.readback = self.out.value
        self.was_on = self.is_on

    def points(self) -> Iterator[Point]:
        yield from super().points()
        for key, description in _FLAGS.items():
            yield self.point(key, kind="bool", description=description)
