"""What is sent: one or more notices, worded as one message."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from controller.points import PRIORITIES, Priority
from softloop.formatting import printable

MOST_BYTES = 3000  # of a text; ntfy takes 4,096
_LONGEST_TITLE = 150


class Notice(NamedTuple):
    """An alarm has activated or cleared."""

    time: float
    path: str
    message: str
    priority: Priority
    active: bool

    @property
    def urgency(self) -> tuple[bool, int]:
        return self.active, PRIORITIES.index(self.priority)

    @property
    def headline(self) -> str:
        return printable(f"{self.priority.upper() if self.active else 'Ended'}: {self.message}")

    @property
    def line(self) -> str:
        when = datetime.fromtimestamp(self.time, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
        return f"{self.headline} ({self.path}, {when})"


class Message(NamedTuple):
    controller: str
    title: str
    text: str
    priority: Priority
    notices: Sequence[Notice] = ()


def message_of(controller: str, notices: Sequence[Notice], dropped: int = 0) -> Message:
    """In the order of time. If not all fit, the most urgent do, and the rest are counted."""
    by_urgency = sorted(range(len(notices)), key=lambda i: notices[i].urgency, reverse=True)
    first, chosen, size = notices[by_urgency[0]], list[int](), 0
    for index in by_urgency:
        size += len(notices[index].line.encode()) + 1
        if chosen and size > MOST_BYTES:
            break
        chosen.append(index)
    shown = [notices[index] for index in sorted(chosen)]
    lines = [notice.line for notice in shown]
    if left_out := len(notices) + dropped - len(shown):
        lines.append(f"and {left_out} more: see the journal")
    others = len(notices) + dropped - 1
    title = f"{controller}: {first.headline}"[:_LONGEST_TITLE] + f" (+{others})" * bool(others)
    return Message(
        controller, title, "\n".join(lines), first.priority if first.active else "low", shown
    )


def trial_message(controller: str) -> Message:
    text = "This is a test. Alarms will reach you this way."
    return Message(controller, f"{controller}: test message", text, "low")
