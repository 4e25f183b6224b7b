"""The Modbus device emulators, against mbpoll."""

import math
import socket

import pytest

from controller.errors import BadInput
from plant_emulator.devices.base import Place
from plant_emulator.devices.modbus import ModbusTcpEmulator
from tests.peers.bench import Wires, connected, device, emulated, moved
from tests.peers.programs import mbpoll
from tests.support import free_port

INPUTS = {
    "level": "input:0 float32",
    "count": "input:3",
    "swapped": {"address": "input:4", "type": "int32", "word_order": "little"},
    "flag": "input:6.3",
    "door": "discrete:2",
}
OUTPUTS = {"valve": "holding:0 float32", "speed": "holding:2", "pump": "coil:1"}


@pytest.fixture(params=["tcp", "rtu"])
async def served(request, tmp_path):
    """The wires of units 1 and 7, and a function that runs mbpoll against them."""
    tcp = request.param == "tcp"
    keys = {"host": "127.0.0.1", "port": free_port()} if tcp else {"port": "bus", "parity": "E"}
    first = device(f"modbus_{request.param}", INPUTS, OUTPUTS, **keys)
    second = device(f"modbus_{request.param}", {"other": "input:3"}, unit_id=7, **keys)
    wires = Wires(level=42.25, count=1234.4, swapped=-100000, flag=1, door=1, other=77)
    async with emulated(wires, tmp_path, first, second) as rig:
        port = rig.settings.port
        where = ("-p", keys["port"], "127.0.0.1") if tcp else ("-m", "rtu", "-P", "none", port)
        yield wires, lambda options, *values: mbpoll(*options.split(), *where, *values)


async def test_mbpoll_reads_every_table_and_unit(served):
    _, poll = served
    assert await poll("-t 3:float -B -r 0") == [42.25]
    assert await poll("-t 3 -r 2 -c 2") == [0, 1234]
    assert await poll("-t 3:int -r 4") == [-100000]
    assert await poll("-t 3 -r 6") == [8]
    assert await poll("-t 1 -r 1 -c 2") == [0, 1]
    assert await poll("-a 7 -t 3 -r 3") == [77]


async def test_mbpoll_drives_the_outputs_and_reads_them_back(served):
    wires, poll = served
    await poll("-t 4:float -B -r 0", 62.5)
    await poll("-t 4 -r 2", 900)
    await poll("-t 0 -r 1", 1)
    assert (wires["valve"], wires["speed"], wires["pump"]) == (62.5, 900, 1)
    assert await poll("-t 4:float -B -r 0") == [62.5]


async def test_a_float_written_a_register_at_a_time_changes_once_it_is_whole(served):
    wires, poll = served
    await poll("-t 4 -r 0", 0x47F1)
    assert "valve" not in wires
    await poll("-t 4 -r 1", 0x2000)
    assert wires["valve"] == 123456


async def test_wrong_requests_are_refused_and_change_nothing(served):
    wires, poll = served
    wires["count"] = math.nan
    for options, values, cause in (
        ("-t 3 -r 50", (), "Illegal data address"),
        ("-t 4 -r 2", (1, 2), "Illegal data address"),
        ("-t 4 -r 0", (0x7FC0, 0), "Illegal data value"),
        ("-t 3 -r 3", (), "server failure"),
    ):
        with pytest.raises(OSError, match=cause):
            await poll(options, *values)
    assert not wires.keys() & OUTPUTS.keys()


async def test_a_broken_sensor_costs_only_its_own_tag(tmp_path):
    wires = Wires(level=math.nan, count=math.nan, swapped=5)
    rig = device("modbus_tcp", INPUTS, host="127.0.0.1", port=free_port())
    async with emulated(wires, tmp_path, rig) as rig, connected(rig) as driver:
        assert await driver.read() == pytest.approx([math.nan, math.nan, 5, 0, 0], nan_ok=True)


async def test_a_busy_port_is_left_with_a_warning_or_else_is_an_error(tmp_path, caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        rig = moved(device("modbus_tcp", INPUTS, host="plc.invalid"), port=port)
        async with emulated(Wires(), tmp_path, rig) as served:
            assert served.settings.host == "127.0.0.1"
            assert f"using port {served.settings.port}" in caplog.text
        with pytest.raises(BadInput, match=f"port {port}: Address already in use"):
            await ModbusTcpEmulator([rig], Wires(), Place(tmp_path, may_move=False)).start()
