"""Modbus units with the quirks of real ones. It shares no code with softloop or pymodbus.

Each unit has a heater at holding:0 (a float32, or 0 to 1000 in one register) that warms a block
to as many degrees as it has percent, with a lag of 1 s. input:0 is that temperature in tenths,
input:50 is 7000 plus the unit's id, and the other holding registers only store.
"""

import asyncio
import contextlib
import math
import os
import random
import struct
import time
from collections import Counter
from dataclasses import dataclass

BROKEN_SENSOR = 32767


@dataclass
class Quirks:
    reply_delay: float = 0.0
    gap: float = 0.0  # a request that comes sooner after a reply is ignored
    loses: float = 0.0  # this and the next six are shares of the requests
    late: float = 0.0
    busy: float = 0.0
    accepts: float = 0.0
    stranger: float = 0.0  # another unit's reply comes instead
    noise: float = 0.0
    sensor_breaks: float = 0.0
    late_by: float = 0.4
    busy_at_stop: float = 0.0  # seconds
    echo: bool = False
    in_pieces: bool = False
    idle_timeout: float | None = None
    deaf_for: float = 0.0
    reboots_every: float | None = None
    one_connection: str = ""  # what befalls a second one: "closed", "ignored" or "evicts"


class Unit:
    def __init__(self, number, float_heater):
        self.number, self.float_heater = number, float_heater
        self.holding = [0] * 32
        self.writes = Counter()
        self.served = []  # each temperature that was read, in tenths
        self.busy_until = 0.0
        self._temperature, self._then = 0.0, time.monotonic()

    @property
    def heater(self):
        if self.float_heater:
            return struct.unpack(">f", struct.pack(">2H", *self.holding[:2]))[0]
        return self.holding[0] / 10

    @property
    def temperature(self):
        now, target = time.monotonic(), self.heater
        self._temperature = target + (self._temperature - target) * math.exp(self._then - now)
        self._then = now
        return self._temperature

    def carry_out(self, pdu, broken=False):
        function, start, count = struct.unpack_from(">BHH", pdu)
        tenths = round(10 * self.temperature)
        if function in (3, 4):
            table = self.holding
            if function == 4:
                table = [BROKEN_SENSOR if broken else tenths, *[0] * 49, 7000 + self.number]
                self.served += [tenths] * (start == 0 and not broken)
            if start + count > len(table):
                return bytes([function | 0x80, 2])
            return struct.pack(f">BB{count}H", function, 2 * count, *table[start : start + count])
        if function not in (6, 16):
            return bytes([function | 0x80, 1])
        words = [count] if function == 6 else struct.unpack_from(f">{count}H", pdu, 6)
        self.holding[start : start + len(words)] = words
        self.writes.update(range(start, start + len(words)))
        return pdu[:5]


def _crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return value.to_bytes(2, "little")


class MoodyDevice:
    """Serves `link`, which is "tcp", "rtu" or "ascii". `keys` lead a driver to it."""

    def __init__(self, link, quirks=None, seed=0, units=(1,), float_heater=False):
        self.link, self.quirks, self.random = link, quirks or Quirks(), random.Random(seed)
        self.units = {number: Unit(number, float_heater) for number in units}
        self.requests = []  # (unit, PDU)
        self.script = []  # fates of the next requests, ahead of the quirks: "loses", "busy", ...
        self.baud = None  # a termios constant; at another rate or framing it hears nothing
        self.connections = []
        self.openings = 0
        self._replied_at = 0.0
        self._tasks = set()

    async def __aenter__(self):
        self.keys = {"driver": f"modbus_{self.link}"}
        if self.link == "tcp":
            self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
            self.keys |= {"host": "127.0.0.1", "port": self._server.sockets[0].getsockname()[1]}
            if self.quirks.reboots_every:
                self._begin(self._reboot_often())
        else:
            import tty

            self._near, self.far = os.openpty()
            tty.setraw(self.far)
            self.keys["port"] = os.ttyname(self.far)
            line = asyncio.StreamReader()
            asyncio.get_running_loop().add_reader(self._near, self._hear, line)
            self._begin(self._serve_line(line))
        return self

    async def __aexit__(self, *_):
        if self.link == "tcp":
            self._server.close()
            await asyncio.sleep(0.01)  # a connection that is being accepted gets its task
        for task in self._tasks:
            task.cancel()
        results = await asyncio.gather(*self._tasks, return_exceptions=True)
        if self.link != "tcp":
            asyncio.get_running_loop().remove_reader(self._near)
            os.close(self._near)
            os.close(self.far)
        for writer in self.connections:
            writer.transport.abort()
        assert not [result for result in results if isinstance(result, Exception)], results

    def hang_up(self):
        while self.connections:
            self.connections.pop().transport.abort()

    def reboot(self):
        self.hang_up()
        for unit in self.units.values():
            unit.carry_out(b"\x03\0\0\0\x01")  # the block has had the old heat until now
            unit.holding = [0] * len(unit.holding)

    def _begin(self, work):
        self._tasks.add(asyncio.create_task(work))

    async def _reboot_often(self):
        while True:
            await asyncio.sleep(self.quirks.reboots_every)
            self.reboot()

    def _fate(self):
        if self.script:
            return self.script.pop(0)
        fates = ("loses", "late", "busy", "accepts", "stranger", "noise", "sensor_breaks")
        return next((f for f in fates if self.random.random() < getattr(self.quirks, f)), "")

    async def _answer(self, number, pdu, frame, send):
        self.requests.append((number, pdu))
        unit, quirks = self.units.get(number), self.quirks
        if not unit or time.monotonic() - self._replied_at < quirks.gap:
            return
        if (fate := self._fate()) == "loses":
            return
        if fate == "stranger":
            number, reply = number + 100, Unit(99, False).carry_out(pdu)
        elif fate == "busy" or time.monotonic() < unit.busy_until:
            reply = bytes([pdu[0] | 0x80, 6])
        elif fate == "accepts":
            reply = bytes([pdu[0] | 0x80, 5])
            if pdu[0] > 4:
                unit.carry_out(pdu)
                unit.busy_until = time.monotonic() + 0.08
        else:
            reply = unit.carry_out(pdu, broken=fate == "sensor_breaks")
        if fate == "obeys silently":
            return
        if delay := quirks.reply_delay + quirks.late_by * (fate == "late"):
            await asyncio.sleep(delay)
        data = frame(number, reply)
        if fate == "noise":
            data = self.random.randbytes(self.random.randint(1, 9)) + data
        if quirks.in_pieces:
            cut = self.random.randrange(len(data))
            send(data[:cut])
            await asyncio.sleep(0.016)
            data = data[cut:]
        self._replied_at = time.monotonic()
        send(data)

    def _accept(self, reader, writer):
        self.openings += 1
        crowding = self.quirks.one_connection if self.connections else ""
        if crowding == "closed":
            writer.transport.abort()
            return
        if crowding == "evicts":
            self.hang_up()
        self.connections.append(writer)
        self._begin(self._serve_socket(reader, writer, crowding == "ignored"))

    async def _serve_socket(self, reader, writer, is_ignored):
        def send(data):
            if not writer.is_closing():
                writer.write(data)

        deaf_until = time.monotonic() + self.quirks.deaf_for
        with contextlib.suppress(EOFError, OSError), contextlib.closing(writer):
            while True:
                idle = self.quirks.idle_timeout
                async with asyncio.timeout(idle and idle + max(deaf_until - time.monotonic(), 0)):
                    head = await reader.readexactly(7)
                pdu = await reader.readexactly(head[5] - 1)

                def frame(number, reply, head=head):
                    return head[:4] + struct.pack(">HB", len(reply) + 1, number) + reply

                if not is_ignored and time.monotonic() >= deaf_until and not writer.is_closing():
                    await self._answer(head[6], pdu, frame, send)
        if writer in self.connections:
            self.connections.remove(writer)

    def _hear(self, line):
        import termios

        data = os.read(self._near, 4096)
        if self.quirks.echo:
            os.write(self._near, data)
        is_readable = data.startswith(b":") == (self.link == "ascii")
        if self.baud is None or (is_readable and termios.tcgetattr(self.far)[4] == self.baud):
            line.feed_data(data)

    async def _serve_line(self, line):
        def frame(number, pdu):
            body = bytes([number]) + pdu
            if self.link == "rtu":
                return body + _crc(body)
            return b":%s%02X\r\n" % (body.hex().upper().encode(), -sum(body) % 256)

        while True:
            if self.link == "rtu":
                data = await line.readexactly(8)
                data += await line.readexactly({16: data[6] + 1, 22: 2}.get(data[1], 0))
                body = data[:-2]
            else:
                data = await line.readline()
                body = bytes.fromhex(data[1:-4].decode())
            assert data == frame(body[0], body[1:]), data
            await self._answer(body[0], body[1:], frame, lambda data: os.write(self._near, data))
