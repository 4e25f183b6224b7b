"""The emulator's end of `io_drivers.emulated_wire`."""

import asyncio
import contextlib
import math
from abc import abstractmethod

from io_drivers.emulated_wire import split_endpoint
from plant_emulator.devices.base import DeviceEmulator
from plant_emulator.devices.listening import StreamServer


class WiredEmulator(DeviceEmulator):
    """Stands in for hardware that is wired to the controller's own board."""

    _server: StreamServer | None = None

    @abstractmethod
    def names(self) -> dict[str, str]:
        """Tag names by the address that the driver sends."""

    def measured(self, raw: float) -> float:
        """What the hardware would make of this finite reading."""
        return raw

    def measured_at(self, address: str, raw: float) -> float:
        """The same, for hardware whose addresses differ in that."""
        return self.measured(raw)

    def driven(self, address: str, raw: float) -> float:
        """What the hardware would put out for this finite value."""
        return raw

    async def start(self) -> dict[str, object]:
        device = self.devices[0]
        self._names = self.names()
        self._server = StreamServer(self._serve)
        port = split_endpoint(device.settings.emulator)[1] if device.settings.emulator else 0
        port = await self._server.start(self.place, port, device.name)
        return {"emulator": f"{self.place.host}:{port}"}

    async def stop(self) -> None:
        if self._server:
            await self._server.stop()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        outputs = {tag.name for device in self.devices for tag in device.outputs}
        with contextlib.suppress(KeyError, ValueError):  # a stranger is hung up on
            while line := await reader.readline():
                address, _, value = line.decode().strip().partition(" ")
                name = self._names[address]
                if name in outputs and math.isfinite(float(value)):
                    self.terminals.write(name, self.driven(address, float(value)))
                raw = self.terminals.read(name)
                reading = self.measured_at(address, raw) if math.isfinite(raw) else raw
                writer.write(f"{reading}\n".encode())
                await writer.drain()
