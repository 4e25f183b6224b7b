"""The alarms of inputs, outputs and devices: one for each cause, which names its consequences."""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from controller.points import Value
from softloop.config.model import Config
from softloop.gateway.alarms.model import CHATTER_COUNT, CHATTER_WITHIN, AlarmList
from softloop.runtime.frames import Frame

START_PATIENCE = 5.0  # for a first reading, or a first answer
CONNECT_PATIENCE = 30.0  # for a device that has neither answered nor failed yet

_START_SCANS = 3  # more, which counts where the period is long
_LOOK_EVERY = 0.1
_SAME_FAULT_WITHIN = 2.0
_MOST_NAMED = 5
_FAULT_WORDS = {
    "no reading": "has no reading",
    "out of range": "is out of range",
    "frozen": "is frozen",
    "bad value": "gives an error code",
    "no cold junction": "has no cold junction",
}


def alarm_path(tag: str) -> str:
    return f"{tag}.alarm"


def device_path(device: str | None) -> str:
    return f"devices.{device}.fault"


@dataclass
class _Suspicion:
    """Rises while a tag is bad and falls while it is good, so that one that flickers counts too."""

    began: float
    was_shelved: bool
    level: float = 0.0


class TagAlarms:
    """Judged here from the scan's frames, so that they cost the scan nothing."""

    def __init__(self, alarms: AlarmList) -> None:
        self._list = alarms
        self._scan: str | None = None
        self._age = self._unjudged = 0.0  # seconds of this scan process
        self._was_good: set[str] = set()
        self._suspicions: dict[str, _Suspicion] = {}
        self._failed_at: dict[str, float] = {}
        self._bad: set[str] = set()
        self._went_safe: dict[str, deque[float]] = {}

    def adopt(self, config: Config, frame: Frame) -> None:
        self._config, layout = config, frame.layout
        self._behind = layout.details["inputs_behind"]
        self._tags = {**config.inputs, **config.outputs}
        self._names = list(self._tags)
        faults = [f"{name}.fault" for name in config.inputs]
        faults += [f"{name}.at_safe" for name in config.outputs]
        self._slots = np.array([layout.slots[path].value for path in faults], int)
        if self._scan != layout.details["scan"]:
            self._scan = layout.details["scan"]
            self._age = float(layout.value(frame.row, "system.scans")) * config.period
            self._was_good = set()
            self._suspicions, self._failed_at, self._went_safe = {}, {}, {}
        for name, tag in self._tags.items():
            if self._list.holds(alarm_path(name)) and name not in self._suspicions:
                self._suspicions[name] = _Suspicion(self._age, False, tag.alarm_delay)

    def is_starting(self, frame: Frame, device: str) -> bool:
        """Whether it is too early to call it a fault that a device does not answer."""
        return self._is_within(START_PATIENCE) and math.isnan(_reading_age(frame, device))

    def is_untried(self, frame: Frame, device: str) -> bool:
        """Whether it has neither answered nor failed yet. An open port proves nothing."""
        state = _value(frame, f"devices.{device}.state")
        return state in ("closed", "open") and self._is_within(CONNECT_PATIENCE)

    def _is_within(self, patience: float) -> bool:
        return self._age < patience + _START_SCANS * self._config.period

    def take(self, frame: Frame) -> dict[str, str] | None:
        """If it was time to look, returns what each failed device's alarm has to add."""
        step = min(frame.dt, 2 * self._config.period)  # a stall says nothing about a sensor
        self._age += step
        self._unjudged += step
        if self._unjudged < _LOOK_EVERY - 1e-9:
            return None
        dt, self._unjudged = self._unjudged, 0.0
        bad = [self._names[index] for index in np.flatnonzero(frame.row[self._slots])]
        if self._is_within(CONNECT_PATIENCE):
            self._was_good.update(set(self._names).difference(bad))
        return self._judge(frame, bad, dt)

    def _judge(self, frame: Frame, bad: list[str], dt: float) -> dict[str, str]:
        self._failed_at = {
            name: self._failed_at.get(name, self._age)
            for name in self._config.devices
            if _value(frame, device_path(name))
        }
        for name in self._config.outputs.keys() & (set(bad) - self._bad):
            self._went_safe.setdefault(name, deque(maxlen=CHATTER_COUNT)).append(self._age)
        self._bad = set(bad)
        for name in bad:
            if name not in self._suspicions:
                is_shelved = self._list.get(alarm_path(name)).shelved_until is not None
                self._suspicions[name] = _Suspicion(self._age, is_shelved)
        causes: dict[str, str] = {}  # by tag, the alarm that stands for it
        for name in sorted(bad, key=lambda name: self._has_no_junction(frame, name)):
            if name in self._config.inputs:
                causes[name] = self._cause_of_input(frame, name, causes)
        for name in bad:
            if name in self._config.outputs:
                causes[name] = self._cause_of_output(frame, name, causes)
        followers: dict[str, list[str]] = {}
        for name, cause in causes.items():
            if cause != alarm_path(name):
                followers.setdefault(cause, []).append(name)
        for name in list(self._suspicions):
            self._weigh(frame, name, causes.get(name), followers, dt)
        return {
            device_path(device): self._consequences(followers.get(device_path(device), ()))
            + self._unconfirmed(frame, device)
            for device in self._failed_at
        }

    def _unconfirmed(self, frame: Frame, device: str) -> str:
        """What the alarm of a device that still answers has to say of its outputs."""
        names = [
            f'{name} at "{output.address}"'
            for name, output in self._config.outputs.items()
            if output.device == device and _value(frame, f"{name}.safe_only")
        ]
        if not (names and _is_connected(frame, device)):
            return ""
        return f"; it does not confirm writes to {_some(names)}, so only the safe value is sent"

    def _cause_of_input(self, frame: Frame, name: str, causes: dict[str, str]) -> str:
        tag, own = self._config.inputs[name], alarm_path(name)
        if self._list.holds(own):
            return own
        if self._has_no_junction(frame, name) and self._explains(tag.cold_junction_input, causes):
            return causes[tag.cold_junction_input or ""]
        if tag.device in self._failed_at and _value(frame, f"{name}.fault") == "no reading":
            # A device that still answers and refuses one tag must not hide a later fault.
            later_by = self._suspicions[name].began - self._failed_at[tag.device]
            if later_by <= _SAME_FAULT_WITHIN or not _is_connected(frame, tag.device):
                self._suspicions[name].began = self._failed_at[tag.device]
                return device_path(tag.device)
        return device_path(tag.device) if self._awaits_timeout(frame, name) else own

    def _awaits_timeout(self, frame: Frame, name: str) -> bool:
        """Whether a reading has gone stale before its silent device is known to have failed."""
        device, began = self._tags[name].device or "", self._suspicions[name].began
        if device in self._failed_at or not device:
            return False
        return (
            self._age - _reading_age(frame, device) < began - 1.5 * _LOOK_EVERY
            and self._age - began < 2 * self._config.devices[device].settings.timeout
            and _value(frame, f"{name}.fault") == "no reading"
        )

    def _cause_of_output(self, frame: Frame, name: str, causes: dict[str, str]) -> str:
        device = self._config.outputs[name].device
        if not self._list.holds(alarm_path(name)):
            for source in self._behind[name]:
                if self._explains(source, causes):
                    return causes[source]
            if device in self._failed_at and not _is_connected(frame, device):
                return device_path(device)
        return alarm_path(name)

    def _explains(self, source: str | None, causes: dict[str, str]) -> bool:
        """Whether an input is bad, and someone is told. An old shelf must not hide a new effect."""
        if source not in causes:
            return False
        if causes[source] != alarm_path(source):
            return True
        return self._tags[source].alarm and not self._suspicions[source].was_shelved

    def _weigh(
        self, frame: Frame, name: str, cause: str | None, followers: dict[str, list[str]], dt: float
    ) -> None:
        tag, suspicion, path = self._tags[name], self._suspicions[name], alarm_path(name)
        if cause != path or not tag.alarm:
            suspicion.level = min(suspicion.level, tag.alarm_delay) - dt
            if suspicion.level <= 1e-9:
                suspicion.level = 0.0
                self._list.end(path, frame.time)
                if cause is None:
                    del self._suspicions[name]
            return
        suspicion.level = min(suspicion.level + dt, tag.alarm_delay)
        message = self._complaint(frame, name) + self._consequences(followers.get(path, ()))
        # A long delay is for a sensor alone: what has gone safe because of it cannot wait.
        is_due = suspicion.level >= tag.alarm_delay - 1e-9 or any(
            self._age - self._suspicions[follower].began >= self._tags[follower].alarm_delay
            for follower in followers.get(path, ())
        )
        is_due = is_due or any(map(self._keeps_going_safe, (name, *followers.get(path, ()))))
        if self._list.holds(path):
            self._list.reword(path, message, frame.time)
        elif is_due and not self._awaits_first_value(frame, name):
            self._list.come(path, message, frame.time)

    def _keeps_going_safe(self, name: str) -> bool:
        """Spells that are each too short for an alarm still upset the plant."""
        times = self._went_safe.get(name, ())
        return len(times) == CHATTER_COUNT and self._age - min(times) <= CHATTER_WITHIN

    def _awaits_first_value(self, frame: Frame, name: str) -> bool:
        if name in self._was_good:
            return False
        device = self._tags[name].device
        return self._is_within(START_PATIENCE) or bool(device and self.is_untried(frame, device))

    def _has_no_junction(self, frame: Frame, name: str) -> bool:
        return name in self._config.inputs and _value(frame, f"{name}.fault") == "no cold junction"

    def _complaint(self, frame: Frame, name: str) -> str:
        tag = self._tags[name]
        subject = f"{name} ({tag.description})" if tag.description else name
        if name in self._config.inputs:
            return f"{subject} {_FAULT_WORDS[str(_value(frame, f'{name}.fault'))]}"
        if _value(frame, f"{name}.held_off"):
            return f"{subject} is held off its safe value by an output that it excludes"
        value = f"{_value(frame, name):g} {tag.unit}".strip()
        return f"{subject} stands at its safe value, {value}"

    def _consequences(self, names: Collection[str]) -> str:
        unread = [name for name in names if name in self._config.inputs]
        safe = [name for name in names if name in self._config.outputs]
        text = f"; no reading of {_some(unread)}" if unread else ""
        if len(safe) > 1:
            return f"{text}; {_some(safe)} stand at their safe values"
        return f"{text}; {safe[0]} stands at its safe value" if safe else text


def _value(frame: Frame, path: str) -> Value:
    return frame.layout.value(frame.row, path)


def _is_connected(frame: Frame, device: str | None) -> bool:
    return bool(_value(frame, f"devices.{device}.connected"))


def _reading_age(frame: Frame, device: str) -> float:
    return float(_value(frame, f"devices.{device}.reading_age"))


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
