"""The examples in docs/drivers work as printed."""

import re
import tomllib

import pytest

from io_drivers import DRIVERS
from plant_emulator.devices import emulator_for
from plant_emulator.devices.base import DeviceEmulator, Place
from plant_emulator.devices.listening import StreamServer
from softloop.config.loader import loads
from tests.peers.bench import connected, device
from tests.peers.programs import ROOT

DOCS = ROOT / "docs" / "drivers"
PAGES = {"modbus_tcp": "modbus", "modbus_rtu": "modbus", "gpio": "raspberry-pi"}
PAGES |= {"modbus_ascii": "modbus", "ds18b20": "one-wire"}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / f"{page}.md").read_text("utf-8"), re.S)


@pytest.mark.parametrize("name", DRIVERS.table)
def test_every_driver_has_an_emulator_and_each_of_its_keys_is_documented(name):
    text = "".join((DOCS / f"{p}.md").read_text("utf-8") for p in ("README", PAGES.get(name, name)))
    assert issubclass(emulator_for(name), DeviceEmulator)
    assert [key for key in DRIVERS[name].Settings.model_fields if f"`{key}" not in text] == []


@pytest.mark.parametrize(
    "page", ["modbus", "opcua", "arduino", "firmata", "raspberry-pi", "one-wire", "iio", "text"]
)
def test_the_example_files_load(page):
    for example in examples(page, "toml"):
        assert loads(
            f"{example}\n[inputs.loop]\n[inputs.level_loop]\n[controller]\nperiod = 1"
        ).drivers()


async def test_the_example_driver_is_found_through_its_entry_point(tmp_path, monkeypatch):
    (source,), (project,) = (examples("writing-a-driver", kind) for kind in ("python", "toml"))
    ((group, entries),) = tomllib.loads(project)["project"]["entry-points"].items()
    (tmp_path / "softloop_bath.py").write_text(source)
    (metadata := tmp_path / "softloop_bath-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: softloop-bath\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(f"[{group}]\nbath = {entries['bath']}\n")
    monkeypatch.syspath_prepend(tmp_path)

    async def bath(reader, writer):
        while line := await reader.readline():
            writer.write({b"TEMP?\n": b"36.6\n", b"HEAT 5.0\n": b"OK\n"}.get(line, b"NO\n"))

    server = StreamServer(bath)
    port = await server.start(Place(tmp_path), 0, "bath")
    rig = device("bath", {"t": "TEMP"}, {"heat": "HEAT", "x": "X"}, host="127.0.0.1", port=port)
    async with connected(rig) as driver:
        assert await driver.read() == [36.6]
        assert await driver.write([5.0, 1.0]) == ["x"]
    await server.stop()
