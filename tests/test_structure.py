"""What import-linter cannot see."""

import ast
import re
from graphlib import TopologicalSorter

from controller.blocks import BLOCKS
from io_drivers import DRIVERS
from tests.support import ROOT

# What the application may import of the blocks. Tuning works on a PID's settings, as plain data.
SHARED = {"", ".loops.modes", ".pid.settings", ".pid.smith_design", ".mpc.model"}
NAMES = {*BLOCKS.table, *DRIVERS.table}
HOLDERS = re.compile(r"\b(block|blocks\[\w+\]|loop|driver|device)(\.settings)?$")


def guesses(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.ImportFrom(str(module)) if module.startswith("controller.blocks"):
                if module.removeprefix("controller.blocks") not in SHARED:
                    yield node
            case ast.Call(ast.Name("getattr" | "hasattr" | "isinstance"), [first, second, *_]):
                is_a_block_class = re.search(r"\b(Pid|Loop|Mpc)\w*", ast.unparse(second))
                if HOLDERS.search(ast.unparse(first)) or is_a_block_class:
                    yield node
            case ast.Compare(ast.Attribute(holder, "type" | "driver" as key), _, [other]):
                is_named = {*re.findall(r"'(\w+)'", ast.unparse(other))} & NAMES
                if is_named or key == "driver" or HOLDERS.search(ast.unparse(holder)):
                    yield node


def test_the_application_knows_no_type_of_block_or_driver():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}: {ast.unparse(node)}"
        for path in (ROOT / "softloop").rglob("*.py")
        for node in guesses(path.read_text("utf-8"))
    ]
    assert not found


def test_that_check_sees_each_way_to_guess():
    source = """
from controller.blocks.interlock import Interlock
getattr(block, "input", None)
isinstance(b, PidSettings)
blocks[name].type in PASS_ON
each.type == "on_off"
d.settings.driver not in SOME
"""
    assert len(list(guesses(source))) == 6


def test_the_pages_modules_form_no_cycle():
    imports = {
        path.name: re.findall(r'(?m)^import .*"\./(.*)"', path.read_text("utf-8"))
        for path in (ROOT / "softloop" / "gateway" / "web" / "static").glob("*.js")
    }
    assert list(TopologicalSorter(imports).static_order())[-1] == "app.js"
