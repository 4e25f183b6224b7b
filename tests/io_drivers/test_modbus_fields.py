import math
import random

import pytest
from pymodbus.client import ModbusTcpClient

from controller.driver import Tag
from controller.errors import BadInput
from controller.tags import TagSettings
from io_drivers.modbus.batches import plan_reads, plan_writes
from io_drivers.modbus.fields import Field, parse_address
from softloop.config.loader import loads
from tests.peers.bench import device, driver_of, file_text

HOST = {"host": "127.0.0.1"}


def field(address, kind=None, **keys):
    return Field(Tag(address, TagSettings(address=address, type=kind, **keys), ("t", "address")))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("holding:7", ("holding", 7, None)),
        ("Input:0x10", ("input", 16, None)),
        ("holding:7.15", ("holding", 7, 15)),
        ("40001", ("holding", 0, None)),
        ("30011.2", ("input", 10, 2)),
        ("10001", ("discrete", 0, None)),
        ("00005", ("coil", 4, None)),
        ("465536", ("holding", 65535, None)),
    ],
)
def test_addresses(text, expected):
    assert parse_address(text) == expected


@pytest.mark.parametrize(
    ("order", "registers"),
    [
        ({}, "47f12000"),
        ({"word_order": "little"}, "200047f1"),
        ({"byte_order": "little"}, "f1470020"),
        ({"word_order": "little", "byte_order": "little"}, "0020f147"),
    ],
)
def test_the_four_layouts_of_123456_as_a_float(order, registers):
    place = field("holding:3", "float32", **order)
    assert place.encode(123456).hex() == registers
    assert place.decode(bytes.fromhex("ffff" + registers), first=2) == 123456


@pytest.mark.parametrize("kind", ["int16", "uint16", "int32", "uint32", "float32", "float64"])
@pytest.mark.parametrize("word_order", ["big", "little"])
def test_random_registers_decode_as_in_pymodbus_and_encode_back(kind, word_order):
    place, rng = field("holding:0", kind, word_order=word_order), random.Random(1)
    for _ in range(300):
        words = [rng.randrange(65536) for _ in range(place.end)]
        data = b"".join(word.to_bytes(2) for word in words)
        expected = ModbusTcpClient.convert_from_registers(
            words, ModbusTcpClient.DATATYPE[kind.upper()], word_order
        )
        if abs(expected) < 1e308:
            assert place.decode(data, 0) == expected
            assert place.encode(expected) == data


@pytest.mark.parametrize(
    ("kind", "value", "written"),
    [
        ("uint16", -1, 0),
        ("uint16", 65535.7, 65535),
        ("uint16", 41.6, 42),
        ("int16", 40000, 32767),
        ("int16", -41.6, -42),
        ("int32", -math.inf, -(2**31)),
        ("float32", 1e300, 3.4028234663852886e38),
        ("bool", 0.4, 0),
        ("bool", 7, 1),
    ],
)
def test_values_are_clamped_and_rounded_and_never_wrap(kind, value, written):
    place = field("holding:0", kind)
    assert place.decode(place.encode(value), 0) == written


@pytest.mark.parametrize("kind", ["uint16", "float32", "bool"])
def test_nan_is_never_encoded(kind):
    with pytest.raises(ValueError, match="NaN"):
        field("holding:0", kind).encode(math.nan)


def test_a_bit_follows_the_byte_order():
    assert field("holding:0.1").encode(1) == b"\x00\x02"
    swapped = field("holding:0.1", byte_order="little")
    assert swapped.encode(1) == b"\x02\x00"
    assert [swapped.decode(data, 0) for data in (b"\x02\x00", b"\xfd\xff")] == [1, 0]


def test_random_layouts_are_read_within_the_limit_and_written_without_gaps():
    rng = random.Random(2)
    for _ in range(100):
        fields, at = [], 0
        for _ in range(rng.randrange(1, 150)):
            kind = rng.choice(["int16", "float32", "float64"])
            fields.append(field(f"holding:{at + rng.choice([0] * 30 + [1, 20])}", kind))
            at = fields[-1].end
        rng.shuffle(fields)
        reads, writes = plan_reads(enumerate(fields), 8, 125), plan_writes(fields, 125)
        assert sorted(i for batch in reads for i, _ in batch.members) == list(range(len(fields)))
        assert max(batch.end - batch.start for batch in reads) <= 125
        assert max(batch.end - batch.start for batch in writes) <= 123
        written = sorted(n for batch in writes for n in range(batch.start, batch.end))
        assert written == sorted(n for f in fields for n in range(f.start, f.end))


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        ({"a": "holdng:1"}, {}, r'inputs.a.address: .*Did you mean "holding"'),
        ({"a": "7"}, {}, "not a Modbus address"),
        ({"a": "40000"}, {}, "count from 1"),
        ({"a": "input:65536"}, {}, "highest address"),
        ({"a": "input:65535 float32"}, {}, "past the last register"),
        ({"a": "input:1.16"}, {}, "0 .* to 15"),
        ({"a": "coil:1 int16"}, {}, 'inputs.a.type: .*must be "bool"'),
        ({"a": "input:0 float32", "b": "input:1"}, {}, '"b" .* overlaps "a"'),
        ({"a": "input:0", "b": "30001"}, {}, "overlaps"),
        ({"a": "holding:1"}, {"b": "holding:0 float32"}, "overlaps"),
        ({}, {"a": "holding:0", "b": "holding:0.3"}, "overlaps"),
        ({}, {"a": "input:0"}, "read-only"),
        ({}, {"a": {"address": "holding:0", "safe": -5}}, "outputs.a.safe: .*does not fit"),
    ],
)
def test_a_bad_tag_is_named_with_its_cause(inputs, outputs, message):
    with pytest.raises(BadInput, match=message):
        device("modbus_tcp", inputs, outputs, **HOST)


def test_a_heartbeat_may_not_overlap_an_output():
    with pytest.raises(BadInput, match=r"devices.rig.heartbeat: .*overlaps"):
        device("modbus_tcp", {}, {"a": "holding:0 float32"}, heartbeat="holding:1", **HOST)


@pytest.mark.parametrize(
    ("keys", "message"), [("", "overlaps"), ("unit_id = 2\nbaud = 19200", "must agree")]
)
def test_devices_on_one_bus_are_checked_together(keys, message):
    tags = {"a": "input:0", "b": {"address": "input:0", "device": "other"}}
    text = file_text({"driver": "modbus_rtu", "port": "bus"}, tags, {})
    with pytest.raises(BadInput, match=message):
        loads(f'{text}\n[devices.other]\ndriver = "modbus_rtu"\nport = "bus"\n{keys}')


def test_a_range_wider_than_its_type_draws_a_warning():
    rig = device("modbus_tcp", {}, {"a": {"address": "holding:0", "range": [-10, 10]}}, **HOST)
    assert "takes 0 to 65535" in driver_of(rig).warnings()[0]
