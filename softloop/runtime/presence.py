"""Finds the processes of a run, also hung ones and those whose supervisor has died.

Each listens on abstract sockets named after its role, its state folder and its file. They need no
disk, end with the process, and tell whoever connects its id. Only Linux has them: elsewhere
nothing is found, and the state folder's lock alone tells of a controller.
"""

import contextlib
import logging
import os
import signal
import socket
import struct
import sys
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from softloop.storage.folder import StateFolder

log = logging.getLogger(__name__)

SUPERVISOR = "supervisor"
CHILDREN = ("scan", "gateway", "emulator", "trial")

_LEAVING_TIME = 1.5
_DYING_TIME = 1.0
_CREDENTIALS = struct.Struct("iII")

_claims: list[socket.socket] = []


@dataclass(frozen=True)
class Presence:
    subjects: tuple[Path, ...]

    @classmethod
    def of_run(cls, file: Path, folder: StateFolder, emulated: bool = False) -> Self:
        """An emulated run is none of the file's business: it drives no device."""
        return cls((folder.path,) if emulated else (folder.path, file))

    def claim(self, role: str) -> bool:
        """Be found as `role` until `withdraw` or the end of the process. False if another is."""
        is_alone = True
        for address in self._addresses(role):
            _claims.append(listener := socket.socket(socket.AF_UNIX))
            try:
                listener.bind(address)
                listener.listen(socket.SOMAXCONN)
            except OSError:
                is_alone = False
        return is_alone

    def find(self, *roles: str) -> dict[int, str]:
        """The role of each other process, by its id."""
        found = {}
        for role in roles:
            for address in self._addresses(role):
                with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
                    probe.setblocking(False)
                    probe.connect(address)
                    peer = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
                    found[_CREDENTIALS.unpack(peer)[0]] = role
        return {pid: role for pid, role in found.items() if pid not in (0, os.getpid())}

    def end_leftovers(
        self, roles: Sequence[str] = CHILDREN, patience: float = _LEAVING_TIME
    ) -> None:
        """For a run without a supervisor: let its processes leave, and end those that do not."""
        if left := self._left_after(roles, patience):
            for pid, role in left.items():
                log.warning("ending the %s (process %d), which its supervisor left", role, pid)
                end_process(pid, with_group=True)
            self._left_after(roles, _DYING_TIME)

    def _left_after(self, roles: Sequence[str], seconds: float) -> dict[int, str]:
        give_up = time.monotonic() + seconds
        while (left := self.find(*roles)) and time.monotonic() < give_up:
            time.sleep(0.05)
        return left

    def _addresses(self, role: str) -> Iterator[str]:
        for subject in self.subjects if sys.platform == "linux" else ():
            # By the folder above it, since containers may share a network and paths, but no files.
            with contextlib.suppress(OSError, RuntimeError):
                path = subject.resolve()
                above, name = path.parent.stat(), zlib.crc32(os.fsencode(path.name))
                yield f"\0softloop/{above.st_dev}/{above.st_ino}/{name:08x}/{role}"


def withdraw() -> None:
    """Give up every claim of this process."""
    while _claims:
        _claims.pop().close()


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
        log.error("process %d cannot be ended: %s", pid, error.strerror)
