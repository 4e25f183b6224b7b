"""Chips in folders laid out like sysfs, with the names and scales of the kernel's drivers."""

import asyncio
import errno
import math
import os
import shutil
from pathlib import Path

import pytest

from controller.driver import DeviceError
from controller.errors import BadInput
from io_drivers import ds18b20
from io_drivers.iio import channels, chips
from tests.peers.bench import Wires, connected, device, driver_of, emulated, reconnect

NAN = math.nan
MAX31855 = {
    "name": "maxim_thermocouple",
    "of_node/compatible": "maxim,max31855k\0maxim,max31855\0",
    "in_temp_raw": 4001,
    "in_temp_scale": 250,
    "in_temp_ambient_raw": 401,
    "in_temp_ambient_scale": "62.500000",
}
ADS1115 = {
    "name": "ads1015",
    "of_node/compatible": "ti,ads1115\0",
    "in_voltage0_raw": 16000,
    "in_voltage0_scale": "0.125000000",
    "in_voltage0-voltage1_raw": -800,
    "in_voltage0-voltage1_scale": "0.062500000",
}
ADS1015 = {"name": "ads1015", "in_voltage0_scale": "1.000000000"}
MCP4725 = {"name": "mcp4725", "out_voltage0_raw": 2048, "out_voltage_scale": "0.805664062"}
IDLE_PWM = {"period": 0, "duty_cycle": 0, "enable": 0, "polarity": "normal"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")


@pytest.fixture
def sysfs(tmp_path):
    """Adds a chip as the kernel does: a link to a folder below its bus address."""

    def add(link, files, bus="spi0.0"):
        real = tmp_path / "devices" / "fe204000.spi" / bus / link
        fill(real, files)
        (tmp_path / link).symlink_to(real)
        return real

    add.device = lambda *tags, **keys: device("iio", *tags, folder=str(tmp_path), **keys)
    return add


async def readings(rig):
    async with connected(rig) as driver:
        return await driver.read(), driver.problems


@pytest.mark.parametrize(
    ("keys", "files", "expected"),
    [
        ({"chip": "MAX31855"}, MAX31855, {"temp": 1000.25, "temp_ambient": 25.0625}),
        ({"chip": "maxim_thermocouple"}, MAX31855, {"in_temp_raw": 1000.25}),
        ({"chip": "max31855k"}, MAX31855 | {"of_node/compatible": ""}, {"temp": 1000.25}),
        ({"chip": "max31855"}, MAX31855 | {"in_temp_raw": 0}, {"temp": 0}),
        ({"chip": "ads1115"}, ADS1115, {"voltage0": 2, "voltage0-voltage1": -0.05}),
        (
            {"chip": "max31856"},
            {"name": "max31856", "in_temp_raw": -1280, "in_temp_scale": "7.812500"},
            {"temp": -10},
        ),
        (
            {"chip": "mcp3008"},
            {"name": "mcp3008", "in_voltage7_raw": 512, "in_voltage_scale": "3.222656250"},
            {"voltage:7": 1.65},
        ),
        (
            {"chip": "mcp3008", "reference_voltage": 2.5},
            {"name": "mcp3008", "in_voltage7_raw": 512},
            {"voltage7": 1.25},
        ),
        (
            {"chip": "other"},
            {"name": "other", "in_temp0_raw": 900, "in_temp_offset": -400, "in_temp_scale": 50},
            {"temp0": 25},
        ),
        (
            {"chip": "bme280"},
            {"name": "bme280", "in_temp_input": 21340, "in_pressure_input": "100.65"},
            {"temp": 21.34, "pressure": 100.65},
        ),
    ],
)
async def test_channels_are_read_in_volts_and_degrees(sysfs, keys, files, expected):
    sysfs("iio:device0", {"name": "stranger", "in_temp_raw": 7, "in_temp_scale": 1}, "spi0.1")
    sysfs("iio:device1", files)
    rig = sysfs.device({f"t{i}": address for i, address in enumerate(expected)}, **keys)
    assert await readings(rig) == (pytest.approx(list(expected.values())), {})


async def test_hwmon_sensors_have_their_own_units_and_fault_files(sysfs):
    files = {"temp1_input": 48312, "in0_input": 12040, "curr1_input": 250, "fan1_input": 1800}
    files |= {"power1_input": 3010000, "temp2_input": 0, "temp2_fault": 1}
    sysfs("hwmon3", {"name": "board"} | files)
    names = "temp1", "in0", "curr1", "fan1", "power1", "temp2"
    values, problems = await readings(sysfs.device({name: name for name in names}, chip="board"))
    assert values == pytest.approx([48.312, 12.04, 0.25, 1800, 3.01, NAN], nan_ok=True)
    assert list(problems) == ["temp2"]


@pytest.mark.parametrize(
    ("count", "celsius"),
    [(1517, -200), (8192, 0), (11346, 100), (25700, 600), (0, NAN), (32767, NAN)],
)
async def test_a_max31865_gives_the_temperatures_of_its_data_sheet(sysfs, count, celsius):
    sysfs("iio:device0", {"name": "max31865", "in_temp_raw": count, "in_temp_scale": "31.25"})
    values, _ = await readings(sysfs.device({"t": "temp"}, chip="max31865", reference_resistor=400))
    assert values == pytest.approx([celsius], abs=0.05, nan_ok=True)


@pytest.mark.parametrize(
    ("chip", "files", "address", "cause"),
    [
        ("max31855", MAX31855 | {"in_temp_raw": 0, "in_temp_ambient_raw": 0}, "temp", "only zeros"),
        ("max31855", MAX31855 | {"in_temp_raw": ""}, "temp", "not a number"),
        ("max31855", MAX31855, "voltage0", "it has: temp, temp_ambient"),
        ("ads1115", ADS1115 | {"in_voltage0_raw": 32767}, "voltage0", "beyond"),
        ("ads1015", ADS1015 | {"in_voltage0_raw": 2047}, "voltage0", "beyond"),
        ("mcp3008", {"name": "mcp3008", "in_voltage0_raw": 5}, "voltage0", "reference_voltage"),
        ("iio:device0", {"name": "max31865", "in_temp_raw": 9000}, "temp", "reference_resistor"),
    ],
)
async def test_a_reading_that_cannot_be_right_is_none(sysfs, chip, files, address, cause):
    sysfs("iio:device0", files)
    (value,), problems = await readings(sysfs.device({"t": address}, chip=chip))
    assert math.isnan(value)
    assert cause in problems["t"]


async def test_an_open_thermocouple_is_named_and_recovers(sysfs, monkeypatch):
    def open_circuit(path):
        raise OSError(errno.EINVAL, "Invalid argument")  # no plain file can fail so

    sysfs("iio:device0", MAX31855)
    async with connected(sysfs.device({"t": "temp"}, chip="max31855")) as driver:
        with monkeypatch.context() as patch:
            patch.setattr(channels, "read_file", open_circuit)
            assert math.isnan((await driver.read())[0])
        assert "open or shorted" in driver.problems["t"]
        assert (await driver.read(), driver.problems) == ([1000.25], {})


async def test_a_chip_is_never_guessed(sysfs):
    sysfs("iio:device0", ADS1115 | {"in_voltage0_raw": 8000}, "1-0049")
    sysfs("iio:device1", ADS1115, "1-0048")
    sysfs("iio:device2", MAX31855)
    with pytest.raises(DeviceError, match='bus = "1-0049" or bus = "1-0048"'):
        await readings(sysfs.device({"v": "voltage0"}, chip="ads1115"))
    with pytest.raises(DeviceError, match=r"no chip max6675 .* max31855k at spi0\.0"):
        await readings(sysfs.device({"t": "temp"}, chip="max6675"))
    assert await readings(sysfs.device({"v": "voltage0"}, chip="ads1115", bus="1-0048")) == (
        [2],
        {},
    )


async def test_a_chip_that_comes_back_under_another_number_is_followed(sysfs, tmp_path):
    real = sysfs("iio:device0", ADS1115, "1-0048")
    async with connected(sysfs.device({"v": "voltage0"}, chip="ads1115", bus="1-0048")) as driver:
        shutil.rmtree(real)
        (tmp_path / "iio:device0").unlink()
        sysfs("iio:device0", ADS1115 | {"in_voltage0_raw": 1}, "1-0049")
        sysfs("iio:device1", ADS1115, "1-0048")
        with pytest.raises(DeviceError, match="has gone"):
            await driver.read()
        await reconnect(driver)
        assert await driver.read() == [2]


async def test_a_read_that_hangs_holds_neither_other_reads_nor_a_write(sysfs):
    real = sysfs("iio:device0", MCP4725 | {"in_voltage0_raw": 8, "in_voltage_scale": 125})
    os.mkfifo(stuck := real / "in_voltage1_raw")
    rig = sysfs.device(
        {"a": "voltage1", "b": "voltage0"}, {"u": "voltage0"}, chip="mcp4725", timeout=1
    )
    async with connected(rig) as driver:
        try:
            assert await driver.read() == pytest.approx([NAN, 1], nan_ok=True)
            assert not await driver.write([0])
        finally:
            stuck.write_text("")
    assert (real / "out_voltage0_raw").read_text() == "0\n"


async def test_a_dac_takes_volts_and_is_not_moved_by_connecting(sysfs):
    raw = sysfs("iio:device0", MCP4725, "1-0060") / "out_voltage0_raw"
    async with connected(
        sysfs.device({}, {"u": "voltage0", "v": "voltage1"}, chip="mcp4725")
    ) as dac:
        assert raw.read_text() == "2048\n"
        for volts, count in ((1, 1241), (9, 4095), (-1, 0)):
            assert await dac.write([volts, 0]) == ["v"]
            assert int(raw.read_text()) == count


@pytest.fixture
def pwm_rules(monkeypatch):
    """Fails at a write that the kernel's PWM core would refuse."""
    put = channels.Channels._put

    def checked(self, file, value):
        put(self, file, value)
        if file != "export":
            state = {key: (self._folder / Path(file).parent / key).read_text() for key in IDLE_PWM}
            assert 0 < int(state["period"]) >= int(state["duty_cycle"])
            assert not (file.endswith("polarity") and int(state["enable"]))

    monkeypatch.setattr(channels.Channels, "_put", checked)


@pytest.mark.parametrize(
    "left", [None, {"period": 10**9, "duty_cycle": 10**8, "enable": 1, "polarity": "inversed"}]
)
async def test_hardware_pwm_drives_a_servo_and_stays_at_its_last_value(sysfs, pwm_rules, left):
    real = sysfs("pwmchip0", {"npwm": 2, "export": ""}, "fe20c000.pwm")

    async def kernel():
        while not (left or (real / "export").read_text() == "1\n"):
            await asyncio.sleep(0.01)
        fill(real / "new", left or IDLE_PWM)
        (real / "new").rename(real / "pwm1")

    servo = {"address": "pwm1", "range": [0, 180], "raw_range": [0.05, 0.1]}
    rig = sysfs.device({}, {"servo": servo}, chip="pwm", pwm_frequency=50)
    exporting = asyncio.create_task(kernel())
    async with connected(rig) as driver:
        assert (real / "export").read_text() == "\n"
        assert not await driver.write([rig.outputs[0].settings.to_raw(90)])
    await exporting
    state = [(real / "pwm1" / key).read_text().strip() for key in IDLE_PWM]
    assert state == ["20000000", "1500000", "1", "normal"]


def test_the_chips_are_listed_with_what_a_file_needs(sysfs, tmp_path, monkeypatch):
    sysfs("iio:device0", MAX31855)
    sysfs("pwmchip0", {"npwm": 2}, "fe20c000.pwm")
    (tmp_path / "3b-0000001a2b3c").mkdir()
    monkeypatch.setattr(chips, "FOLDERS", (str(tmp_path), "/absent"))
    monkeypatch.setattr(ds18b20, "FOLDER", str(tmp_path))
    assert [(c.driver, c.chip, c.bus, c.addresses) for c in chips.list_chips()] == [
        ("iio", "max31855k", "spi0.0", ("temp", "temp_ambient")),
        ("iio", "pwm", "fe20c000.pwm", ("pwm0", "pwm1")),
        ("ds18b20", "MAX31850 or DS1825", "", ("3b-0000001a2b3c",)),
    ]


@pytest.mark.parametrize(
    ("inputs", "outputs", "keys", "cause"),
    [
        ({"a": "../name"}, {}, {}, "expected a channel"),
        ({"a": "pwm0"}, {}, {}, "expected a channel"),
        ({}, {"a": "temp"}, {}, "expected a channel"),
        ({}, {"a": "pwm0"}, {}, "pwm_frequency: this key is required"),
        ({}, {"a": "voltage0", "b": "out_voltage0_raw"}, {}, "drives this channel too"),
        ({}, {"a": {"address": "voltage0", "safe": 50}}, {}, "does not fit"),
        ({}, {"a": {"address": "pwm0", "safe": 1.2}}, {"pwm_frequency": 50}, "does not fit"),
        ({"a": "temp"}, {}, {"chip": "max31865"}, "needs this key"),
        ({"a": "temp"}, {}, {"chip": "max31865", "reference_resistor": 4300}, "Pt1000"),
        ({"a": "temp"}, {}, {"chip": "ads1115", "reference_voltage": 5}, "only these"),
    ],
)
def test_a_mistake_in_the_file_is_named(inputs, outputs, keys, cause):
    with pytest.raises(BadInput, match=cause):
        device("iio", inputs, outputs, **{"chip": "mcp4725"} | keys)


def test_percent_sent_to_a_dac_as_volts_is_warned_of():
    rig = device("iio", {}, {"u": {"address": "voltage0", "range": [0, 100]}}, chip="mcp4725")
    assert any("the rest is clamped" in warning for warning in driver_of(rig).warnings())


async def test_emulated_chips_have_their_steps_and_touch_no_file(sysfs, tmp_path):
    raw = sysfs("iio:device0", MCP4725) / "out_voltage0_raw"
    for chip, address, true, read in [
        ("max31855", "temp", 100.2, 100.25),
        ("max31855", "temp", NAN, NAN),
        ("mcp3008", "voltage0", 9, 3.3 * 1023 / 1024),
        ("ads1115", "voltage0", 4.2, NAN),
    ]:
        async with emulated(
            Wires(x=true), tmp_path, sysfs.device({"x": address}, chip=chip)
        ) as rig:
            assert (await readings(rig))[0] == pytest.approx([read], nan_ok=True)
    dac = sysfs.device({}, {"u": "voltage0"}, chip="mcp4725", reference_voltage=3.3)
    async with emulated(wires := Wires(), tmp_path, dac) as rig, connected(rig) as driver:
        await driver.write([4.0])
    assert (wires["u"], raw.read_text()) == (3.3, "2048\n")
