"""An alarm that the gateway raises itself."""

from collections.abc import Iterator

from controller.component import Alarm, Component
from controller.points import Point
from softloop.gateway.hub import Hub


class SystemAlarm(Component):
    def __init__(self, hub: Hub, key: str, alarm: Alarm) -> None:
        super().__init__("system")
        self.alarm, self._hub, self._key = alarm, hub, key

    def points(self) -> Iterator[Point]:
        yield from self.alarm_points(self._key, "alarm")

    def update(self, active: bool) -> None:
        alarms, path, now = self._hub.alarms, self.path(self._key), self._hub.now()
        self.alarm.update(active)
        if not active:
            alarms.end(path, now)
        elif not alarms.holds(path):
            alarms.activate(path, self.alarm.message, now)
        self.alarm.acknowledged = alarms.get(path).acknowledged
