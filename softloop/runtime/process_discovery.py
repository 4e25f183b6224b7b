"""Finds the processes of a run, also hung ones and those whose supervisor has died.

Each holds instance locks that are named after its role, its state folder and its file.
"""

import contextlib
import logging
import os
import signal
import sys
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from softloop.runtime.instance_locks import InstanceLock
from softloop.storage.folder import StateFolder

log = logging.getLogger(__name__)

SUPERVISOR = "supervisor"
CHILDREN = ("scan", "gateway", "emulator", "trial")

_LEAVING_TIME = 1.5
_DYING_TIME = 1.0
_NO_SUCH_PROCESS_ON_WINDOWS = 87

_claims = contextlib.ExitStack()


@dataclass(frozen=True)
class ProcessDiscovery:
    subjects: tuple[Path, ...]

    @classmethod
    def of_run(cls, file: Path, folder: StateFolder, emulated: bool = False) -> Self:
        """An emulated run is none of the file's business: it drives no device."""
        return cls((folder.path,) if emulated else (folder.path, file))

    def claim(self, role: str) -> bool:
        """Be found as `role` until `withdraw` or the end of the process. False if another is."""
        claimed = [lock.claim(_claims) for lock in self._locks(role)]
        return all(claimed)

    def find(self, *roles: str) -> dict[int, str]:
        """The role of each other process, by its id."""
        return {
            pid: role
            for role in roles
            for lock in self._locks(role)
            for pid in lock.holders()
            if pid not in (0, os.getpid())
        }

    def end_leftovers(
        self, roles: Sequence[str] = CHILDREN, timeout: float = _LEAVING_TIME
    ) -> None:
        """For a run without a supervisor: let its processes leave, and end those that do not."""
        if left := self._left_after(roles, timeout):
            for pid, role in left.items():
                log.warning("ending the %s (process %d), which its supervisor left", role, pid)
                end_process(pid, with_group=True)
            self._left_after(roles, _DYING_TIME)

    def _left_after(self, roles: Sequence[str], seconds: float) -> dict[int, str]:
        give_up = time.monotonic() + seconds
        while (left := self.find(*roles)) and time.monotonic() < give_up:
            time.sleep(0.05)
        return left

    def _locks(self, role: str) -> Iterator[InstanceLock]:
        for subject in self.subjects:
            # By the folder above it, since containers may share a network and paths, but no files.
            with contextlib.suppress(OSError, RuntimeError):
                path = subject.resolve()
                spelling = path.name if sys.platform == "linux" else path.name.casefold()
                above, name = path.parent.stat(), zlib.crc32(os.fsencode(spelling))
                yield InstanceLock(f"{above.st_dev}/{above.st_ino}/{name:08x}/{role}")


def withdraw() -> None:
    """Give up every claim of this process."""
    _claims.close()


def end_process(pid: int, *, with_group: bool = False) -> None:
    """A child leads a group, which holds the processes that it has started."""
    try:
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            (os.killpg if with_group else os.kill)(pid, signal.SIGKILL)
    except ProcessLookupError:
        pass
    except OSError as error:
        if getattr(error, "winerror", None) != _NO_SUCH_PROCESS_ON_WINDOWS:
            log.error("process %d cannot be ended: %s", pid, error.strerror)
