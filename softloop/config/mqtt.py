"""The `[mqtt]` table."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from controller.errors import Location, SettingsError
from controller.points import Point
from controller.settings import Seconds, Switch
from io_drivers.mqtt.settings import BrokerSettings, Topic
from softloop.config.listed_paths import MOST_PATHS, Paths, check_writable, matching, point_at

_USUAL_ENDINGS = (".setpoint", ".mode", ".output", ".state", ".tripped")


class MqttSettings(BrokerSettings):
    enabled: Switch = True
    topic: Topic | None = None
    publish: Paths | None = None
    interval: Annotated[Seconds, Field(ge=0.05, le=30)] = 1.0
    writable: Paths = ()
    bare_commands: Switch = False
    home_assistant: Switch = False
    discovery_prefix: Topic = "homeassistant"

    def root(self, controller_name: str) -> str:
        """What every topic begins with."""
        name = re.sub(r"[^\w-]+", "_", controller_name)
        return self.topic.rstrip("/") if self.topic else f"softloop/{name}"

    def paths(self, points: Mapping[str, Point]) -> list[str]:
        """Those to publish."""
        if self.publish is None:
            chosen = [path for path in points if "." not in path or path.endswith(_USUAL_ENDINGS)]
        else:
            chosen = [path for pattern in self.publish for path in matching(points, pattern)]
        return list(dict.fromkeys([*(path for path in self.writable if path in points), *chosen]))

    def check_paths(self, points: dict[str, Point]) -> None:
        for index, pattern in enumerate(self.publish or ()):
            if not matching(points, pattern):
                point_at(points, pattern, ("mqtt", "publish", index))
        check_writable(points, self.writable, "mqtt")
        if (count := len(self.paths(points))) > MOST_PATHS:
            cause = f"these are {count} paths, and the limit is {MOST_PATHS}. List fewer in publish"
            raise SettingsError(("mqtt", "publish"), cause)

    def doubts(self) -> Iterator[tuple[Location, str]]:
        yield from ((("mqtt", "password_env"), text) for text in self.password_warnings())
        if self.writable and self.bare_commands:
            cause = "a command without a time cannot be told from one that is old or sent twice"
            yield ("mqtt", "bare_commands"), cause
