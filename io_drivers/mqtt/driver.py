"""A sensor or relay that is reached through an MQTT broker."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

from controller.driver import Device, DeviceError, Driver, Offline
from io_drivers.mqtt.actuator import Actuator
from io_drivers.mqtt.addresses import Source, command_of, content_of, source_of
from io_drivers.mqtt.session import BrokerSession, Message
from io_drivers.mqtt.settings import MqttDeviceSettings
from io_drivers.pins import no_watchdog_warning, refuse_watchdog

_OFFLINE = ("offline", "false", "0", "lost", "disconnected")


class Mqtt(Driver[MqttDeviceSettings]):
    """A retained message is no reading, since its age is unknown. It is an output's last report."""

    Settings = MqttDeviceSettings
    emulator_class = "plant_emulator.devices.mqtt:MqttEmulator"

    def __init__(self, device: Device[MqttDeviceSettings]) -> None:
        super().__init__(device)
        refuse_watchdog(device)
        self._sources = {tag.name: source_of(tag) for tag in device.inputs}
        self._actuators = [Actuator(tag) for tag in device.outputs]
        self._readers: dict[str, list[tuple[str, Source]]] = {}
        for name, source in self._sources.items():
            self._readers.setdefault(source.topic, []).append((name, source))
        self._latest: dict[str, tuple[float, float]] = {}
        self._session: BrokerSession | None = None
        self._refused_topics: list[str] = []
        self._is_offline = False
        self._has_waited = False  # for the first values

    @classmethod
    def check_together(cls, devices: Sequence[Device[Any]]) -> None:
        commands = [(tag, command_of(tag)) for device in devices for tag in device.outputs]
        heard = [(tag, source_of(tag)) for device in devices for tag in device.inputs]
        heard += [(tag, command.state) for tag, command in commands if command.state]
        own = {command.topic for _, command in commands}
        for tag, source in heard:
            if source.topic in own:
                raise tag.error(
                    f'"{source.topic}" carries our own commands, which the broker would only '
                    "echo. Name the topic on which the device reports"
                )

    @property
    def pending(self) -> Collection[str]:
        return [a.name for a in self._outputs() if a.command.state and not self._is_confirmed(a)]

    def warnings(self) -> list[str]:
        return [
            *no_watchdog_warning(self.device, f"device {self.device.name}"),
            *self.settings.password_warnings(),
            *(
                f"output {actuator.name} names no state topic, so nothing proves that the device "
                'takes its safe value. Add one to the address, as in "-> stat/relay/POWER"'
                for actuator in self._unanswerable()
            ),
        ]

    async def connect(self) -> None:
        self._session = session = BrokerSession(self.settings, self.settings.timeout, self._receive)
        self._is_offline = False
        for actuator in self._actuators:
            actuator.sent_at = -math.inf  # so that its command is due
        await session.open()
        topics = {
            *self._readers,
            *(a.command.state.topic for a in self._actuators if a.command.state),
        }
        if self.settings.availability:
            topics.add(self.settings.availability)
        self._refused_topics = await session.subscribe(sorted(topics))
        await session.round_trip()  # the retained messages must come before the first command

    async def read(self) -> Sequence[float]:
        await self._link.round_trip()  # without it, a cut link or a backlog would pass unseen
        self._check_availability()
        if not self._has_waited:  # `probe` reads only once
            self._has_waited = True
            await self._until(lambda: self.stopping or len(self._latest) == len(self._sources))
        return [self._value(name) for name in self._sources]

    async def write(self, values: Sequence[float]) -> Collection[str]:
        return await self.write_only(values, range(len(values)))

    async def write_only(self, values: Sequence[float], wanted: Collection[int]) -> Collection[str]:
        now, settings, has_sent = time.monotonic(), self.settings, False
        for index, actuator in enumerate(self._actuators):
            actuator.expire(now, settings.timeout)
            command, value = actuator.command, actuator.command.sent(values[index])
            is_due = value != actuator.sent or now - actuator.sent_at >= settings.repeat
            if (index in wanted and (is_due or self.stopping)) or actuator.is_contradicted:
                self._link.publish(command.topic, command.text(value))
                actuator.note_sent(value, now)
                has_sent = True
        if has_sent or not self._sources:
            await self._link.round_trip()
        if self.stopping:
            return ()  # `confirm` judges
        self._check_availability()
        for actuator in self._actuators:
            actuator.end_old_doubt(now, settings.timeout)
            if now - actuator.waits_since > settings.timeout:
                self.problems[actuator.name] = self._unconfirmed(actuator)
            else:
                self.problems.pop(actuator.name, None)
        return [actuator.name for actuator in self._actuators if actuator.name in self.problems]

    async def confirm(self) -> None:
        """The broker's word is not the device's."""
        await self._until(lambda: not self.pending)
        for actuator in self._outputs():
            if actuator.name in self.pending:
                raise DeviceError(f"{actuator.name}: {self._unconfirmed(actuator)}")
        if unanswerable := self._unanswerable():
            names = ", ".join(actuator.name for actuator in unanswerable)
            raise DeviceError(f"the broker has the safe values, but {names} has no state topic")

    async def disconnect(self) -> None:
        if self._session:
            self._session.close()
            self._session = None

    @property
    def _link(self) -> BrokerSession:
        if self._session is None:
            raise DeviceError("not connected to the broker")
        return self._session

    def _outputs(self) -> list[Actuator]:
        """Without the heartbeat."""
        return self._actuators[: -1 if self.settings.heartbeat else None]

    def _unanswerable(self) -> list[Actuator]:
        return [actuator for actuator in self._outputs() if not actuator.command.state]

    def _is_confirmed(self, actuator: Actuator) -> bool:
        """An earlier report says nothing of a device that has gone offline."""
        return actuator.is_confirmed and (actuator.has_answered or not self._is_offline)

    def _unconfirmed(self, actuator: Actuator) -> str:
        state = actuator.command.state
        if state and state.topic in self._refused_topics:
            return f"the broker does not let us read {state.topic}"
        return f"the device does not report the commanded value on {state}"

    def _receive(self, message: Message) -> None:
        content = content_of(message.payload)
        if message.topic == self.settings.availability:
            state = content.get("state") if isinstance(content, dict) else content
            self._is_offline = state in (False, 0.0) or str(state).lower() in _OFFLINE
            if self._is_offline:
                self._latest.clear()
        for name, source in () if message.is_retained else self._readers.get(message.topic, ()):
            if (value := source.find(content)) is None:
                continue
            self._latest[name] = value, message.arrived
            if math.isnan(value):
                self.problems.setdefault(name, f"{source} is no number: {message.payload[:60]!r}")
            else:
                self.problems.pop(name, None)
        for actuator in self._actuators:
            command = actuator.command
            if command.state and command.state.topic == message.topic:
                value = command.state.find(content, command.state_words)
                if value is not None:
                    note = actuator.note_retained if message.is_retained else actuator.note_report
                    note(value, message.arrived)

    def _check_availability(self) -> None:
        if self._is_offline:
            raise Offline(f"{self.settings.availability} says that the device is offline")

    def _value(self, name: str) -> float:
        value, at = self._latest.get(name, (math.nan, -math.inf))
        source, longest = self._sources[name], self.settings.stale_after
        if time.monotonic() - at <= longest:
            return value
        if source.topic in self._refused_topics:
            self.problems[name] = f"the broker does not let us read {source.topic}"
        elif name in self._latest:
            self.problems[name] = f"no {source} for {longest:g} s. If it is slow, raise stale_after"
        else:
            self.problems[name] = f"no {source} has come yet; a retained message does not count"
        return math.nan

    async def _until(self, is_met: Callable[[], bool]) -> None:
        give_up = time.monotonic() + self.settings.timeout
        while not is_met() and time.monotonic() < give_up:
            await asyncio.sleep(0.005)
