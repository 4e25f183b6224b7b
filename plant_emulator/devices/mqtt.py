"""A plant as Wi-Fi sensors and relays, with a broker of their own."""

import asyncio
import json
import math
from typing import Any

from controller.errors import BadInput
from io_drivers.mqtt.addresses import Source, command_of, source_of
from plant_emulator.devices.base import DeviceEmulator
from plant_emulator.devices.listening import StreamServer
from plant_emulator.devices.mqtt_broker import Broker

_FASTEST, _SLOWEST = 0.01, 0.25


class MqttEmulator(DeviceEmulator):
    """It reports the inputs all the time, and an output's state after each command."""

    async def start(self) -> dict[str, object]:
        first = self.devices[0]
        if first.settings.tls and not self.place.may_move:
            raise BadInput("the emulated broker has no TLS. Use run --emulate, or tls = false")
        self._sources = {t.name: source_of(t) for device in self.devices for t in device.inputs}
        self._commands = {t.name: command_of(t) for device in self.devices for t in device.outputs}
        self._broker = Broker(self._obey)
        self._server = StreamServer(self._broker.serve)
        port = await self._server.start(self.place, first.settings.broker[1], first.name)
        period = min(max(first.period / 2, _FASTEST), _SLOWEST)
        self._reporting = asyncio.create_task(self._keep_reporting(period))
        no_login = dict.fromkeys(("ca_file", "username", "password_env"))
        return {"host": self.place.host, "port": port, "tls": False, **no_login}

    async def stop(self) -> None:
        self._reporting.cancel()
        await asyncio.wait([self._reporting])
        await self._server.stop()

    async def _keep_reporting(self, period: float) -> None:
        while True:
            self._report({source: self._number(name) for name, source in self._sources.items()})
            await asyncio.sleep(period)

    def _obey(self, topic: str, payload: bytes) -> None:
        for name, command in self._commands.items():
            value = command.value_in(payload[:2000].decode(errors="replace"))
            if topic != command.topic or value is None:
                continue
            self.terminals.write(name, value)
            if command.state:
                taken = self.terminals.read(name)
                shown = command.words[taken >= 0.5] if command.words else taken
                self._report({command.state: shown})

    def _number(self, name: str) -> float | None:
        value = self.terminals.read(name)
        return value if math.isfinite(value) else None

    def _report(self, values: dict[Source, object]) -> None:
        messages: dict[str, Any] = {}
        for source, value in values.items():
            holder, (*way, last) = messages, (source.topic, *source.field)
            for key in way:
                if not isinstance(holder.get(key), dict):
                    holder[key] = {}
                holder = holder[key]
            holder[last] = value
        for topic, content in messages.items():
            text = content if isinstance(content, str) else json.dumps(content)
            self._broker.publish(topic, text.encode())
