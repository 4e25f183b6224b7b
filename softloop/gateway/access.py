"""Who is asking, what they may do, and how failed logins are slowed down."""

import hashlib
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from controller.errors import BadInput
from controller.points import Access, Refused
from softloop.storage.users import ROLES, Users

FREE_FAILURES = 3
_LONGEST_WAIT = 60.0
_FORGIVEN_AFTER = 900.0
_REMEMBERED = 1000


@dataclass(frozen=True)
class User:
    name: str
    via: str  # protocol and address
    role_now: Callable[[], str | None]  # asked at each use, so that a removal holds at once

    @classmethod
    def anonymous(cls, via: str) -> "User":
        """Where no login is needed, anyone who can connect may do anything."""
        return cls("anonymous", via, lambda: "engineer")

    def __str__(self) -> str:
        return f"{self.name} ({self.via})"

    def check_may(self, access: Access, what: str) -> None:
        role = self.role_now()
        if access != "read" and (role not in ROLES or ROLES.index(role) < ROLES.index(access)):
            raise Refused(
                "denied", f"{what} needs the role {access}; {self.name} is {role or 'logged out'}"
            )


class TooManyFailures(Exception):
    def __init__(self, seconds: float) -> None:
        super().__init__(f"too many failed logins: try again in {seconds:.0f} s")
        self.seconds = seconds


class Logins:
    """After a few failures an address must wait, twice as long after each further one.

    Counting by address, not by name, keeps a guesser from locking an operator out.
    """

    def __init__(self, users: Users, report: Callable[[str, str, str], None]) -> None:
        self._users, self._report = users, report
        self._failures: OrderedDict[str, tuple[int, float]] = OrderedDict()
        self._key = secrets.token_bytes(16)
        self._proven: dict[str, bytes] = {}

    def log_in(self, name: str, password: str, protocol: str, address: str) -> User | None:
        count, last = self._failures.get(address, (0, 0.0))
        since = time.monotonic() - last
        if count >= FREE_FAILURES and (wait := _wait_after(count) - since) > 0:
            raise TooManyFailures(max(wait, 1.0))
        stored = self._entry(name).get("hash")
        user = User(name[:64], f"{protocol} {address}", lambda: self._role(name, stored))
        # HTTP sends the password with each request, and scrypt is slow on purpose.
        secret = f"{stored} {password}".encode(errors="replace")
        proof = hashlib.blake2b(secret, key=self._key).digest()
        if secrets.compare_digest(self._proven.get(name, b""), proof):
            return user
        if self._verify(name, password):
            self._proven[name] = proof
            self._report("login", str(user), "")
            return user
        self._failures.pop(address, None)
        self._failures[address] = (1 if since > _FORGIVEN_AFTER else count + 1), time.monotonic()
        if len(self._failures) > _REMEMBERED:
            self._failures.popitem(last=False)
        self._report("failed login", str(user), "wrong name or password")
        return None

    def _role(self, name: str, stored: str | None) -> str | None:
        """None once the user is removed, or has another password than at the login."""
        entry = self._entry(name)
        return entry.get("role") if entry.get("hash") == stored else None

    def _verify(self, name: str, password: str) -> bool:
        try:
            return self._users.verify(name, password)
        except (BadInput, OSError):
            return False

    def _entry(self, name: str) -> dict[str, str]:
        try:
            return self._users.all().get(name, {})
        except (BadInput, OSError):
            return {}


def _wait_after(failures: int) -> float:
    return min(2.0 ** min(failures - FREE_FAILURES + 1, 10), _LONGEST_WAIT)
