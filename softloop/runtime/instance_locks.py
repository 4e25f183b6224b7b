"""A name that a process holds until it ends, however it ends, and that tells others its id.

None needs the holder to answer, so a hung one is found too.
"""

import contextlib
import os
import socket
import struct
import sys
from pathlib import Path

from softloop.storage.folder import state_home

_CREDENTIALS = struct.Struct("iII")
_PID = struct.Struct("I")

if sys.platform == "linux":

    class AbstractSocket:
        """It needs no disk, and is seen by every user."""

        def __init__(self, name: str) -> None:
            self._address = f"\0softloop/{name}"

        def claim(self, held: contextlib.ExitStack) -> bool:
            listener = held.enter_context(socket.socket(socket.AF_UNIX))
            try:
                listener.bind(self._address)
                listener.listen(socket.SOMAXCONN)
            except OSError:
                return False
            return True

        def holders(self) -> list[int]:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                probe.connect(self._address)
                peer = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
                return [_CREDENTIALS.unpack(peer)[0]]
            return []


if sys.platform == "win32":
    import mmap

    class NamedMemory:
        """Windows frees it with its last handle, and makes it anew as zeros."""

        def __init__(self, name: str) -> None:
            self._tag = f"softloop/{name}"

        def claim(self, held: contextlib.ExitStack) -> bool:
            if self.holders():
                return False
            try:
                memory = held.enter_context(mmap.mmap(-1, _PID.size, self._tag))
            except OSError:  # an administrator's process has it
                return False
            _PID.pack_into(memory, 0, os.getpid())
            return True

        def holders(self) -> list[int]:
            with contextlib.suppress(OSError), mmap.mmap(-1, _PID.size, self._tag) as memory:
                return [pid for pid in _PID.unpack_from(memory) if pid]
            return []

else:
    import fcntl

    class LockedFile:
        """A file named after its holder. One that nobody locks is a leftover."""

        def __init__(self, name: str) -> None:
            self._folder, self._stem = state_home() / ".running", name.replace("/", "-")

        def claim(self, held: contextlib.ExitStack) -> bool:
            path = self._folder / f"{self._stem}.{os.getpid()}"
            with contextlib.suppress(OSError):  # a full disk must not stop a start
                self._folder.mkdir(0o700, parents=True, exist_ok=True)
                draft = path.with_name(f".{path.name}")  # so that it is never seen unlocked
                fcntl.flock(held.enter_context(draft.open("wb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                draft.replace(path)
            return not set(self.holders()) - {os.getpid()}

        def holders(self) -> list[int]:
            files = self._folder.glob(f"{self._stem}.*[0-9]")
            return [int(file.suffix[1:]) for file in files if _is_locked(file)]

    def _is_locked(path: Path) -> bool:
        """Removes it if not. The lock is shared, so that two who look do not see each other."""
        try:
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                path.unlink()
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False


if sys.platform == "linux":
    InstanceLock = AbstractSocket
elif sys.platform == "win32":
    InstanceLock = NamedMemory
else:
    InstanceLock = LockedFile
