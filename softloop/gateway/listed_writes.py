"""The way in for a protocol without logins: only listed paths, as an operator, at a set rate."""

import time
from collections.abc import Collection, Sequence

from controller.point_table import find_point
from controller.points import Refused
from softloop.gateway.access import User
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change

MOST_PER_SECOND = 20


class Allowance:
    """So many a second, and a second's worth at once."""

    def __init__(self, per_second: float) -> None:
        self._per_second = self._left = per_second
        self._counted_at = time.monotonic()

    def take(self, count: int = 1) -> bool:
        """More than is left can be taken, and must then be waited off."""
        now = time.monotonic()
        earned = (now - self._counted_at) * self._per_second
        self._left, self._counted_at = min(self._left + earned, self._per_second), now
        if self._left < 1:
            return False
        self._left -= count
        return True


class ListedWrites:
    def __init__(self, hub: Hub, section: str, writable: Collection[str]) -> None:
        self._hub, self._section, self._writable = hub, section, frozenset(writable)
        self._writes = Allowance(MOST_PER_SECOND)
        self._records = Allowance(MOST_PER_SECOND / 4)

    def check_listed(self, path: str) -> None:
        if path not in self._writable:
            cause = f"is not listed under writable in [{self._section}]"
            raise Refused("denied", f"{path[:200]} {cause}")

    async def write(self, items: Sequence[tuple[str, object]], via: str) -> Refused | None:
        """Nothing is written unless every item is listed and within its range."""
        hub = self._hub
        for path, value in items:
            try:
                self.check_listed(path)
                is_own = path in hub.points and not hub.source_of(path)
                if not (is_own or hub.is_live(hub.source_of(path) or "scan")):
                    raise Refused("unavailable", "the controller is not running")
                find_point(hub.points, path, suggest=False).accept(value)
            except Refused as refusal:
                return self.refuse(path, value, via, refusal)
        if not self._writes.take(len(items)):
            cause = f"more than {MOST_PER_SECOND} writes a second"
            return self.refuse(*items[0], via, Refused("unavailable", cause))
        return next(filter(None, await hub.write(items, _operator(via))), None)

    def refuse(self, path: str, value: object, via: str, refusal: Refused) -> Refused:
        """Put a refusal in the audit log, unless there is a flood of them."""
        for listener in self._hub.on.refusal if self._records.take() else ():
            listener(Change(self._hub.now(), path, None, value, str(_operator(via))), str(refusal))
        return refusal


def _operator(via: str) -> User:
    return User("anonymous", via, lambda: "operator")
