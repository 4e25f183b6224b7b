"""A plant as an instrument or a sketch that speaks the lines which the file's addresses name."""

import asyncio
import math
import re

from io_drivers.text.addresses import Command, command_of, sources_of
from io_drivers.text.lines import decoded, line_ends
from io_drivers.text.settings import TextSettings
from plant_emulator.devices.serial_port import SerialEmulator

_FASTEST_STREAM, _SLOWEST_STREAM = 0.01, 0.25


class TextEmulator(SerialEmulator):
    """Like a SCPI instrument, it does not answer what it does not know."""

    _stream: asyncio.Task[None] | None = None

    async def start(self) -> dict[str, object]:
        device = self.devices[0]
        self._settings: TextSettings = device.settings
        self._sources = sources_of(device.inputs, self._settings.mode == "stream")
        self._commands = {tag.name: command_of(tag) for tag in device.outputs}
        keys = await super().start()
        if self._settings.mode == "stream":
            period = min(max(device.period / 2, _FASTEST_STREAM), _SLOWEST_STREAM)
            self._stream = asyncio.create_task(self._keep_sending(period))
        return keys | {"parity": "N", "data_bits": 8, "reset_time": 0}  # a pty has none of these

    async def stop(self) -> None:
        if self._stream:
            self._stream.cancel()
            await asyncio.wait([self._stream])
        await super().stop()

    async def receive(self, received: bytearray) -> None:
        line_end = self._settings.line_end
        *lines, received[:] = line_ends(line_end).split(bytes(received) + b"\n" * (not line_end))
        for line in filter(None, map(decoded, lines)):
            self._say(self._answers(line))

    async def _keep_sending(self, period: float) -> None:
        while True:
            self._say(self._readings(""))
            await asyncio.sleep(period)

    def _say(self, lines: list[str]) -> None:
        for line in lines:
            self.send((line + (self._settings.line_end or "\n")).encode())

    def _answers(self, request: str) -> list[str]:
        if readings := self._readings(request):
            return readings
        for name, command in self._commands.items():
            if request == command.query:
                return [self._reply(name, command)]
            pattern = rf"{re.escape(command.before)} *([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]\d+)?)"
            if match := re.fullmatch(pattern + re.escape(command.after), request):
                self.terminals.write(name, float(match[1].replace(",", ".")))
                return [self._reply(name, command)] * (command.is_answered and not command.query)
        return []

    def _reply(self, name: str, command: Command) -> str:
        if not command.readback:
            return command.word
        # With its sign, so that it differs from the command and is not taken for an echo.
        label, number = command.readback.label, self._number(name, "+")
        return f"{label}:{number}" if label else number

    def _readings(self, query: str) -> list[str]:
        """The lines that hold the inputs which this query asks for."""
        sources = {name: s for name, s in self._sources.items() if s.query == query}
        separator = "," if self._settings.decimal == "." else ";"
        labelled = {s.label: self._number(name) for name, s in sources.items() if s.label}
        cells = {s.column or 1: self._number(name) for name, s in sources.items() if not s.label}
        length = max((max(s.columns, 1) for s in sources.values() if not s.label), default=0)
        lines = (
            separator.join(f"{label}:{number}" for label, number in labelled.items()),
            separator.join(cells.get(column, "0") for column in range(1, length + 1)),
        )
        return [line for line in lines if line]

    def _number(self, name: str, sign: str = "") -> str:
        value = self.terminals.read(name)
        if not math.isfinite(value):
            return "nan"
        return f"{value:{sign}#.8g}".replace(".", self._settings.decimal).rstrip(",")
