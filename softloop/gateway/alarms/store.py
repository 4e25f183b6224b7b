"""Keeps the list of alarms, and what is still to be sent, across restarts."""

import asyncio
import contextlib
import json
import logging
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from softloop.gateway.alarms.model import AlarmEvent, Entry
from softloop.gateway.disk import DiskWorker, StorageHealth
from softloop.gateway.hub import Hub
from softloop.storage.files import set_aside, write_atomically

log = logging.getLogger(__name__)

FORMAT = 1
_GATHER_FOR = 0.1
_LEAST_PAUSE = 0.5
_AFTER_A_FAILURE = 2.0


class AlarmStore:
    def __init__(self, hub: Hub, path: Path, health: StorageHealth) -> None:
        self._path = path
        self._disk = DiskWorker("the list of alarms", health)
        self._timer: asyncio.TimerHandle | None = None
        self._stored_at = -_LEAST_PAUSE
        self._is_changed = False
        entries, self.restored = _load(path)
        self.restored.pop("dealt_with", None)  # of release 0.2
        self.parts: dict[str, Callable[[], Sequence[object]]] = {
            "alarms": lambda: [vars(entry) for entry in hub.alarms.entries()]
        }
        hub.alarms.restore(entries, time.time())
        hub.on.alarm.append(self._take)

    def store_soon(self, within: float = _GATHER_FOR) -> None:
        self._is_changed = True
        if self._timer is None:
            wait = max(self._stored_at + _LEAST_PAUSE - time.monotonic(), within)
            self._timer = asyncio.get_running_loop().call_later(wait, self._store)

    async def close(self) -> None:
        if self._is_changed or self._disk.failed:
            self._store()
        await self._disk.drain()

    def _take(self, event: AlarmEvent) -> None:
        if event.kind == "changed" and event.entry.chattering:
            self._is_changed = True  # its count is not worth wearing the card out
        else:
            self.store_soon()

    def _store(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._stored_at, self._is_changed = None, time.monotonic(), False
        parts = self.restored | {key: part() for key, part in self.parts.items()}
        loop = asyncio.get_running_loop()
        self._disk.submit(lambda: self._write(parts, loop))

    def _write(self, parts: dict[str, Any], loop: asyncio.AbstractEventLoop) -> None:
        document = {"format": FORMAT, "checksum": _checksum(parts), "parts": parts}
        try:
            write_atomically(self._path, json.dumps(document).encode())
        except OSError:
            loop.call_soon_threadsafe(self.store_soon, _AFTER_A_FAILURE)
            raise


def _checksum(parts: object) -> int:
    return zlib.crc32(json.dumps(parts).encode())


def _load(path: Path) -> tuple[list[Entry], dict[str, Any]]:
    """A file that cannot be used is set aside: active alarms then activate anew."""
    try:
        document = json.loads(path.read_bytes())
        if document["format"] != FORMAT:
            cause = f"it has format {document['format']}, from a later release"
        elif _checksum(parts := dict(document["parts"])) != document["checksum"]:
            cause = "its checksum is wrong"
        else:
            return [Entry(**fields) for fields in parts.pop("alarms")], parts
    except FileNotFoundError:
        return [], {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        cause = "it is damaged"
    log.warning("%s cannot be used (%s), and is set aside", path, cause)
    with contextlib.suppress(OSError):
        set_aside(path)
    return [], {}
