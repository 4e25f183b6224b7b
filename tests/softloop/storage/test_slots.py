import json
import random
import zlib

from controller.checkpoint import Checkpoint, adopt
from softloop.config.loader import loads
from softloop.storage.retained import Retained, read_retained
from softloop.storage.slots import PreallocatedSlots, find_retained, settle
from tests.heater import FILE


def state(count, size=10):
    return Retained.now(Checkpoint({}, {"part": {"state": "x" * size}}), (1, count))


def test_a_write_that_is_cut_short_leaves_the_state_before_it(tmp_path):
    path, rng = tmp_path / "retained.json", random.Random(1)
    for count in range(1, 30):
        slots = PreallocatedSlots(path, "supervisor")  # as after a restart
        before = {slot: slot.read_bytes() for slot in tmp_path.glob("reserve/*")}
        slots.store(state(count, rng.choice([10, 5000, 90_000])))
        assert find_retained(path).retained.serial == (1, count)
        if before:
            (slot,) = (s for s, old in before.items() if s.read_bytes()[:200] != old[:200])
            new = slot.read_bytes()
            cut = rng.randrange(60, new.index(b"\n") - 40)
            slot.write_bytes(new[:cut] + b"?" + before[slot][cut + 1 :])
            assert find_retained(path).retained.serial == (1, count - 1)
            slot.write_bytes(new)
        slots.close()


def test_after_a_stop_the_file_alone_holds_the_state(tmp_path):
    path = tmp_path / "retained.json"
    gateway, supervisor = PreallocatedSlots(path, "gateway"), PreallocatedSlots(path, "supervisor")
    gateway.store_file(state(2))
    supervisor.store(state(3))
    gateway.close()
    supervisor.close()
    assert find_retained(tmp_path / "retained-emulated.json").retained is None
    settle(path)
    assert read_retained(path).serial == (1, 3)
    path.unlink()
    assert find_retained(path) == (None, False, 0)


def test_a_damaged_file_counts_as_a_lost_state_until_a_later_one_is_stored(tmp_path):
    (path := tmp_path / "retained.json").write_text("{")
    assert [find_retained(path).is_stale for _ in range(2)] == [True, True]
    slots = PreallocatedSlots(path, "gateway")
    slots.store_file(state(1))
    slots.close()
    assert not find_retained(path).is_stale


def test_a_trip_that_the_first_release_stored_outlives_a_cold_start(tmp_path):
    alarm = {"active": True, "acknowledged": False}
    part = {"identity": ["interlock", "0", ""], "state": {"cause": "hot", "alarm": alarm}}
    body = {"time": 1.0, "boot": "", "uptime": 1.0, "tuning": {}, "parts": {"cut_out": part}}
    checksum = zlib.crc32(json.dumps(body).encode())
    path = tmp_path / "retained.json"
    path.write_text(json.dumps({"format": 1, "checksum": checksum, "retained": body}))
    saved, program = find_retained(path).retained.checkpoint, loads(FILE.format(port=1)).program()
    assert saved.latched_parts() == ["cut_out"]
    adopt(program, saved, "cold")
    assert program.step([20.0], 0.05) == [5]
    assert program.table.read("cut_out.first_cause") == "hot"
