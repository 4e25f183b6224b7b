"""The way in for a protocol without logins: only listed paths, as an operator, at a set rate."""

from collections.abc import Collection, Sequence

from controller.point_table import find_point
from controller.points import Refused
from softloop.gateway.access import User
from softloop.gateway.allowance import Allowance
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change

MOST_PER_SECOND = 20

Items = Sequence[tuple[str, object]]


class ListedWrites:
    """The rate is that of changes: a PLC may write the same values in every cycle.

    Only the owner of a path knows whether a write changes it, so every write goes there, and the
    changes that come back are charged. Until then, what looks like a change is reserved.
    """

    def __init__(self, hub: Hub, protocol: str, writable: Collection[str]) -> None:
        self._hub, self._protocol, self._writable = hub, protocol, frozenset(writable)
        self._changes = Allowance(MOST_PER_SECOND)
        hub.on.change.append(self._charge)

    def check_listed(self, path: str) -> None:
        if path not in self._writable:
            cause = f"is not listed under writable in [{self._protocol.lower()}]"
            raise Refused("denied", f"{path[:200]} {cause}")

    async def write(self, requests: Sequence[Items], host: str) -> list[Refused | None]:
        """Apply these together. Nothing of a request is sent unless all of it passes the checks."""
        results, reserved = [], 0
        for items in requests:
            refusal = self._check(items, host)
            if not refusal and (count := sum(not self._reads(*item) for item in items)):
                if self._changes.take(count):
                    reserved += count
                else:
                    cause = f"more than {MOST_PER_SECOND} changes a second"
                    refusal = self.refuse(*items[0], host, Refused("unavailable", cause))
            results.append(refusal)
        sent = [(n, item) for n, items in enumerate(requests) if not results[n] for item in items]
        try:
            answers = await self._hub.write([item for _, item in sent], self._operator(host))
        finally:
            self._changes.add(reserved)
        for (number, _), answer in zip(sent, answers, strict=True):
            results[number] = results[number] or answer
        return results

    def refuse(self, path: str, value: object, host: str, refusal: Refused) -> Refused:
        self._hub.note_refusal(path, value, self._operator(host), refusal)
        return refusal

    def _check(self, items: Items, host: str) -> Refused | None:
        hub = self._hub
        for path, value in items:
            try:
                self.check_listed(path)
                is_own = path in hub.points and not hub.source_of(path)
                if not (is_own or hub.is_live(hub.source_of(path) or "scan")):
                    raise Refused("unavailable", "the controller is not running")
                find_point(hub.points, path, suggest=False).accept(value)
            except Refused as refusal:
                return self.refuse(path, value, host, refusal)
        return None

    def _reads(self, path: str, value: object) -> bool:
        return self._hub.glance(path).value == self._hub.points[path].accept(value)

    def _charge(self, change: Change) -> None:
        if change.who.startswith(f"anonymous ({self._protocol} "):
            self._changes.add(-1)

    def _operator(self, host: str) -> User:
        return User("anonymous", f"{self._protocol} {host}", lambda: "operator")
