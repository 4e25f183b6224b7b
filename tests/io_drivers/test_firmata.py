"""The Firmata driver, against the real StandardFirmata on a simulated Uno."""

import math
import random
import re

import pytest

from controller.driver import DeviceError
from controller.errors import BadInput
from io_drivers.firmata import protocol
from tests.peers.bench import connected, device, driver_of, reconnect, scripted_port
from tests.peers.programs import firmata_image, uno


@pytest.fixture(scope="module")
def board():
    with uno(firmata_image()) as board:
        yield board


def test_messages_are_found_among_noise_however_they_are_split():
    rng = random.Random(8)
    for _ in range(300):
        value, noise = (
            rng.randrange(1024),
            bytes(rng.randrange(128) for _ in range(rng.randrange(3))),
        )
        data = noise + bytes([0xE3, value % 128, value // 128]) + b"\xf0\x6e\x09\x03\x7f\x01\xf7"
        cut, received, messages, noisy = rng.randrange(len(data)), bytearray(), [], False
        for part in (data[:cut], data[cut:]):
            received += part
            found, dirty = protocol.take_messages(received, protocol.FROM_BOARD)
            messages, noisy = messages + found, noisy or dirty
        assert [(m.kind, m.channel) for m in messages] == [(0xE0, 3), (0x6E, 9)]
        assert (protocol.number(messages[0].data), noisy) == (value, bool(noise))


async def test_reads_and_drives_every_kind_of_pin(board):
    inputs = {"level": "A0", "other": "A5", "door": "D2", "button": "pullup:4"}
    outputs = {"heater": "pwm:9", "relay": "D7", "lamp": "D13"}
    board.set_volts(5, 5.0)
    async with connected(device("firmata", inputs, outputs, port=board.port)) as driver:
        for volts, level, duty in ((1.0, 1, 128), (1.0, 1, 128), (4.0, 0, 255), (0.0, 1, 0)):
            board.set_volts(0, volts)
            board.set_level(2, level)
            assert not await driver.write([duty, level, 1 - level])
            assert [board.duty(pin) for pin in (9, 7, 13)] == [duty, 255 * level, 255 - 255 * level]
            board.set_level(2, level)
            expected = [volts / 5 * 1023, 1023, level, 1]
            assert await driver.read() == pytest.approx(expected, abs=0.9)


async def test_a_second_driver_moves_nothing_until_it_writes_and_then_only_its_own_pins(board):
    first = device(
        "firmata", {}, {"heater": "pwm:10", "relay": "D5", "pump": "D6"}, port=board.port
    )
    async with connected(first) as driver:
        await driver.write([77, 1, 1])
    second = device(
        "firmata", {"b": "pullup:3"}, {"heater": "pwm:10", "relay": "D5"}, port=board.port
    )
    async with connected(second) as driver:
        await driver.read()
        assert [board.duty(pin) for pin in (10, 5, 6)] == [77, 255, 255]
        await driver.write([0, 0])
        assert [board.duty(pin) for pin in (10, 5, 6)] == [0, 0, 255]


async def test_a_reading_among_stray_bytes_is_bad_for_that_scan_only(tmp_path):
    readings = iter([b"\xe0\x11\x22\x02", b"\xe0\x22\x02"])

    def one_analog_pin(request):
        if request.startswith(b"\xf0\x6b"):
            return b"\xf0\x6c\x02\x0a\x7f\xf7\xf0\x6a\x00\xf7"
        return next(readings) if request.startswith(b"\xc0") else b"\xf9\x02\x05"

    with scripted_port(tmp_path, one_analog_pin) as port:
        async with connected(device("firmata", {"a": "A0"}, port=port)) as driver:
            assert math.isnan(*await driver.read())
            assert await driver.read() == [290]


class SilentOnDuty:
    """A board with PWM on pin 3, whose state it gives as 0, as ConfigurableFirmata 3.4 does."""

    def __init__(self, name):
        self.name, self.mode, self.duty = name, 1, 0

    def __call__(self, data):
        return b"".join(map(self.answer, re.findall(rb"[\x80-\xff][\x00-\x7f]*", data)))

    def answer(self, message):
        if message[:2] == b"\xf4\x03":
            self.mode, self.duty = message[2], 0
        if message[0] == 0xE3 and self.mode == 3:
            self.duty = message[1] + 128 * message[2]
        return {
            b"\xf9": b"\xf9\x02\x07",
            b"\xf0\x79": b"\xf0\x79\x03\x04" + self.name.encode("utf-16-le") + b"\xf7",
            b"\xf0\x6b": b"\xf0\x6c\x7f\x7f\x7f\x01\x01\x03\x08\x7f\xf7",
            b"\xf0\x69": b"\xf0\x6a\x7f\x7f\x7f\x7f\xf7",
            b"\xf0\x6d\x03": b"\xf0\x6e\x03" + bytes([self.mode]) + b"\x00\xf7",
        }.get(message, b"")


@pytest.mark.parametrize(
    ("name", "refused"),
    [("ConfigurableFirmata", []), ("my_rig.ino", []), ("StandardFirmata.ino", ["heater"])],
)
async def test_a_duty_is_read_back_only_from_firmware_that_reports_it(tmp_path, name, refused):
    with scripted_port(tmp_path, board := SilentOnDuty(name)) as port:
        async with connected(device("firmata", {}, {"heater": "pwm:3"}, port=port)) as driver:
            for duty in (200, 90):
                assert (await driver.write([duty]), board.duty) == (refused, duty)
                board.mode = 1  # as after a restart
            assert (await driver.write([0]), board.duty, driver.problems) == ([], 0, {})


async def test_a_pin_that_the_board_lacks_costs_only_its_own_tag(board):
    rig = device("firmata", {"a": "A9", "b": "A2"}, {"c": "pwm:8", "d": "pwm:11"}, port=board.port)
    async with connected(rig) as driver:
        assert await driver.write([50, 60]) == ["c"]
        assert board.duty(11) == 60
        assert await driver.read() == pytest.approx([math.nan, 0], nan_ok=True)
        assert driver.problems.keys() == {"a", "c"}


async def test_a_restart_of_the_board_is_noticed_and_its_pins_are_set_up_again(board):
    rig = device("firmata", {"door": "D12"}, {"heater": "pwm:9"}, port=board.port)
    async with connected(rig) as driver:
        await driver.write([90])
        board.reset()
        board.run_for(3)
        with pytest.raises(DeviceError, match="restarted"):
            await driver.read()
        await reconnect(driver)
        assert not await driver.write([90])
        assert board.duty(9) == 90


@pytest.mark.parametrize(
    ("driver", "address"), [("firmata", "D9"), ("tclab", "Q1"), ("gpio", "D9")]
)
def test_drivers_without_a_watchdog_say_so_and_refuse_the_key(driver, address):
    keys = {} if driver == "gpio" else {"port": "x"}
    assert "no watchdog" in driver_of(device(driver, {}, {"a": address}, **keys)).warnings()[0]
    with pytest.raises(BadInput, match="no watchdog"):
        device(driver, {}, {"a": address}, watchdog=1, **keys)
