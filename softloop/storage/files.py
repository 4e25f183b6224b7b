"""Writing a file so that a power cut leaves the old one or the new one, never a mixture."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from controller.system_calls import flush_to_disk

T = TypeVar("T")

_SHARING_TIMEOUT = 1.0


def write_atomically(path: Path, data: bytes, mode: int = 0o600) -> None:
    draft = path.with_name(f".{path.name}.new")
    if sys.platform == "win32":
        mode |= 0o200  # or a draft could not be removed again
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            flush_to_disk(file.fileno())
        os.chmod(draft, mode)
        if sys.platform != "win32" and os.geteuid() == 0:
            # Under sudo, keep the file readable by the service that owns it.
            owner = (path if path.exists() else path.parent).stat()
            os.chown(draft, owner.st_uid, owner.st_gid)
        _replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    flush_folder(path.parent)


def flush_folder(path: Path) -> None:
    """Make the names in a folder outlast a power cut."""
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            flush_to_disk(folder)
        finally:
            os.close(folder)


def set_aside(path: Path) -> Path:
    """Rename a file that cannot be used, so that it is not overwritten."""
    count = 1
    while (target := path.with_name(f"{path.name}.damaged-{count}")).exists():
        count += 1
    return retried(lambda: path.rename(target))


def retried(action: Callable[[], T]) -> T:
    """Windows denies access while a reader, a virus scanner or a backup has a file open."""
    give_up = time.monotonic() + _SHARING_TIMEOUT
    while sys.platform == "win32" and time.monotonic() < give_up:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(0.01)
    return action()


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """A file in it that Windows still holds is no reason to fail."""
    return tempfile.TemporaryDirectory(prefix="softloop-", ignore_cleanup_errors=True)


def _replace(draft: Path, path: Path) -> None:
    try:
        retried(lambda: os.replace(draft, path))
    except PermissionError as error:
        if sys.platform != "win32":
            raise
        cause = "another program has it open, or it is read-only"
        raise PermissionError(error.errno, cause, str(path)) from None
