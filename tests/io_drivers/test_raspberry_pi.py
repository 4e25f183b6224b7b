"""Pins on gpiozero's own simulated board, and thermometers in a folder laid out like sysfs."""

import math
import os

import gpiozero
import pytest
from gpiozero.pins.mock import MockFactory, MockPWMPin

from controller.errors import BadInput
from io_drivers.ds18b20 import decode
from tests.peers.bench import Wires, connected, device, emulated

SENSOR, OTHER = "28-0316a2794bff", "28-000005e2fdc3"


def report(scratchpad, millidegrees, crc="YES"):
    return f"{scratchpad} : crc={scratchpad[-2:]} {crc}\n{scratchpad} t={millidegrees}\n"


WARM = report("72 01 4b 46 7f ff 0e 10 57", 23125)


@pytest.fixture
def header(monkeypatch):
    factory = MockFactory(pin_class=MockPWMPin)
    monkeypatch.setattr(gpiozero.Device, "pin_factory", factory)
    yield factory
    factory.reset()


async def test_pins_are_read_as_levels_and_driven_only_from_the_first_write(header):
    inputs = {"up": "pullup:5", "down": "pulldown:6", "plain": "GPIO7"}
    outputs = {"relay": "digital:17", "heater": "pwm:18"}
    async with connected(device("gpio", inputs, outputs, pwm_frequency=2)) as driver:
        header.pin(7).drive_high()
        assert await driver.read() == [1, 0, 1]
        assert header.pin(17).function == header.pin(18).function == "input"
        assert not await driver.write([1, 0.25])
        assert (header.pin(17).state, header.pin(18).state, header.pin(18).frequency) == (
            1,
            0.25,
            2,
        )
        await driver.write([0, 1.5])
        assert (header.pin(17).state, header.pin(18).state) == (0, 1)


async def test_a_pin_in_use_elsewhere_costs_only_its_own_output(header):
    with gpiozero.LED(17):
        async with connected(device("gpio", {}, {"busy": "D17", "free": "D27"})) as driver:
            assert await driver.write([1, 1]) == ["busy"]
            assert header.pin(27).state == 1


async def test_emulated_pins_never_reach_the_header(header, tmp_path):
    wires = Wires(door=1)
    rig = device(
        "gpio", {"door": "pulldown:5"}, {"heater": {"address": "pwm:18", "range": [0, 100]}}
    )
    async with emulated(wires, tmp_path, rig) as rig, connected(rig) as driver:
        await driver.write([rig.outputs[0].settings.to_raw(25)])
        assert (await driver.read(), wires["heater"]) == ([1], 0.25)
    assert not header.pins


def test_thermometer_reports_decode():
    assert decode(WARM) == 23.125
    assert decode(report("5e ff 4b 46 7f ff 02 10 b6", -10125)) == -10.125
    assert decode(report("50 05 4b 46 7f ff 10 10 bd", 85000)) == 85


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "does not answer"),
        (report("00 00 00 00 00 00 00 00 00", 0), "does not answer"),
        (report("72 01 4b 46 7f ff 0e 10 58", 23125, "NO"), "CRC"),
        (report("50 05 4b 46 7f ff 0c 10 1c", 85000), "power-on"),
        (report("ff 07 4b 46 7f ff 01 10 2f", 127937), "beyond"),
    ],
)
def test_a_faulty_thermometer_gives_no_temperature(text, cause):
    with pytest.raises(ValueError, match=cause):
        decode(text)


async def test_a_missing_or_stuck_thermometer_costs_only_its_own_tag(tmp_path):
    for sensor in (SENSOR, OTHER):
        (tmp_path / sensor).mkdir()
    (tmp_path / SENSOR / "w1_slave").write_text(WARM)
    os.mkfifo(stuck := tmp_path / OTHER / "w1_slave")
    inputs = {"good": SENSOR, "stuck": OTHER, "gone": "28-ffffffffffff"}
    async with connected(device("ds18b20", inputs, folder=str(tmp_path), timeout=1)) as driver:
        try:
            values = await driver.read()
        finally:
            stuck.write_text("")
    assert values == pytest.approx([23.125, math.nan, math.nan], nan_ok=True)
    assert f"found: {OTHER}, {SENSOR}" in driver.problems["gone"]


async def test_an_emulated_thermometer_has_the_real_resolution_and_reads_no_file(tmp_path):
    (tmp_path / SENSOR).mkdir()
    (tmp_path / SENSOR / "w1_slave").write_text(WARM)
    rig = device("ds18b20", {"a": SENSOR, "b": OTHER}, folder=str(tmp_path))
    async with emulated(Wires(a=50.05, b=math.nan), tmp_path, rig) as rig, connected(rig) as driver:
        assert await driver.read() == pytest.approx([50.0625, math.nan], nan_ok=True)


def test_a_sensor_id_cannot_be_a_path():
    with pytest.raises(BadInput, match="sensor id"):
        device("ds18b20", {"a": "../elsewhere"})
