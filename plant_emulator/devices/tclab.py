"""A plant as a Temperature Control Lab. Like the real one, it has no watchdog."""

import math
import re

from io_drivers.raw_numbers import clamp
from io_drivers.tclab import HEATERS, READ_COMMANDS, by_address
from plant_emulator.devices.serial_port import SerialEmulator

_AMBIENT = 21.0  # what a sensor reads if the file has no tag for it
_LIMITS = {"Q1": 100, "Q2": 100, "LED": 100, "P1": 255, "P2": 255}


class TcLabEmulator(SerialEmulator):
    """Speaks the text commands of firmware 2.0."""

    async def start(self) -> dict[str, object]:
        device = self.devices[0]
        self._sensors = by_address(device.inputs, READ_COMMANDS)
        self._heaters = by_address(device.outputs, HEATERS)
        # The file's models describe the heaters at the file's power settings.
        self._modelled_power = {"Q1": device.settings.p1, "Q2": device.settings.p2}
        self._values = {"Q1": 0.0, "Q2": 0.0, "LED": 0.0, "P1": 200.0, "P2": 100.0}
        return await super().start()

    async def receive(self, received: bytearray) -> None:
        *lines, received[:] = re.split(rb"[\r\n]", bytes(received))
        for line in lines:
            if words := line.decode("ascii", errors="ignore").upper().split():
                self.send(self._answer(*words).encode() + b"\r\n")

    def _answer(self, command: str, argument: str = "0", *_: str) -> str:
        if command in _LIMITS:
            value = float(argument) if re.fullmatch(r"-?\d+\.?\d*(E-?\d+)?", argument) else 0.0
            self._set(command, clamp(value, 0, _LIMITS[command]))
            return f"{self._values[command]:.{2 if command[0] == 'P' else 3}f}"
        if command in ("T1", "T2"):
            tag = self._sensors.get(command)
            celsius = self.terminals.read(tag.name) if tag else _AMBIENT
            return f"{-50.0 if math.isnan(celsius) else celsius:.3f}"  # a dead TMP36 gives 0 V
        if command in ("R1", "R2"):
            return f"{self._values[command.replace('R', 'Q')]:.3f}"
        if command == "SCAN":
            return "\r\n".join(map(self._answer, ("T1", "T2", "R1", "R2")))
        if command == "VER":
            return "TCLab Firmware 2.0.1 softloop emulator"
        for heater in HEATERS:
            self._set(heater, 0.0)
        return {"A": "Start", "X": "Stop"}.get(command, command)

    def _set(self, name: str, value: float) -> None:
        self._values[name] = value
        heater = name.replace("P", "Q")
        if tag := self._heaters.get(heater):
            power = self._values[heater.replace("Q", "P")] / max(self._modelled_power[heater], 1)
            self.terminals.write(tag.name, self._values[heater] * power)
