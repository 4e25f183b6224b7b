"""The retained-state file: live tuning and the blocks' states."""

import ctypes
import json
import logging
import math
import sys
import time
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

from controller.checkpoint import Checkpoint
from softloop.storage.files import retried, set_aside, write_atomically

log = logging.getLogger(__name__)

FORMAT = 1
_CLOCK_UNSYNCHRONISED = 5

Serial = tuple[int, int]
"""Orders states without a clock: the scan's generation, then the number of its capture."""


@dataclass(frozen=True)
class Retained:
    checkpoint: Checkpoint
    time: float
    boot: str
    uptime: float
    serial: Serial = (0, 0)
    at_stop: bool = True  # no scan has followed it. Releases before 0.3 did not say

    @classmethod
    def now(cls, checkpoint: Checkpoint, serial: Serial = (0, 0), at_stop: bool = False) -> Self:
        return cls(checkpoint, time.time(), _boot_id(), _uptime(), serial, at_stop)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        checkpoint = Checkpoint(dict(document["tuning"]), dict(document["parts"]))
        when, uptime = float(document["time"]), float(document["uptime"])
        generation, count = map(int, document.get("serial", (0, 0)))
        at_stop = bool(document.get("at_stop", True))
        return cls(checkpoint, when, document["boot"], uptime, (generation, count), at_stop)

    def document(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "boot": self.boot,
            "uptime": self.uptime,
            "serial": self.serial,
            "at_stop": self.at_stop,
            "tuning": self.checkpoint.tuning,
            "parts": self.checkpoint.parts,
        }

    def age(self) -> float:
        """Seconds since it was taken; endless if the clock cannot tell.

        A Pi without a clock chip boots with the time at which it lost power, so until it has
        synchronised, a night without power would pass for a moment.
        """
        if self.boot and self.boot == _boot_id():
            return _uptime() - self.uptime
        age = time.time() - self.time
        return age if age >= 0 and _clock_is_synchronised() else math.inf


def store_retained(path: Path, retained: Retained) -> None:
    write_atomically(path, encode_retained(retained))


def encode_retained(retained: Retained) -> bytes:
    """One line."""
    body = json.dumps(retained.document())
    text = f'{{"format": {FORMAT}, "checksum": {zlib.crc32(body.encode())}, "retained": {body}}}\n'
    return text.encode()


def read_retained(path: Path) -> Retained:
    """Raises `ValueError`, with the cause, for a file that cannot be used."""
    return decode_retained(retried(path.read_bytes))


def decode_retained(data: bytes) -> Retained:
    try:
        document = json.loads(data)
        if document["format"] != FORMAT:
            raise ValueError(f"it has format {document['format']}, from a later release")
        if zlib.crc32(json.dumps(document["retained"]).encode()) != document["checksum"]:
            raise ValueError("its checksum is wrong")
        return Retained.from_document(document["retained"])
    except (KeyError, TypeError, RecursionError, json.JSONDecodeError, UnicodeError):
        raise ValueError("it is damaged") from None


def load_retained(path: Path) -> Retained | None:
    """The state to start from, if there is any. A file that cannot be used is set aside."""
    try:
        return read_retained(path)
    except FileNotFoundError:
        return None
    except (ValueError, IsADirectoryError) as error:
        kept = set_aside(path)
        log.warning("%s cannot be used (%s), and is kept as %s", path, error, kept.name)
        return None


@cache
def _boot_id() -> str:
    """Only where `_uptime` counts: Wine can read this file too."""
    path = Path("/proc/sys/kernel/random/boot_id")
    return path.read_text("ascii").strip() if sys.platform == "linux" and path.exists() else ""


def _uptime() -> float:
    if sys.platform != "linux":
        return 0.0
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _clock_is_synchronised() -> bool:
    if sys.platform != "linux":
        return True
    query = ctypes.create_string_buffer(512)  # a struct timex that asks for no change
    return bool(0 <= ctypes.CDLL(None).adjtimex(query) < _CLOCK_UNSYNCHRONISED)
