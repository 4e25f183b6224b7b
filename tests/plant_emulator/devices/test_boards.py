"""The Arduino, Firmata and TCLab device emulators."""

import asyncio
import math
import sys

import pytest
import serial

from tests.peers.bench import PATIENT, Wires, connected, device, emulated, eventually
from tests.peers.programs import output_of


@pytest.mark.parametrize("driver", ["arduino", "firmata"])
async def test_pins_carry_counts_and_a_broken_sensor_is_no_reading(tmp_path, driver):
    inputs = {"level": "A0", "high": "A7", "broken": "A1", "door": "D2", "button": "pullup:30"}
    outputs = {"heater": "pwm:9", "far": "pwm:44", "lamp": "D13"}
    wires = Wires(level=511.6, high=5000, broken=math.nan, door=0, button=1)
    rig = device(driver, inputs, outputs, port="x", poll_period=20)
    async with emulated(wires, tmp_path, rig) as rig, connected(rig) as board:
        assert not await board.write([127.6, 3, 1])
        assert [wires[name] for name in outputs] == [128, 3, 1]
        assert await board.read() == pytest.approx([512, 1023, math.nan, 0, 1], nan_ok=True)


async def test_the_arduino_emulator_goes_safe_when_the_host_falls_silent(tmp_path):
    outputs = {"heater": "pwm:9", "fan": {"address": "pwm:3", "range": [0, 100], "safe": 100}}
    wires, rig = Wires(), device("arduino", {}, outputs, port="x", watchdog=0.1)
    async with emulated(wires, tmp_path, rig) as rig, connected(rig) as board:
        await board.write([90, 90])
        await eventually(lambda: wires == {"heater": 0, "fan": 255})


async def test_the_firmata_emulator_streams_reports_for_clients_that_do_not_poll(tmp_path):
    rig = device("firmata", {"level": "A2"}, port="x")
    async with emulated(Wires(level=1000), tmp_path, rig) as rig:
        with serial.Serial(rig.settings.port, timeout=PATIENT) as port:
            port.write(b"\xc2\x01")
            assert await asyncio.to_thread(port.read, 9) == 3 * b"\xe2\x68\x07"


async def test_the_tclab_package_drives_the_tclab_emulator(tmp_path):
    program = """if True:
        import sys, tclab
        tclab.tclab.find_arduino = lambda port: (port, "emulator")  # it looks for USB only
        with tclab.TCLab(sys.argv[1]) as lab:
            lab.P2 = 50
            print("got", lab.Q1(150), lab.Q2(40), lab.LED(30), lab.P2, *lab.scan())"""
    history = []

    class Recorded(Wires):
        def write(self, name, raw):
            history.append((name, raw))

    rig = device("tclab", {"t1": "T1"}, {"q1": "Q1", "q2": "Q2"}, port="x")
    async with emulated(Recorded(t1=24.7664), tmp_path, rig) as rig:
        result = await output_of(sys.executable, "-c", program, rig.settings.port)
    assert "TCLab Firmware 2.0.1" in result.stdout, result.stderr
    assert "got 100.0 40.0 30.0 50.0 24.766 21.0 100.0 40.0" in result.stdout
    assert {("q1", 100), ("q2", 20)} <= set(history)
    assert dict(history) == {"q1": 0, "q2": 0}
