"""The Temperature Control Lab: two heaters and two sensors behind a line protocol."""

import logging
import math
import re
import time
from collections.abc import Callable, Collection, Sequence
from typing import Annotated

from pydantic import Field

from controller.driver import Device, DeviceError, Tag
from controller.errors import SettingsError
from controller.settings import Whole
from io_drivers.pins import no_watchdog_warning, refuse_watchdog
from io_drivers.raw_numbers import check_safe_fits, clamp, clamping_warnings
from io_drivers.serial_board import BoardSettings, SerialBoard

log = logging.getLogger(__name__)

READ_COMMANDS = {"T1": "T1", "T2": "T2", "Q1": "R1", "Q2": "R2"}
HEATERS = ("Q1", "Q2")

_FACTORY_POWER = {"Q1": 200, "Q2": 100}  # after every restart, and for good in old firmware
_FULL_FIRMWARE = re.compile(r"\b[2-9]\.[0-9]")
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
    emulator_class = "plant_emulator.devices.tclab:TcLabEmulator"
    follows_any_speed = True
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
        self._powers = {"Q1": self.settings.p1, "Q2": self.settings.p2}
        self._version = ""
        self._knows: dict[str, bool] = {}  # by a command's letter, as far as found out
        self._power_was_set: set[str] = set()
        self._in_alarm = False

    def warnings(self) -> list[str]:
        clamped = [text for tag in self.device.outputs for text in clamping_warnings(tag, 0, 100)]
        return no_watchdog_warning(self.device, "a TCLab") + clamped

    async def greet(self, deadline: float) -> bool:
        self.line.send(b"VER\n")
        while (line := await self._next_line(deadline)) is not None:
            if _is_greeting(line):
                self._version, self._power_was_set = line[:60], set()
                self._knows = dict.fromkeys("PR", True) if _FULL_FIRMWARE.search(line) else {}
                return True
        return False

    async def read_board(self) -> Sequence[float]:
        return [await self._reading(address, tag) for address, tag in self._sensors.items()]

    async def write_board(self, values: Sequence[float]) -> Collection[str]:
        errors = []
        for heater, value in zip(self._heaters, values, strict=True):
            try:
                await self._heat(heater, clamp(value, 0, 100))
            except DeviceError as error:  # the other heater must still get its safe value
                errors.append(error)
        if errors:
            raise errors[0]
        return ()

    async def _reading(self, address: str, tag: Tag) -> float:
        command = READ_COMMANDS[address]
        if address in HEATERS and not await self._is_known(command):
            self.problems[tag.name] = f"{self._version} cannot read a heater back. Flash 2.0"
            return math.nan
        self.problems.pop(tag.name, None)
        return await self._ask(command)

    async def _heat(self, heater: str, percent: float) -> None:
        """Off needs no power setting, so none stands in its way."""
        power, factory = self._powers[heater], _FACTORY_POWER[heater]
        # A board may have restarted unseen, and then heats with the factory's setting.
        if percent and (power != factory or heater not in self._power_was_set):
            setting = heater.replace("Q", "P")
            if await self._is_known(f"{setting} {power}"):
                await self._set(setting, power)
            else:
                percent = min(percent * power / factory, 100)
                if power > factory and heater not in self._power_was_set:
                    log.warning(
                        "device %s: %s limits %s to %d, so %s stops at %.0f %%. Flash 2.0",
                        *(self.device.name, self._version, setting.lower(), factory),
                        *(heater, 100 * factory / power),
                    )
            self._power_was_set.add(heater)
        await self._set(heater, percent)

    async def _is_known(self, command: str) -> bool:
        """Old firmware is silent on a command that it lacks, so a greeting marks the end."""
        if command[0] not in self._knows:
            await self._ask("T1")  # its answer comes after any greetings that are still due
            replies = await self._exchange(f"{command}\nVER", _is_greeting)
            self._knows[command[0]] = any(map(_NUMBER.fullmatch, replies))
        return self._knows[command[0]]

    async def _set(self, name: str, value: float) -> None:
        taken = await self._ask(f"{name} {value:.3f}")
        if abs(taken - value) >= 1:  # old firmware keeps whole numbers
            raise DeviceError(f"the board set {name} to {taken:g}, not {value:g}")

    async def _ask(self, command: str) -> float:
        # A greeting may have been answered twice.
        *_, reply = await self._exchange(command, lambda line: not _is_greeting(line))
        if not _NUMBER.fullmatch(reply):
            raise DeviceError(f"the board answered {command[:2]} with {reply[:30]!r}")
        return float(reply)

    async def _exchange(self, request: str, is_last: Callable[[str], bool]) -> list[str]:
        """The board's lines that began after the request, and are no echo and no alarm."""
        self.line.collect()
        *whole_lines, begun = self.line.received.split(b"\n")
        stale = len(whole_lines) + bool(begun)
        self.line.send(request.encode() + b"\n")
        deadline, replies = time.monotonic() + self.settings.timeout, []
        while (line := await self._next_line(deadline)) is not None:
            stale -= 1
            if stale < 0 and line and line not in request.split("\n"):
                replies.append(line)
                if is_last(line):
                    return replies
        raise self.silence()

    async def _next_line(self, deadline: float) -> str | None:
        """Empty for the two lines of firmware 1.01's alarm, whose second is a bare number."""
        received = self.line.received
        while (end := received.find(b"\n")) < 0:
            if not await self.line.wait(deadline):
                return None
        line = received[:end].decode(errors="replace").strip()
        del received[: end + 1]
        follows_alarm, self._in_alarm = self._in_alarm, line.startswith("High Temp")
        return "" if follows_alarm or self._in_alarm else line


def _is_greeting(line: str) -> bool:
    return "tclab" in line.lower()
