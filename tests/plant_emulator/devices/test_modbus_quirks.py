"""The quirks that a file gives an emulated Modbus device, as plain sockets and ports see them."""

import asyncio
import contextlib
import math

import pytest
import serial
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient

from controller.errors import BadInput
from tests.peers.bench import Wires, device, emulated
from tests.support import free_port

READ, WRITE = b"\x04\0\0\0\x01", b"\x06\0\0\0\x3c"
VALUE = b"\x04\x02\0\x2a"
TAGS = {"level": {"address": "input:0", "type": "int16", "bad_values": [32767]}}, {"heat": "40001"}


@pytest.fixture
async def served(tmp_path):
    """Serves a device with some quirks. Gives its wires, and a function that connects to it."""
    async with contextlib.AsyncExitStack() as stack:

        async def serve(**quirks):
            rig = device("modbus_tcp", *TAGS, host="127.0.0.1", port=free_port(), quirks=quirks)
            wires = Wires(level=42)
            port = (await stack.enter_async_context(emulated(wires, tmp_path, rig))).settings.port

            async def connect():
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
                stack.callback(writer.close)

                async def ask(*pdus):
                    """Sends them back to back. Gives the first reply, and its request's place."""
                    for number, pdu in enumerate(pdus):
                        writer.write(bytes([0, number, 0, 0, 0, 6, 1]) + pdu)
                    head = await reader.readexactly(7)
                    return head[1], await reader.readexactly(head[5] - 1)

                return ask, reader

            return wires, connect

        yield serve


@pytest.mark.parametrize(
    ("quirks", "replies"),
    [
        ({"busy_every": 2}, [WRITE, b"\x86\x06", WRITE, b"\x86\x06"]),
        ({"busy_every": 2, "busy_for": "1min"}, [WRITE, *[b"\x86\x06"] * 3]),
        ({"accept_every": 3, "reply_delay": "1ms"}, [WRITE, WRITE, b"\x86\x05", WRITE]),
        ({"write_limit": 2}, [WRITE, WRITE, b"\x86\x04", b"\x86\x04"]),
    ],
)
async def test_it_is_busy_accepts_or_wears_out(served, quirks, replies):
    wires, connect = await served(**quirks)
    ask, _ = await connect()
    assert ([(await ask(WRITE))[1] for _ in replies], wires["heat"]) == (replies, 60)


async def test_it_loses_requests(served):
    ask, _ = await (await served(lose_every=2))[1]()
    assert [await ask(READ), await ask(READ, READ)] == [(0, VALUE), (1, VALUE)]


@pytest.mark.parametrize(("key", "heard"), [("request_gap", [READ]), ("connect_delay", [])])
async def test_it_ignores_a_request_that_comes_too_soon(served, key, heard):
    wires, connect = await served(**{key: "1min"})
    ask, _ = await connect()
    for pdu in heard:
        await ask(pdu)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(ask(WRITE), 0.2)
    assert "heat" not in wires


async def test_it_closes_a_connection_too_many_and_an_idle_one(served):
    _, connect = await served(max_connections=1, idle_timeout=1)
    (ask, first), (_, second) = await connect(), await connect()
    assert await second.read() == b""
    assert await ask(READ) == (0, VALUE)
    assert await first.read() == b""


async def test_a_broken_sensor_sends_its_bad_value(served):
    wires, connect = await served()
    wires["level"] = math.nan
    assert await (await connect())[0](READ) == (0, b"\x04\x02\x7f\xff")


async def test_an_ascii_bus_answers_pymodbus_and_echoes_if_told_to(tmp_path):
    def read(port):
        with ModbusSerialClient(port, framer=FramerType.ASCII, timeout=20) as client:
            return client.read_input_registers(0).registers

    def exchange(port):
        with serial.Serial(port, timeout=20) as line:
            line.write(b":010400000001FA\r\n")
            return [line.readline(), line.readline()]

    echoed = [b":010400000001FA\r\n", b":010402002ACF\r\n"]
    for echo, client, expected in ((False, read, [42]), (True, exchange, echoed)):
        rig = device("modbus_ascii", *TAGS, port="bus", data_bits=7, quirks={"echo": echo})
        async with emulated(Wires(level=42), tmp_path, rig) as rig:
            assert await asyncio.to_thread(client, rig.settings.port) == expected


def test_a_quirk_that_the_link_cannot_have_is_refused():
    with pytest.raises(BadInput, match=r"quirks\.max_connections.*serial"):
        device("modbus_rtu", *TAGS, port="bus", quirks={"max_connections": 1})
