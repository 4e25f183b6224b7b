"""The drivers against a device with the quirks of real ones: each fault, and then seeded draws."""

import asyncio
import contextlib
import time

import pytest

from controller import devices
from controller.driver import DeviceError
from controller.errors import BadInput
from controller.tags import OutputSettings
from io_drivers.modbus.ascii import ASCII
from io_drivers.modbus.bus import frame
from io_drivers.modbus.messages import read_request
from plant_emulator.devices.base import Place
from plant_emulator.devices.listening import StreamServer
from tests.peers.bench import connected, device, driver_of, eventually, moved, scripted_port
from tests.peers.moody_device import MoodyDevice, Quirks
from tests.peers.moody_rig import ALONE, run_draw

every_link = pytest.mark.parametrize("link", ["tcp", "rtu", "ascii"])
WITNESS = {"witness": "input:50"}
APART = WITNESS | {"temperature": "input:0"}
HEATER = {"heater": "holding:0"}
FLOAT_HEATER = {"heater": "holding:0 float32"}


def rig_of(peer, inputs=None, outputs=None, **keys):
    return device(inputs=inputs, outputs=outputs, **{"timeout": 0.3} | peer.keys | keys)


async def go_safe(rig):
    """As a second process does it, with a new driver. Returns the devices that failed."""
    outputs = {t.name: t.settings for t in rig.outputs if isinstance(t.settings, OutputSettings)}
    return await devices.Devices([driver_of(rig)], [], outputs).go_safe()


def writes(peer):
    return [pdu for _, pdu in peer.requests if pdu[0] > 4]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(devices, "SAFE_TIMEOUT", 1.0)


@every_link
async def test_a_busy_reply_to_the_safe_write_is_not_final(link):
    async with MoodyDevice(link) as peer:
        peer.units[1].holding[0], peer.script = 600, ["busy"] * 9
        assert await go_safe(rig_of(peer, {}, HEATER)) == []
        assert peer.units[1].heater == 0


async def test_a_device_that_says_it_is_busy_is_given_more_time(impatient):
    async with MoodyDevice("tcp") as peer:
        peer.units[1].holding[0], peer.units[1].busy_until = 600, time.monotonic() + 1.6
        assert await go_safe(rig_of(peer, {}, HEATER, timeout=0.2)) == []
        assert peer.units[1].heater == 0


async def test_retries_of_a_safe_write_do_not_feed_the_watchdog():
    async with MoodyDevice("tcp") as peer:
        peer.units[1].busy_until = time.monotonic() + 0.8
        assert await go_safe(rig_of(peer, {}, HEATER, heartbeat="holding:9", timeout=0.2)) == []
        assert len({pdu for pdu in writes(peer) if pdu[2] == 9}) == 1


@every_link
async def test_an_accepted_write_is_read_back_and_not_sent_again(link):
    async with MoodyDevice(link) as peer, connected(rig_of(peer, {}, HEATER, timeout=5)) as unit:
        peer.script = ["accepts"]
        assert not await unit.write([600])
        assert (len(writes(peer)), peer.requests[-1][1]) == (1, b"\x03\0\0\0\x01")


async def test_an_accepted_write_that_never_takes_effect_is_refused():
    async with MoodyDevice("tcp") as peer, connected(rig_of(peer, {}, HEATER)) as unit:
        peer.script, keep = ["accepts"], peer.units[1].carry_out
        peer.units[1].carry_out = lambda pdu, **_: pdu[0] == 3 and keep(pdu)
        assert await unit.write([600]) == ["heater"]


@every_link
async def test_a_busy_or_accepted_read_is_asked_again(link):
    async with MoodyDevice(link) as peer, connected(rig_of(peer, WITNESS, timeout=5)) as unit:
        peer.script = ["busy", "accepts"]
        assert await unit.read() == [7001]


@pytest.mark.parametrize(("link", "gap"), [("rtu", 0.02), ("rtu", 0.1), ("tcp", 0.05)])
async def test_a_unit_that_needs_a_gap_survives_a_lost_request_and_its_gap_is_learnt(link, gap):
    async with MoodyDevice(link, Quirks(gap=gap)) as peer, connected(rig_of(peer, APART)) as unit:
        peer.script = ["", "loses"]

        async def reads_without_a_repeat():
            peer.requests.clear()
            assert await unit.read() == [7001, 0]
            return len(peer.requests) == 2

        with contextlib.suppress(DeviceError):  # two misses in a row are a fault on TCP
            await unit.read()
        await eventually(reads_without_a_repeat)


@every_link
async def test_with_request_gap_no_request_is_lost(link):
    async with MoodyDevice(link, Quirks(gap=0.05)) as peer:
        async with connected(rig_of(peer, APART, request_gap="60ms", timeout=5)) as unit:
            assert [await unit.read() for _ in range(3)] == [[7001, 0]] * 3
        assert len(peer.requests) == 6


async def test_a_write_goes_ahead_of_the_recovery_from_a_lost_read():
    async with MoodyDevice("rtu") as peer:
        async with connected(rig_of(peer, WITNESS, FLOAT_HEATER, retries=0)) as unit:
            peer.script = ["loses"]
            with pytest.raises(DeviceError):
                await unit.read()
            await unit.disconnect()
            await unit.connect()
            assert not await unit.write([0])
        assert [pdu[0] for _, pdu in peer.requests] == [4, 16]


async def test_a_late_reply_to_an_older_write_does_not_confirm_the_safe_one():
    async with MoodyDevice("rtu", Quirks(late_by=0.5), float_heater=True) as peer:
        peer.script = ["late", "loses"]
        rig = rig_of(peer, {}, FLOAT_HEATER, timeout=0.6)
        async with connected(moved(rig, timeout=0.05, retries=0)) as dying:
            with pytest.raises(DeviceError):
                await dying.write([60])
        del dying  # and with it all that is known of the bus
        assert await go_safe(rig) == []
        assert peer.units[1].heater == 0


async def test_an_ignored_write_does_not_cost_the_other_outputs_their_safe_values(impatient):
    async with MoodyDevice("tcp") as peer:
        peer.units[1].holding[9], peer.script = 1, ["loses", "", *["loses"] * 99]
        assert await go_safe(rig_of(peer, {}, HEATER | {"fan": "holding:9"}, timeout=0.2)) == [
            "rig"
        ]
        assert peer.units[1].holding[9] == 0


@pytest.mark.parametrize("noticed", [True, False])
async def test_a_closed_connection_costs_no_reading_and_no_write(noticed):
    async with MoodyDevice("tcp") as peer, connected(rig_of(peer, WITNESS, HEATER)) as unit:
        for value in range(3):
            assert await unit.read() == [7001]
            peer.hang_up()
            await asyncio.sleep(0.02 * noticed)
            assert not await unit.write([value])
            peer.reboot()


async def test_a_serial_server_that_closes_its_connections_costs_no_reading(tmp_path):
    async def serve_until_a_value_is_sent(reader, writer):
        while (count := (await reader.readexactly(8))[5]) != 1:
            writer.write(frame(1, bytes([4, 2 * count]) + bytes(2 * count)))
        writer.write(frame(1, b"\x04\x02\0\x07"))

    server = StreamServer(serve_until_a_value_is_sent)
    port = f"socket://127.0.0.1:{await server.start(Place(tmp_path), 0, 'rig')}"
    async with connected(device("modbus_rtu", WITNESS, port=port)) as unit:
        assert [await unit.read() for _ in range(3)] == [[7]] * 3
    await server.stop()


async def test_a_safe_write_waits_for_a_device_that_is_away():
    async with MoodyDevice("tcp", Quirks(one_connection="closed")) as peer:
        peer.units[1].holding[0] = 600
        _, other_master = await asyncio.open_connection("127.0.0.1", peer.keys["port"])
        asyncio.get_running_loop().call_later(1.5, other_master.close)
        assert await go_safe(rig_of(peer, {}, HEATER)) == []
        assert peer.units[1].heater == 0


@pytest.mark.parametrize("second", ["closed", "ignored", "evicts"])
async def test_units_share_a_gateway_that_takes_one_connection(second):
    quirks = Quirks(one_connection=second, reply_delay=0.04)
    async with (
        MoodyDevice("tcp", quirks, units=(1, 2, 3)) as peer,
        contextlib.AsyncExitStack() as s,
    ):
        rigs = [rig_of(peer, WITNESS, unit_id=n, timeout=1) for n in peer.units]
        units = [await s.enter_async_context(connected(rig)) for rig in rigs]
        for _ in range(4):
            openings = peer.openings
            assert await asyncio.gather(*(u.read() for u in units)) == [[7001], [7002], [7003]]
        assert peer.openings == openings


async def test_a_repeated_request_does_not_go_to_another_connection_that_is_one_too_many():
    async with (
        MoodyDevice("tcp", Quirks(one_connection="ignored")) as peer,
        connected(live := rig_of(peer, WITNESS, timeout=1)) as unit,
        connected(moved(live, unit_id=2, timeout=60)) as dead,
    ):
        holder, *others = (asyncio.create_task(dead.read()) for _ in range(3))
        await eventually(lambda: sum(each.in_use for each in unit._pool.connections) == 3)
        for task in others:
            task.cancel()
        reading = asyncio.create_task(unit.read())
        await eventually(lambda: unit.may_have_restarted)
        holder.cancel()
        assert await reading == [7001]


async def test_units_behind_a_gateway_leave_each_other_the_gap_that_it_needs():
    async with MoodyDevice("tcp", Quirks(gap=0.05), units=(1, 2)) as peer:
        rig = rig_of(peer, APART)
        async with connected(rig) as first, connected(moved(rig, unit_id=2)) as second:

            async def reads_without_a_repeat():
                peer.requests.clear()
                for _ in range(3):
                    await asyncio.gather(first.read(), second.read(), return_exceptions=True)
                return len(peer.requests) == 12 and not (
                    first.timing.failures + second.timing.failures
                )

            await eventually(reads_without_a_repeat)


async def test_a_dead_unit_holds_nobody_up_where_the_gateway_takes_more_connections():
    async with MoodyDevice("tcp") as peer:
        live = rig_of(peer, WITNESS, timeout=60)
        async with connected(live) as unit, connected(moved(live, unit_id=2)) as dead:
            waiting = asyncio.create_task(dead.read())
            await eventually(lambda: peer.requests)
            assert [await unit.read() for _ in range(3)] == [[7001]] * 3
            assert waiting.cancel()


async def test_a_dead_unit_rests_and_leaves_the_one_connection_open():
    async with MoodyDevice("tcp", Quirks(one_connection="closed")) as peer:
        live = rig_of(peer, WITNESS)
        async with connected(live) as unit, connected(moved(live, unit_id=2)) as dead:
            for _ in range(20):
                assert await unit.read() == [7001]
                with contextlib.suppress(DeviceError):
                    await dead.connect()
                    await dead.read()
        assert 2 <= [number for number, _ in peer.requests].count(2) <= 5
        assert peer.openings == 1


async def test_connect_delay_waits_for_a_device_that_is_deaf_at_first():
    async with MoodyDevice("tcp", Quirks(deaf_for=0.2)) as peer:
        async with connected(rig_of(peer, WITNESS, connect_delay=0.6)) as unit:
            assert await unit.read() == [7001]
        peer.quirks.deaf_for = 60
        async with connected(rig_of(peer, WITNESS)) as unit:
            with pytest.raises(DeviceError, match="connect_delay"):
                await unit.read()


@pytest.mark.parametrize("link", ["rtu", "ascii"])
async def test_an_echo_does_not_pass_for_a_safe_write_with_the_unit_unplugged(link, impatient):
    async with MoodyDevice(link, Quirks(echo=True), units=()) as peer:
        assert await go_safe(rig_of(peer, {}, HEATER, timeout=0.1)) == ["rig"]


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        ({}, {"a": "coil:0"}),
        ({}, {"a": "holding:0.3"}),
        ({f"c{n}": f"coil:{768 + n}" for n in range(20)}, {}),  # this read looks like its reply
    ],
)
async def test_no_other_request_is_answered_by_its_echo(tmp_path, inputs, outputs):
    with scripted_port(tmp_path, lambda data: data) as port:
        rig = device("modbus_rtu", inputs, outputs, port=port, timeout=0.2, retries=0)
        async with connected(rig) as unit:
            with pytest.raises(DeviceError, match="echo"):
                await (unit.write([1]) if outputs else unit.read())


async def test_a_tcp_port_that_only_echoes_is_no_device(tmp_path):
    async def echo(reader, writer):
        while data := await reader.read(260):
            writer.write(data)

    server = StreamServer(echo)
    port = await server.start(Place(tmp_path), 0, "rig")
    async with connected(device("modbus_tcp", {}, HEATER, host="127.0.0.1", port=port)) as unit:
        with pytest.raises(DeviceError, match="only echoes"):
            await unit.write([0])
    await server.stop()


@every_link
async def test_another_units_reply_does_not_count(link):
    async with (
        MoodyDevice(link, Quirks(stranger=1)) as peer,
        connected(rig_of(peer, APART)) as unit,
    ):
        with pytest.raises(DeviceError, match=r"from unit 101|function or unit"):
            await unit.read()


@pytest.mark.parametrize(("asked", "answering"), [(1, 0), (1, 255), (0, 1), (255, 7)])
async def test_a_tcp_device_may_answer_as_itself_in_place_of_a_unit(tmp_path, asked, answering):
    async def serve(reader, writer):
        while request := await reader.read(260):
            reply = b"\x04\x02\x00\x2a" if request[7] == 4 else request[7:]
            reply = b"\x03\x02\x00\x00" if request[7] == 3 else reply
            writer.write(request[:5] + bytes([len(reply) + 1, answering]) + reply)

    server = StreamServer(serve)
    keys = {"host": "127.0.0.1", "port": await server.start(Place(tmp_path), 0, "rig")}
    async with connected(device("modbus_tcp", WITNESS, HEATER, unit_id=asked, **keys)) as unit:
        assert not await unit.write([0])
        assert await unit.read() == [42]
    await server.stop()


@every_link
async def test_a_reply_with_another_value_is_a_refusal(link):
    async with MoodyDevice(link) as peer, connected(rig_of(peer, {}, HEATER, timeout=5)) as unit:
        peer.units[1].carry_out = lambda pdu, **_: pdu[:3] + (600).to_bytes(2)
        assert await unit.write([0]) == ["heater"]
        assert "value 600, not 0" in unit.problems["heater"]


def test_an_ascii_frame_has_the_published_checksum_and_a_damaged_one_is_no_reply():
    request = read_request("holding", 107, 3)
    assert ASCII.frame(17, request.pdu) == b":1103006B00037E\r\n"
    reply = b":110306AE4156524340CC\r\n"
    assert ASCII.find_reply(b"\xff:11" + reply.lower(), 17, request).hex() == "0306ae4156524340"
    for at in range(len(reply)):
        assert ASCII.find_reply(reply[:at] + b"7" + reply[at + 1 :], 17, request) is None


def test_rtu_refuses_seven_data_bits():
    with pytest.raises(BadInput, match=r"data_bits.*modbus_ascii"):
        device("modbus_rtu", WITNESS, port="bus", data_bits=7)


async def test_each_quirk_alone_and_some_pairs():
    seeds = [n for n, (link, _) in enumerate(ALONE) if link != "ascii"]
    results = await asyncio.gather(*map(run_draw, [*seeds, *range(len(ALONE), len(ALONE) + 8)]))
    assert [(name, problems) for name, _, problems in results if problems] == []
