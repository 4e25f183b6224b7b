"""The base of everything that owns paths: inputs, outputs, blocks, plants and devices."""

from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any, ClassVar, Literal, get_args

from controller.errors import SettingsError
from controller.points import Access, Point, Refused, Value
from controller.settings import Settings
from controller.signals import Signal
from controller.state import Stateful

Priority = Literal["low", "high", "critical"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)

_ENDS = ("low", "high")


class Alarm(Stateful):
    """An abnormal condition. It stays unacknowledged after it ends, until someone has seen it."""

    STATE = ("active", "acknowledged")

    def __init__(self, message: str) -> None:
        self.message = message
        self.active = False
        self.acknowledged = True

    def update(self, active: bool) -> None:
        if active and not self.active:
            self.acknowledged = False
        self.active = active


class Component(Stateful):
    """Has a name, settings and points. A point's key is its path without that name."""

    REMOVABLE: ClassVar[tuple[str, ...]] = ()  # optional settings for which 0 means none
    LASTING: ClassVar[tuple[str, ...]] = ()  # the part of STATE that outlives a long stop
    settings: Any
    latches: tuple[Alarm, ...] = ()  # the alarms that stand for a trip, which no restart may lose

    def __init__(self, name: str, settings: Settings | None = None) -> None:
        self.name = name
        self.settings = settings
        self._alarms: dict[str, Alarm] = {}

    def points(self) -> Iterator[Point]:
        yield from ()

    def configure(self) -> None:
        """Derive working values from `settings`. Raising `SettingsError` undoes a live change."""

    def read(self, key: str) -> Value:
        """The value of a point that is a setting. A setting that is absent reads as 0."""
        setting, _, end = key.partition(".")
        value = getattr(self.settings, setting)
        result: Value = value[_ENDS.index(end)] if end else 0.0 if value is None else value
        return result

    def write(self, key: str, value: Value) -> None:
        """Take a value that its point has accepted, or raise `Refused`."""
        if key not in self._alarms:
            self.tune({key: value})
        elif value:
            self._alarms[key].acknowledged = True
        else:
            raise Refused("range", "an acknowledgement cannot be taken back")

    def tune(self, values: Mapping[str, Value]) -> None:
        """Change several settings as one."""
        before = self.settings
        changes: dict[str, Any] = {}
        for key, value in values.items():
            setting, _, end = key.partition(".")
            if end:
                pair = list(changes.get(setting) or getattr(before, setting))
                pair[_ENDS.index(end)] = value
                changes[setting] = pair
            else:
                changes[setting] = None if value == 0 and setting in self.REMOVABLE else value
        try:
            self.settings = before.changed(**changes)
            self.configure()
        except (ValueError, ArithmeticError) as error:  # extreme values can defeat a design step
            self.settings = before
            self.configure()
            joint = "." if isinstance(error, SettingsError) and error.location else ": "
            raise Refused("range", f"{self.name}{joint}{error}") from None

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if key else self.name

    def point(self, key: str, attribute: str | None = None, **details: Any) -> Point:
        """A value that changes by itself, kept in the attribute of the same name by default."""
        return Point(self.path(key), key if attribute is None else attribute, **details)

    def parameter(self, key: str, access: Access = "engineer", **details: Any) -> Point:
        """A setting that can be tuned live."""
        return Point(self.path(key), access=access, **{"retained": True, **details})

    def pair(self, key: str, unit: str) -> Iterator[Point]:
        """Both ends of a `[low, high]` setting, if the file has it."""
        if getattr(self.settings, key):
            yield from (self.parameter(f"{key}.{end}", unit=unit) for end in _ENDS)

    def signal_point(self, key: str, attribute: str, **details: Any) -> Point:
        """The value and quality of the signal in `attribute`."""
        signal: Signal = getattr(self, attribute)
        defaults: dict[str, Any] = {"unit": signal.unit, "range": signal.range}
        defaults["kind"] = "bool" if signal.is_bool else "number"
        return Point(
            self.path(key), f"{attribute}.value", f"{attribute}.good", **defaults | details
        )

    def alarm_points(self, key: str, attribute: str) -> Iterator[Point]:
        """The two points of the alarm in `attribute`."""
        alarm: Alarm = attrgetter(attribute)(self)
        seen = f"{key}.acknowledged" if key else "acknowledged"
        self._alarms[seen] = alarm
        yield self.point(
            key, f"{attribute}.active", kind="bool", alarm=True, description=alarm.message
        )
        yield self.point(seen, f"{attribute}.acknowledged", kind="bool", access="operator")
