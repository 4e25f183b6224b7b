"""The state folder of one controller: where it is, what is in it, and who holds it."""

import contextlib
import json
import os
import re
import sys
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

from controller.errors import BadInput, Failure
from softloop.storage.files import write_atomically

FORMAT = 1  # of the announcement
_LOCK_TIMEOUT = 0.2  # `is_held` takes the lock for a moment


def state_home() -> Path:
    base = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".local" / "state") / "softloop"


@dataclass(frozen=True)
class StateFolder:
    path: Path

    @classmethod
    def of(cls, file: Path | None, given: Path | None) -> Self:
        """The given folder, else the file's own, else that of the only running controller."""
        if given is not None:
            return cls(given.absolute())
        if file is not None:
            name = re.sub(r"[^\w-]", "_", file.stem)
            return cls(state_home() / f"{name}-{zlib.crc32(bytes(file.resolve())):08x}")
        folders = [cls(found.parent) for found in state_home().glob("*/run.json")]
        if len(running := [folder for folder in folders if folder.is_held()]) != 1:
            count = len(running) or "no"
            raise BadInput(f"{count} controllers run here: name the file, or give --state-dir")
        return running[0]

    def retained(self, emulated: bool) -> Path:
        """What was set while playing with the emulator must never reach real hardware."""
        return self.path / ("retained-emulated.json" if emulated else "retained.json")

    def alarms(self, emulated: bool) -> Path:
        return self.path / ("alarms-emulated.json" if emulated else "alarms.json")

    def alarm_journal(self, emulated: bool) -> Path:
        return self.path / ("journal-emulated.jsonl" if emulated else "journal.jsonl")

    @property
    def history(self) -> Path:
        return self.path / "history.sqlite"

    @property
    def audit(self) -> Path:
        return self.path / "audit.jsonl"

    @property
    def users(self) -> Path:
        return self.path / "users.json"

    @property
    def certificates(self) -> Path:
        return self.path / "certificates"

    @property
    def announcement(self) -> Path:
        return self.path / "run.json"

    def create(self) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder. The system lets go of it when the process ends, however it ends."""
        self.create()
        with open(self.path / "lock", "ab") as file:
            give_up = time.monotonic() + _LOCK_TIMEOUT
            while not _try_lock(file):
                if time.monotonic() > give_up:
                    raise Failure(f"another controller is already running on {self.path}")
                time.sleep(0.02)
            yield

    def is_held(self) -> bool:
        """False also if the folder cannot be looked into."""
        try:
            with open(self.path / "lock", "rb") as file:
                return not _try_lock(file)
        except OSError:
            return False

    def announce(self, port: int, token: str, file: Path, emulated: bool = False) -> None:
        """Tell this user's commands how to reach the supervisor. A full disk must not stop it."""
        run = {"pid": os.getpid(), "port": port, "token": token, "file": str(file.absolute())}
        announced = {"format": FORMAT, **run, "emulated": emulated}
        with contextlib.suppress(OSError):
            write_atomically(self.announcement, json.dumps(announced).encode())

    def withdraw(self) -> None:
        with contextlib.suppress(OSError):
            self.announcement.unlink()

    def is_held_for_play(self) -> bool:
        """Whether its holder runs against the emulator, and so drives no device."""
        try:
            return self.running().get("emulated") is True
        except (Failure, OSError, ValueError, TypeError):
            return False

    def running(self) -> dict[str, Any]:
        with contextlib.suppress(FileNotFoundError):
            announced = self.announcement.read_bytes()
            if self.is_held():
                return dict(json.loads(announced))
        raise Failure(f"no controller is running on {self.path}")


def _try_lock(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
