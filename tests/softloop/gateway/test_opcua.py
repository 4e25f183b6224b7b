import asyncio
import json
import math
import socket
import struct
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua

from tests import support
from tests.support import Controller, tank_cascade, wait_until


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    text = tank_cascade().replace("kc = 1.5", 'kc = 1.5\nmodel = "exp(-0.2s)/(s+1)"')
    with Controller(tmp_path_factory.mktemp("opcua"), text, "--emulate", opcua=True) as running:
        yield running


@pytest.fixture
async def client(controller):
    async with Client(controller.url, timeout=30) as connected:
        yield connected


def node(client, path):
    return client.get_node(f"ns=2;s={path}")


async def write(client, items):
    values = [v if isinstance(v, ua.DataValue) else ua.DataValue(v) for v in items.values()]
    statuses = await client.uaclient.write_attributes(
        [node(client, p).nodeid for p in items], values
    )
    return [status.name for status in statuses]


async def test_every_path_can_be_browsed_and_has_unit_range_and_timestamp(controller, client):
    found, pending = set(), [client.nodes.objects]
    while pending:
        children = [c for c in await pending.pop().get_children() if c.nodeid.NamespaceIndex == 2]
        found |= {child.nodeid.Identifier for child in children}
        pending += children
    assert found >= set(controller.request("GET", "/api/values")[1])
    level = node(client, "level")
    assert await (await level.get_child("0:EURange")).read_value() == ua.Range(0, 100)
    assert (
        await (await level.get_child("0:EngineeringUnits")).read_value()
    ).DisplayName.Text == "%"
    assert abs((await level.read_data_value()).SourceTimestamp - datetime.now(UTC)) < timedelta(
        minutes=1
    )


@pytest.mark.parametrize("kind", ["Float", "Double", "Int32", "Byte", "UInt64"])
async def test_any_numeric_type_is_taken_and_reads_back_at_once(client, kind):
    value = 40 + len(kind)
    assert await write(
        client, {"level_loop.setpoint": ua.Variant(value, ua.VariantType[kind])}
    ) == ["Good"]
    assert await node(client, "level_loop.setpoint").read_value() == value


@pytest.mark.parametrize(
    ("path", "value", "status"),
    [
        ("level_loop.kc", ua.Variant(math.nan), "BadOutOfRange"),
        ("level_loop.kc", ua.Variant(math.inf), "BadOutOfRange"),
        ("level_loop.kc", ua.Variant([1.0, 2.0]), "BadTypeMismatch"),
        ("level_loop.kc", ua.Variant("3"), "BadTypeMismatch"),
        ("level_loop.kc", ua.Variant(True), "BadTypeMismatch"),
        ("level_loop.kc", ua.Variant(), "BadTypeMismatch"),
        (
            "level_loop.kc",
            ua.DataValue(ua.Variant(3.0), ua.StatusCode(ua.StatusCodes.Bad)),
            "BadWriteNotSupported",
        ),
        ("level_loop.ti", ua.Variant(-1.0), "BadOutOfRange"),
        ("level_loop.setpoint", ua.Variant(101.0), "BadOutOfRange"),
        ("level_loop.mode", ua.Variant("off"), "BadOutOfRange"),
        ("flow_loop.kc", ua.Variant(20.0), "BadOutOfRange"),
        ("system.scan_pid", ua.Variant(1), "BadNotWritable"),
        ("level#EURange", ua.Variant(ua.Range(0, 1)), "BadNotWritable"),
    ],
)
async def test_a_bad_write_gets_its_status_and_changes_nothing(client, path, value, status):
    before = await node(client, path).read_value()
    assert await write(client, {path: value}) == [status]
    assert await node(client, path).read_value() == before


async def test_the_items_of_one_write_take_effect_in_one_scan_and_history_shows_it(client):
    start = datetime.now(UTC)
    items = {
        "level_loop.b": ua.Variant(0.25),
        "nothing": ua.Variant(1),
        "flow_loop.b": ua.Variant(0.25),
    }
    assert await write(client, items) == ["Good", "BadNodeIdUnknown", "Good"]

    async def first_seen(path):
        while True:
            for value in await node(client, path).read_raw_history(start, datetime.now(UTC)):
                if value.Value.Value == 0.25:
                    return value.SourceTimestamp
            await asyncio.sleep(0.1)

    assert await first_seen("level_loop.b") == await first_seen("flow_loop.b")
    newest = await node(client, "system.scans").read_raw_history(numvalues=3)
    assert [newest[0].Value.Value - value.Value.Value for value in newest] == [0, 1, 2]


async def test_a_subscription_follows_value_and_quality(client):
    seen = asyncio.Queue()

    class Handler:
        def datachange_notification(self, _node, _value, data):
            seen.put_nowait(data.monitored_item.Value.StatusCode.is_good())

    subscription = await client.create_subscription(20, Handler())
    await subscription.subscribe_data_change(node(client, "flow"))
    for fault, good in (("dropout", False), ("none", True)):
        assert await write(client, {"plant.flow.fault": ua.Variant(fault)}) == ["Good"]
        while await asyncio.wait_for(seen.get(), 60) != good:
            pass


async def test_a_tags_alarm_is_not_shown_as_clear_while_the_scan_hangs(controller, client):
    async def status(path):
        return (await node(client, path).read_data_value(False)).StatusCode.name

    scan = controller.child("scan")
    scan.suspend()
    try:
        while await status("level") == "Good":
            await asyncio.sleep(0.05)
        assert await status("level.alarm") == "BadNoCommunication"
        assert await status("system.scan_alarm") == "Good"
    finally:
        scan.resume()
    while await status("level.alarm") != "Good":
        await asyncio.sleep(0.05)


async def test_margins_are_paths_and_the_guard_can_be_switched_off(client):
    # kc/ti = 1.5 on exp(-0.225 s)/s, with half a period for the hold.
    assert await node(client, "flow_loop.gain_margin").read_value() == pytest.approx(
        math.pi / 2 / 0.225 / 1.5
    )
    assert (
        await write(client, {"flow_loop.guard": ua.Variant(False), "flow_loop.kc": ua.Variant(8)})
        == ["Good"] * 2
    )
    assert not await node(client, "flow_loop.stable").read_value()
    assert (
        await write(client, {"flow_loop.kc": ua.Variant(1.5), "flow_loop.guard": ua.Variant(True)})
        == ["Good"] * 2
    )


async def test_there_is_no_admin_and_nobody_adds_nodes(controller, client):
    intruder = Client(controller.url, timeout=30)
    intruder.set_user("admin")
    intruder.set_password("anything")
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await intruder.connect()
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await client.nodes.objects.add_variable(2, "mine", 1.0)


async def test_session_tokens_cannot_be_guessed(client):
    assert len(client.uaclient.protocol.authentication_token.Identifier) == 32


async def test_sessions_are_limited(controller):
    clients = [Client(controller.url, timeout=30) for _ in range(33)]
    for client in clients[:32]:
        await client.connect()
    with pytest.raises(ua.uaerrors.BadMaxConnectionsReached):
        await clients[32].connect()
    for client in clients[:32]:
        await client.disconnect()


def test_it_listens_on_loopback_only_and_drops_an_oversized_request(controller):
    listening = [
        c for p in controller.family() for c in p.net_connections() if c.status == "LISTEN"
    ]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    with socket.create_connection(("127.0.0.1", controller.opcua_port), 30) as peer:
        peer.sendall(b"HELF" + struct.pack("<I", 2**30))
        with pytest.raises(ConnectionError):
            peer.sendall(bytes(64_000_000))


def test_get_and_set_explain_themselves(controller):
    def run(*words):
        return support.softloop(*words, "--url", controller.url)

    assert run("set", "level_loop.ti", "0,25min", "plant.level.load", "-1e-3").returncode == 0
    assert json.loads(run("get", "level_loop.ti", "--json").stdout)["value"] == 15
    refused, misspelt = run("set", "level_loop.output", 5), run("get", "level_lop.kc")
    assert (refused.returncode, "only in manual" in refused.stderr) == (1, True)
    assert (misspelt.returncode, 'Did you mean "level_loop.kc"' in misspelt.stderr) == (2, True)
    absent = support.softloop("get", "level", "--url", f"127.0.0.1:{support.free_port()}")
    assert (absent.returncode, "Is the controller running" in absent.stderr) == (1, True)


async def test_nodes_follow_a_reload(controller, client):
    original = controller.file.read_text()
    for text, status in (
        (original + '[blocks.extra]\ntype = "value"\nvalue = 3\n', "Good"),
        (original, "BadNodeIdUnknown"),
    ):
        controller.file.write_text(text)
        assert (
            await asyncio.to_thread(support.softloop, "reload", "--state-dir", controller.state)
        ).returncode == 0
        while (await node(client, "extra.value").read_data_value(False)).StatusCode.name != status:
            await asyncio.sleep(0.05)
    wait_until(lambda: controller.get("level"))


async def test_a_node_that_a_reload_changes_keeps_its_subscription_and_its_place(
    controller, client
):
    seen = asyncio.Queue()

    class Handler:
        def datachange_notification(self, _node, value, _data):
            seen.put_nowait(value)

    async def names_below(parent):
        return sorted(found.BrowseName.Name for found in await parent.get_children_descriptions())

    setpoint = node(client, "level_loop.setpoint")
    await (await client.create_subscription(20, Handler())).subscribe_data_change(setpoint)
    unit = await setpoint.get_child("0:EngineeringUnits")
    parents = client.nodes.objects, node(client, "system"), node(client, "level_loop"), setpoint
    before = [await names_below(parent) for parent in parents]
    assert {"Server", "level"} <= set(before[0])
    assert {"autotune", "last_refusal", "scans"} <= set(before[1])
    assert (await unit.read_value()).DisplayName.Text == "%"
    controller.file.write_text(controller.file.read_text().replace('unit = "%"', 'unit = "cm"'))
    await asyncio.to_thread(support.softloop, "reload", "--state-dir", controller.state)
    while (await unit.read_value()).DisplayName.Text != "cm":
        await asyncio.sleep(0.05)
    assert [await names_below(parent) for parent in parents] == before
    assert await setpoint.get_parent() == node(client, "level_loop")
    controller.set("level_loop.setpoint", 33.5)
    while await asyncio.wait_for(seen.get(), 60) != 33.5:
        pass


async def test_the_declared_limits_of_a_request_are_the_real_ones(client):
    async def declared(service):
        name = f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"
        return await client.get_node(getattr(ua.ObjectIds, name)).read_value()

    target, most = node(client, "level_loop.setpoint"), await declared("Read")
    assert len(await client.read_values([target] * most)) == most
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        await client.read_values([target] * (most + 1))
    most = await declared("Write")
    for count, is_good in ((most, True), (most + 1, False)):
        statuses = await client.uaclient.write_attributes(
            [target.nodeid] * count, [ua.DataValue(50.0)] * count
        )
        assert {status.is_good() for status in statuses} == {is_good}


async def test_as_many_nodes_can_be_registered_as_read(client):
    nodes = [node(client, "level_loop.setpoint#EngineeringUnits").nodeid] * 10_000
    assert await client.uaclient.register_nodes(nodes) == nodes
    await client.uaclient.unregister_nodes(nodes)


async def test_each_of_many_loops_gets_its_nodes_and_margins(tmp_path):
    gains = {f"loop{n}": 1 + n / 100 for n in range(60)}
    text = tank_cascade() + "".join(
        f'[blocks.{name}]\ntype = "pid"\npv = "flow"\nsetpoint = 40\nkc = {kc}\nti = 1\n'
        'model = "exp(-0.2s)/(s+1)"\n'
        for name, kc in gains.items()
    )
    with Controller(tmp_path, text, "--emulate", opcua=True) as controller:
        wait_until(lambda: all(controller.get(f"{name}.stable") for name in gains))
        async with Client(controller.url, timeout=30) as client:
            margins = await client.read_values([node(client, f"{n}.gain_margin") for n in gains])
    assert margins == pytest.approx([math.pi / 2 / 0.225 / kc for kc in gains.values()])
