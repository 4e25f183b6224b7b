"""A plant as a board that runs our sketch, watchdog included."""

import asyncio
import math

from io_drivers.arduino import protocol
from io_drivers.arduino.protocol import MODES, Frame, Order, Report
from io_drivers.pins import pins_of
from io_drivers.raw_numbers import whole
from plant_emulator.devices.serial_port import SerialEmulator


class ArduinoEmulator(SerialEmulator):
    """The board has just the pins that the file names."""

    _watchdog: asyncio.TimerHandle | None = None

    async def start(self) -> dict[str, object]:
        inputs, outputs = pins_of(*self.devices)
        self._inputs = {(pin.number, MODES[pin.kind]): pin for pin in inputs}
        self._outputs = {(pin.number, MODES[pin.kind]): pin for pin in outputs}
        self._safe: dict[str, int] = {}
        self._tripped = False
        return await super().start()

    async def stop(self) -> None:
        await super().stop()
        if self._watchdog:
            self._watchdog.cancel()

    async def receive(self, received: bytearray) -> None:
        for kind, sequence, payload in protocol.take_frames(received):
            if kind == protocol.HELLO:
                reply = protocol.NAME + bytes([protocol.VERSION])
            elif kind == protocol.EXCHANGE and (order := Order.decode(payload)):
                reply = self._exchange(order).encode()
            else:
                continue
            self.send(Frame(kind | protocol.REPLY, sequence, reply).encode())

    def _exchange(self, order: Order) -> Report:
        tripped, refused = self._tripped, 0
        for index, (number, mode, value, safe) in enumerate(order.outputs):
            if pin := self._outputs.get((number, mode)):
                self.terminals.write(pin.tag.name, min(value, pin.full_scale))
                self._safe[pin.tag.name] = safe
            else:
                refused |= 1 << index
        if order.outputs:
            if self._watchdog:
                self._watchdog.cancel()
            loop = asyncio.get_running_loop()
            self._watchdog = loop.call_later(order.watchdog_ms / 1000, self._go_safe)
            self._tripped = False
        return Report(tripped, refused, [self._reading(*entry) for entry in order.inputs])

    def _reading(self, number: int, mode: int) -> int:
        pin = self._inputs.get((number, mode))
        if pin is None or math.isnan(raw := self.terminals.read(pin.tag.name)):
            return protocol.UNUSABLE
        return whole(raw, 0, pin.full_scale)

    def _go_safe(self) -> None:
        self._tripped = True
        for name, safe in self._safe.items():
            self.terminals.write(name, safe)
