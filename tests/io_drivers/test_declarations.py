"""A driver declares what softloop needs to know of it."""

import ast

import pytest

from controller.errors import BadInput
from io_drivers import DRIVERS
from plant_emulator.devices import emulator_for
from plant_emulator.devices.modbus_quirks import quirks_of
from softloop.config.loader import loads
from tests.peers.programs import ROOT

PLUG_IN = """
from io_drivers.modbus.tcp import ModbusTcp
from plant_emulator.faces.base import Face

class Oven(ModbusTcp): ...
class Kiln(ModbusTcp):
    emulator_class = "softloop_ovens:OvenFace"
class OvenFace(Face): ...
"""
ENTRY_POINTS = """
[softloop.drivers]
oven = softloop_ovens:Oven
bare = softloop_ovens:Oven
kiln = softloop_ovens:Kiln
[softloop.faces]
oven = softloop_ovens:OvenFace
"""
UNIT = (
    'controller.period = 1\ninputs.y = {}\n[devices.d]\ndriver = "modbus_tcp"\nhost = "127.0.0.1"\n'
)


def knows_a_driver(node):
    match node:
        case ast.Constant(str(text)):  # the three others are also a section, or a plain word
            return text in DRIVERS.table.keys() - {"mqtt", "opcua", "text"}
        case ast.Compare(ast.Attribute(attr="driver")):
            return True
        case ast.alias(name):
            return any(target.endswith(f":{name}") for target in DRIVERS.table.values())
    return False


def test_no_module_in_softloop_knows_a_driver_by_name_or_class():
    found = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "softloop").rglob("*.py")
        if any(map(knows_a_driver, ast.walk(ast.parse(path.read_text("utf-8")))))
    }
    assert not found


def test_a_plug_in_declares_its_emulator_or_registers_it_but_inherits_none(tmp_path, monkeypatch):
    (tmp_path / "softloop_ovens.py").write_text(PLUG_IN)
    (metadata := tmp_path / "softloop_ovens-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: softloop-ovens\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    assert [emulator_for(name).__name__ for name in ("oven", "kiln")] == ["OvenFace"] * 2
    assert not DRIVERS["bare"].follows_any_speed
    with pytest.raises(BadInput, match='no device emulator named "bare"'):
        emulator_for("bare")


@pytest.mark.parametrize("key", ["quirks", "habits"])
def test_quirks_are_read_under_either_name(key):
    device = loads(f"{UNIT}{key} = {{ lose_every = 7 }}").devices["d"]
    assert (quirks_of([device]).lose_every, device.settings.has_quirks) == (7, True)
    with pytest.raises(BadInput, match=f"{key}.echo: Modbus TCP does not have"):
        loads(f"{UNIT}{key} = {{ echo = true }}")
    with pytest.raises(BadInput, match="Keep only one"):
        loads(f"{UNIT}quirks = {{}}\nhabits = {{}}")
