"""Takes a command only if it is new: not retained, not late, and not seen before."""

import math
import time

from controller.points import Refused
from io_drivers.mqtt.addresses import content_of
from io_drivers.mqtt.session import Message

LARGEST_COMMAND = 1024
OLDEST = 5.0
CLOCK_SLACK = 1.0  # a sender's clock may be this far ahead, or tell whole seconds

_FORM = 'send {"value": VALUE, "time": SECONDS_SINCE_1970}'


class Commands:
    def __init__(self, allows_bare: bool) -> None:
        self._allows_bare = allows_bare
        self._newest: dict[str, tuple[float, list[object]]] = {}  # by path: a time, its values
        self._not_before = math.inf

    def begin_session(self) -> None:
        """What was made while we were away has waited somewhere."""
        self._not_before = time.time() - CLOCK_SLACK

    def value_of(self, path: str, message: Message) -> object:
        """Raises `Refused`."""
        if message.is_retained:
            raise Refused("state", "a retained command is never applied")
        if not 0 < len(message.payload) <= LARGEST_COMMAND:
            raise Refused("type", f"a command has 1 to {LARGEST_COMMAND} bytes")
        if time.monotonic() - message.arrived > OLDEST:
            raise Refused("state", "the command has waited too long")
        content = content_of(message.payload)
        command = content if isinstance(content, dict) else {"value": content}
        if "value" not in command:
            raise Refused("type", f"the command has no value: {_FORM}")
        if "time" in command:
            self._check_new(path, command["time"], command["value"])
        elif not self._allows_bare:
            advice = f"{_FORM}, or set bare_commands = true in [mqtt]"
            raise Refused("type", f"without a time, the command could be an old one: {advice}")
        return command["value"]

    def _check_new(self, path: str, made: object, value: object) -> None:
        if not isinstance(made, float) or not math.isfinite(made):
            raise Refused("type", f"the time must be a number: {_FORM}")
        now = time.time()
        if made > now + CLOCK_SLACK:
            raise Refused("state", f"the command's time is {made - now:.3g} s ahead of our clock")
        if made < now - OLDEST:
            raise Refused("state", f"the command is {now - made:.3g} s old by our clock")
        # The bounds on `now` keep a clock that is set back from shutting everyone out.
        if made < self._not_before <= now:
            raise Refused("state", "the command was made while we were not connected")
        newest, values = self._newest.get(path, (-math.inf, []))
        if made < newest <= now + CLOCK_SLACK:
            raise Refused("state", "a later command has come already")
        if made == newest and (value in values or len(values) >= 100):
            raise Refused("state", "this command has come already")
        self._newest[path] = made, [*values, value] if made == newest else [value]
