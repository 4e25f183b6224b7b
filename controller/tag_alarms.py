"""Judges the alarms of inputs, outputs and devices: one for each cause, naming its consequences."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from operator import attrgetter

from controller.component import CHATTER_COUNT, CHATTER_WITHIN, Alarm
from controller.device_status import DeviceState, DeviceStatus
from controller.graph import Graph
from controller.outputs import Output
from controller.points import PRIORITIES
from controller.state import State
from controller.tag_alarm_texts import AlarmTexts, device_text, tag_text
from controller.tags import FAULTS, Input

START_TIMEOUT = 5.0  # for a first reading, or a first answer
CONNECT_TIMEOUT = 30.0  # for a device that has neither answered nor failed yet

_START_SCANS = 3  # more, which counts where the period is long
_JUDGE_EVERY = 0.1
_SAME_FAULT_WITHIN = 2.0
_FLAGS = ("active", "acknowledged", "is_shelved", "is_listed_as_active")

Tag = Input | Output
_flags_of = attrgetter(*_FLAGS)
_CALM = _flags_of(Alarm(""))


@dataclass
class _Memory:
    """Plain data, by the name of a tag or a device. Times are on the scale of `age`."""

    never_good: list[str]
    age: float = 0.0
    unjudged_for: float = 0.0
    bad: list[str] = field(default_factory=list)
    # Rises while a tag is bad and falls while it is good, so that one that flickers counts too.
    bad_for: dict[str, float] = field(default_factory=dict)
    bad_since: dict[str, float] = field(default_factory=dict)
    was_shelved: dict[str, bool] = field(default_factory=dict)  # when it turned bad
    went_safe_at: dict[str, list[float]] = field(default_factory=dict)
    failed_at: dict[str, float] = field(default_factory=dict)


class TagAlarms:
    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[Input],
        outputs: Sequence[Output],
        devices: Mapping[str, DeviceStatus],
        timeouts: Mapping[str, float],
        period: float,
    ) -> None:
        self.devices = devices
        self._graph, self._inputs, self._outputs = graph, inputs, outputs
        self._timeouts, self._period = timeouts, period
        tags: list[Tag] = [*inputs, *outputs]
        self._tags = {tag.name: tag for tag in tags}
        self._tags_of: dict[str | None, list[Tag]] = defaultdict(list)
        for tag in tags:
            self._tags_of[tag.settings.device].append(tag)
        for name, device in devices.items():  # it stands for its tags, so it is as urgent
            priorities = (tag.alarm.priority for tag in self._tags_of[name])
            device.fault.priority = max(priorities, key=PRIORITIES.index, default="high")
        self._memory = _Memory(never_good=list(self._tags))
        self._calm_texts: AlarmTexts = {d.path("fault"): ("", "") for d in devices.values()}
        self.texts: AlarmTexts = dict.fromkeys((*self._calm_texts, *map(_path, self._tags)))
        self._is_calm = False

    def state(self) -> State:
        flags = {name: _flags_of(tag.alarm) for name, tag in self._tags.items()}
        alarms = {name: each for name, each in flags.items() if each != _CALM}
        return {"memory": vars(self._memory), "alarms": alarms, "texts": self.texts}

    def load_state(self, state: State) -> None:
        """For a reload or a replay. After a stop the tags are judged anew, with time to start."""
        if state and self._tags.keys() >= {*state["alarms"], *state["memory"]["bad_for"]}:
            self._memory, self.texts = _Memory(**deepcopy(state["memory"])), state["texts"]
            for name, flags in state["alarms"].items():
                vars(self._tags[name].alarm).update(zip(_FLAGS, flags, strict=True))

    def step(self, dt: float) -> None:
        memory = self._memory
        dt = min(dt, 2 * self._period)  # a stall says nothing about a sensor
        memory.age += dt
        memory.unjudged_for += dt
        if memory.unjudged_for < _JUDGE_EVERY - 1e-9:
            return
        dt, memory.unjudged_for = memory.unjudged_for, 0.0
        bad: list[Tag] = [tag for tag in self._inputs if tag.fault]
        bad += [tag for tag in self._outputs if tag.at_safe]
        failed = [name for name, device in self.devices.items() if device.has_fault]
        if bad or failed or not self._is_calm:
            self._remember(bad, failed)
            self._judge(bad, dt)

    def _remember(self, bad: list[Tag], failed: list[str]) -> None:
        memory, now, was_bad = self._memory, self._memory.age, set(self._memory.bad)
        memory.failed_at = {name: memory.failed_at.get(name, now) for name in failed}
        memory.bad = [tag.name for tag in bad]
        self._never_good = set(memory.never_good).intersection(memory.bad)
        memory.never_good = sorted(self._never_good)
        for tag in bad:
            if isinstance(tag, Output) and tag.name not in was_bad:
                times = [*memory.went_safe_at.get(tag.name, ()), now]
                memory.went_safe_at[tag.name] = times[-CHATTER_COUNT:]
            memory.bad_for.setdefault(tag.name, 0.0)
            memory.bad_since.setdefault(tag.name, now)
            memory.was_shelved.setdefault(tag.name, tag.alarm.is_shelved)
            if tag.name in self._never_good and tag.alarm.is_listed_as_active:
                memory.bad_for[tag.name] = tag.settings.alarm_delay  # it has outlasted a restart
                tag.alarm.active = tag.settings.alarm

    def _judge(self, bad: list[Tag], dt: float) -> None:
        causes: dict[str, str] = {}  # by tag, the path of the alarm that stands for it
        # Whatever can explain a tag comes before it.
        for tag in sorted(bad, key=lambda tag: (isinstance(tag, Output), _has_no_junction(tag))):
            causes[tag.name] = self._cause_of(tag, causes)
        followers: dict[str, list[Tag]] = defaultdict(list)
        for name, cause in causes.items():
            if cause != _path(name):
                followers[cause].append(self._tags[name])
        texts = self._calm_texts.copy()
        for name in list(self._memory.bad_for):
            tag, path = self._tags[name], _path(name)
            is_own = causes.get(name) == path and tag.settings.alarm
            if is_own:
                self._count_up(tag, followers[path], dt)
            else:
                self._count_down(tag, name in causes, dt)
            if tag.alarm.active:
                texts[path] = tag_text(tag, followers[path]) if is_own else self.texts.get(path)
            elif name in self._never_good and (is_own or self._awaits_first_value(tag)):
                texts[path] = None
        for name, device in self.devices.items():
            path = device.path("fault")
            if self._is_starting(device) or self._is_untried(device):
                texts[path] = None
            elif device.has_fault:
                texts[path] = device_text(device, followers[path], self._tags_of[name])
            elif self.texts.get(path) is None:
                device.fault.acknowledged = True  # a slow start is no alarm
        if texts != self.texts:
            self.texts = texts
        self._is_calm = not self._memory.bad_for and texts == self._calm_texts

    def _cause_of(self, tag: Tag, causes: dict[str, str]) -> str:
        if tag.alarm.active:
            return _path(tag.name)
        if isinstance(tag, Output):
            sources = self._graph.inputs_behind(tag.name)
        else:
            sources = [tag.settings.cold_junction_input] if _has_no_junction(tag) else []
        for source in sources:
            if self._explains(source, causes):
                return causes[source]
        device = self.devices.get(tag.settings.device)
        return device.path("fault") if device and self._is_due_to(device, tag) else _path(tag.name)

    def _explains(self, source: str, causes: dict[str, str]) -> bool:
        """Whether an input is bad, and someone is told. An old shelf must not hide a new effect."""
        if source not in causes:
            return False
        if causes[source] != _path(source):
            return True
        return self._tags[source].settings.alarm and not self._memory.was_shelved[source]

    def _is_due_to(self, device: DeviceStatus, tag: Tag) -> bool:
        memory, is_lost = self._memory, device.current == DeviceState.FAILED
        if isinstance(tag, Output):
            return is_lost
        if FAULTS[tag.fault] != "no reading":
            return False
        since = memory.bad_since[tag.name]
        if not device.has_fault:  # a reading goes stale before its device's timeout has run out
            is_silent = memory.age - device.reading_age < since - 1.5 * _JUDGE_EVERY
            return is_silent and memory.age - since < 2 * self._timeouts[device.device]
        # A device that still answers and refuses one tag must not hide a later fault.
        if is_lost or since - memory.failed_at[device.device] <= _SAME_FAULT_WITHIN:
            memory.bad_since[tag.name] = memory.failed_at[device.device]
            return True
        return False

    def _count_up(self, tag: Tag, followers: list[Tag], dt: float) -> None:
        memory, delay = self._memory, tag.settings.alarm_delay
        memory.bad_for[tag.name] = min(memory.bad_for[tag.name] + dt, delay)
        if tag.alarm.active or self._awaits_first_value(tag):
            return
        # A long delay is for a sensor alone: what has gone safe because of it cannot wait.
        tag.alarm.update(
            memory.bad_for[tag.name] >= delay - 1e-9
            or any(
                memory.age - memory.bad_since[f.name] >= f.settings.alarm_delay for f in followers
            )
            or any(map(self._keeps_going_safe, (tag, *followers)))
        )

    def _count_down(self, tag: Tag, is_bad: bool, dt: float) -> None:
        memory, name = self._memory, tag.name
        memory.bad_for[name] = min(memory.bad_for[name], tag.settings.alarm_delay) - dt
        if memory.bad_for[name] <= 1e-9:
            memory.bad_for[name] = 0.0
            tag.alarm.update(False)
            if not is_bad:
                del memory.bad_for[name], memory.bad_since[name], memory.was_shelved[name]

    def _keeps_going_safe(self, tag: Tag) -> bool:
        """Spells that are each too short for an alarm still upset the plant."""
        times = self._memory.went_safe_at.get(tag.name, ())
        return len(times) == CHATTER_COUNT and self._memory.age - min(times) <= CHATTER_WITHIN

    def _awaits_first_value(self, tag: Tag) -> bool:
        if tag.name not in self._never_good:
            return False
        device = self.devices.get(tag.settings.device)
        return self._is_within(START_TIMEOUT) or bool(device and self._is_untried(device))

    def _is_starting(self, device: DeviceStatus) -> bool:
        """Whether it is too early to call it a fault that it does not answer."""
        return self._is_within(START_TIMEOUT) and not device.has_worked

    def _is_untried(self, device: DeviceStatus) -> bool:
        """Whether it has neither answered nor failed yet. An open port proves nothing."""
        return self._is_within(CONNECT_TIMEOUT) and device.current <= DeviceState.OPEN

    def _is_within(self, timeout: float) -> bool:
        return self._memory.age < timeout + _START_SCANS * self._period


def _path(tag: str) -> str:
    return f"{tag}.alarm"


def _has_no_junction(tag: Tag) -> bool:
    return isinstance(tag, Input) and FAULTS[tag.fault] == "no cold junction"
