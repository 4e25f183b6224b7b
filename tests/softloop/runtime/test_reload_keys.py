"""Every key outside the blocks is applied, deferred or refused as it declares.

The conformance suite does the same for each key of each block.
"""

import copy
import tomllib
from pathlib import Path

import pytest
import tomlkit

from controller.errors import BadInput, Failure
from softloop.config.loader import parse
from softloop.runtime.reloading import check_reloadable, in_force

TEXT = """
controller = { period = 1, name = "rig" }
opcua = { enabled = false }
web = {}
history = {}
scenario = {}
notify = { webhook = "http://127.0.0.1:9/" }
modbus = { map = [{ path = "y", address = "input:0" }] }
mqtt = { host = "127.0.0.1" }
devices.rig = { driver = "modbus_tcp", host = "127.0.0.1" }
devices.spare = { driver = "modbus_tcp", host = "127.0.0.2" }
inputs.y = { device = "rig", address = "input:0", range = [0, 9] }
outputs.u = { device = "rig", address = "holding:0", source = "y", safe = 0, range = [0, 9], write = "on_change" }
outputs.v = { source = "y" }
"""  # noqa: E501
VALUES = [
    *(True, False, 2, 0.001, 7000, "spare", "v", "min", "low", "little", "int32", "always"),
    *([0, 5], ["v"], "pt100", "input:9", "holding:9", "http://127.0.0.1:8/", "A_NAME", "3.1.1"),
]
TABLES = [
    *((name,) for name in tomllib.loads(TEXT) if name not in ("devices", "inputs", "outputs")),
    *(("devices", "rig"), ("inputs", "y"), ("outputs", "u")),
]


def parsed(document):
    return parse(tomlkit.dumps(document), Path("rig.toml"))


def settings_in(config, table):
    found = getattr(config, table[0])
    found = found[table[1]] if table[1:] else found
    return found.settings if table[0] == "devices" else found


def edited(table, key):
    """With the first value that is allowed and new; for a key that holds tables, by force."""
    document = tomllib.loads(TEXT)
    old = settings_in(parsed(document), table)
    for value in VALUES:
        trial = copy.deepcopy(document)
        (trial[table[0]][table[1]] if table[1:] else trial[table[0]])[key] = value
        try:
            config = parsed(trial)
        except BadInput:
            continue
        if [name for name, now in settings_in(config, table) if now != getattr(old, name)] == [key]:
            return config
    config = parsed(document)
    vars(settings_in(config, table))[key] = "edited"
    return config


@pytest.mark.parametrize("table", TABLES, ids=".".join)
def test_a_reload_does_with_each_key_what_that_declares(table):
    running = parsed(tomllib.loads(TEXT))
    old = settings_in(running, table)
    for key, before in old:
        new, path, declared = edited(table, key), ".".join((*table, key)), old.reload_of(key)
        if declared == "refused":
            with pytest.raises(Failure, match=f"need a restart: {path}$"):
                check_reloadable(running, new)
            continue
        assert check_reloadable(running, new) == ([path] if declared == "deferred" else [])
        after = getattr(settings_in(in_force(running, new), table), key)
        assert after == (getattr(settings_in(new, table), key) if declared == "applied" else before)


def test_what_the_drivers_hold_is_never_said_to_be_applied():
    output = parsed(tomllib.loads(TEXT)).outputs["u"]
    held = ("device", "address", "type", "raw_range", "safe", "write", "min_change")
    assert "applied" not in map(output.reload_of, held)
