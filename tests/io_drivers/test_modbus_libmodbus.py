"""Both Modbus drivers against a libmodbus server."""

import contextlib
import math

import pytest

from controller.driver import DeviceError
from io_drivers.modbus.messages import write_request
from tests.peers.bench import connected, device, driver_of, moved, reconnect
from tests.peers.programs import cable, libmodbus
from tests.support import free_port


@pytest.fixture(params=["tcp", "rtu"])
def server(request, tmp_path):
    """Gives a driver connected to a new server, and that server's log of requests."""

    @contextlib.asynccontextmanager
    async def start(inputs, outputs, quirks="", **keys):
        with contextlib.ExitStack() as stack:
            if request.param == "tcp":
                far = free_port()
                keys |= {"host": "127.0.0.1", "port": far}
            else:
                keys["port"], far = stack.enter_context(cable(tmp_path))
            requests = stack.enter_context(libmodbus(request.param, far, quirks))
            rig = device(f"modbus_{request.param}", inputs, outputs, **keys)
            async with connected(rig) as driver:
                yield driver, requests

    return start


async def test_reads_every_table_in_one_request_for_each_cluster(server):
    inputs = {
        "first": "30001",
        "near": "input:3",
        "low_bit": "input:3.0",
        "third_bit": "input:3.2",
        "float": "input:100 float32",
        "long": "input:102 int32",
        "swapped": {"address": "input:104", "type": "float32", "word_order": "little"},
        "short": "input:106 int16",
        "on": "discrete:9",
        "off": "discrete:1",
    }
    async with server(inputs, {}) as (driver, requests):
        assert await driver.read() == [1000, 1003, 1, 0, 12.5, -100000, 12.5, -5, 1, 0]
        assert requests() == [(2, 1, 9), (4, 0, 4), (4, 100, 7)]


async def test_writes_neighbours_together_and_never_the_registers_between(server):
    outputs = {
        "a": "holding:0 float32",
        "b": "holding:2 int16",
        "c": "holding:4 float64",
        "d": "holding:9",
        "e": "coil:0",
        "f": "coil:1",
        "g": "coil:3",
    }
    inputs = {f"{name}_back": tag for name, tag in outputs.items()}
    async with server(inputs, outputs) as (driver, requests):
        assert not await driver.write([1.5, -40000, math.pi, 6.6, 0, 1, 1])
        assert requests() == [(15, 0, 2), (5, 3, 1), (16, 0, 3), (16, 4, 4), (6, 9, 1)]
        assert await driver.read() == [1.5, -32768, math.pi, 7, 0, 1, 1]


async def test_a_refused_gap_is_learnt_and_a_refused_address_costs_only_its_tag(server):
    inputs = {"a": "input:4", "b": "input:7", "c": "input:199", "beyond": "input:200"}
    async with server(inputs, {}, "g") as (driver, requests):
        assert await driver.read() == pytest.approx([1004, 1007, 1199, math.nan], nan_ok=True)
        assert driver.problems == {"beyond": "input:200: Modbus exception 2 (illegal address)"}
        requests()
        await driver.read()
        assert requests() == [(4, 4, 1), (4, 7, 1), (4, 199, 1), (4, 200, 1)]


async def test_a_refused_output_does_not_keep_its_neighbour_from_being_written(server):
    outputs = {"good": "holding:4", "bad": "holding:5"}
    async with server({"back": "holding:4"}, outputs, "g") as (driver, _):
        assert await driver.write([11, 22]) == ["bad"]
        assert await driver.read() == [11]


@pytest.mark.parametrize(
    ("quirks", "kind", "learnt"),
    [("m", "float32", [(6, 0, 1), (6, 1, 1)]), ("s", "uint16", [(16, 0, 1)])],
)
async def test_a_refused_write_function_is_replaced_for_good(server, quirks, kind, learnt):
    tag = f"holding:0 {kind}"
    async with server({"back": tag}, {"out": tag}, quirks) as (driver, requests):
        assert not await driver.write([1])
        requests()
        assert not await driver.write([12345])
        assert requests() == learnt
        assert await driver.read() == [12345]


@pytest.mark.parametrize("quirks", ["", "m"])
async def test_writing_bits_keeps_the_rest_of_their_register(server, quirks):
    bits = {"low": "holding:0.0", "high": "holding:0.15"}
    async with server({"word": "holding:0"}, bits, quirks) as (driver, _):
        await driver.exchange(write_request("holding", 0, b"\x12\x35", single=True))
        assert not await driver.write([0, 1])
        assert await driver.read() == [0x9234]


async def test_max_registers_limits_each_read(server):
    inputs = {f"r{n}": f"input:{n}" for n in range(5)}
    async with server(inputs, {}, max_registers=2) as (driver, requests):
        assert await driver.read() == [1000, 1001, 1002, 1003, 1004]
        assert requests() == [(4, 0, 2), (4, 2, 2), (4, 4, 1)]


async def test_tcp_recovers_from_a_device_that_is_absent_at_first_and_dies_later():
    port = free_port()
    driver = driver_of(device("modbus_tcp", {"a": "input:1"}, host="127.0.0.1", port=port))
    with pytest.raises(DeviceError, match=f"cannot connect to 127.0.0.1:{port}: .*refused"):
        await driver.connect()
    for _ in range(2):
        with libmodbus("tcp", port):
            await reconnect(driver)
            assert await driver.read() == [1001]
        with pytest.raises(DeviceError, match="closed the connection"):
            await driver.read()
    await driver.disconnect()


async def test_a_live_libmodbus_unit_stays_good_beside_a_dead_one(tmp_path):
    # libmodbus takes the frames that follow a request to another unit for that unit's reply.
    with cable(tmp_path) as (near, far), libmodbus("rtu", far):
        live = device("modbus_rtu", {"a": "input:1"}, port=near, timeout=1)
        absent = moved(live, unit_id=9, timeout=0.1, retries=0)
        async with connected(live) as driver, connected(absent) as dead:
            with pytest.raises(DeviceError, match=r"unit 9 .*no answer"):
                await dead.read()
            assert [await driver.read() for _ in range(3)] == [[1001]] * 3
