"""A file's plants behind its devices' protocols: under `run --emulate`, and as `emulate`."""

import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path

from controller.errors import BadInput, SettingsError
from controller.point_table import PointTable
from controller.scenario import Event
from plant_emulator.emulator import Emulator
from plant_emulator.faces import FACES
from plant_emulator.faces.base import Face, Place
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.formatting import LineFormatter
from softloop.runtime import messages
from softloop.runtime.child import Parent, on_stop_signals, run_child
from softloop.runtime.logs import route_logs
from softloop.runtime.publisher import Publisher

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
        self._faces: list[Face] = []

    async def start(self, place: Place) -> dict[str, dict[str, object]]:
        """Start every face. Returns, by device, the keys that lead its driver to it."""
        redirects: dict[str, dict[str, object]] = {}
        for link in self.config.links():
            try:
                face = FACES[link[0].settings.driver](link, self.emulator, place)
                keys = await face.start()
            except BadInput as error:
                located = SettingsError(("devices", link[0].name), f"cannot be emulated: {error}")
                raise BadInput(self.config.locate(located)) from None
            self._faces.append(face)
            redirects |= {device.name: keys for device in link}
        return redirects

    async def stop(self) -> None:
        for face in self._faces:
            await face.stop()


async def emulate_alone(config: Config, host: str, duration: float | None) -> None:
    """Serve until a signal comes, for a controller that runs elsewhere."""
    config.require_devices()
    if not config.devices:
        raise BadInput(f"{config.path}: there is no device to emulate")
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(LineFormatter())
    route_logs(handler)
    stop = asyncio.Event()
    on_stop_signals(stop.set)
    emulation = Emulation(config)
    table = emulation.table

    def play(event: Event) -> None:
        table.write(event.set, event.value_for(table))
        log.info("scenario: %s = %s", event.set, event.to)

    with tempfile.TemporaryDirectory(prefix="softloop-") as folder:
        try:
            redirects = await emulation.start(Place(Path(folder), host, may_move=False))
            for name, keys in redirects.items():
                where = ", ".join(
                    f"{key} = {json.dumps(value)}"
                    for key, value in keys.items()
                    if value is not None
                )
                log.info("emulating device %s at %s", name, where)
            events = (event for event in config.scenario.events if event.is_for_plant)
            emulation.emulator.start_scenario(events, play)
            if duration is not None:
                asyncio.get_running_loop().call_later(duration, stop.set)
            while not stop.is_set():
                emulation.emulator.catch_up()
                await asyncio.sleep(_PUBLISH_EVERY)
        finally:
            await emulation.stop()


async def _supervised(
    parent: Parent[messages.StartEmulator, messages.PlayScenario, messages.Redirected],
) -> None:
    start = parent.start
    emulation = Emulation(parse(start.text, parent.file).redirected(start.redirects))
    emulator, table, publisher = emulation.emulator, emulation.table, Publisher()

    def start_scenario(order: messages.PlayScenario) -> None:
        # A restarted emulator catches up with the events that have already happened.
        events = (event for event in emulation.config.scenario.events if event.is_for_plant)
        shifted = [event.changed(at=max(event.at - order.elapsed, 0.0)) for event in events]
        emulator.start_scenario(shifted, publisher.play)

    publisher.announce(table, table.write)
    redirects = await emulation.start(Place(Path(start.scratch), may_move=not start.redirects))
    parent.listen(start_scenario)
    parent.send(messages.Redirected(redirects))
    parent.send(messages.Running(await publisher.listen(parent.token)))
    while not parent.stopping.is_set():
        emulator.catch_up()
        publisher.publish(_PUBLISH_EVERY)
        parent.send(messages.Alive())
        await asyncio.sleep(_PUBLISH_EVERY)
    if parent.is_gone:
        await asyncio.sleep(1.0)  # the scan is still to write its safe values here
    await emulation.stop()


if __name__ == "__main__":
    run_child(messages.EMULATOR, _supervised)
