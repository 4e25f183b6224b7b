"""The messages of the alarms of inputs, outputs and devices."""

from collections.abc import Sequence

from controller.device_status import DeviceStatus
from controller.outputs import Output
from controller.tags import FAULTS, Input

AlarmTexts = dict[str, tuple[str, str] | None]
"""By an alarm's path: its message, and the part of it that activates the alarm anew if it is new.

None says that it is too early to judge the alarm, and an empty message that it is yet to be worded.
"""

_MOST_NAMED = 5
_FAULT_WORDS = {
    "no reading": "has no reading",
    "out of range": "is out of range",
    "frozen": "is frozen",
    "bad value": "gives an error code",
    "no cold junction": "has no cold junction",
}


def tag_text(tag: Input | Output, followers: Sequence[Input | Output]) -> tuple[str, str]:
    """`followers` are the tags that are bad because of it."""
    description = tag.settings.description
    subject = f"{tag.name} ({description})" if description else tag.name
    if isinstance(tag, Input):
        complaint = _FAULT_WORDS[FAULTS[tag.fault]]
    elif tag.held_off:
        complaint = "is held off its safe value by an output that it excludes"
    else:
        complaint = f"stands at its safe value, {tag.out.value:g} {tag.settings.unit}".strip()
    return f"{subject} {complaint}{_consequences(followers)}", ""


def device_text(
    device: DeviceStatus, followers: Sequence[Input | Output], tags: Sequence[Input | Output]
) -> tuple[str, str]:
    if not device.connected:
        lost = "does not answer"
        return f"device {device.device} {lost}{_consequences(followers)}", lost
    text = f"device {device.device} refuses a tag{_consequences(followers)}"
    outputs = [tag for tag in tags if isinstance(tag, Output) and tag.safe_only]
    if names := [f'{tag.name} at "{tag.settings.address}"' for tag in outputs]:
        text += f"; it does not confirm writes to {_some(names)}, so only the safe value is sent"
    return text, ""


def _consequences(tags: Sequence[Input | Output]) -> str:
    unread = [tag.name for tag in tags if isinstance(tag, Input)]
    safe = [tag.name for tag in tags if isinstance(tag, Output)]
    text = f"; no reading of {_some(unread)}" if unread else ""
    if len(safe) > 1:
        return f"{text}; {_some(safe)} stand at their safe values"
    return f"{text}; {safe[0]} stands at its safe value" if safe else text


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
