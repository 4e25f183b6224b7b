"""A file's plants behind its devices' protocols: under `run --emulate`, and as `emulate`."""

import asyncio
import contextlib
import json
import logging
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from controller.errors import BadInput, Failure, SettingsError
from controller.point_table import PointTable
from controller.scenario import Event
from plant_emulator.devices import emulator_for
from plant_emulator.devices.base import DeviceEmulator, Place
from plant_emulator.emulator import Emulator
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.formatting import LineFormatter
from softloop.runtime import messages
from softloop.runtime.built_in import as_emulated
from softloop.runtime.channel import Channel, serve
from softloop.runtime.child import Parent, on_stop_signals, run_child
from softloop.runtime.logs import route_logs
from softloop.runtime.publisher import Publisher
from softloop.storage.files import scratch_folder

log = logging.getLogger("softloop.emulator")

_PUBLISH_EVERY = 0.2


class Emulation:
    def __init__(self, config: Config) -> None:
        self.config = config
        process = config.process()
        self.emulator = Emulator(
            process, config.devices.values(), config.inputs, config.outputs, config.period
        )
        self.table = PointTable(process.plants.values())
        self._device_emulators: list[DeviceEmulator] = []

    async def start(self, place: Place) -> dict[str, dict[str, object]]:
        """Start every device emulator. Returns, by device, the keys that lead its driver to it."""
        redirects: dict[str, dict[str, object]] = {}
        for link in self.config.links():
            try:
                device_emulator = emulator_for(link[0].settings.driver)(link, self.emulator, place)
                keys = await device_emulator.start()
            except BadInput as error:
                located = SettingsError(("devices", link[0].name), f"cannot be emulated: {error}")
                raise BadInput(self.config.locate(located)) from None
            self._device_emulators.append(device_emulator)
            redirects |= {device.name: keys for device in link}
        return redirects

    async def stop(self) -> None:
        for device_emulator in self._device_emulators:
            await device_emulator.stop()

    @contextlib.asynccontextmanager
    async def at_own_addresses(self, host: str) -> AsyncIterator[None]:
        """Serve where the file says, for a controller that runs elsewhere."""
        with scratch_folder() as folder:
            try:
                redirects = await self.start(Place(Path(folder), host, may_move=False))
                for name, keys in redirects.items():
                    given = (f"{k} = {json.dumps(v)}" for k, v in keys.items() if v is not None)
                    log.info("emulating device %s at %s", name, ", ".join(given))
                yield
            finally:
                await self.stop()

    def play_scenario(self) -> None:
        """Begin the plants' events now, by the clock."""

        def play(event: Event) -> None:
            self.table.write(event.set, event.value_for(self.table))
            log.info("scenario: %s = %s", event.set, event.to)

        self.emulator.follow_clock()
        self.emulator.start_scenario(self.events, play)

    @property
    def events(self) -> list[Event]:
        return [event for event in self.config.scenario.events if event.is_for_plant]


async def emulate_alone(config: Config, host: str, duration: float | None) -> None:
    """Serve until a signal comes."""
    config.require_devices("another controller cannot reach it")
    if not config.devices:
        raise BadInput(f"{config.path}: there is no device to emulate")
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(LineFormatter())
    route_logs(handler)
    stop = asyncio.Event()
    on_stop_signals(stop.set)
    emulation = Emulation(config)
    async with emulation.at_own_addresses(host):
        emulation.play_scenario()
        if duration is not None:
            asyncio.get_running_loop().call_later(duration, stop.set)
        while not stop.is_set():
            emulation.emulator.catch_up()
            await asyncio.sleep(_PUBLISH_EVERY)


class _HeldClock:
    """Lets the scan move the plants' time (see `runtime.pacer`)."""

    def __init__(self, emulation: Emulation, publisher: Publisher, every_step: bool) -> None:
        self._emulator, self._period = emulation.emulator, emulation.config.period
        self._publisher = publisher if every_step else None
        self._failure: BadInput | Failure | None = None
        self._channels: list[Channel] = []
        self._emulator.hold()
        self._emulator.start_scenario(emulation.events, publisher.play)

    def accept(self, channel: Channel) -> None:
        link = messages.Link[messages.Advance, messages.Advance](channel)

        def advance(order: messages.Advance) -> None:
            try:
                self._emulator.advance_to(order.time)
            except (BadInput, Failure) as failure:
                self._failure = failure
                return
            link.send(messages.Advance(self._emulator.time))
            if self._publisher:
                self._publisher.publish(self._period)

        self._channels.append(channel)
        link.listen(advance)

    def raise_fault(self) -> None:
        """That of a plant, which ends the process as it does when the clock runs."""
        for fault in filter(None, (self._failure, *(each.fault for each in self._channels))):
            raise fault


async def _supervised(
    parent: Parent[messages.StartEmulator, messages.PlayScenario, messages.Redirected],
) -> None:
    start, speed = parent.start, parent.speed
    emulation = Emulation(as_emulated(parse(start.text, parent.file), start.redirects, speed))
    emulator, table, publisher = emulation.emulator, emulation.table, Publisher()
    pause, clock, clock_port = _PUBLISH_EVERY, None, 0

    def start_scenario(order: messages.PlayScenario) -> None:
        # A restarted emulator catches up with the events that have already happened.
        if not speed:
            shifted = [e.changed(at=max(e.at - order.elapsed, 0.0)) for e in emulation.events]
            emulator.start_scenario(shifted, publisher.play)

    publisher.announce(table, table.write)
    if speed:
        clock = _HeldClock(emulation, publisher, start.is_watched)
        _, clock_port = await serve(parent.token, clock.accept)
        publisher.clock = lambda: parent.origin + emulator.time
    elif start.is_watched:
        pause = min(max(emulation.config.period / 2, 0.002), pause)
    redirects = await emulation.start(Place(Path(start.scratch), may_move=not start.redirects))
    parent.listen(start_scenario)
    parent.send(messages.Redirected(redirects, clock_port))
    parent.send(messages.Running(await publisher.listen(parent.token)))
    while not parent.stopping.is_set():
        if clock:
            clock.raise_fault()
        emulator.catch_up()
        publisher.publish(pause)
        parent.send(messages.Alive())
        await asyncio.sleep(pause)
    if parent.is_gone:
        await asyncio.sleep(1.0)  # the scan is still to write its safe values here
    elif start.is_watched:
        await publisher.close(timeout=1.0)
    await emulation.stop()


if __name__ == "__main__":
    run_child(messages.EMULATOR, _supervised)
