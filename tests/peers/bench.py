"""Sets up devices, drivers and device emulators without a controller."""

import asyncio
import contextlib
import inspect
import os
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit

from controller.driver import Device, Driver
from io_drivers import DRIVERS
from plant_emulator.devices import emulator_for
from plant_emulator.devices.base import Place
from plant_emulator.devices.serial_port import Pty
from softloop.config.loader import loads

Tags = dict[str, str | dict[str, object]]
PATIENT = 20.0  # a timeout that a busy machine does not reach


def file_text(keys: dict[str, object], inputs: Tags, outputs: Tags, period: float = 0.05) -> str:
    """A file with one device, "rig". A tag is its keys, or "ADDRESS" or "ADDRESS TYPE"."""

    def tables(tags: Tags, **defaults: object) -> dict[str, object]:
        return {
            name: {"device": "rig", **defaults}
            | (
                dict(zip(("address", "type"), tag.split(), strict=False))
                if type(tag) is str
                else tag
            )
            for name, tag in tags.items()
        }

    return tomlkit.dumps(
        {
            "controller": {"period": period},
            "devices": {"rig": {"timeout": PATIENT} | keys},
            "inputs": tables(inputs) | ({"demand": {}} if outputs else {}),
            "outputs": tables(outputs, source="demand", safe=0),
        }
    )


def device(
    driver: str, inputs: Tags | None = None, outputs: Tags | None = None, **keys: object
) -> Device[Any]:
    return loads(file_text({"driver": driver} | keys, inputs or {}, outputs or {})).devices["rig"]


def moved(original: Device[Any], **keys: object) -> Device[Any]:
    return replace(original, settings=original.settings.changed(**keys))


def driver_of(rig: Device[Any]) -> Driver[Any]:
    return DRIVERS[rig.settings.driver](rig)


@contextlib.asynccontextmanager
async def connected(rig: Device[Any]) -> AsyncIterator[Driver[Any]]:
    driver = driver_of(rig)
    try:
        await driver.prepare()
        await driver.connect()
        yield driver
    finally:
        await driver.disconnect()
        await driver.release()


async def reconnect(driver: Driver[Any]) -> None:
    await driver.disconnect()
    await driver.connect()


class Wires(dict[str, float]):
    """Terminals with no plant behind them."""

    def read(self, name: str) -> float:
        return self.get(name, 0.0)

    def write(self, name: str, raw: float) -> None:
        self[name] = raw


@contextlib.asynccontextmanager
async def emulated(
    wires: Wires, folder: Path, first: Device[Any], *others: Device[Any]
) -> AsyncIterator[Device[Any]]:
    """Serves the devices, and yields the first with the keys that lead there."""
    emulator = emulator_for(first.settings.driver)([first, *others], wires, Place(folder))
    try:
        yield moved(first, **await emulator.start())
    finally:
        await emulator.stop()


async def eventually(condition: Callable[[], Any]) -> None:
    """Waits while the event loop runs. The condition may be a coroutine function."""
    async with asyncio.timeout(60):
        while not (await met if inspect.isawaitable(met := condition()) else met):
            await asyncio.sleep(0.01)


@contextlib.contextmanager
def scripted_port(folder: Path, answer: Callable[[bytes], bytes]) -> Any:
    """A pty whose far end gives `answer(request)` to each request. Yields the port's name."""
    pty, loop = Pty(folder / "scripted"), asyncio.get_running_loop()

    def serve() -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(pty.descriptor, answer(os.read(pty.descriptor, 4096)))

    loop.add_reader(pty.descriptor, serve)
    try:
        yield str(pty.link)
    finally:
        loop.remove_reader(pty.descriptor)
        pty.close()
