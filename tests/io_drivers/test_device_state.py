"""A device's state, as its paths show it."""

import math

from controller.point_table import PointTable
from tests.io_drivers.scanned import Scanned
from tests.peers.bench import file_text
from tests.peers.moody_device import MoodyDevice


async def test_a_device_passes_through_each_of_its_states():
    async with MoodyDevice("tcp") as peer:
        rig = Scanned(file_text(peer.keys | {"timeout": 0.2}, {"y": {"address": "input:0"}}, {}))
        (status,), table = rig.devices.statuses, PointTable(rig.devices.statuses)

        def shown(*keys):
            return [table.read(status.path(key)) for key in keys]

        async def reaches(state, connected, fault):
            await rig.until(lambda: shown("state") == [state])
            assert shown("connected", "fault") == [connected, fault]

        await reaches("closed", connected=False, fault=False)
        peer.script = ["loses"] * 10_000
        await rig.devices.start(0)
        await reaches("open", connected=True, fault=False)
        await reaches("failed", connected=False, fault=True)
        peer.script = ["busy"] * 10_000
        await reaches("refusing", connected=True, fault=True)
        assert math.isnan(*shown("reading_age"))
        peer.script.clear()
        await reaches("online", connected=True, fault=False)
        await rig.until(lambda: shown("reading_age")[0] >= 0)
        await rig.devices.go_safe()
        await reaches("closed", connected=False, fault=False)
