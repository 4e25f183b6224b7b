"""Finds the baud rate, parity and unit ids on one serial port. It only reads."""

import asyncio
import itertools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from controller.driver import DeviceError
from controller.errors import BadInput, SettingsError
from io_drivers.modbus.ascii import ASCII
from io_drivers.modbus.bus import RTU, Wiring
from io_drivers.modbus.messages import read_request
from io_drivers.modbus.rtu import ModbusSerialSettings
from io_drivers.serial_line import SOCKET_PREFIX, SerialLine

# The numbers are rough odds against each choice. They only set the order of the tries.
_BAUDS = {9600: 1, 19200: 1.5, 38400: 4, 115200: 4, 4800: 6, 57600: 6, 2400: 8, 1200: 12}
_FORMATS = {
    ("modbus_rtu", 8, "N"): 1,
    ("modbus_rtu", 8, "E"): 1.5,
    ("modbus_rtu", 8, "O"): 4,
    ("modbus_ascii", 7, "E"): 4,
    ("modbus_ascii", 8, "N"): 6,
    ("modbus_ascii", 7, "O"): 12,
    ("modbus_ascii", 8, "E"): 12,
}
_FRAMINGS = {"modbus_rtu": RTU, "modbus_ascii": ASCII}
_USUAL_IDS = 16
_TIMEOUT = 0.1
# Some units take whatever follows a request to another unit for its reply, for half a second.
_SLOW_TIMEOUT = 0.6
_PAUSE_AFTER_A_REPLY = 0.12
_REQUEST = read_request("holding", 0, 1)  # a refusal shows a unit as well as a value does


class Step(NamedTuple):
    driver: str
    wiring: Wiring
    unit_ids: Sequence[int]
    timeout: float

    def __str__(self) -> str:
        wiring, first, last = self.wiring, self.unit_ids[0], self.unit_ids[-1]
        units = f"unit {first}" if first == last else f"units {first} to {last}"
        return f"{self.driver} at {wiring.baud} baud, {wiring.data_bits}{wiring.parity}1: {units}"


class Search:
    """Tries the likeliest settings first, and asks for every unit id at the first that works."""

    def __init__(self, port: str, baud: int | None, unit_ids: range, timeout: str | None) -> None:
        keys = {
            "port": port,
            "baud": 9600 if baud is None else baud,
            "timeout": timeout or _TIMEOUT,
        }
        try:
            settings = ModbusSerialSettings.checked({"driver": "modbus_rtu"} | keys)
        except SettingsError as error:
            option = str(error.location[-1]).replace("port", "search")
            raise BadInput(f"--{option}: {error.cause}") from None
        self._port, self._unit_ids, self._timeout = port, unit_ids, settings.timeout
        self._bauds, self._formats = _BAUDS if baud is None else {baud: 1}, _FORMATS
        if port.startswith(SOCKET_PREFIX):  # the server sets the baud rate and parity
            self._bauds = {settings.baud: 1}
            self._formats = {key: odds for key, odds in _FORMATS.items() if key[1:] == (8, "N")}
        self.found: list[dict[str, object]] = []  # the keys of a device table for each unit

    async def run(self, announce: Callable[[str], None]) -> None:
        """Fill `found`. Raises `DeviceError` if the port cannot be used."""
        for number, step in enumerate(self._steps()):
            announce(f"trying {step}")
            try:
                await self._take(step, announce)
            except DeviceError as error:
                if not number or "does not accept" not in str(error):
                    raise
            if self.found:
                if others := [n for n in self._unit_ids if n not in step.unit_ids]:
                    announce("looking for more units at these settings. Ctrl-C ends the search")
                    await self._take(
                        step._replace(unit_ids=others, timeout=self._timeout), announce
                    )
                return

    def _steps(self) -> list[Step]:
        ids, quick = self._unit_ids, self._timeout
        rounds = [
            (0.01, ids[:1], quick),
            (1, ids[1:_USUAL_IDS], quick),
            (6, ids[_USUAL_IDS:], quick),
        ]
        if quick < _SLOW_TIMEOUT:
            rounds.append((5, ids[:_USUAL_IDS], _SLOW_TIMEOUT))
        ranked = [
            (
                odds * self._bauds[baud] * self._formats[driver, bits, parity],
                Step(driver, Wiring(self._port, baud, parity, 1, bits, False), unit_ids, timeout),
            )
            for (odds, unit_ids, timeout), baud, (driver, bits, parity) in itertools.product(
                rounds, self._bauds, self._formats
            )
            if unit_ids
        ]
        return [step for _, step in sorted(ranked, key=lambda pair: pair[0])]

    async def _take(self, step: Step, announce: Callable[[str], None]) -> None:
        wiring, framing, line = step.wiring, _FRAMINGS[step.driver], SerialLine(self._port)
        wait = wiring.time_on_the_wire(framing, _REQUEST) + step.timeout
        unanswered: list[int] = []
        try:
            await line.open(wiring.baud, wiring.parity, wiring.stop_bits, wiring.data_bits)
            for unit_id in step.unit_ids:
                line.send(framing.frame(unit_id, _REQUEST.pdu))
                unanswered = [
                    *unanswered[-_USUAL_IDS:],
                    unit_id,
                ]  # a slow one answers requests later
                deadline = time.monotonic() + wait
                while unit_id in unanswered and await line.wait(deadline):
                    heard = bytes(line.received)
                    for unit in [n for n in unanswered if framing.find_reply(heard, n, _REQUEST)]:
                        unanswered.remove(unit)
                        self.found.append(_keys(step, unit))
                        announce(f"found {step._replace(unit_ids=[unit])}")
                        await asyncio.sleep(_PAUSE_AFTER_A_REPLY)
        finally:
            await line.close()


def _keys(step: Step, unit_id: int) -> dict[str, object]:
    wiring = step.wiring
    keys: dict[str, object] = {"driver": step.driver, "port": wiring.port}
    if not wiring.port.startswith(SOCKET_PREFIX):
        keys |= {"baud": wiring.baud, "parity": wiring.parity, "data_bits": wiring.data_bits}
    return keys | {"unit_id": unit_id}
