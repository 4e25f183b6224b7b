"""What the last run on hardware drove, and whether it left the outputs safe."""

import contextlib
import json
import os
from pathlib import Path

from softloop.storage.files import flush_folder, retried, write_atomically
from softloop.storage.folder import StateFolder

FORMAT = 1


class LastRun:
    """Nothing here raises: it is asked when the folder may be the very thing that is wrong."""

    def __init__(self, folder: StateFolder) -> None:
        self._record = folder.path / "last-run.json"
        self._driving = folder.path / "driving"  # empty, so that a full disk takes it
        self._announcement = folder.announcement

    def note_driving(self, file: Path, text: str) -> None:
        """`text` is kept as it is, so it must hold no password."""
        record = {"format": FORMAT, "file": str(file.resolve()), "text": text}
        with contextlib.suppress(OSError):
            self._driving.touch(0o600)
            if record == _read(self._record):
                flush_folder(self._driving.parent)
            else:
                write_atomically(self._record, json.dumps(record).encode())

    def note_safe(self) -> None:
        with contextlib.suppress(OSError):
            retried(self._driving.unlink)

    def is_marked_as_driving(self) -> bool:
        return os.path.exists(self._driving)

    def ended_uncleanly(self) -> bool:
        """True also if the folder cannot tell."""
        try:
            self._driving.stat()
        except FileNotFoundError:
            # Release 0.1 kept no such mark, but a crash left its announcement, which has no format.
            announced = _read(self._announcement)
            return bool(announced) and "format" not in announced
        except OSError:
            pass
        return True

    def text(self) -> str | None:
        return self._entry("text")

    def file(self) -> Path | None:
        return Path(name) if (name := self._entry("file")) else None

    def _entry(self, key: str) -> str | None:
        record = _read(self._record)
        value = record.get(key)
        return value if record.get("format") == FORMAT and isinstance(value, str) else None


def _read(path: Path) -> dict[str, object]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}
