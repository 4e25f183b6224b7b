"""Modbus devices that answer late, short, wrongly or never."""

import asyncio
import contextlib
import random

import pytest

from controller.driver import DeviceError
from io_drivers.modbus import timing
from io_drivers.modbus.bus import find_reply, frame
from io_drivers.modbus.messages import read_request
from plant_emulator.devices.base import Place
from plant_emulator.devices.listening import StreamServer
from tests.peers.bench import connected, device, eventually, moved, reconnect, scripted_port

APART = {"seven": "input:7", "ninety": "input:90"}


def registers(request):
    """The RTU reply of a unit whose every register holds its own address."""
    start, count = int.from_bytes(request[2:4]), int.from_bytes(request[4:6])
    data = b"".join(n.to_bytes(2) for n in range(start, start + count))
    return frame(request[0], bytes([request[1], len(data)]) + data)


def each(data):
    """The read requests in a chunk. On a busy machine, several arrive at once."""
    return [data[at : at + 8] for at in range(0, len(data), 8)]


async def read_anew(driver):
    """As the scan does it: a failure is followed by a new connection."""
    with contextlib.suppress(DeviceError):
        await reconnect(driver)
        return await driver.read()


def test_frames_match_the_example_in_the_specification():
    assert frame(2, b"\x07").hex() == "02074112"
    assert frame(17, read_request("holding", 107, 3).pdu).hex() == "1103006b00037687"


def test_a_reply_is_found_in_noise_and_a_damaged_one_never_is():
    rng, request = random.Random(3), read_request("input", 7, 2)
    reply = registers(frame(1, request.pdu))
    for _ in range(500):
        before, after = rng.randbytes(rng.randrange(40)), rng.randbytes(rng.randrange(40))
        assert find_reply(before + reply + after, 1, request) == reply[1:-2]
        damaged = bytearray(reply)
        damaged[rng.randrange(len(reply))] ^= 1 << rng.randrange(8)
        assert find_reply(before + damaged + after, 1, request) is None
    assert find_reply(reply, 2, request) is None


@pytest.mark.parametrize("late_by", [1, 2, 4, 5])
@pytest.mark.parametrize("retries", [0, 2])
async def test_a_late_rtu_reply_never_passes_for_a_later_answer(tmp_path, late_by, retries):
    asked, held = [], []

    def stalls_on_its_second_request(data):
        for request in each(data):
            asked.append(request)
            held.append(registers(request))
        if 2 <= len(asked) < 2 + late_by:
            return b""
        late = b"".join(held)
        held.clear()
        return late

    with scripted_port(tmp_path, stalls_on_its_second_request) as port:
        rig = device("modbus_rtu", APART, port=port, timeout=0.1, retries=retries)
        async with connected(rig) as driver:
            answers = []
            while len(answers) < 3:
                answers += filter(None, [await read_anew(driver)])
    assert answers == [[7, 90]] * 3


async def test_an_rtu_unit_that_is_always_one_reply_behind_gives_no_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(timing.UnitTiming, "gap", 0.0)  # no pause helps this unit, and they add up
    held = [b""]

    def behind(data):
        held.extend(map(registers, each(data)))
        late, held[:] = b"".join(held[:-1]), held[-1:]
        return late

    with scripted_port(tmp_path, behind) as port:
        async with connected(device("modbus_rtu", APART, port=port, timeout=0.05)) as driver:
            answers = [await read_anew(driver) for _ in range(8)]
    assert all(answer in (None, [7, 90]) for answer in answers)


async def test_an_rtu_unit_that_ignores_other_reads_is_still_recovered(tmp_path):
    asked = []

    def picky(data):
        asked.extend(each(data))
        return registers(asked[-1]) if len(asked) > 1 and asked[-1] == asked[0] else b""

    with scripted_port(tmp_path, picky) as port:
        async with connected(
            device("modbus_rtu", {"a": "input:7"}, port=port, timeout=0.1)
        ) as unit:
            while (answer := await read_anew(unit)) is None:
                pass
    assert answer == [7]


async def test_a_short_rtu_reply_is_an_error(tmp_path):
    with scripted_port(tmp_path, lambda _: frame(1, b"\x04\x02\x00\x07")) as port:
        rig = device("modbus_rtu", {"a": "input:0 float64"}, port=port, timeout=1, retries=0)
        async with connected(rig) as driver:
            with pytest.raises(DeviceError, match="wrong length"):
                await driver.read()


async def test_an_adapters_echo_is_not_taken_for_the_answer_to_a_write(tmp_path):
    with scripted_port(tmp_path, lambda data: data + frame(1, b"\x86\x02")) as port:
        async with connected(
            device("modbus_rtu", {}, {"a": "40001"}, port=port, echo=True)
        ) as unit:
            assert await unit.write([5]) == ["a"]


async def test_a_dead_unit_rests_while_another_uses_the_bus(tmp_path):
    units = []

    def only_unit_one(data):
        units.extend(request[0] for request in each(data))
        return b"".join(registers(request) for request in each(data) if request[0] == 1)

    with scripted_port(tmp_path, only_unit_one) as port:
        live = device("modbus_rtu", APART, port=port)
        absent = moved(live, unit_id=2, timeout=0.3, retries=0)
        async with connected(live) as driver, connected(absent) as dead:
            for _ in range(20):
                assert await asyncio.gather(driver.read(), read_anew(dead)) == [[7, 90], None]
    assert 2 <= units.count(2) <= 6


@contextlib.asynccontextmanager
async def tcp_device(tmp_path, answer, **keys):
    async def serve(reader, writer):
        while request := await reader.read(260):
            writer.write(answer(request))

    server = StreamServer(serve)
    port = await server.start(Place(tmp_path), 0, "rig")
    rig = device("modbus_tcp", {"a": "input:0 uint32"}, {"b": "40001"}, host="127.0.0.1", **keys)
    try:
        async with connected(moved(rig, port=port)) as driver:
            yield driver
    finally:
        await server.stop()


def tcp_frame(transaction, pdu):
    return transaction + b"\0\0" + (len(pdu) + 1).to_bytes(2) + b"\x01" + pdu


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda request: tcp_frame(request[:2], b"\x04\x02\x00\x07"), "wrong length"),
        (lambda request: tcp_frame(request[:2], b"\x03\x04\0\0\0\0"), "wrong length, function"),
        (lambda request: tcp_frame(request[:2], b"\x84\x0b"), "behind the gateway"),
        (lambda request: b"HTTP/1.1 400 Bad Request\r\n", "does not speak Modbus"),
    ],
)
async def test_a_wrong_tcp_reply_is_an_error(tmp_path, answer, message):
    async with tcp_device(tmp_path, answer) as driver:
        with pytest.raises(DeviceError, match=message):
            await driver.read()


async def test_a_tcp_reply_to_another_transaction_is_skipped(tmp_path):
    def twice(request):
        stale = tcp_frame(b"\xff\xff", b"\x04\x04\0\0\0\x01")
        return stale + tcp_frame(request[:2], b"\x04\x04\0\0\0\x02")

    async with tcp_device(tmp_path, twice) as driver:
        assert await driver.read() == [2]


async def test_an_unanswered_tcp_write_is_sent_once(tmp_path):
    requests = []
    async with tcp_device(tmp_path, lambda data: requests.append(data) or b"", timeout=1) as driver:
        with pytest.raises(DeviceError, match="no answer for unit 1 within 1 s"):
            await driver.write([5])
        await eventually(lambda: requests)
    assert [request[7:] for request in requests] == [b"\x06\0\0\0\x05"]


async def test_units_share_a_gateway_that_closes_after_each_reply(tmp_path):
    async def serve(reader, writer):
        request = await reader.readexactly(12)
        writer.write(request[:4] + bytes([0, 5, request[6], 4, 2, 0, request[6]]))
        await asyncio.sleep(0.002)  # the next request is on its way by then
        writer.close()

    async def poll(unit_id):
        rig = device("modbus_tcp", {"a": "input:0"}, host="127.0.0.1", port=port, timeout=20)
        async with connected(moved(rig, unit_id=unit_id)) as driver:
            return [list(await driver.read()) for _ in range(20)]

    server = StreamServer(serve)
    port = await server.start(Place(tmp_path), 0, "rig")
    try:
        assert await asyncio.gather(*map(poll, (1, 2, 3))) == [[[n]] * 20 for n in (1, 2, 3)]
    finally:
        await server.stop()
