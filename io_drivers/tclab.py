"""The Temperature Control Lab: two heaters and two sensors behind a line protocol."""

import re
import time
from collections.abc import Collection, Sequence
from typing import Annotated

from pydantic import Field

from controller.driver import Device, DeviceError, Tag
from controller.errors import SettingsError
from controller.settings import Whole
from io_drivers.pins import no_watchdog_warning, refuse_watchdog
from io_drivers.raw_numbers import check_safe_fits, clamp, clamping_warnings
from io_drivers.serial_board import BoardSettings, SerialBoard

READ_COMMANDS = {"T1": "T1", "T2": "T2", "Q1": "R1", "Q2": "R2"}
HEATERS = ("Q1", "Q2")

_NUMBER = re.compile(r"-?[0-9]{1,4}(\.[0-9]{1,8})?")


class TcLabSettings(BoardSettings):
    p1: Annotated[Whole, Field(ge=0, le=255)] = 200  # the PWM count of heater 1 at 100 %
    p2: Annotated[Whole, Field(ge=0, le=255)] = 100


def by_address(tags: Sequence[Tag], known: Collection[str]) -> dict[str, Tag]:
    """The tags in their order, by their checked addresses."""
    found: dict[str, Tag] = {}
    for tag in tags:
        address = tag.settings.address.strip().upper()
        if address not in known:
            raise tag.error(f'"{address[:40]}" will not do here. Choose from: {", ".join(known)}')
        if found.setdefault(address, tag) is not tag:
            raise tag.error(f'"{found[address].name}" has this address too')
    return found


class TcLab(SerialBoard[TcLabSettings]):
    """Sends one text command at a time. An odd reply ends the connection: nothing numbers them."""

    Settings = TcLabSettings
    FIRMWARE = "the TCLab firmware"

    def __init__(self, device: Device[TcLabSettings]) -> None:
        super().__init__(device)
        if self.settings.heartbeat:
            raise SettingsError(
                ("devices", device.name, "heartbeat"), "a TCLab has no place for a heartbeat"
            )
        refuse_watchdog(device)
        self._sensors = by_address(device.inputs, READ_COMMANDS)
        self._heaters = by_address(device.outputs, HEATERS)
        for tag in device.outputs:
            check_safe_fits(tag, 0, 100)
        self._power_is_set = False

    def warnings(self) -> list[str]:
        clamped = [text for tag in self.device.outputs for text in clamping_warnings(tag, 0, 100)]
        return no_watchdog_warning(self.device, "a TCLab") + clamped

    async def greet(self, deadline: float) -> bool:
        self._power_is_set = False
        self.line.send(b"VER\n")
        while (line := await self._next_line(deadline)) is not None:
            if "tclab" in line.lower():
                return True
        return False

    async def read(self) -> Sequence[float]:
        return [await self._ask(READ_COMMANDS[address]) for address in self._sensors]

    async def write(self, values: Sequence[float]) -> Collection[str]:
        if not self._power_is_set:  # not in `connect`, since it changes what a heater gets
            for heater in self._heaters:
                power = self.settings.p1 if heater == "Q1" else self.settings.p2
                await self._set(heater.replace("Q", "P"), power)
            self._power_is_set = True
        for heater, value in zip(self._heaters, values, strict=True):
            await self._set(heater, clamp(value, 0, 100))
        return ()

    async def _set(self, name: str, value: float) -> None:
        taken = await self._ask(f"{name} {value:.3f}")
        if abs(taken - value) >= 1:  # old firmware keeps whole numbers
            raise DeviceError(f"the board set {name} to {taken:g}, not {value:g}")

    async def _ask(self, command: str) -> float:
        self.line.discard()
        self.line.send(command.encode() + b"\n")
        deadline = time.monotonic() + self.settings.timeout
        while (line := await self._next_line(deadline)) is not None:
            if _NUMBER.fullmatch(line):
                return float(line)
            if line and "tclab" not in line.lower():  # a greeting may have been answered twice
                raise DeviceError(f"the board answered {command[:2]} with {line[:30]!r}")
        raise self.silence()

    async def _next_line(self, deadline: float) -> str | None:
        received = self.line.received
        while (end := received.find(b"\n")) < 0:
            if not await self.line.wait(deadline):
                return None
        line = received[:end].decode(errors="replace").strip()
        del received[: end + 1]
        return line
