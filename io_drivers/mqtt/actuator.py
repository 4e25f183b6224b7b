"""Judges whether a device's reports confirm the commands to one output."""

import math
from collections import deque

from controller.driver import Tag
from io_drivers.mqtt.addresses import command_of
from io_drivers.raw_numbers import safe_raw

_READBACK_SHARE = 0.005  # of an output's span: a device rounds to its own steps
_DOUBT_IN_TIMEOUTS = 10


class Actuator:
    """A command is confirmed when the last report equals it, as many devices report only changes.

    That report is in doubt once a command for another value has gone unanswered: the device may
    have obeyed it. All this outlasts a connection.
    """

    def __init__(self, tag: Tag) -> None:
        self.name, self.command = tag.name, command_of(tag)
        ends = tag.settings.raw_range or tag.settings.range or (0.0, 0.0)
        self._margin = 0.0 if self.command.words else _READBACK_SHARE * abs(ends[1] - ends[0])
        self._safe = self.command.sent(safe_raw(tag))
        self._unanswered: deque[tuple[float, float]] = deque(maxlen=1000)  # values and times
        self._reported = self._retained = math.nan
        self._doubted_at: float | None = None
        self._has_followed = False  # a report has followed a command, so the topic is the right one
        self.sent, self.sent_at = math.nan, -math.inf
        self.has_answered = False  # since the last command
        self.waits_since = math.inf

    @property
    def is_confirmed(self) -> bool:
        """The last report has the last command's value, and no other is under way."""
        values = (self._reported, *(sent for sent, _ in self._unanswered))
        return self._doubted_at is None and all(self._shows(value, self.sent) for value in values)

    @property
    def is_contradicted(self) -> bool:
        return self.has_answered and not self._unanswered and not self.is_confirmed

    def note_sent(self, value: float, now: float) -> None:
        self.sent, self.sent_at, self.has_answered = value, now, False
        if self.command.state:
            self._unanswered.append((value, now))
            self.waits_since = math.inf if self.is_confirmed else min(self.waits_since, now)

    def note_report(self, value: float, now: float) -> None:
        """A report may answer an earlier command, while later ones are still under way."""
        is_change = value != self._reported
        self._reported, self._doubted_at, self.has_answered = value, None, now >= self.sent_at
        unanswered = self._unanswered
        for index, (sent, at) in enumerate(unanswered):
            if at <= now and self._shows(value, sent):
                self._has_followed |= is_change
                for _ in range(index + 1):
                    unanswered.popleft()
                break
        else:
            if not self._shows(value, self.sent):
                self.waits_since = min(self.waits_since, now)
                return
        self.waits_since = math.inf if self.is_confirmed or not unanswered else unanswered[0][1]

    def note_retained(self, value: float, now: float) -> None:
        """The broker's copy of the last report. One that it has shown before may be a leftover."""
        if value != self._reported:
            self._doubted_at = now if value == self._retained else None
            self._unanswered.clear()
        self._reported = self._retained = value

    def expire(self, now: float, timeout: float) -> None:
        """Stop waiting for the answers that are overdue."""
        while self._unanswered and now - self._unanswered[0][1] > timeout:
            sent, at = self._unanswered.popleft()
            if not self._shows(self._reported, sent):
                self._doubted_at = at

    def end_old_doubt(self, now: float, timeout: float) -> None:
        """Else one lost command would keep a relay that reports only changes safe for ever."""
        if self._has_followed and now - (self._doubted_at or now) > _DOUBT_IN_TIMEOUTS * timeout:
            self._doubted_at = None
        if self.is_confirmed:
            self.waits_since = math.inf

    def _shows(self, value: float, sent: float) -> bool:
        margin = 0.0 if sent == self._safe else self._margin  # nearly off is not off
        return math.isclose(value, sent, rel_tol=1e-6, abs_tol=margin)
