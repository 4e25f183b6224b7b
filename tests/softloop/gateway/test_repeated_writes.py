"""Clients that write the same value again and again, on each protocol."""

import itertools
import json
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from asyncua.sync import Client

from tests.peers.broker import Mosquitto
from tests.softloop.gateway.test_modbus_server import ask, audited, connect
from tests.support import Controller, free_port, wait_until

TOP = "lab/emulated"
REPEATS = 100  # five times what may change in a second
# A setting, an output, one that is still on its way, a plant's path, and alarms of each owner.
CONSTANTS = {
    "wanted.value": 7,
    "loop.output": 30,
    "slow_loop.output": 30,
    "plant.air.load": 2,
    "air.alarm.acknowledged": True,
    "too_warm.acknowledged": True,
}
PATHS = [*CONSTANTS, "other.value", "idle_loop.output", "marker.value"]
# The period is long, so that a repeat that had to wait for a scan would hold up the rest.
TEXT = """
[controller]
period = 2
[inputs.air]
[plant.air]
model = "1/(10s+1)"
[blocks]
wanted = { type = "value", value = 0 }
other = { type = "value", value = 0 }
marker = { type = "value", value = 0 }
loop = { type = "pid", pv = "air", setpoint = 0, kc = 1, mode = "manual" }
slow_loop = { type = "pid", pv = "air", setpoint = 0, kc = 1, mode = "manual", rate_limit = 0.01 }
idle_loop = { type = "pid", pv = "air", setpoint = 0, kc = 1 }
too_warm = { type = "alarm", input = "other", high = 1000 }
"""
_markers = itertools.count(1)


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("repeats"), free_port()
    writable = f"writable = {json.dumps(PATHS)}"
    entries = (
        f'{{ path = "{path}", address = "holding:{n}", type = "uint16" }}'
        for n, path in enumerate(PATHS)
    )
    with Mosquitto(folder) as broker:
        text = f"{TEXT}[modbus]\nport = {port}\n{writable}\nmap = [{', '.join(entries)}]\n"
        text += f'[mqtt]\nhost = "127.0.0.1"\nport = {broker.port}\ntopic = "lab"\n{writable}\n'
        text += "bare_commands = true\n"
        heard = broker.listen()
        with Controller(folder, text, "--emulate", opcua=True) as rig:
            rig.port, rig.broker, rig.heard = port, broker, heard
            wait_until(lambda: heard.last(f"{TOP}/status") == "online")
            for path, value in CONSTANTS.items():
                rig.set(path, value)
            yield rig
            assert "Traceback" not in rig.log


def register(path, value):
    return struct.pack(">BHH", 6, PATHS.index(path), value)


def by_modbus(rig, path, values):
    """As the others, returns whether the writes that were answered succeeded."""
    with connect(rig) as link:
        return [ask(link, register(path, value))[0] == 6 for value in values]


def by_mqtt(rig, path, values):
    before = len(rig.heard.on(f"{TOP}/result"))
    rig.broker.publish_lines(f"{TOP}/set/{path}", map(json.dumps, values))
    rig.broker.publish(f"{TOP}/set/marker.value", json.dumps(rig.get("marker.value")))
    results = lambda: rig.heard.on(f"{TOP}/result")[before:]  # noqa: E731
    wait_until(lambda: any(result["path"] == "marker.value" for result in results()))
    return [result["ok"] for result in results() if result["path"] == path]


def by_opcua(rig, path, values):
    with Client(rig.url, timeout=30) as client:
        for value in values:
            client.get_node(f"ns=2;s={path}").write_value(value)
    return [True]  # a refusal is raised


def by_http(rig, path, values):
    return [rig.request("PUT", f"/api/values/{path}", {"value": v})[0] == 200 for v in values]


def records(rig):
    """The audit log and the history's changes, once all that came before is in them."""

    def events():
        query = f"paths=air&start=0&end={time.time() + 60}"
        return [
            json.dumps(event) for event in rig.request("GET", f"/api/history?{query}")[1]["events"]
        ]

    rig.set("marker.value", marker := next(_markers))
    wait_until(lambda: audited(rig, path="marker.value", new=marker))
    wait_until(lambda: any(f'-> {marker}"' in e and "marker.value" in e for e in events()))
    lines = (*map(json.dumps, audited(rig)), *events())
    return {line for line in lines if "marker.value" not in line}


def test_constant_writers_on_every_protocol_succeed_and_leave_no_record(rig):
    before = records(rig)
    assert sum("wanted.value" in line for line in before) == 2
    for write in (by_modbus, by_mqtt, by_opcua, by_http):
        for path, value in CONSTANTS.items():
            count = REPEATS if path == "wanted.value" else 3
            assert set(write(rig, path, [value] * count)) == {True}, (write, path)
    assert records(rig) == before


def test_a_repeat_undoes_what_someone_else_has_set_since_the_last_scan(rig):
    request = register("loop.output", 30)
    with connect(rig) as panel:
        assert ask(panel, request) == request
        rig.wait_scans(1)
        rig.set("loop.output", 100)
        assert ask(panel, request) == request
    rig.wait_scans(1)
    assert rig.get("loop") == 30


@pytest.mark.parametrize("write", [by_modbus, by_mqtt])
def test_a_repeated_refusal_is_logged_once_and_uses_up_nobodys_changes(rig, write):
    before = records(rig)
    assert set(write(rig, "idle_loop.output", [5] * 15)) == {False}
    assert set(write(rig, "idle_loop.output", [5] * 15)) == {False}
    assert write(rig, "other.value", [next(_markers)]) == [True]
    (refusal,) = (line for line in records(rig) - before if "idle_loop" in line)
    assert "only in manual" in refusal


def test_changes_are_limited_and_a_constant_writer_beside_them_is_not(rig):
    assert set(by_mqtt(rig, "other.value", range(100, 140))) == {True, False}
    with ThreadPoolExecutor(24) as pool:
        steps = [range(200 + 3 * n, 203 + 3 * n) for n in range(24)]
        changers = [pool.submit(by_modbus, rig, "other.value", values) for values in steps]
        assert set(by_modbus(rig, "wanted.value", [7] * REPEATS)) == {True}
        assert {ok for changer in changers for ok in changer.result()} == {True, False}


def test_an_alarm_that_returns_from_its_shelf_can_be_acknowledged_again(rig):
    def is_acknowledged():
        alarms = rig.request("GET", "/api/alarms")[1]["alarms"]
        return [alarm["acknowledged"] for alarm in alarms if alarm["path"] == "too_warm"]

    rig.set("other.value", 2000)
    wait_until(lambda: is_acknowledged() == [False])
    rig.set("too_warm.acknowledged", True)
    assert rig.request("POST", "/api/alarms/too_warm/shelve", {"duration": 1})[0] == 200
    wait_until(lambda: is_acknowledged() == [False])
    rig.set("too_warm.acknowledged", True)
    assert is_acknowledged() == [True]
