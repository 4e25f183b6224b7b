"""Outputs with write = "on_change"."""

import asyncio
import contextlib

import pytest

from controller.changes import on_change_warnings
from controller.devices import Devices
from controller.driver import Driver
from controller.errors import BadInput
from tests.peers.bench import device, driver_of, eventually
from tests.peers.moody_device import MoodyDevice, Quirks

SELDOM = {"address": "holding:1", "write": "on_change"}


class Served:
    """A driver in its runner, which is given one row of outputs at a time."""

    def __init__(self, driver):
        rig = driver.device
        outputs = {t.name: t.settings for t in rig.outputs if not t.name.endswith(".heartbeat")}
        self.devices = Devices([driver], [tag.name for tag in rig.inputs], outputs)
        (self.runner,) = self.devices.runners

    async def scan(self, *row):
        self.devices.write(row)
        await eventually(lambda: not self.runner.writer.is_due)


@contextlib.asynccontextmanager
async def served(driver):
    rig = Served(driver)
    await rig.devices.start(20)
    try:
        yield rig
    finally:
        await rig.devices.go_safe()


def modbus(peer, outputs, **keys):
    return served(driver_of(device(outputs=outputs, **peer.keys | keys)))


@pytest.mark.parametrize("link", ["tcp", "rtu"])
async def test_it_is_written_on_change_and_at_the_stop_while_its_neighbours_always_are(link):
    async with MoodyDevice(link) as peer:
        async with modbus(peer, {"a": "holding:0", "b": SELDOM}, heartbeat="holding:2") as rig:
            for value in (7, 7, 7.2, 8, 8, 0, 0):  # 7.2 is the same register value
                await rig.scan(5, value)
        assert peer.units[1].writes == {0: 8, 1: 4, 2: 8}


async def test_min_change_is_in_the_outputs_unit_and_never_keeps_it_from_safe_or_an_end():
    tag = SELDOM | {"min_change": 2, "range": [0, 100], "raw_range": [0, 1000], "safe": 30}
    async with MoodyDevice("tcp") as peer, modbus(peer, {"b": tag}) as rig:
        held = []
        for raw in (500, 510, 519, 520, 305, 300, 5, 0, 995, 1000):
            await rig.scan(raw)
            held.append(peer.units[1].holding[1])
    assert held == [500, 500, 500, 520, 305, 300, 5, 0, 995, 1000]


async def test_it_is_restored_after_every_reboot_but_not_worn_by_idle_connections():
    async with MoodyDevice("tcp") as peer, modbus(peer, {"b": SELDOM}) as rig:
        await rig.scan(7)
        for event in [peer.hang_up] * 10 + [peer.reboot] * 2:
            event()
            await rig.scan(7)
            assert peer.units[1].holding[1] == 7
        assert (peer.units[1].writes[1], rig.runner.status.errors) == (1 + 3 + 2, 0)


async def test_a_unit_with_nothing_to_be_written_is_missed_and_written_when_it_is_back():
    async with MoodyDevice("rtu") as peer, modbus(peer, {"b": SELDOM}, timeout=0.2) as rig:
        await rig.scan(7)
        await rig.scan(7)
        unit = peer.units.pop(1)
        rig.devices.write([7])
        await eventually(lambda: rig.runner.status.errors)
        peer.units[1] = unit
        await eventually(lambda: unit.writes[1] > 1)


async def test_a_refused_value_is_sent_again():
    quirks = Quirks(busy=1)
    async with MoodyDevice("tcp", quirks) as peer, modbus(peer, {"b": SELDOM}, timeout=0.2) as rig:
        await rig.scan(7)
        quirks.busy = 0
        await rig.scan(7)
        assert peer.units[1].holding[1] == 7


async def test_it_is_written_again_once_the_devices_watchdog_may_have_run_out():
    keys = {"heartbeat": "holding:2", "watchdog": 0.2}
    async with MoodyDevice("tcp") as peer, modbus(peer, {"b": SELDOM}, **keys) as rig:
        await rig.scan(7)
        await asyncio.sleep(0.25)
        await rig.scan(7)
        assert peer.units[1].writes[1] == 2


class FirstRelease(Driver):
    """Has only the methods that a driver had to have from the start."""

    async def connect(self):
        self.rows = []

    async def read(self):
        return []

    async def write(self, values):
        self.rows.append(list(values))
        return []

    async def disconnect(self):
        pass


async def test_a_driver_that_writes_all_outputs_at_once_is_spared_the_rows_without_a_change():
    outputs = {"a": SELDOM | {"min_change": 2}, "b": SELDOM | {"address": "holding:2"}}
    driver = FirstRelease(device("modbus_tcp", {}, outputs, host="unused"))
    async with served(driver) as rig:
        for row in ((1, 1), (1, 1), (2, 1), (2, 5)):
            await rig.scan(*row)
    assert driver.rows == [[1, 1], [1, 5], [0, 0]]
    assert "writes all outputs together" in on_change_warnings(driver)[0]


def test_a_watchdog_is_never_starved_unnoticed():
    rig = device("modbus_tcp", {}, {"b": SELDOM}, host="unused", watchdog=5)
    assert "heartbeat" in on_change_warnings(driver_of(rig))[0]
    with pytest.raises(BadInput, match=r"outputs\.b\.write.*watchdog"):
        device("arduino", {}, {"b": SELDOM | {"address": "pwm:9"}}, port="absent")
