"""Outputs that exclude each other, in the scan and in every safe write."""

import asyncio
import contextlib
import itertools
from pathlib import Path

import pytest

from controller.errors import BadInput
from softloop.config.loader import loads
from softloop.config.safe_outputs import read_safe_outputs
from softloop.runtime.fail_safe import write_safe
from softloop.simulation import Simulator
from tests.io_drivers.scanned import scanned
from tests.peers.bench import eventually
from tests.peers.moody_device import MoodyDevice
from tests.support import Controller, softloop

SWITCHES = """
up = { type = "value", value = 0 }
down = { type = "value", value = 0 }
"""
VALVE = """
demand = { type = "value", value = 100 }
valve = { type = "motor_valve", input = "demand", stroke_time = 600 }
"""
MUTE = ["loses"] * 10_000


def file(ports=(1, 2), safe=0, is_valve=False, is_shared=False, timeout=0.2):
    devices = "".join(
        f'{name} = {{ driver = "modbus_tcp", host = "127.0.0.1", port = {port}, '
        f"timeout = {timeout} }}\n"
        for name, port in zip("ab", ports, strict=True)
    )
    up, down = ("valve.open", "valve.close") if is_valve else ("up", "down")
    return f"""
[controller]
period = 0.05
[devices]
{devices}
[blocks]
{VALVE if is_valve else SWITCHES}
[outputs.open]
device = "a"
address = "holding:5"
source = "{up}"
safe = 0
{"" if is_valve else 'excludes = ["close"]'}
[outputs.close]
device = "{"a" if is_shared else "b"}"
address = "holding:1"
source = "{down}"
safe = {safe}
"""


class Contacts:
    """Two relays, which note after every request whether both are on."""

    def __init__(self, a, b, is_shared):
        self.a, self.ports, self.were_both_on = a, (a.keys["port"], b.keys["port"]), False
        self._units = a.units[1], (a if is_shared else b).units[1]
        for unit in set(self._units):
            unit.carry_out = self._watched(unit.carry_out)

    @property
    def state(self):
        return self._units[0].holding[5], self._units[1].holding[1]

    def _watched(self, carry_out):
        def watched(*arguments, **options):
            reply = carry_out(*arguments, **options)
            self.were_both_on |= all(self.state)
            return reply

        return watched


@contextlib.asynccontextmanager
async def contacts(is_shared=False, is_open=False):
    async with MoodyDevice("tcp") as a, MoodyDevice("tcp") as b:
        a.units[1].holding[5] = int(is_open)
        a.quirks.reply_delay = 0.02
        yield (pair := Contacts(a, b, is_shared))
        assert not pair.were_both_on


@pytest.mark.parametrize("is_shared", [False, True])
async def test_the_scan_never_has_both_on_whatever_is_asked(is_shared):
    async with (
        contacts(is_shared, is_open=True) as pair,
        scanned(file(pair.ports, is_shared=is_shared, timeout=20)) as rig,
    ):
        for asked, expected in [((0, 1), (0, 1)), ((1, 1), (0, 1)), ((1, 0), (1, 0))] * 2:
            rig["up.value"], rig["down.value"] = asked
            await rig.scan(3)
            await rig.until(lambda expected=expected: pair.state == expected)


async def test_a_contact_stays_off_while_its_partner_cannot_be_switched_off():
    async with contacts() as pair, scanned(file(pair.ports, is_valve=True)) as rig:
        await rig.until(lambda: pair.state == (1, 0))
        pair.a.script, rig["demand.value"] = MUTE.copy(), 0
        await rig.until(lambda: rig["close.held_off"])
        await rig.scan(20)
        pair.a.script.clear()
        await rig.until(lambda: pair.state == (0, 1))


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("is_valve", [False, True])
@pytest.mark.parametrize("fault", ["", "[inputs.x]\nrnage = 1"])
async def test_a_safe_write_switches_off_before_it_switches_on(is_shared, is_valve, fault):
    async with contacts(is_shared, is_open=True) as pair:
        pair.a.script = ["busy"] * 2
        text = file(pair.ports, 1, is_valve, is_shared, timeout=20) + fault
        assert await write_safe(read_safe_outputs(text, Path("rig.toml"))) == []
        assert pair.state == (0, 1)


@pytest.mark.parametrize(
    "edit", [("", ""), ('"holding:5"', '"holdnig:5"'), ("safe = 0", "safe = []")]
)
async def test_a_safe_write_leaves_it_off_and_says_so_if_the_partner_is_unconfirmed(
    edit, monkeypatch, caplog
):
    monkeypatch.setattr("controller.devices.SAFE_TIMEOUT", 0.5)
    async with contacts(is_open=True) as pair:
        pair.a.script = MUTE.copy()
        text = file(pair.ports, safe=1).replace(*edit)
        assert "b" in await write_safe(read_safe_outputs(text, Path("rig.toml")))
    assert "close stays off: open is not confirmed off" in caplog.text


async def test_a_stop_does_not_interrupt_a_safe_value_that_is_already_on():
    async with contacts() as pair, scanned(file(pair.ports, safe=1)) as rig:
        rig["down.value"] = 1
        await rig.until(lambda: pair.state == (0, 1))
        pair.a.script = MUTE.copy()
        await rig.devices.go_safe(0.5, rig.config.graph.excludes)
        assert pair.state == (0, 1)


async def test_the_supervisor_the_stop_and_the_safe_command_keep_the_order(tmp_path):
    async with contacts(is_shared=True) as pair:
        text = file(pair.ports, safe=1, is_shared=True, timeout=5).replace(
            "value = 0", "value = 1", 1
        )
        controller = await asyncio.to_thread(Controller, tmp_path, text)
        with controller:
            await eventually(lambda: pair.state == (1, 0))
            controller.child("scan").kill()
            await eventually(lambda: pair.state == (0, 1))
            await eventually(lambda: pair.state == (1, 0))
            assert await asyncio.to_thread(controller.stop) == 0
        assert pair.state == (0, 1)
        pair.a.units[1].holding[1:6] = 0, 0, 0, 0, 1
        flags = controller.file, "--state-dir", controller.state
        assert (await asyncio.to_thread(softloop, "safe", *flags)).returncode == 0
        assert pair.state == (0, 1)


def test_no_order_of_demands_has_both_on_or_leaves_a_lone_one_off():
    simulator = Simulator(loads(file()))
    for steps in itertools.product(itertools.product((0, 1), repeat=2), repeat=3):
        for simulator["up.value"], simulator["down.value"] in steps:
            before = simulator["open"], simulator["close"]
            simulator.step()
            assert not ((simulator["open"] or before[0]) and (simulator["close"] or before[1]))
        simulator.step()
        assert bool(simulator["open"] or simulator["close"]) == any(steps[-1])


def test_a_loop_does_not_wind_up_while_its_output_is_held_off():
    loop = 'loop = { type = "pid", pv = "up", setpoint = 5, kc = 1, ti = 1 }\n[outputs.open]'
    text = file().replace("[outputs.open]", loop).replace('source = "down"', 'source = "loop"')
    simulator = Simulator(loads(text))
    simulator["up.value"] = 1
    simulator.step("60s")
    assert (simulator["close"], simulator["close.held_off"]) == (0, True)
    assert simulator["loop"] < 5  # the error is 4, and would add as much in every second


@pytest.mark.parametrize("stop", ["", ", { at = 2, duration = 2 }"])
def test_a_simulated_contact_waits_for_a_partner_whose_device_is_lost(stop):
    text = (
        file(safe=1)
        + f"""
        [plant.travel]
        input = "close"
        model = "1/s"
        [scenario]
        outages = [{{ at = 1, duration = 5, device = "a" }}{stop}]
    """
    )
    simulator = Simulator(loads(text))
    simulator["up.value"] = 1
    simulator.step(1.5)
    simulator["up.value"], simulator["down.value"] = 0, 1
    assert simulator.step(4)["plant.travel"] == 0
    assert simulator.step(2)["plant.travel"] > 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (file(safe=1).replace("safe = 0", "safe = 1"), "one must have safe = 0"),
        (file(safe=1, is_valve=True).replace("safe = 0", "safe = 1"), "one must have safe = 0"),
        (file(safe=4) + "range = [4, 20]", "it must include 0"),
    ],
    ids=["both safe on", "both contacts safe on", "never off"],
)
def test_a_pair_that_cannot_keep_apart_is_a_file_error(text, cause):
    with pytest.raises(BadInput, match=cause):
        loads(text)
