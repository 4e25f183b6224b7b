"""The Arduino driver, against our sketch on a simulated Uno."""

import math
import random
import subprocess

import pytest

from controller.driver import DeviceError
from controller.errors import BadInput
from io_drivers.arduino import protocol
from io_drivers.arduino.protocol import Frame, Order, Report, take_frames
from tests.peers.bench import connected, device, driver_of, scripted_port
from tests.peers.programs import SKETCH, SOURCES, need, sketch_image, uno
from tests.support import wait_until

INPUTS = {"level": "A0", "other": "analog:5", "door": "D2", "button": "pullup:4"}
OUTPUTS = {"heater": "pwm:9", "fan": {"address": "pwm:3", "safe": 200}, "lamp": "D13"}
HELLO = Frame(protocol.HELLO | protocol.REPLY, 0, b"softloop\x01").encode()


@pytest.fixture
def board():
    with uno(sketch_image()) as board:
        yield board


def test_random_frames_survive_noise_and_any_split():
    rng = random.Random(6)
    for _ in range(300):
        payload = bytes(rng.choice(b"\xc0\xdb\xdc\xdd\x00a") for _ in range(rng.randrange(60)))
        frame = Frame(rng.randrange(256), rng.randrange(256), payload)
        data, received, frames = rng.randbytes(20) + frame.encode(), bytearray(), []
        cut = rng.randrange(len(data))
        for part in (data[:cut], data[cut:]):
            received += part
            frames += take_frames(received)
        assert frames == [frame]


def test_the_checksum_is_crc_16_ccitt_false():
    assert Frame(ord("1"), ord("2"), b"3456789").encode() == b"\xc0123456789\x29\xb1\xc0"


async def test_reads_and_drives_every_kind_of_pin(board):
    board.set_volts(0, 2.5)
    board.set_volts(5, 5.0)
    board.set_level(2, 1)
    async with connected(
        device("arduino", INPUTS, OUTPUTS, port=board.port, watchdog=60)
    ) as driver:
        assert await driver.read() == pytest.approx([511.5, 1023, 1, 1], abs=0.5)
        assert [board.duty(pin) for pin in (9, 3, 13)] == [None] * 3
        # 0xC0 and 0xDB are the bytes that need escaping.
        for values, duties in ([(0xC0, 0xDB, 1), (0xC0, 0xDB, 255)], [(300, -4, 0), (255, 0, 0)]):
            assert not await driver.write(values)
            assert tuple(board.duty(pin) for pin in (9, 3, 13)) == duties


async def test_the_watchdog_applies_each_safe_value_and_reads_do_not_feed_it(board, caplog):
    async with connected(device("arduino", INPUTS, OUTPUTS, port=board.port, watchdog=1)) as driver:
        began = board.seconds()
        await driver.write([100, 100, 1])
        while board.duty(9) == 100:
            await driver.read()
            assert board.seconds() < began + 10
        assert board.seconds() >= began + 0.99
        wait_until(lambda: [board.duty(pin) for pin in (9, 3, 13)] == [0, 200, 0])
        await driver.write([50, 50, 0])
        assert "watchdog had applied the safe values" in caplog.text


async def test_noise_and_damaged_frames_neither_drive_pins_nor_feed_the_watchdog(board):
    rng = random.Random(7)
    async with connected(device("arduino", {}, OUTPUTS, port=board.port, watchdog=0.5)) as driver:
        await driver.write([100, 100, 1])
        end = board.seconds() + 0.7
        while board.seconds() < end:
            damaged = bytearray(Frame(2, 0, Order(9000, [(9, 3, 77, 0)], []).encode()).encode())
            damaged[rng.randrange(1, len(damaged) - 1)] ^= 1 << rng.randrange(8)
            driver.line.send(damaged + rng.randbytes(rng.choice([0, 150])))
            board.run_for(0.02)
            assert board.duty(9) in (100, 0)
        assert board.duty(9) == 0
        assert not await driver.write([60, 0, 0])


async def test_a_board_that_restarts_needs_no_set_up(board):
    async with connected(device("arduino", {}, OUTPUTS, port=board.port, watchdog=60)) as driver:
        await driver.write([100, 100, 1])
        board.reset()
        board.run_for(0.05)
        assert board.duty(9) is None
        await driver.write([70, 100, 1])
        assert board.duty(9) == 70


async def test_a_pin_that_the_board_lacks_costs_only_its_own_tag(board):
    inputs = {"good": "A0", "absent": "A9", "driven": "A1"}
    outputs = {"no_pwm": "pwm:7", "fine": "pwm:9", "is_a1": "D15"}
    async with connected(
        device("arduino", inputs, outputs, port=board.port, watchdog=60)
    ) as driver:
        assert await driver.write([200, 90, 1]) == ["no_pwm"]
        assert (board.duty(7), board.duty(9)) == (None, 90)
        assert await driver.read() == pytest.approx([0, math.nan, math.nan], nan_ok=True)
        assert "no pin analog:9" in driver.problems["absent"]


async def test_a_pin_that_a_new_file_leaves_out_goes_safe(board):
    for outputs in (OUTPUTS, {"lamp": "D13"}):
        async with connected(
            device("arduino", {}, outputs, port=board.port, watchdog=60)
        ) as driver:
            await driver.write([100] * len(outputs))
    assert [board.duty(pin) for pin in (9, 3, 13)] == [0, 200, 255]


@pytest.mark.parametrize(
    ("chip", "count", "reserved"),
    [
        ("ARDUINO_ARCH_ESP32", 40, {3, 6, 7, 8, 9, 10, 11}),
        ("ARDUINO_ARCH_ESP8266", 17, {3, 6, 7, 8, 9, 10, 11}),
        ("CONFIG_IDF_TARGET_ESP32S3", 49, {19, 20, *range(22, 33), 43, 44}),
        ("CONFIG_IDF_TARGET_ESP32C3", 22, set(range(11, 22))),
    ],
)
def test_the_sketch_never_touches_an_esps_flash_or_serial_pins(tmp_path, chip, count, reserved):
    need("g++")
    flags = "-Wall", "-Werror", f"-D{chip}", f"-DNUM_DIGITAL_PINS={count}", f"-I{SOURCES}"
    subprocess.run(["g++", *flags, "-x", "c++", SKETCH, "-o", tmp_path / "board"], check=True)
    pins, free = range(count), set(range(2, count)) - reserved
    for mode, is_output in ((1, False), (2, False), (1, True), (3, True)):
        orders = [
            Order(1000, [(pin, mode, 1, 0)], []) if is_output else Order(0, [], [(pin, mode)])
            for pin in pins
        ]
        requests = b"".join(Frame(protocol.EXCHANGE, 0, o.encode()).encode() for o in orders)
        done = subprocess.run(tmp_path / "board", input=requests, capture_output=True, check=True)
        _, *frames = take_frames(bytearray(done.stdout))
        reports = [Report.decode(frame.payload, int(not is_output)) for frame in frames]
        taken = [not r.refused and protocol.UNUSABLE not in r.readings for r in reports]
        assert taken == [pin in free for pin in pins]
        assert set(map(int, done.stderr.split())) == free


@pytest.mark.parametrize(("fresh_reads", "exchanges"), [(False, 5), (True, 10)])
async def test_a_scan_is_one_exchange_and_a_stale_reply_is_skipped(
    tmp_path, fresh_reads, exchanges
):
    seen = []

    def board(data):
        kind, sequence, _ = take_frames(bytearray(data))[-1]
        if kind == protocol.HELLO:
            return HELLO
        seen.append(sequence)
        return b"".join(
            Frame(0x82, number % 256, Report(False, 0, [reading]).encode()).encode()
            for number, reading in ((sequence - 1, 111), (sequence, 222))
        )

    with scripted_port(tmp_path, board) as port:
        keys = {"port": port, "poll_period": 20, "fresh_reads": fresh_reads}
        async with connected(device("arduino", {"a": "A0"}, {"b": "D2"}, **keys)) as driver:
            for _ in range(5):
                await driver.write([1])
                assert await driver.read() == [222]
    assert len(seen) == exchanges


async def test_waits_out_the_boot_loader_and_refuses_another_version(tmp_path):
    replies = iter([b"", b"\x14\x10", Frame(0x81, 0, b"softloop\x09").encode()])
    with (
        scripted_port(tmp_path, lambda _: next(replies, b"")) as port,
        pytest.raises(DeviceError, match=r"protocol 9, not 1\. Flash"),
    ):
        async with connected(device("arduino", {"a": "A0"}, port=port)):
            pass


def test_a_range_alone_spans_the_whole_converter():
    percent = {"type": "float32", "range": [0, 100]}
    rig = device(
        "arduino",
        {"a": {"address": "A0"} | percent},
        {"b": {"address": "pwm:9"} | percent},
        port="x",
    )
    assert rig.inputs[0].settings.to_value(1023) == 100
    assert rig.outputs[0].settings.to_raw(100) == 255
    assert driver_of(rig).warnings() == []


@pytest.mark.parametrize(
    ("inputs", "outputs", "keys", "message"),
    [
        ({"a": "pwm:3"}, {}, {}, 'use "analog:N" or'),
        ({}, {"a": "A0"}, {}, 'use "digital:N" or "pwm:N"'),
        ({"a": "D1"}, {}, {}, "from 2 to"),
        ({}, {"a": "D9 float32"}, {}, 'must be "bool"'),
        ({"a": "D9"}, {"b": "pwm:9"}, {}, '"a" uses this pin too'),
        ({}, {f"p{n}": f"D{n}" for n in range(2, 19)}, {}, "at most 16"),
        ({}, {"a": "D9"}, {"watchdog": 0.05}, "watchdog must be at least"),
    ],
)
def test_bad_settings_are_explained(inputs, outputs, keys, message):
    with pytest.raises(BadInput, match=message):
        device("arduino", inputs, outputs, port="x", **keys)
