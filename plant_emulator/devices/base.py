"""What a device emulator is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from controller.driver import Device


class Terminals(Protocol):
    """The plant's side of a device, in raw numbers, by tag name."""

    def read(self, name: str) -> float:
        """An input's reading now (NaN while its sensor is out), or an output's last value."""

    def write(self, name: str, raw: float) -> None:
        """Drive an output. A write to "<device>.heartbeat" feeds that device's watchdog."""


@dataclass(frozen=True)
class Place:
    """Where a device emulator may listen."""

    folder: Path  # private; a pty gets a link here whose name survives a restart of the emulator
    host: str = "127.0.0.1"
    may_move: bool = True  # if the file's port cannot be had, take a free one; else it is an error


class DeviceEmulator(ABC):
    """Serves the devices of one driver that share one link. It runs in the emulator's loop."""

    def __init__(self, devices: Sequence[Device[Any]], terminals: Terminals, place: Place) -> None:
        self.devices = devices
        self.terminals = terminals
        self.place = place

    @abstractmethod
    async def start(self) -> dict[str, object]:
        """Listen, or raise `BadInput`. Returns the device keys that lead a driver here.

        They replace the file's, so they must leave the driver no way to reach hardware. A
        restarted emulator is given the replaced keys, and must come back at the same place.
        """

    @abstractmethod
    async def stop(self) -> None:
        """Stop listening and free everything."""
