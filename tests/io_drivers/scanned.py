"""A file's program and devices, scanned by hand."""

import asyncio
import contextlib

from controller.devices import Devices
from softloop.config.loader import loads


class Scanned:
    """Each scan counts as one period, however long it takes."""

    def __init__(self, text):
        self.config = config = loads(text)
        self.program = config.program()
        self.devices = Devices(config.drivers(), list(config.inputs), config.outputs)

    def __getitem__(self, path):
        return self.program.table.read(path)

    def __setitem__(self, path, value):
        self.program.table.write(path, value)

    async def scan(self, count=1):
        for _ in range(count):
            program, devices = self.program, self.devices
            devices.ask()
            readings = devices.readings(program.inputs, program.outputs)
            devices.write(program.step(readings, self.config.period))
            await devices.written()
            await asyncio.sleep(0.005)

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                await self.scan()


@contextlib.asynccontextmanager
async def scanned(text):
    rig = Scanned(text)
    await rig.devices.start(20)
    try:
        yield rig
    finally:
        await rig.devices.go_safe(0.01)
