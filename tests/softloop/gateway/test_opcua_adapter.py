"""What the OPC UA server takes from asyncua's insides is in one module, and still exists."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
from asyncua import Server
from asyncua.server.address_space import AddressSpace
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol

from softloop.gateway.opcua import adapter, connections, sessions

FOLDER = Path(adapter.__file__).parent
# The owners of the private names that the adapter uses on something other than `self`.
OWNERS = {"self._aspace": AddressSpace, "connection": OPCUAProtocol, "server": Server}
PUBLIC_OVERRIDES = {
    sessions.Doorkeeper: "get_user",
    sessions.ServerSession: "touch create_session activate_session close_session",
    sessions.SessionServer: "load_standard_address_space create_session "
    "register_external_session unregister_external_session",
    connections._Channel: "close",
}


def names_in(kind):
    """The methods and attributes that asyncua's own source gives a class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("asyncua")]
    nodes = [node for base in bases for node in ast.walk(ast.parse(inspect.getsource(base)))]
    stored = {n.attr for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store}
    return stored.union(*map(vars, bases))


def private_names(node, kind=None):
    """Each private name that is defined or used, with its object and the class around it."""
    for child in ast.iter_child_nodes(node):
        name = getattr(child, "attr", "")
        if isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef):
            name = child.name
        if name.startswith("_") and not name.endswith("__"):
            owner = ast.unparse(child.value) if isinstance(child, ast.Attribute) else "self"
            yield name, "self" if owner == "super()" else owner, kind
        yield from private_names(child, child.name if isinstance(child, ast.ClassDef) else kind)


def test_every_private_name_in_the_adapter_exists_in_asyncua():
    classes = vars(adapter) | {"Listener": BinaryServer}
    used = set(private_names(ast.parse(inspect.getsource(adapter))))
    assert ("_process_message", "self", "Processor") in used
    for name, owner, kind in used:
        assert name in names_in(classes[kind] if owner == "self" else OWNERS[owner])


@pytest.mark.parametrize("kind", PUBLIC_OVERRIDES)
def test_every_public_method_that_is_overridden_exists_in_asyncua(kind):
    assert set(PUBLIC_OVERRIDES[kind].split()) <= names_in(kind) & vars(kind).keys()


def test_the_decoders_settings_exist_before_they_are_replaced():
    code = "from asyncua.ua.ua_binary import MAX_RESHAPE_ELEMENTS, Primitives1"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_other_module_uses_a_private_name_of_asyncua():
    for path in set(FOLDER.rglob("*.py")) - {Path(adapter.__file__)}:
        parts = path.relative_to(FOLDER).with_suffix("").parts
        module = importlib.import_module(".".join((adapter.__package__, *parts)))
        for name, owner, kind in private_names(ast.parse(path.read_text("utf-8"))):
            assert owner == "self" or name == "_replace", path
            assert not kind or name not in names_in(getattr(module, kind)), path
