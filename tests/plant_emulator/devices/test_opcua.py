import math
import re

import pytest

from tests.peers.bench import Wires, connected, device, emulated, eventually, moved
from tests.peers.programs import node_opcua_client
from tests.support import free_port

INPUTS = {
    "level": "ns=4;s=Level float32",
    "flow": "/Tank/3:Flow",
    "count": "nsu=urn:plant;i=7 int16",
    "broken": "/Tank/Broken",
    "element": "ns=4;s=Levels[2]",
    "member": "ns=3;i=9[1].Power",
    "back": "ns=4;s=Valve",
}
OUTPUTS = {"valve": "ns=4;s=Valve", "pump": "/Tank/Pump bool"}


async def test_serves_every_kind_of_address_to_our_driver_and_to_node_opcua(tmp_path):
    keys = {"security": "Basic256Sha256", "username": "me", "password_env": "NOT_SET"}
    url = f"opc.tcp://plc.invalid:{free_port()}/rig"
    rig = device("opcua", INPUTS, OUTPUTS, url=url, heartbeat="ns=2;s=Beat", **keys)
    wires = Wires(level=42.25, flow=0.1, count=-7, broken=math.nan, element=3, member=4)
    async with emulated(wires, tmp_path, rig) as rig:
        assert re.fullmatch(r"opc.tcp://127.0.0.1:\d+/rig", rig.settings.url)
        async with connected(moved(rig, subscribe=True, timeout=600)) as driver:
            expected = [42.25, 0.1, -7, math.nan, 3, 4, 0]
            assert await driver.read() == pytest.approx(expected, nan_ok=True)
            assert not await driver.write([62.5, 1, 9])
            assert (wires["valve"], wires["pump"], wires["rig.heartbeat"]) == (62.5, 1, 9)

            async def notified():
                return (await driver.read())[-1] == 62.5

            await eventually(notified)
        level, *statuses = await node_opcua_client(
            rig.settings.url,
            tmp_path / "client",
            ("read", "ns=4;s=Level"),
            ("write", "ns=4;s=Valve", "Double", 10),
            ("write", "ns=4;s=Valve", "Double", "NaN"),
            ("write", "ns=4;s=Valve", "Int32", 20),
            ("write", "ns=4;s=Level", "Float", 1),
        )
    assert level == {"value": 42.25, "type": "Float", "status": "Good", "stamped": True}
    assert statuses == ["Good", "BadOutOfRange", "BadTypeMismatch", "BadNotWritable"]
    assert wires["valve"] == 10
