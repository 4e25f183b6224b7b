"""Real controllers that close their loops over each protocol."""

import contextlib
import math
import sys
import threading

import pytest
import tomlkit

from tests.peers.programs import (
    cable,
    libmodbus,
    node_opcua_client,
    node_opcua_server,
    running,
    sketch_image,
    uno,
)
from tests.support import ROOT, Controller, free_port, is_running, tank_cascade, wait_until

SPEED = 3
PINS = ("A0", "A1", "pwm:9")
RIGS = {
    "modbus_rtu": ({"port": "absent", "baud": 115200, "parity": "E"}, ("30001", "30003", "40001")),
    "opcua": ({"url": "opc.tcp://plc.invalid:4840"}, ("ns=2;s=Level", "/Tank/Flow", "ns=3;i=7")),
    "arduino": ({"port": "absent", "watchdog": 5}, PINS),
    "firmata": ({"port": "absent"}, PINS),
}


def cascade_over(driver, keys, addresses):
    """The tank cascade with only its device and its addresses changed."""
    file = tomlkit.parse(tank_cascade(SPEED)).unwrap()
    file["devices"]["rig"] = {"driver": driver, "timeout": 5} | keys
    for tag, address in zip(tags_of(file), addresses, strict=True):
        tag["address"] = address
    del file["scenario"]
    return file


def tags_of(file):
    return [*file["inputs"].values(), *file["outputs"].values()]


def is_at_rest(controller, level):
    """The level is there, and the inflow matches the outflow of 40."""
    wanted = {"plant.level": level, "level": level, "flow": 40}
    return all(abs((controller.get(path) or 0) - value) < 1 for path, value in wanted.items())


@pytest.mark.parametrize("driver", RIGS)
def test_the_tank_cascade_runs_over_each_protocol_and_survives_crashes(tmp_path, driver):
    text = tomlkit.dumps(cascade_over(driver, *RIGS[driver]))
    with Controller(tmp_path, text, "--emulate") as controller:
        wait_until(lambda: is_at_rest(controller, level=50))
        controller.child("emulator").kill()
        wait_until(lambda: controller.get("devices.rig.errors"))
        controller.set("level_loop.setpoint", 35)
        controller.wait_for("level", 35, within=1)
        controller.child("scan").kill()
        wait_until(lambda: controller.get("devices.rig.errors") == 0)
        controller.wait_for("devices.rig.connected", True)
        family = controller.family()
        assert controller.stop() == 0
        assert "the outputs are at their safe values" in controller.log
        assert "could NOT" not in controller.log
        assert "Traceback" not in controller.log
        wait_until(lambda: not any(map(is_running, family)))


def test_the_tank_cascade_closes_over_modbus_ascii_against_pymodbus(tmp_path):
    tank, log = ROOT / "tests" / "peers" / "ascii_tank.py", tmp_path / "valve"
    with (
        cable(tmp_path) as (near, far),
        log.open("w") as out,
        running(sys.executable, tank, far, SPEED, stdout=out),
    ):
        wait_until(log.read_text)
        keys = {"port": near, "data_bits": 7, "parity": "E"}
        file = cascade_over("modbus_ascii", keys, ("30001", "30003", "40001"))
        with Controller(tmp_path, tomlkit.dumps(file)) as controller:
            at_rest = {"level": 50, "flow": 40, "valve": 40}.items()
            wait_until(lambda: all(abs((controller.get(k) or 0) - v) < 1 for k, v in at_rest))
            assert controller.get("devices.rig.errors") == 0
            assert controller.stop() == 0
        assert log.read_text().split()[-1] == "0.0"


def test_the_tclab_example_heats_its_emulated_board(tmp_path):
    text = (ROOT / "configs" / "tclab.toml").read_text("utf-8")
    for slow, quick in (("(140s+1)(20s+1)", "(3s+1)(0.3s+1)"), ("-5s", "-0.1s"), ("140s", "3s")):
        text = text.replace(slow, quick)
    text = text.replace('"1s"', '"50ms"').replace('"/dev/ttyACM0"', '"absent"\ntimeout = 5')
    with Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_for("temperature_1", 40, within=0.3)
        assert 22 < wait_until(lambda: controller.get("temperature_2")) < 26


def test_a_thermometer_and_a_pin_close_a_loop_in_the_emulator(tmp_path):
    text = """
        [controller]
        period = 0.05
        [devices]
        pi = { driver = "gpio", timeout = 5 }
        wire = { driver = "ds18b20", poll_period = 0.1 }
        [inputs]
        bath = { device = "wire", address = "28-0316a2794bff" }
        [outputs]
        heater = { device = "pi", address = "pwm:18", range = [0, 100], source = "loop", safe = 0 }
        [blocks]
        loop = { type = "pid", pv = "bath", setpoint = 45, kc = 3, ti = 1 }
        [plant]
        bath = { input = "heater", model = "0.5/(s+1)", rest_output = 20 }
    """
    with Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_for("bath", 45, within=0.2)
        controller.wait_for("heater", 50, within=1)


def test_a_dead_rtu_unit_costs_only_its_own_tags(tmp_path):
    with cable(tmp_path) as (near, far), libmodbus("rtu", far) as requests:
        text = f"""
            [controller]
            period = 0.05
            [devices]
            live = {{ driver = "modbus_rtu", port = "{near}", timeout = 1, stale_after = 10 }}
            dead = {{ driver = "modbus_rtu", port = "{near}", timeout = 0.7, unit_id = 2 }}
            [inputs]
            a = {{ device = "live", address = "input:1" }}
            b = {{ device = "dead", address = "input:1" }}
        """
        with Controller(tmp_path, text) as controller:
            wait_until(lambda: (controller.get("devices.dead.errors") or 0) >= 3)
            reads = requests()
            wait_until(lambda: reads.extend(requests()) or len(reads) > 40)
            controller.wait_for("a", 1001)
            assert (controller.get("b"), controller.get("devices.live.errors")) == (None, 0)


async def test_two_softloops_form_a_cascade_that_node_opcua_operates(tmp_path):
    inner = tomlkit.parse(tank_cascade(SPEED)).unwrap()
    level_loop = inner["blocks"].pop("level_loop")
    inner["blocks"]["flow_loop"]["setpoint"] = 40
    del inner["scenario"]
    with Controller(tmp_path / "inner", tomlkit.dumps(inner), "--emulate", opcua=True) as first:
        setpoint = {"address": "ns=2;s=flow_loop.setpoint", "source": "level_loop", "safe": 0}
        outer = {
            "controller": {"period": 0.05},
            "devices": {"inner": {"driver": "opcua", "url": first.url, "timeout": 5}},
            "inputs": {"level": {"device": "inner", "address": "ns=2;s=level"}},
            "outputs": {"demand": {"device": "inner"} | setpoint},
            "blocks": {"level_loop": level_loop},
        }
        with Controller(tmp_path / "outer", tomlkit.dumps(outer), opcua=True) as second:
            first.wait_for("level", 50, within=1)
            names, level, changes, *statuses = await node_opcua_client(
                second.url,
                tmp_path / "client",
                ("browse", "ns=2;s=level_loop"),
                ("read", "ns=2;s=level"),
                ("watch", "ns=2;s=system.scans", 3),
                ("write", "ns=2;s=level_loop.setpoint", "Float", 55),
                ("write", "ns=2;s=level_loop.setpoint", "Int32", 60),
                ("write", "ns=2;s=level_loop.setpoint", "Double", "NaN"),
                ("write", "ns=2;s=level", "Double", 1),
            )
            assert {"pv", "setpoint", "kc", "output"} <= set(names)
            assert 30 < level.pop("value") < 70
            assert level == {"type": "Double", "status": "Good", "stamped": True}
            assert len(set(map(str, changes))) == 3
            assert statuses == ["Good", "Good", "BadOutOfRange", "BadNotWritable"]
            first.wait_for("level", 60, within=1)
            assert second.stop() == 0
        first.wait_for("flow_loop.setpoint", 0)


def test_an_opcua_server_that_starts_late_and_restarts_is_found_unaided(tmp_path):
    port = free_port()
    text = f"""
        [controller]
        period = 0.05
        [devices.plc]
        driver = "opcua"
        url = "opc.tcp://127.0.0.1:{port}"
        timeout = 5
        subscribe = true
        heartbeat = "ns=2;s=Int16"
        [inputs]
        level = {{ device = "plc", address = "/Tank/Level" }}
        beat = {{ device = "plc", address = "ns=2;s=Int16" }}
    """
    with Controller(tmp_path, text) as controller:
        for _ in range(2):
            wait_until(lambda: controller.get("level") is None)
            with node_opcua_server(port, tmp_path / "server"):
                controller.wait_for("level", 42.5)
                first = wait_until(lambda: controller.get("beat"))
                wait_until(lambda first=first: (controller.get("beat") or 0) > first)


@contextlib.contextmanager
def heated_block(board):
    """A first-order plant from pin 9 to A0, on the board's clock: 4 V at full duty, 1 s lag."""
    done = threading.Event()

    def advance():
        volts, then = 0.0, board.seconds()
        while not done.wait(0.01):
            now, target = board.seconds(), 4 * (board.duty(9) or 0) / 255
            volts, then = target + (volts - target) * math.exp(then - now), now
            board.set_volts(0, volts)

    thread = threading.Thread(target=advance)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_the_sketch_closes_a_loop_and_goes_safe_when_the_controller_is_killed(tmp_path):
    with uno(sketch_image()) as board, heated_block(board):
        text = f"""
            [controller]
            period = 0.05
            [devices]
            uno = {{ driver = "arduino", port = "{board.port}", timeout = 5, watchdog = 2 }}
            [inputs]
            heat = {{ device = "uno", address = "A0", range = [0, 100] }}
            [outputs]
            pwm = {{ device = "uno", address = "pwm:9", range = [0, 100], source = "c", safe = 20 }}
            [blocks]
            c = {{ type = "pid", pv = "heat", setpoint = 60, kc = 1.5, ti = 1 }}
        """
        with Controller(tmp_path, text) as controller:
            # 60 % of 5 V needs three quarters of the plant's 4 V.
            controller.wait_for("heat", 60, within=0.3)
            wait_until(lambda: abs(board.duty(9) - 0.75 * 255) < 3)
            controller.kill()
            board.run_for(2.2)
            assert board.duty(9) == 0.2 * 255
