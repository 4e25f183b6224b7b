"""An output whose writes are not confirmed goes safe, whatever the driver."""

import math

import pytest

from tests.io_drivers.scanned import scanned
from tests.io_drivers.test_text import Instrument
from tests.peers.bench import file_text
from tests.peers.moody_device import MoodyDevice
from tests.support import free_port

LOOP = """
[blocks]
air = { type = "value", value = 20 }
loop = { type = "pid", pv = "air", setpoint = 60, kc = 1, initial_output = 40 }
"""


def heater_on(keys, address="holding:0"):
    heater = {"address": address, "source": "loop", "hold": 0.5, "range": [0, 100]}
    text = file_text({"timeout": 0.1} | keys, {}, {"heater": heater}, period=0.1)
    return text + LOOP


async def heating(rig):
    await rig.until(lambda: rig["heater"] > 10 and not rig["heater.write_failed"])
    await rig.until(lambda: not rig["heater.write_pending"])
    return rig["heater"]


@pytest.mark.parametrize("link", ["tcp", "rtu"])
async def test_a_unit_that_obeys_without_answering_goes_safe_and_the_loop_resumes(link):
    async with MoodyDevice(link) as peer, scanned(heater_on(peer.keys)) as rig:
        before, unit = await heating(rig), peer.units[1]
        peer.script = ["obeys silently"] * 10_000
        await rig.until(lambda: unit.holding[0] == 0)
        assert (rig["heater.safe_only"], rig["loop.limit"]) == (True, "not in use")
        peer.script.clear()
        assert await heating(rig) == before


async def test_an_instrument_that_gives_a_wrong_answer_goes_safe(tmp_path):
    sketch = Instrument(lambda line: ["ERR\n"])
    async with sketch.plugged_in(tmp_path, {}, {"u": "U{}"}) as plugged:
        keys = {"driver": "text", "port": plugged.settings.port, "reset_time": 0, "timeout": 1}
        async with scanned(heater_on(keys, "U{}->OK")) as rig:
            sketch.script = lambda line: ["OK\n"]
            await heating(rig)
            sketch.script = lambda line: ["ERR\n"]
            await rig.until(lambda: sketch.heard[-1] == "U0")


async def test_time_in_which_the_device_is_busy_does_not_count():
    async with MoodyDevice("tcp") as peer, scanned(heater_on(peer.keys | {"timeout": 0.2})) as rig:
        before = await heating(rig)
        peer.units[1].busy_until = math.inf
        await rig.scan(9)
        assert (rig["heater"], rig["heater.write_failed"]) == (before, True)


async def test_time_without_a_connection_does_not_count():
    keys = {"driver": "modbus_tcp", "host": "127.0.0.1", "port": free_port()}
    async with scanned(heater_on(keys)) as rig:
        await rig.scan(30)
        assert (rig["heater.write_failed"], rig["heater.safe_only"]) == (True, False)


def three_heaters(keys):
    """They lie apart, so each takes a request of its own, as does the heartbeat."""
    heater = {"source": "loop", "hold": 0.5, "range": [0, 100]}
    heaters = {f"heater_{n}": heater | {"address": f"holding:{n}"} for n in (0, 4, 8)}
    keys = keys | {"timeout": 0.1, "heartbeat": "holding:12"}
    return file_text(keys, {}, heaters, period=0.1) + LOOP


@pytest.mark.parametrize("link", ["tcp", "rtu"])
async def test_every_output_of_a_silent_unit_goes_safe_and_its_heartbeat_stops(link):
    async with MoodyDevice(link) as peer, scanned(three_heaters(peer.keys)) as rig:
        unit = peer.units[1]
        await rig.until(lambda: all(unit.holding[:13:4]))
        peer.script, beat = ["obeys silently"] * 10_000, unit.holding[12]
        await rig.until(lambda: not any(unit.holding[:9]))
        beats_sent = unit.writes[12]
        await rig.until(lambda: unit.writes[12] > beats_sent)
        assert unit.holding[12] == beat
        peer.script.clear()
        await rig.until(lambda: all(unit.holding[:9:4]) and unit.holding[12] != beat)
