"""The tank of configs/tank_cascade.toml behind pymodbus's own ASCII server.

python ascii_tank.py PORT SPEED. It prints the valve's position whenever that is written.
"""

import asyncio
import math
import struct
import sys
import time

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice


class Tank:
    def __init__(self, speed):
        self.speed, self.then = speed, None
        self.valve, self.flow, self.level = 40.0, 40.0, 30.0

    async def act(self, function, start, address, count, registers, values):
        now = time.monotonic()
        dt, self.then = self.speed * (now - (self.then or now)), now
        self.flow = self.valve + (self.flow - self.valve) * math.exp(-dt)
        self.level = min(max(self.level + 0.05 * (self.flow - 40) * dt, 0), 100)
        if function == 4:
            registers[:4] = struct.unpack(">4H", struct.pack(">2f", self.level, self.flow))
        elif values:
            (self.valve,) = struct.unpack(">f", struct.pack(">2H", *values))
            print(self.valve, flush=True)


async def main(port, speed):
    bits = [[SimData(0, count=16, values=False, datatype=DataType.BITS)] for _ in range(2)]
    words = [[SimData(0, count=4, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
    unit = SimDevice(id=1, simdata=(*bits, *words), action=Tank(float(speed)).act)
    server = ModbusSerialServer(unit, framer=FramerType.ASCII, port=port)
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Event().wait()


asyncio.run(main(*sys.argv[1:]))
