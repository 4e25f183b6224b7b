"""What every serial driver owes: it survives unplugging, noise and silence, and says why."""

import errno
import math
import os
import random

import pytest
import serial

from controller.driver import DeviceError
from controller.errors import BadInput
from io_drivers.serial_line import BUFFER_LIMIT, SerialLine
from tests.peers.bench import (
    Wires,
    connected,
    device,
    driver_of,
    emulated,
    eventually,
    moved,
    reconnect,
    scripted_port,
)

ADDRESSES = {
    "modbus_rtu": ("input:0", "holding:0"),
    "arduino": ("A0", "pwm:9"),
    "firmata": ("A0", "pwm:9"),
    "tclab": ("T1", "Q1"),
}


@pytest.fixture(params=ADDRESSES)
def rig(request, tmp_path):
    sensor, heater = ADDRESSES[request.param]
    return device(request.param, {"in": sensor}, {"out": heater}, port=str(tmp_path / "absent"))


@pytest.mark.parametrize("port", ["pty", "socket://127.0.0.1:0"])  # the second runs on threads
async def test_works_again_after_unplugging_and_replugging(rig, tmp_path, port):
    wires, rig, driver = Wires({"in": 40}), moved(rig, port=port), None
    for value in (11, 22):
        async with emulated(wires, tmp_path, rig) as rig:
            driver = driver or driver_of(rig)
            await reconnect(driver)
            assert not await driver.write([value])
            assert wires["out"] == value
            assert await driver.read() == [40]
        with pytest.raises(DeviceError, match="unplugged"):
            await driver.read()
        with pytest.raises(DeviceError, match="cannot open"):
            await reconnect(driver)
    await driver.disconnect()


async def test_connecting_and_reading_move_no_output(rig, tmp_path):
    wires = Wires({"in": 40})
    async with emulated(wires, tmp_path, rig) as rig, connected(rig) as driver:
        assert await driver.read() == [40]
    assert wires == {"in": 40}


@pytest.mark.parametrize("noise", [0, 3000])
async def test_silence_and_noise_are_errors_that_mention_the_baud_rate(rig, tmp_path, noise):
    rng = random.Random(4)
    quick = {"retries": 0} if rig.settings.driver == "modbus_rtu" else {"reset_time": 0.2}
    with (
        scripted_port(tmp_path, lambda _: rng.randbytes(noise)) as port,
        pytest.raises(DeviceError, match="baud"),
    ):
        async with connected(moved(rig, port=port, timeout=0.1, **quick)) as driver:
            await driver.read()


async def test_the_emulator_survives_noise(rig, tmp_path):
    async with emulated(Wires({"in": 40}), tmp_path, rig) as rig:
        with serial.Serial(rig.settings.port) as port:
            port.write(random.Random(5).randbytes(3000))
        driver = driver_of(moved(rig, timeout=1))

        async def reads_well():
            try:
                await reconnect(driver)
                return not math.isnan((await driver.read())[0])
            except DeviceError:
                return False

        await eventually(reads_well)
        await driver.disconnect()


async def test_a_port_that_is_missing_busy_or_no_port_is_explained(rig, tmp_path):
    (tmp_path / "file").touch()
    async with emulated(Wires(), tmp_path, rig) as served:
        causes = {
            rig.settings.port: "no such port.*softloop probe",
            served.settings.port: "another program is using it",
            str(tmp_path / "file"): "not a serial port",
        }
        with serial.Serial(served.settings.port, exclusive=True):
            for port, cause in causes.items():
                with pytest.raises(DeviceError, match=cause):
                    async with connected(moved(rig, port=port)):
                        pass


async def test_a_missing_permission_names_the_dialout_group(rig, monkeypatch):
    def deny(*_):  # file modes would not stop root, as whom the tests may run
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    monkeypatch.setattr(os, "open", deny)
    with pytest.raises(DeviceError, match="dialout"):
        async with connected(rig):
            pass


@pytest.mark.parametrize("driver", ADDRESSES)
@pytest.mark.parametrize("keys", [{}, {"port": ""}, {"port": "hwgrep://USB"}])
def test_a_port_is_never_guessed(driver, keys):
    with pytest.raises(BadInput, match=r"devices\.rig\.port"):
        device(driver, {"in": ADDRESSES[driver][0]}, **keys)


async def test_a_flood_fills_no_more_than_the_buffer(tmp_path):
    with scripted_port(tmp_path, lambda data: 1000 * data[:1]) as port:
        line = SerialLine(port)
        await line.open(9600)
        for byte in b"abcdefghij":
            line.send(bytes([byte]))
            await eventually(lambda byte=byte: line.received.count(byte) == 1000)
        await line.close()
    assert len(line.received) == BUFFER_LIMIT
