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
