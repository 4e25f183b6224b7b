"""Serial devices on sockets, as Windows emulates them, beside a Pi's pins and chips."""

import re
import socket
import sys

import pytest
import tomlkit

from tests.peers.bench import Wires, connected, device, emulated
from tests.support import Controller, Process, free_port, wait_until

SERIAL = {
    "modbus_rtu": ("input:0", "holding:0"),
    "modbus_ascii": ("input:0", "holding:0"),
    "arduino": ("A0", "pwm:9"),
    "firmata": ("A0", "pwm:9"),
    "tclab": ("T1", "Q1"),
    "text": ("T?", "U{} -> U? -> {}"),
}
LOOPS = (*SERIAL, "ds18b20", "iio")


def plants_on_every_driver():
    """Each loop passes `demand` through its own device and a quick plant of gain 1."""
    devices = {
        "pins": {"driver": "gpio"},
        "ds18b20": {"driver": "ds18b20", "poll_period": 0.1},
        "iio": {"driver": "iio", "chip": "max31855"},
    }
    wires = {"ds18b20": ("28-0316a2794bff", "pwm:18"), "iio": ("temp", "pwm:19")}
    for number, name in enumerate(SERIAL, 3):
        port = f"COM{number}" if sys.platform == "win32" else f"socket://127.0.0.1:{free_port()}"
        devices[name] = {"driver": name, "port": port}
    file = {"controller": {"period": 0.1}, "inputs": {}, "outputs": {}, "plant": {}}
    file["devices"] = {name: keys | {"timeout": 5} for name, keys in devices.items()}
    file["blocks"] = {"demand": {"type": "value", "value": 40}}
    for name, (sensor, heater) in (SERIAL | wires).items():
        scaled = {"range": [0, 100]} if sensor == "A0" else {}
        file["inputs"][f"{name}_in"] = {"device": name, "address": sensor} | scaled
        output = {"address": heater, "range": [0, 100], "source": "demand", "safe": 0}
        file["outputs"][f"{name}_out"] = {"device": name if name in SERIAL else "pins"} | output
        file["plant"][f"{name}_in"] = {"input": f"{name}_out", "model": "1/(0.1s+1)"}
    return file


def drive_all(controller, demand):
    controller.set("demand.value", demand)
    for name in LOOPS:
        controller.wait_for(f"{name}_in", demand, within=1)


def test_every_driver_runs_and_finds_a_restarted_emulator(tmp_path):
    with Controller(tmp_path, tomlkit.dumps(plants_on_every_driver()), "--emulate") as controller:
        drive_all(controller, 40)
        controller.child("emulator").kill()
        drive_all(controller, 70)
        assert controller.stop() == 0
        assert "the outputs are at their safe values" in controller.log
        assert "could NOT" not in controller.log
        assert "Traceback" not in controller.log


def test_a_controller_runs_on_the_keys_that_emulate_prints(tmp_path):
    file = plants_on_every_driver()
    (tmp_path / "plant.toml").write_text(tomlkit.dumps(file), "utf-8")
    with Process(tmp_path / "emulate.log", "emulate", tmp_path / "plant.toml") as plant:
        wait_until(lambda: plant.log.count("emulating device") == len(file["devices"]))
        for name, keys in re.findall(r"emulating device (\w+) at (.*)", plant.log):
            file["devices"][name] |= tomlkit.parse(keys.replace(", ", "\n")).unwrap()
        with Controller(tmp_path, tomlkit.dumps(file)) as controller:
            drive_all(controller, 25)
            assert [controller.get(f"devices.{name}.errors") for name in SERIAL] == [0] * 6


@pytest.mark.parametrize("driver", ["firmata", "modbus_rtu"])
async def test_neither_end_holds_back_a_small_message(driver, tmp_path, monkeypatch):
    """With Nagle's algorithm, one scan of a Firmata board took 90 ms."""
    undelayed, set_option = [], socket.socket.setsockopt

    def note(connection, *option):
        if option == (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1):
            undelayed.append((connection.getsockname(), connection.getpeername()))
        set_option(connection, *option)

    rig = device(driver, {"in": SERIAL[driver][0]}, port="socket://127.0.0.1:0")
    async with emulated(Wires({"in": 40}), tmp_path, rig) as rig:
        monkeypatch.setattr(socket.socket, "setsockopt", note)
        async with connected(rig) as connection:
            assert await connection.read() == [40]
    near, far = set(undelayed)
    assert near == far[::-1]
