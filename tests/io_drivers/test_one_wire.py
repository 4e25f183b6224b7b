"""The DS18B20's relatives, with scratchpads as their data sheets give them."""

import pytest

from io_drivers.ds18b20 import decode
from tests.peers.bench import Wires, connected, device, emulated


def report(scratchpad, millidegrees):
    return f"{scratchpad} : crc={scratchpad[-2:]} YES\n{scratchpad} t={millidegrees}\n"


SENSORS = {
    "10-000802b4c1a7": (report("32 00 4b 46 ff ff 0c 10 6b", 25000), 25),
    "22-0000003a1b2c": (report("50 05 4b 46 7f ff 10 10 bd", 85000), 85),
    "42-0000003a1b2c": (report("5e ff 03 03 7f ff 02 10 11", -10125), -10.125),
    "3b-0000001a2b01": (report("91 01 4b 46 70 ff 0f 10 11", 25062), 25.062),
    # Some kernels overflow on a MAX31850's reading, so its own bytes count.
    "3b-0000001a2b02": (report("80 3e 90 19 f0 ff ff ff 11", -24000), 1000),
    "3b-0000001a2b03": (report("60 f0 90 19 f0 ff ff ff 11", -250000), -250),
}


async def test_every_family_is_read(tmp_path):
    for sensor, (text, _) in SENSORS.items():
        (tmp_path / sensor).mkdir()
        (tmp_path / sensor / "w1_slave").write_text(text)
    inputs = {f"t{sensor}": sensor.upper() for sensor in SENSORS}
    async with connected(device("ds18b20", inputs, folder=str(tmp_path))) as driver:
        assert await driver.read() == [celsius for _, celsius in SENSORS.values()]


@pytest.mark.parametrize(
    ("family", "text", "cause"),
    [
        ("10", report("aa 00 4b 46 ff ff 0c 10 87", 85000), "power-on"),
        ("22", report("50 05 4b 46 7f ff 0c 10 1c", 85000), "power-on"),
        ("3b", report("50 05 4b 46 70 ff 0c 10 11", 85000), "power-on"),
        ("3b", report("00 00 00 00 f0 ff ff ff 11", 0), "power-on"),
        ("3b", report("fd 7f 91 19 f0 ff ff ff 11", 2047750), "open"),
        ("3b", report("91 01 92 19 f0 ff ff ff 11", 25000), "shorted"),
    ],
)
def test_a_faulty_sensor_gives_no_temperature(family, text, cause):
    with pytest.raises(ValueError, match=cause):
        decode(text, family)


async def test_an_emulated_max31850_reads_a_kiln(tmp_path):
    rig = device("ds18b20", {"a": "3b-0000001a2b02", "b": "10-000802b4c1a7"})
    async with emulated(Wires(a=900.3, b=900), tmp_path, rig) as rig, connected(rig) as driver:
        assert await driver.read() == [900.25, 125]
