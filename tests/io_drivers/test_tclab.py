import math

import pytest

from controller.driver import DeviceError
from controller.errors import BadInput
from tests.peers.bench import connected, device, scripted_port

VERSION = b"TCLab Firmware 2.0.1 Arduino Uno\r\n"


async def test_sends_the_firmwares_own_commands(tmp_path):
    replies = {
        b"VER\n": VERSION,
        b"T2\n": b"24.766\r\n",
        b"R1\n": b"50.000\r\n",
        b"P2 150.000\n": b"150.00\r\n",
        b"Q2 100.000\n": b"100.000\r\n",
        b"Q2 0.000\n": b"0.000\r\n",
    }
    sent = []
    with scripted_port(
        tmp_path, lambda data: sent.append(data) or replies.get(data, VERSION)
    ) as port:
        rig = device("tclab", {"t": "t2", "q": "Q1"}, {"heater": "Q2"}, port=port, p2=150)
        async with connected(rig) as driver:
            assert await driver.read() == [24.766, 50]
            await driver.write([140])
            await driver.write([-1e-7])
    assert sent[-5:] == list(replies)[1:]


@pytest.mark.parametrize(
    ("reply", "message"),
    [(b"nan\r\n", "answered"), (b"2\xff4.7\r\n", "answered"), (b"\r\n", "no valid answer")],
)
async def test_a_garbled_or_empty_reply_is_no_reading(tmp_path, reply, message):
    with scripted_port(tmp_path, lambda data: VERSION if b"VER" in data else reply) as port:
        async with connected(device("tclab", {"t": "T1"}, port=port, timeout=1)) as driver:
            with pytest.raises(DeviceError, match=message):
                await driver.read()


async def test_a_heater_that_took_another_value_is_an_error(tmp_path):
    with scripted_port(tmp_path, lambda data: VERSION if b"VER" in data else b"200.00\r\n") as port:
        async with connected(device("tclab", {}, {"heater": "Q1"}, port=port)) as driver:
            with pytest.raises(DeviceError, match="set Q1 to 200, not 20"):
                await driver.write([20])


def test_a_sensor_is_no_output():
    with pytest.raises(BadInput, match="Choose from: Q1, Q2"):
        device("tclab", {}, {"heater": "T1"}, port="x")


class Firmware:
    """1.01 as its source has it, or with `full` the commands that later versions added."""

    def __init__(self, version="Version 1.01", full=False):
        self.version, self.full, self.prefix = version, full, b""
        self.restart()

    def restart(self):
        self.values = {"P1": 200, "P2": 100, "Q1": 0, "Q2": 0}

    def pwm(self):
        return [self.values[f"Q{n}"] * self.values[f"P{n}"] / 100 for n in (1, 2)]

    def __call__(self, data):
        replies = (self.answer(*line.split()) for line in data.decode().splitlines())
        return b"".join(self.prefix + f"{reply}\r\n".encode() for reply in replies if reply)

    def answer(self, command, value=None):
        if command[0] == "Q" or (command[0] == "P" and self.full):
            self.values[command] = float(value)
            return f"{float(value):.2f}"
        if command[0] == "R" and self.full:
            return f"{self.values['Q' + command[1]]:.2f}"
        return {"VER": f"TCLab Firmware {self.version}", "T1": "21.50", "T2": "22.50"}.get(command)


HEATERS = {"one": "Q1", "two": "Q2"}


@pytest.mark.parametrize(
    ("keys", "pwm"),
    [({}, [120, 80]), ({"p1": 100, "p2": 120}, [60, 96]), ({"p2": 200}, [120, 100])],
)
async def test_firmware_1_01_heats_with_the_files_power(tmp_path, caplog, keys, pwm):
    with scripted_port(tmp_path, board := Firmware()) as port:
        rig = device("tclab", {"back": "Q1", "t": "T2"}, HEATERS, port=port, **keys)
        async with connected(rig) as driver:
            assert not await driver.write([60, 80])
            assert board.pwm() == pwm
            assert await driver.read() == pytest.approx([math.nan, 22.5], nan_ok=True)
            assert "1.01 cannot read a heater back" in driver.problems["back"]
            await driver.write([0, 0])
    assert board.pwm() == [0, 0]
    assert ("Q2 stops at 50 %" in caplog.text) == (keys == {"p2": 200})


@pytest.mark.parametrize("version", ["1.4.3 Arduino Uno", "2.0.1 Arduino Uno"])
async def test_a_board_that_restarts_between_polls_keeps_the_files_power(tmp_path, version):
    with scripted_port(tmp_path, board := Firmware(version, full=True)) as port:
        async with connected(device("tclab", {"back": "Q1"}, HEATERS, port=port, p1=50)) as driver:
            for _ in range(2):
                await driver.write([100, 100])
                assert (board.pwm(), await driver.read()) == ([50, 100], [100])
                board.restart()


async def test_the_number_in_an_alarm_is_no_reading(tmp_path):
    with scripted_port(tmp_path, board := Firmware()) as port:
        async with connected(device("tclab", {"t": "T2"}, HEATERS, port=port)) as driver:
            alarm = b"High Temp 1 (>100C): \r\n101.25\r\n"
            for cut in range(len(alarm) + 1):  # the request goes out in the middle of it
                driver.line.received += alarm[:cut]
                board.prefix = alarm[cut:]
                assert await driver.read() == [22.5]


async def test_a_heater_that_fails_does_not_keep_the_other_on(tmp_path):
    board = Firmware()
    board.values["Q2"] = 80
    with scripted_port(tmp_path, lambda data: b"?\r\n" if b"Q1" in data else board(data)) as port:
        async with connected(device("tclab", {}, HEATERS, port=port)) as driver:
            with pytest.raises(DeviceError, match="answered Q1"):
                await driver.write([0, 0])
    assert board.values["Q2"] == 0


async def test_an_adapters_echo_is_passed_over(tmp_path):
    board = Firmware()
    with scripted_port(tmp_path, lambda data: data + board(data)) as port:
        async with connected(device("tclab", {"t": "T1"}, HEATERS, port=port)) as driver:
            assert not await driver.write([10, 20])
            assert (await driver.read(), board.pwm()) == ([21.5], [20, 20])
