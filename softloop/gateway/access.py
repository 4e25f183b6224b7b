"""Who is asking, what they may do, and how failed logins are slowed down."""

import hashlib
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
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


class _Failures:
    """Recent failures by key. After a few there is a wait, twice as long after each further one."""

    def __init__(self) -> None:
        self._counts: OrderedDict[Hashable, tuple[int, float]] = OrderedDict()

    def count(self, key: Hashable) -> int:
        count, last = self._counts.get(key, (0, 0.0))
        return 0 if time.monotonic() - last > _FORGIVEN_AFTER else count

    def add(self, key: Hashable) -> None:
        self._counts[key] = self.count(key) + 1, time.monotonic()
        self._counts.move_to_end(key)
        if len(self._counts) > _REMEMBERED:
            self._counts.popitem(last=False)

    def check(self, key: Hashable) -> None:
        if (count := self.count(key)) >= FREE_FAILURES:
            wait = min(2.0 ** min(count - FREE_FAILURES + 1, 10), _LONGEST_WAIT)
            if (left := self._counts[key][1] + wait - time.monotonic()) > 0:
                raise TooManyFailures(max(left, 1.0))


class Logins:
    """Slows down guessing by address, so that a guesser elsewhere cannot lock an operator out.

    The same wrong password again is no new guess: such a poller waits by itself. Whoever is logged
    in passes while the address waits, unless the guesses are at that very name.
    """

    def __init__(self, users: Users, report: Callable[[str, str, str], None]) -> None:
        self._users, self.report = users, report  # event, who and reason, for the audit log
        self._by_address, self._by_name, self._repeats = _Failures(), _Failures(), _Failures()
        self._key = secrets.token_bytes(16)
        self._proven: dict[str, bytes] = {}

    def log_in(self, name: str, password: str, protocol: str, address: str) -> User | None:
        stored = self._entry(name).get("hash")
        user = User(name[:64], f"{protocol} {address}", lambda: self._role(name, stored))
        # HTTP sends the password with each request, and scrypt is slow on purpose.
        secret = repr((name, stored, password)).encode(errors="replace")
        proof = hashlib.blake2b(secret, key=self._key).digest()
        is_proven = secrets.compare_digest(self._proven.get(name, b""), proof)
        attempt, target = (address, proof), (address, name)
        is_repeat = bool(self._repeats.count(attempt)) and not is_proven
        if is_repeat:
            self._repeats.check(attempt)
        elif name not in self._proven or self._by_name.count(target) >= FREE_FAILURES:
            self._by_address.check(address)
        elif not is_proven:
            self._by_name.add(target)  # passing tells right from wrong, so it has only a few tries
        if is_proven:
            return user
        if self._verify(name, password):
            self._proven[name] = proof
            self.report("login", str(user), "")
            return user
        self._repeats.add(attempt)
        if not is_repeat:
            self._by_address.add(address)
        self.report("failed login", str(user), "wrong name or password")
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
