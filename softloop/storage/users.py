"""Logins: names, roles and salted scrypt hashes."""

import hashlib
import hmac
import json
import re
import secrets
from pathlib import Path
from typing import Any

from controller.errors import BadInput, did_you_mean
from softloop.storage.files import retried, write_atomically

FORMAT = 1
ROLES = ("viewer", "operator", "engineer")
PASSWORD_LENGTHS = range(8, 257)

_COST = {"n": 2**14, "r": 8, "p": 1}
_NOBODY = {"salt": "00", "hash": "", **_COST}


class Users:
    """Reads the file at each use, so that a change holds at once in a running controller."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def all(self) -> dict[str, dict[str, Any]]:
        try:
            document = json.loads(retried(self.path.read_bytes))
            if document["format"] != FORMAT:
                raise BadInput(f"{self.path} is from a later release of softloop")
            return dict(document["users"])
        except FileNotFoundError:
            return {}
        except (KeyError, TypeError, json.JSONDecodeError, UnicodeError):
            raise BadInput(f"{self.path} is damaged: remove it and add the users again") from None

    def add(self, name: str, password: str, role: str) -> None:
        if not re.fullmatch(r"[\w.@-]{1,64}", name):
            raise BadInput("a user's name has up to 64 letters, digits and . @ _ -")
        if len(password) not in PASSWORD_LENGTHS:
            raise BadInput("a password has from 8 to 256 characters")
        entry = {"role": role, "salt": secrets.token_hex(16), **_COST}
        self._store(self.all() | {name: entry | {"hash": _hash(password, entry)}})

    def remove(self, name: str) -> None:
        users = self.all()
        if users.pop(name, None) is None:
            raise BadInput(f'no user named "{name}".{did_you_mean(name, users)}')
        self._store(users)

    def verify(self, name: str, password: str) -> bool:
        """An unknown name costs the same time as a wrong password."""
        entry = self.all().get(name, _NOBODY)
        return hmac.compare_digest(_hash(password[:257], entry), str(entry["hash"]))

    def _store(self, users: dict[str, dict[str, Any]]) -> None:
        write_atomically(
            self.path, json.dumps({"format": FORMAT, "users": users}, indent=1).encode()
        )


def _hash(password: str, entry: dict[str, Any]) -> str:
    cost = {key: entry[key] for key in _COST}
    secret = password.encode(errors="replace")
    return hashlib.scrypt(secret, salt=bytes.fromhex(entry["salt"]), **cost).hex()
