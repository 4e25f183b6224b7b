"""The OPC UA driver against a PLC's quirks: operation limits, arrays and structures."""

import json
import math

import pytest
from asyncua import Server

from controller.errors import BadInput
from io_drivers.opcua.addresses import meanings
from tests.peers.bench import connected, device, eventually, reconnect
from tests.peers.programs import _node, running
from tests.support import free_port


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    """A function that gives the server an order, and returns its answer."""
    port = free_port()
    with running(*_node("opcua_plc.js"), port, tmp_path_factory.mktemp("plc")) as process:
        lines = iter(process.stdout.readline, "")
        assert "ready\n" in lines

        def order(text):
            print(text, file=process.stdin, flush=True)
            return json.loads(next(line for line in lines if line.startswith("= "))[2:])

        order.url = f"opc.tcp://127.0.0.1:{port}"
        yield order


def tags(prefix, names):
    return {
        f"{prefix}{n}": name if name[0] == "/" or ";" in name else f"ns=2;s={name}"
        for n, name in enumerate(names)
    }


async def test_many_tags_pass_the_limits_whether_or_not_the_server_states_them(plc):
    names = [f"Out{n}" for n in range(45)]
    rig = device("opcua", tags("in", names), tags("out", names), url=plc.url)
    async with connected(rig) as driver:
        for states in (0, 1):
            plc(f"state {states}")
            await reconnect(driver)
            plc("writes")
            values = [100.0 * states + n for n in range(45)]
            assert not await driver.write(values)
            assert await driver.read() == values == [plc(f"show {name}") for name in names]
            assert (plc("writes") == names) == bool(states)  # else the first try was too large
        assert not await driver.write_only([0] * 45, [3, 30])
        assert plc("writes") == ["Out3", "Out30"]
        plc("hang_up")
        assert await driver.read() == [0 if n in (3, 30) else 100 + n for n in range(45)]
        plc("hang_up")
        assert not await driver.write_only([5] * 45, [])
        assert plc("writes") == names


async def test_a_subscription_covers_more_nodes_than_one_call_takes_and_their_parts(plc):
    names = [*(f"Out{n}" for n in range(12)), "Named[0]", "Open.On", "Recipe.C"]
    keys = {"url": plc.url, "subscribe": True, "timeout": 600}
    async with connected(device("opcua", tags("in", names), tags("out", names), **keys)) as driver:
        await driver.read()
        for value in (0, 1):
            assert not await driver.write([value] * len(names))

            async def arrived(value=value):
                return await driver.read() == [value] * len(names)

            await eventually(arrived)


async def test_elements_and_members_are_read_and_a_wrong_one_is_explained(plc):
    good = {
        "Levels[0]": 10,
        "/Plc/Levels[3]": 13,
        "ns=2;i=7001[2]": 3,
        "Flags[2]": 1,
        "Grid[1,0]": 3,
        "Grid[0][2]": 2,
        "Named[1]": 77,  # a node of that very name comes first
        "Oven.Mode": 1,
        'Oven."Soak"': 600,
        "/Plc/Oven.Limits[2]": 7,
        "Oven.Top.On": 1,
        "Zones[2].Power": 2,
        "Recipe.B": 8,
        "Span.High": 80,
    }
    bad = {
        "Levels[4]": "has 4 elements, counted from 0",
        "Levels": "Add an index",
        "Levels.Top": "no structure",
        "Grid[1]": "an array, not a number",
        "Oven.Sped": 'Did you mean "Speed"',
        "Oven.Label": "not a number",
        "Oven.Top": "not a number",
        "Oven[0]": "no array",
        "Recipe.A": 'no "A"',
        "Out1[0]": "BadNodeIdUnknown",
        "Absent.Speed": "BadNodeIdUnknown",
    }
    async with connected(device("opcua", tags("t", [*good, *bad]), url=plc.url)) as driver:
        expected = [*good.values(), *len(bad) * [math.nan]]
        assert await driver.read() == pytest.approx(expected, nan_ok=True), driver.problems
        for n, cause in enumerate(bad.values(), len(good)):
            assert cause in driver.problems[f"t{n}"]


async def test_a_write_changes_its_own_part_and_as_little_else_as_the_server_allows(plc):
    names = ["Levels[1]", "Levels[2]", "ns=2;i=7001[0]", "Grid[1,1]", "Zones[1].Power"]
    names += ["Oven.Speed", "Oven.Top.Power", "Oven.Limits[0]", "Open.Power", "Levels[9]"]
    zones, oven = plc("show Zones"), plc("show Oven")
    async with connected(device("opcua", {}, tags("out", names), url=plc.url)) as driver:
        for ranges, x in ((1, 50), (0, 60)):
            plc(f"ranges {ranges}")
            plc("writes")
            values = [x, x + 1, 1e6, x, x, x, x + 0.5, x + 0.6, x, x]
            assert await driver.write(values) == ["out9"], driver.problems
            if ranges:
                alone = ["Levels[1]", "Levels[2]", "Counts[0]", "Grid[1,1]", "Power"]
                assert plc("writes") == [*alone, "Zones[1]", "Oven"]
            assert plc("show Levels") == [10, x, x + 1, 13]
            assert plc("show Counts") == [32767, 2, 3]
            assert plc("show Grid") == [0, 1, 2, 3, x, 5]
            assert plc("show Zones") == [zones[0], zones[1] | {"power": x}, zones[2]]
            top = oven["top"] | {"power": x + 0.5}
            assert plc("show Oven") == oven | {"speed": x, "top": top, "limits": [x + 1, 6, 7]}
            assert plc("show Open")["power"] == x
        plc("writes")
        await driver.write(values)
        assert plc("writes") == ["Power"]  # no whole value is written back without need
    plc("ranges 1")


async def test_a_server_that_ignores_index_ranges_keeps_the_rest_of_its_array():
    server, url = Server(), f"opc.tcp://127.0.0.1:{free_port()}"
    await server.init()
    server.set_endpoint(url)
    node = await server.nodes.objects.add_variable("ns=1;s=Levels", "Levels", [1.0, 2.0, 3.0])
    await node.set_writable()
    outputs = {"one": "ns=1;s=Levels[1]"}
    async with server, connected(device("opcua", {}, outputs, url=url)) as driver:
        assert not await driver.write([9])
        assert await node.read_value() == [1, 9, 3]


def test_an_address_may_end_in_selectors_but_not_in_anything_else():
    found = meanings('ns=3;s="Data"."Zones"[2, 1].Power')
    assert [(meaning.node.identifier, meaning.selectors) for meaning in found[1:]] == [
        ('"Data"."Zones"[2, 1]', ("Power",)),
        ('"Data"."Zones"', (2, 1, "Power")),
        ('"Data"', ("Zones", 2, 1, "Power")),
    ]
    for address in ("i=7[-1]", "i=7[1:3]", "i=7[]", "i=7" + "[0]" * 17):
        with pytest.raises(BadInput, match="neither a node id"):
            meanings(address)
