"""`[modbus]`, with mbpoll as the panel and bare sockets as the clients that misbehave."""

import contextlib
import json
import math
import random
import re
import socket
import struct
import subprocess
import sys
import time

import pytest

from controller.errors import BadInput
from softloop.config import advice
from softloop.config.loader import loads
from softloop.config.modbus import MapEntry, ModbusServerSettings
from softloop.gateway.modbus.server import LONGEST_WAIT, MOST_CLIENTS
from tests.peers.programs import need
from tests.support import ROOT, Controller, free_port, softloop, tank_cascade, wait_until

MAP = """
writable = ["level_loop.setpoint", "level_loop.mode", "level.alarm.acknowledged"]
map = [
    { path = "level", address = "input:0", quality = "discrete:0" },
    { path = "level", address = "input:2", type = "int16", scale = 100 },
    { path = "level_loop.setpoint", address = "input:3", type = "int16", scale = 10000 },
    { path = "level_loop.setpoint", address = "holding:0" },
    { path = "level_loop.mode", address = "holding:2", type = "uint16" },
    { path = "flow_loop.setpoint", address = "holding:4" },
    { path = "level_loop.kc", address = "holding:6" },
    { path = "level_loop.setpoint", address = "40011", type = "int16", scale = 10 },
    { path = "devices.rig.connected", address = "discrete:8" },
    { path = "level.alarm", address = "coil:0" },
    { path = "level.alarm.acknowledged", address = "coil:1" },
]
"""


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    port = free_port()
    text = f"{tank_cascade(3)}\n[modbus]\nport = {port}\n{MAP}"
    with Controller(tmp_path_factory.mktemp("modbus"), text, "--emulate") as controller:
        controller.port, gateway = port, controller.child("gateway")
        controller.wait_for_log("Modbus TCP at")
        wait_until(lambda: controller.get("level"))
        yield controller
        assert controller.child("gateway") == gateway
        assert "Traceback" not in controller.log


def mbpoll(rig, kind, address, *values):
    """The number read, "written", or the error."""
    need("mbpoll")
    command = f"mbpoll -1 -0 -B -o 10 -p {rig.port} -t {kind} -r {address} 127.0.0.1"
    done = subprocess.run([*command.split(), *map(str, values)], capture_output=True, text=True)
    if done.returncode or done.stderr:
        return done.stderr.strip().rpartition(": ")[2]
    return "written" if values else float(re.search(r"\]:\s+(\S+)", done.stdout)[1])


def connect(rig):
    return socket.create_connection(("127.0.0.1", rig.port), timeout=60)


def frame(request):
    return struct.pack(">HHHB", 7, 0, len(request) + 1, 1) + request


def answer(link):
    head = link.recv(7, socket.MSG_WAITALL)
    assert (head[:4], head[6]) == (b"\0\7\0\0", 1)
    return link.recv(head[5] - 1, socket.MSG_WAITALL)


def ask(link, request):
    link.sendall(frame(request))
    return answer(link)


def write_float(address, value):
    return struct.pack(">BHHBf", 16, address, 2, 4, value)


def is_closed(link):
    with contextlib.suppress(ConnectionError):
        while link.recv(4096):
            pass
    return True


def audited(rig, **wanted):
    path = next(rig.state.glob("audit*.jsonl"), None)
    entries = [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path else []
    return [entry for entry in entries if wanted.items() <= entry.items()]


def test_mbpoll_reads_a_level_writes_a_listed_setpoint_and_is_refused_an_unlisted_one(rig):
    assert mbpoll(rig, "4:float", 0, 42.3) == "written"
    assert rig.get("level_loop.setpoint") == 42.3
    assert mbpoll(rig, "4:float", 4, 10) == "Illegal data address"
    assert mbpoll(rig, "4:float", 6, 1) == "Illegal data address"
    assert mbpoll(rig, "4:float", 6) == 5.8
    wait_until(lambda: abs(mbpoll(rig, "3:float", 0) - 42.3) < 0.5)
    wait_until(lambda: abs(mbpoll(rig, "3", 2) - 4230) < 50)
    who = "anonymous (Modbus 127.0.0.1)"
    wait_until(lambda: audited(rig, event="change", who=who, new=42.3))
    wait_until(lambda: audited(rig, event="refused", who=who, path="flow_loop.setpoint"))


def test_scaled_integers_and_the_codes_of_a_mode_go_both_ways(rig):
    assert mbpoll(rig, "4", 10, 455) == "written"
    assert rig.get("level_loop.setpoint") == 45.5
    assert mbpoll(rig, "3", 3) == 0x8000  # 455000 does not fit, and must not wrap or look good
    assert mbpoll(rig, "4", 10, 1001) == mbpoll(rig, "4", 2, 3) == "Illegal data value"
    assert mbpoll(rig, "4", 2, 0) == "written"
    assert rig.get("level_loop.mode") == "manual"
    assert mbpoll(rig, "4", 2, 1) == "written"
    assert (rig.get("level_loop.mode"), mbpoll(rig, "4", 2)) == ("auto", 1)


def test_half_a_value_or_a_request_with_one_bad_part_changes_nothing(rig):
    rig.set("level_loop.setpoint", 50)
    assert mbpoll(rig, "4", 0, 0x41A0) == "Illegal data address"
    assert mbpoll(rig, "4", 1, 0) == "Illegal data address"
    assert mbpoll(rig, "4", 1, 0, 0) == "Illegal data address"
    assert mbpoll(rig, "4", 0, 0x41A0, 0, 1, 0) == "Illegal data address"  # runs into a gap
    assert mbpoll(rig, "4", 0, 0x41A0, 0, 9) == "Illegal data value"
    assert mbpoll(rig, "4", 0, 0x4348, 0, 0) == "Illegal data value"  # 200 %, and manual
    assert mbpoll(rig, "4", 0, 0x7FC0, 0) == "Illegal data value"
    with connect(rig) as link:
        link.sendall(frame(write_float(0, 20))[:-2])
    rig.wait_scans(5)
    assert (rig.get("level_loop.setpoint"), rig.get("level_loop.mode")) == (50, "auto")


def test_a_failed_sensor_shows_as_a_marker_a_quality_bit_and_an_alarm(rig):
    assert mbpoll(rig, "1", 0) == 1
    rig.set("plant.level.fault", "dropout")
    wait_until(lambda: mbpoll(rig, "0", 0) == 1)
    assert math.isnan(mbpoll(rig, "3:float", 0))
    assert (mbpoll(rig, "3", 2), mbpoll(rig, "1", 0), mbpoll(rig, "0", 1)) == (0x8000, 0, 0)
    assert mbpoll(rig, "0", 1, 1) == "written"
    assert rig.get("level.alarm.acknowledged") is True
    rig.set("plant.level.fault", "none")
    wait_until(lambda: mbpoll(rig, "1", 0) == 1)


def test_the_values_of_a_scan_that_hangs_are_bad_and_no_write_waits_for_it(rig):
    rig.set("level_loop.setpoint", 50)
    scan = rig.child("scan")
    with connect(rig) as link:
        scan.suspend()
        try:
            wait_until(lambda: ask(link, b"\2\0\0\0\1") == b"\2\1\0")
            assert math.isnan(struct.unpack(">f", ask(link, b"\3\0\0\0\2")[2:])[0])
            assert ask(link, b"\2\0\10\0\1") == b"\x82\4"  # a bit has no room for a marker
            assert ask(link, write_float(0, 20)) == b"\x90\6"
        finally:
            scan.resume()
    rig.wait_for("level_loop.setpoint", 50)


def test_a_write_that_has_waited_for_a_frozen_gateway_is_refused(rig):
    gateway = rig.child("gateway")
    with connect(rig) as link:
        ask(link, b"\3\0\0\0\2")
        gateway.suspend()
        try:
            link.sendall(frame(write_float(0, 20)))
            time.sleep(LONGEST_WAIT + 0.1)
        finally:
            gateway.resume()
        assert answer(link) == b"\x90\6"
    rig.wait_for("level_loop.setpoint", 50)


def test_a_repeated_write_undoes_a_change_too_small_for_its_register(rig):
    request = struct.pack(">BHH", 6, 10, 460)
    with connect(rig) as link:
        wait_until(lambda: ask(link, request) == request)
        rig.set("level_loop.setpoint", 46.04)
        wait_until(lambda: ask(link, request) == request)
    assert rig.get("level_loop.setpoint") == 46


def test_dead_clients_and_floods_lock_nobody_out(rig):
    with contextlib.ExitStack() as links:
        panel = links.enter_context(connect(rig))
        ask(panel, b"\3\0\0\0\2")
        dead = [links.enter_context(connect(rig)) for _ in range(MOST_CLIENTS + 5)]
        assert is_closed(dead[0])
        assert ask(panel, b"\3\0\2\0\1") == b"\3\2\0\1"
        for data in (frame(b"\3\0\0\0\2") * 1000, b"POST / HTTP/1.1\r\n\r\n", b"\0\0\0\0\1\0\1"):
            (link := links.enter_context(connect(rig))).sendall(data)
            assert is_closed(link)
        assert mbpoll(rig, "4", 2) == 1


def test_every_odd_request_gets_an_answer_and_only_listed_paths_change(rig):
    draw = random.Random(16)
    with connect(rig) as link:
        assert ask(link, b"\x2b\x0e\1\0") == b"\xab\1"
        assert ask(link, b"\3\0\0\0\x7e") == b"\x83\3"
        assert ask(link, b"\3\1\0\0\1") == b"\x83\2"
        for _ in range(400):
            function = draw.choice([1, 2, 3, 4, 5, 6, 15, 16, draw.randrange(128)])
            count = draw.choice([0, 1, 1, 2, 2, 3, 9, 0xFF00])
            request = struct.pack(">BHH", function, draw.choice([*range(12), 65535]), count)
            if function in (15, 16):
                size = (2 * count if function == 16 else (count + 7) // 8) % 200
                request += bytes([size]) + draw.randbytes(size)
            request = request[: draw.choice([1, 4, 300, 300, 300, 300])]
            assert ask(link, request)[0] & 0x7F == function
    changed = {entry["path"] for entry in audited(rig, event="change") if "Modbus" in entry["who"]}
    assert changed <= {"level_loop.setpoint", "level_loop.mode", "level.alarm.acknowledged"}
    assert rig.get("level_loop.kc") == 5.8


def test_a_port_that_is_taken_refuses_the_start(rig, tmp_path):
    text = f"{tank_cascade()}\n[modbus]\nport = {rig.port}\n{MAP}"
    with Controller(tmp_path, text, "--emulate", wait=False) as second:
        assert second.process.wait(120) == 2
        assert f"modbus.port: cannot listen on 127.0.0.1:{rig.port}" in second.log


def test_the_low_word_can_come_first_and_a_bad_value_can_be_an_exception(tmp_path):
    port = free_port()
    keys = f'port = {port}\nword_order = "little"\non_bad = "exception"'
    with Controller(tmp_path, f"{tank_cascade()}\n[modbus]\n{keys}\n{MAP}", "--emulate") as rig:
        rig.port = port
        rig.wait_for_log("Modbus TCP at")
        assert mbpoll(rig, "4", 0, 0, 0x41A0) == "written"
        assert (rig.get("level_loop.setpoint"), mbpoll(rig, "4", 1)) == (20, 0x41A0)
        rig.set("plant.level.fault", "dropout")
        wait_until(lambda: mbpoll(rig, "3:float", 0) == "Slave device or server failure")
        assert mbpoll(rig, "1", 0) == 0
        assert rig.stop() == 0
        assert "Traceback" not in rig.log


def test_the_manual_shows_what_the_command_prints_and_names_every_key(tmp_path):
    page = (ROOT / "docs" / "modbus-server.md").read_text("utf-8")
    (example,), (shown,) = (
        re.findall(rf"(?s)```{kind}\n(.*?)```", page) for kind in ("toml", "text")
    )
    (file := tmp_path / "rig.toml").write_text(tank_cascade() + example)
    assert softloop("modbus-map", file).stdout == shown
    rows = json.loads(softloop("modbus-map", file, "--json").stdout)["map"]
    assert [row["number"] for row in rows if row["access"] == "write"] == ["400001", "400003"]
    keys = [*ModbusServerSettings.model_fields, *MapEntry.model_fields]
    assert [key for key in keys if f"`{key}`" not in page] == []
    assert "anyone who reaches this port" in advice.warnings(loads(file.read_text()))[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"level", address = "input:0"', '"levle", address = "input:0"', 'Did you mean "level"'),
        ('"input:2"', '"input:1"', "input:1 is taken by level, a float32 at input:0"),
        ('"discrete:8"', '"discrete:0"', "discrete:0 is the quality of level"),
        ('"holding:6"', '"holding:65535"', "past the last register"),
        ('"holding:6"', '"coil:9"', "is not on or off"),
        ('"holding:6"', '"holding:6.1"', "no bits within registers"),
        ('["level_loop.setpoint"', '["level_loop.kc"', "more than an operator's rights"),
        ('["level_loop.setpoint"', '["level"', "level is read-only"),
        ('"holding:2"', '"input:20"', "the map must give level_loop.mode an address"),
        ("writable", "port = 4840\nwritable", "OPC UA has this port too"),
    ],
)
def test_a_wrong_map_is_refused_with_its_line_and_cause(old, new, cause):
    with pytest.raises(BadInput, match=rf"toml:\d+: modbus\..*{re.escape(cause)}"):
        loads(f"{tank_cascade()}\n[modbus]{MAP.replace(old, new)}")


def test_a_file_without_the_tables_imports_nothing_of_them():
    code = (
        "import sys, softloop.gateway.process, softloop.config.loader as loader;"
        "loader.load('configs/tank_cascade.toml'); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "softloop.gateway.bridges" in done.stdout
    assert not re.findall(r"paho|mqtt|(?:gateway|config)\.modbus|served_paths", done.stdout)
