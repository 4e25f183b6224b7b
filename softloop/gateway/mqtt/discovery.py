"""The messages by which Home Assistant finds a controller's values."""

import json
import re
from collections.abc import Collection, Iterable
from typing import Any

from controller.points import Point

_IS_GOOD = "{{ 'online' if value_json.quality == 'good' else 'offline' }}"
_COMMAND = '{"value": {{ %s }}, "time": {{ now().timestamp() }} }'
_NO_LIMIT = 1e9  # its own default is 1 to 100


class Discovery:
    def __init__(self, prefix: str, root: str, name: str, writable: Collection[str]) -> None:
        self._prefix, self._root, self._writable = prefix, root, writable
        self._node = _identifier(root)
        self._device = {"identifiers": [self._node], "name": name, "model": "softloop"}
        self.own_topics = f"{prefix}/+/{self._node}/+/config"
        self.birth_topic = f"{prefix}/status"

    def messages(self, points: Iterable[Point]) -> dict[str, str]:
        """By topic."""
        entities = {point.path: self._of_point(point) for point in points}
        count = "{{ value_json.alarms | selectattr('active') | list | count }}"
        alarms = f"{self._root}/alarms"
        entities["active alarms"] = (
            "sensor",
            {"state_topic": alarms, "value_template": count, "json_attributes_topic": alarms},
        )
        return {
            f"{self._prefix}/{kind}/{self._node}/{_identifier(name)}/config": json.dumps(
                {
                    "name": name,
                    "unique_id": f"{self._node}--{_identifier(name)}",
                    "device": self._device,
                    "availability": [{"topic": f"{self._root}/status"}],
                }
                | keys
            )
            for name, (kind, keys) in entities.items()
        }

    def _of_point(self, point: Point) -> tuple[str, dict[str, Any]]:
        topic = f"{self._root}/value/{point.path}"
        keys: dict[str, Any] = {
            "state_topic": topic,
            "value_template": "{{ value_json.value }}",
            "availability": [
                {"topic": f"{self._root}/status"},
                {"topic": topic, "value_template": _IS_GOOD},
            ],
            "availability_mode": "all",
        }
        if is_writable := point.path in self._writable:
            keys["command_topic"] = f"{self._root}/set/{point.path}"
            keys["command_template"] = _COMMAND % "value | to_json"
        if point.kind == "bool":
            keys["value_template"] = "{{ 'ON' if value_json.value else 'OFF' }}"
            if point.alarm:
                keys["device_class"] = "problem"
            return "switch" if is_writable else "binary_sensor", keys
        if point.kind == "choice":
            keys["options"] = point.choices
            return ("select", keys) if is_writable else ("sensor", keys | {"device_class": "enum"})
        if point.unit:
            keys["unit_of_measurement"] = point.unit
        if not is_writable:
            return "sensor", keys | {"state_class": "measurement"}
        low, high = point.range or (-_NO_LIMIT, _NO_LIMIT)
        limits = {"min": max(low, -_NO_LIMIT), "max": min(high, _NO_LIMIT)}
        step = 1 if point.kind == "integer" else 0.001
        return "number", keys | limits | {"step": step, "mode": "box"}


def _identifier(text: str) -> str:
    """In the few characters that it allows, and different for different texts."""
    return re.sub(r"[^A-Za-z0-9_]", lambda match: f"-{ord(match[0]):x}-", text)
