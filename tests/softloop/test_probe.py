import asyncio
import json
import subprocess
import sys
import tomllib

import pytest

from softloop.cli import main
from softloop.config.loader import loads
from tests.peers.bench import Wires, emulated, file_text, scripted_port
from tests.peers.moody_device import MoodyDevice, Quirks
from tests.peers.programs import cable, libmodbus
from tests.support import free_port


@pytest.fixture
def probe(tmp_path, capsys):
    def run(text, *options):
        (tmp_path / "rig.toml").write_text(text)
        status = main(["probe", str(tmp_path / "rig.toml"), *options])
        printed = capsys.readouterr().out
        return status, json.loads(printed) if options else printed

    return run


@pytest.fixture
def modbus():
    port = free_port()
    with libmodbus("tcp", port) as requests:
        yield {"driver": "modbus_tcp", "host": "127.0.0.1", "port": port}, requests


def test_shows_raw_and_scaled_values_and_only_reads(probe, modbus):
    keys, requests = modbus
    level = {"address": "input:0", "range": [0, 100], "raw_range": [0, 4000], "unit": "%"}
    text = file_text(keys | {"heartbeat": "holding:9"}, {"level": level}, {"valve": "holding:0"})
    status, result = probe(text, "--json")
    reading = result["inputs"]["level"]
    assert (status, reading["raw"], reading["value"], reading["quality"]) == (0, 1000, 25, "good")
    assert reading["round_trip_ms"] > 0
    assert requests() == [(4, 0, 1)]
    assert (
        " ".join(probe(text)[1].splitlines()[1].split()[:7]) == "level rig input:0 1000 25 % good"
    )


@pytest.mark.parametrize(
    ("address", "kind", "span", "hint"),
    [
        ("input:104", "float32", [0, 100], 'word_order = "little" it reads 12.5'),
        ("input:101", "float32", [0, 100], 'off by one? With address = "input:100" it reads 12.5'),
        ("input:200", "uint16", [0, 2000], 'address = "input:199" it reads 1199'),
        ("input:106", "uint16", [-10, 10], 'type = "int16" it reads -5'),
        ("holding:7", "uint16", [900, 1100], 'wrong table? With address = "input:7"'),
        ("input:7", "uint16", [0, 1], "raw_range"),
    ],
)
def test_hints_at_the_usual_modbus_mistakes(probe, modbus, address, kind, span, hint):
    keys, requests = modbus
    tag = {"address": address, "type": kind, "range": span}
    assert hint in probe(file_text(keys, {"level": tag}, {}))[1]
    assert {function for function, *_ in requests()} <= {3, 4}


async def test_garbled_replies_hint_at_the_baud_rate(probe, tmp_path):
    with scripted_port(tmp_path, lambda _: b"\xfe\x80\x00") as port:
        keys = {"driver": "modbus_rtu", "port": port, "timeout": 0.2, "retries": 0}
        text = file_text(keys, {"level": "input:0"}, {})
        status, result = await asyncio.to_thread(probe, text, "--json")
    assert status == 1
    assert "baud" in result["devices"]["rig"]["error"]
    assert (result["inputs"]["level"]["raw"], result["inputs"]["level"]["quality"]) == (None, "bad")


@pytest.mark.parametrize(
    ("link", "quirks", "hint"),
    [
        ("rtu", Quirks(gap=0.05), "Set request_gap = "),
        ("tcp", Quirks(deaf_for=1), "connect_delay = "),
    ],
)
async def test_hints_at_the_keys_for_a_devices_quirks(probe, link, quirks, hint):
    async with MoodyDevice(link, quirks) as peer:
        text = file_text(peer.keys | {"timeout": 0.3}, {"level": "input:0"}, {"heat": "holding:0"})
        assert hint in (await asyncio.to_thread(probe, text))[1]
        assert {pdu[0] for _, pdu in peer.requests} == {4}


async def test_a_unit_with_only_outputs_is_asked_whether_it_is_there(probe):
    async with MoodyDevice("rtu", Quirks(echo=True), units=()) as peer:
        text = file_text(peer.keys | {"timeout": 0.1, "retries": 0}, {}, {"heat": "holding:0"})
        assert "only the adapter's echo" in (await asyncio.to_thread(probe, text))[1]


def test_a_thermocouple_is_shown_with_its_cold_junction(probe, modbus):
    # Type K gives 4.096 mV at 100 degrees and 1.000 mV at 25. The registers hold 1000 and 1001.
    sensor = {"type": "thermocouple_k", "scale": 0.003096, "cold_junction": "room"}
    room = {"address": "input:1", "range": [0, 50], "raw_range": [0, 2002]}
    inputs = {"oven": {"address": "input:0", "sensor": sensor}, "room": room}
    status, result = probe(file_text(modbus[0], inputs, {}), "--json")
    assert (status, result["inputs"]["oven"]["value"]) == (0, pytest.approx(100, abs=0.1))


def test_lists_the_kernels_chips(tmp_path, monkeypatch, capsys):
    (chip := tmp_path / "iio:device0").mkdir()
    (chip / "name").write_text("ads1115\n")
    (chip / "in_voltage0_raw").write_text("0\n")
    monkeypatch.setattr("io_drivers.iio.chips.FOLDERS", (str(tmp_path),))
    assert main(["probe"]) == 0
    assert ["iio", "ads1115"] in [line.split()[:2] for line in capsys.readouterr().out.splitlines()]


def test_one_of_the_bad_values_is_no_reading(probe, modbus):
    text = file_text(modbus[0], {"level": {"address": "input:0", "bad_values": [1000]}}, {})
    status, result = probe(text, "--json")
    reading = result["inputs"]["level"]
    assert (status, reading["raw"], reading["value"], reading["hints"]) == (1, 1000, None, [])


@pytest.mark.parametrize("link", ["rtu", "ascii"])
async def test_the_search_finds_the_baud_rate_and_the_units_and_only_reads(capsys, link):
    import termios

    async with MoodyDevice(link, Quirks(echo=True), units=(3, 5)) as peer:
        peer.baud = termios.B19200
        command = ["probe", "--search", peer.keys["port"], "--units", "3-5", "--timeout", "0.15"]
        assert await asyncio.to_thread(main, command) == 0
    tables = tomllib.loads(capsys.readouterr().out)["devices"].values()
    found = [(table["driver"], table["baud"], table["unit_id"]) for table in tables]
    assert found == [(f"modbus_{link}", 19200, 3), (f"modbus_{link}", 19200, 5)]
    assert {pdu[0] for _, pdu in peer.requests} == {3}


def test_the_search_finds_libmodbus(tmp_path, capsys):
    with cable(tmp_path) as (near, far), libmodbus("rtu", far):
        assert main(["probe", "--search", near, "--baud", "19200", "--units", "1", "--json"]) == 0
        assert [keys["unit_id"] for keys in json.loads(capsys.readouterr().out)["found"]] == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--search absent", "no such port"),
        ("--search absent --units 0-5", "--units"),
        ("--search absent --baud 0", "--baud"),
        ("--search absent --timeout soon", "--timeout"),
        ("--baud 9600", "--search"),
    ],
)
def test_a_search_that_cannot_be_made_is_bad_input(capsys, options, message):
    assert main(["probe", *options.split()]) == 2
    assert message in capsys.readouterr().err


async def test_an_arduino_is_read_without_a_write(probe, tmp_path):
    tags = {"level": {"address": "A0", "range": [0, 100]}}, {"heater": "pwm:9"}
    rig = loads(file_text({"driver": "arduino", "port": "x"}, *tags)).devices["rig"]
    wires = Wires(level=1023)
    async with emulated(wires, tmp_path, rig) as rig:
        text = file_text({"driver": "arduino", "port": rig.settings.port}, *tags)
        status, result = await asyncio.to_thread(probe, text, "--json")
    assert (status, result["inputs"]["level"]["value"], wires) == (0, 100, {"level": 1023})


def test_lists_the_ports_that_pyserial_lists(capsys):
    listed = subprocess.check_output(
        [sys.executable, "-m", "serial.tools.list_ports", "-q"], text=True
    )
    assert main(["probe", "--json"]) == 0
    assert [port["port"] for port in json.loads(capsys.readouterr().out)["ports"]] == listed.split()


def test_a_file_without_devices_is_bad_input(probe):
    assert probe("[inputs.level]")[0] == 2


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "softloop", "probe", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert [name for name in ("pydantic", "serial", "pymodbus", "numpy") if name in imports] == []
