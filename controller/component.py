"""The base of everything that owns paths: inputs, outputs, blocks, plants and devices."""

from collections.abc import Iterator, Mapping
from typing import Any

from controller.errors import Location, SettingsError
from controller.keys import find_key, live_paths
from controller.points import Point, Priority, Refused, Value
from controller.settings import Settings
from controller.signals import Signal
from controller.state import Restart, State, Stateful

CHATTER_COUNT, CHATTER_WITHIN = 4, 60.0  # activations, seconds


class Alarm(Stateful):
    """An abnormal condition. It stays unacknowledged after it ends, until someone has seen it."""

    STATE = ("active", "acknowledged", "cause")
    is_shelved = is_listed_as_active = False  # as the gateway's list last said

    def __init__(
        self, message: str, priority: Priority = "high", causes: tuple[str, ...] = ()
    ) -> None:
        self.message = message
        self.priority: Priority = priority
        self.causes = ("none", *causes) if causes else ()
        self.active = False
        self.acknowledged = True
        self.cause = ""

    def update(self, active: bool, cause: str = "") -> None:
        if active and (not self.active or cause != self.cause):
            self.acknowledged = False
        self.active, self.cause = active, cause if active else ""

    @property
    def cause_index(self) -> int:
        return self.causes.index(self.cause) if self.cause in self.causes else 0


class Component(Stateful):
    """Has a name, settings and points. A point's key is its path without that name."""

    settings: Any
    latches: tuple[Alarm, ...] = ()  # the alarms that stand for a trip, which no restart may lose

    def __init__(self, name: str, settings: Settings | None = None) -> None:
        self.name = name
        self.settings = settings
        self.retained, self.committed = self.RETAINED, self.COMMITTED  # settings may change these
        self._alarms: dict[str, Alarm] = {}

    def restore(self, state: State, restart: Restart) -> None:
        """Go on from those fields that have outlived the restart.

        After an edit, raising `BadInput` refuses the reload.
        """
        self.load_state(state)

    def points(self) -> Iterator[Point]:
        yield from ()

    def configure(self) -> None:
        """Derive working values from `settings`. Raising `SettingsError` undoes a live change."""

    def read(self, key: str) -> Value:
        """The value of a point that is a setting. A setting that is absent reads as 0."""
        value: Value | None = find_key(self.settings, key)[2]
        return 0.0 if value is None else value

    def write(self, key: str, value: Value) -> None:
        """Take a value that its point has accepted, or raise `Refused`."""
        if key not in self._alarms:
            self.tune({key: value})
        elif value:
            self._alarms[key].acknowledged = True
        else:
            raise Refused("range", "an acknowledgement cannot be taken back")

    def tune(self, values: Mapping[str, Value]) -> None:
        """Change several settings as one. If none changes, `settings` stays the same object."""
        before = self.settings
        try:
            self.settings = before.with_values(self.as_settings(values))
            if self.settings is not before:
                self.configure()
        except (ValueError, ArithmeticError) as error:  # extreme values can defeat a design step
            if self.settings is not before:
                self.settings = before
                self.configure()
            joint = "." if isinstance(error, SettingsError) and error.location else ": "
            raise Refused("range", f"{self.name}{joint}{error}") from None

    def as_settings(self, values: Mapping[str, Value]) -> dict[Location, Value | None]:
        """What these writes amount to in the component's table of the file."""
        changes: dict[Location, Value | None] = self.settings.as_settings(values)
        return changes

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if key else self.name

    def point(self, key: str, attribute: str | None = None, **details: Any) -> Point:
        """A value that changes by itself, kept in the attribute of the same name by default."""
        return Point(self.path(key), key if attribute is None else attribute, **details)

    def live_points(self) -> Iterator[Point]:
        """The settings that are declared as live."""
        return map(self.parameter, live_paths(self.settings))

    def parameter(self, path: str, **details: Any) -> Point:
        """One of them. Of two points with the same path, the later one counts."""
        _, key, value = find_key(self.settings, path)
        unit = getattr(self, key.like).unit if key.like else ""
        declared: dict[str, Any] = {
            "kind": "bool" if isinstance(value, bool) else "number",
            "unit": f"{unit or 1}/s" if key.unit == "/s" else key.unit or unit,
            "access": key.live,
            "description": key.description,
            "retained": True,
        }
        return Point(self.path(path), **declared | details)

    def signal_point(self, key: str, attribute: str, **details: Any) -> Point:
        """The value and quality of the signal in `attribute`."""
        signal: Signal = follow(self, f"{attribute}.value")[0]
        defaults: dict[str, Any] = {"unit": signal.unit, "range": signal.range}
        defaults["kind"] = "bool" if signal.is_bool else "number"
        return Point(
            self.path(key), f"{attribute}.value", f"{attribute}.good", **defaults | details
        )

    def alarm_points(self, key: str, attribute: str, cause: str = "") -> Iterator[Point]:
        """The points of the alarm in `attribute`. `cause` is the key of a choice that says why."""
        alarm: Alarm = follow(self, f"{attribute}.active")[0]
        seen = f"{key}.acknowledged" if key else "acknowledged"
        cause = f"{key}.cause" if alarm.causes else cause
        self._alarms[seen] = alarm
        yield self.point(
            key,
            f"{attribute}.active",
            kind="bool",
            alarm=True,
            description=alarm.message,
            priority=alarm.priority,
            cause=cause and self.path(cause),
            is_trip=alarm in self.latches,
        )
        yield self.point(seen, f"{attribute}.acknowledged", kind="bool", access="operator")
        if alarm.causes:
            yield self.point(cause, f"{attribute}.cause_index", kind="choice", choices=alarm.causes)


def follow(holder: Any, attribute: str) -> tuple[Any, str]:
    """The object and the name at the end of a dotted attribute, which may lead through dicts."""
    *way, name = attribute.split(".")
    for step in way:
        holder = holder[step] if isinstance(holder, dict) else getattr(holder, step)
    return holder, name
