"""The list of alarms, fed by a real program in virtual time."""

import asyncio
import math
import random
import re

import numpy as np
import pytest

from controller.devices import Devices
from controller.point_table import ALARM_FLAGS
from controller.points import Refused
from controller.scan import System
from softloop.config.loader import loads
from softloop.gateway.access import User
from softloop.gateway.alarms.journal import Filter, Record, csv_text
from softloop.gateway.alarms.service import AlarmService
from softloop.gateway.disk import StorageHealth
from softloop.gateway.hub import Hub
from softloop.runtime.frames import Change, Frame, Layout
from softloop.runtime.tasks import Tasks
from softloop.storage.folder import StateFolder
from tests.controller.test_linear_cost import lines_run
from tests.peers.receivers import webhook
from tests.support import tank_cascade

OPERATOR = User("olga", "test", lambda: "operator")
HIGH_LEVEL = '[blocks.full]\ntype = "alarm"\ninput = "level"\nhigh = 80\nlow = 10\n'
CUT_OUT = """
[blocks.cut_out]
type = "interlock"
input = "flow_loop"
force = 0
when.overflow = "level > 90"
"""


def with_keys(table, keys, text=None):
    return (text or tank_cascade()).replace(f"[{table}]\n", f"[{table}]\n{keys}\n")


class Rig:
    """Stands where the scan's feed does. Its one device is never opened."""

    is_renewing, is_stopping, is_silent = True, False, False
    writes = 0

    def __init__(self, folder, text=None):
        self.folder, self.now, self.readings = StateFolder(folder), 1e9, [50.0, 40.0]
        self.start_scan(text or tank_cascade())
        self.start_gateway()

    def start_scan(self, text):
        # No plant answers the loops here, which is not what these tests are about.
        self.config = config = loads(re.sub(r"(?m)^loop_break = .*\n", "", text))
        (self.device,) = Devices(config.drivers(), list(config.inputs), config.outputs).statuses
        self.device.opened(has_tags=True)
        self.problems = {}
        self.system = System(config.period, 0)
        self.program = config.program([self.system, self.device])
        details = {"text": config.text, "scan": str(self.now)}
        self.layout = Layout(self.program.table.points, self.program.table.slots, details)

    def start_gateway(self):
        self.hub, self.events, self.tasks = Hub(self.config, False), [], Tasks(list)
        self.service = AlarmService(self.hub, self.folder, StorageHealth(self.hub), self.tasks)
        self.hub.on.alarm.append(self.events.append)
        self.hub.scan = self.hub._feeds["scan"] = self

    def run(self, seconds, level=None, flow=None):
        self.readings = [
            old if new is None else new
            for old, new in zip(self.readings, (level, flow), strict=True)
        ]
        for _ in range(round(seconds / self.config.period)):
            self.now += self.config.period
            self.system.schedule.scans += 1
            self.device.reading_age += self.config.period
            if self.device.connected and not self.is_silent:
                self.device.answered(self.problems)
                if not self.problems:
                    self.device.reading_age = 0.0
            self.program.step(self.readings, self.config.period)
            self.publish(self.config.period)
            self.hub.alarms.advance(self.config.period, self.now)
            self.send_flags()
        return {e.path: e.message for e in self.hub.alarms.entries() if e.active}

    def hurry(self):
        pass

    def send_flags(self):
        """As the gateway does four times a second. `write` below never waits."""
        with pytest.raises(StopIteration):
            self.hub.send_alarm_flags().send(None)

    def publish(self, dt, changes=()):
        row = np.frombuffer(self.program.table.snapshot())
        texts = self.program.tag_alarms.texts
        self.hub._take("scan", self, Frame(self.layout, 0, self.now, dt, row, changes, None, texts))

    async def write(self, items, who):
        self.writes += 1
        self.publish(0.0, [Change(self.now, p, self.program.apply(p, v), v, who) for p, v in items])
        return [None] * len(items)

    def fail_device(self, is_failed=True):
        if is_failed:
            self.device.failed("no answer")
        else:
            self.device.answered(self.problems)
        self.readings = [math.nan] * 2 if is_failed else [50.0, 40.0]

    def came(self):
        return [event.entry.path for event in self.events if event.kind == "came"]


@pytest.fixture
async def rig(tmp_path):
    made = []

    def make(text=None, settle=6):
        made.append(Rig(tmp_path, text))
        assert made[-1].run(settle) == {}
        return made[-1]

    yield make
    await asyncio.gather(*(each.service.close() for each in made))


async def test_a_dead_sensor_is_one_alarm_that_names_the_valve(rig):
    rig = rig()
    assert rig.run(0.8, level=math.nan) == {}
    assert rig.run(0.4) == {"level.alarm": "level has no reading"}
    assert rig.run(60) == {"level.alarm": "level has no reading; valve stands at its safe value"}
    assert rig.run(1.3, level=50) == {}
    assert rig.came() == ["level.alarm"]
    assert [entry.acknowledged for entry in rig.hub.alarms.entries()] == [False]


async def test_dropouts_raise_none_but_a_mostly_bad_sensor_does(rig):
    rig, draw = rig(), random.Random(1)
    for share, expected in ((0.1, []), (0.8, ["level.alarm"])):
        for _ in range(1200):
            rig.run(0.05, level=200 if draw.random() < share else 50)
        assert rig.came() == expected
    assert rig.hub.alarms.get("level.alarm").message == "level is out of range"


async def test_a_device_stands_for_its_tags_and_is_as_urgent_as_they_are(rig):
    rig = rig(with_keys("inputs.flow", 'priority = "critical"'))
    rig.fail_device()
    (message,) = rig.run(20).values()
    assert message.endswith("; no reading of level, flow; valve stands at its safe value")
    rig.fail_device(False)
    assert rig.run(5) == {}
    assert rig.came() == ["devices.rig.fault"]
    assert rig.hub.alarms.get("devices.rig.fault").priority == "critical"


async def test_readings_that_go_stale_before_the_timeout_wait_for_the_device(rig):
    rig = rig()
    rig.is_silent = True
    rig.run(0.3)
    rig.run(1.7, level=math.nan, flow=math.nan)
    rig.fail_device()
    assert list(rig.run(5)) == rig.came() == ["devices.rig.fault"]


async def test_with_a_long_period_the_first_scan_raises_none(rig):
    rig = rig(tank_cascade().replace("period = 0.05", "period = 60"), settle=0)
    rig.fail_device()
    rig.run(60)
    rig.fail_device(False)
    rig.run(600)
    assert rig.came() == []
    assert list(rig.run(60, level=math.nan)) == ["level.alarm"]


async def test_a_refused_tag_hides_no_later_fault_and_a_device_none_that_outlasts_it(rig):
    rig = rig()
    rig.problems = {"level": "refused"}
    assert list(rig.run(10, level=math.nan)) == ["devices.rig.fault"]
    assert set(rig.run(2, flow=math.nan)) == {"devices.rig.fault", "flow.alarm"}
    rig.problems = {}
    assert set(rig.run(2)) == {"level.alarm", "flow.alarm"}


@pytest.mark.parametrize("away_for", [3, 8])
async def test_a_slow_start_raises_none_but_an_absent_device_does(rig, away_for):
    rig = rig(settle=0)
    rig.fail_device()
    rig.run(away_for)
    rig.fail_device(False)
    rig.run(10)
    assert rig.came() == ["devices.rig.fault"] * (away_for > 5)


async def test_a_device_that_opens_its_port_long_before_it_answers_raises_none(rig):
    rig = rig(settle=0)
    rig.is_silent = True
    rig.run(12, level=math.nan, flow=math.nan)
    rig.is_silent = False
    rig.run(40, level=50, flow=40)
    assert rig.came() == []


async def test_a_sensor_that_is_dead_from_the_start_gets_its_alarm(rig):
    rig = rig(settle=0)
    assert rig.run(4, level=math.nan) == {}
    assert list(rig.run(2)) == rig.came() == ["level.alarm"]


async def test_a_shut_valve_is_never_left_unannounced(rig):
    rig = rig(
        with_keys("inputs.level", "alarm = false", with_keys("inputs.flow", 'alarm_delay = "1h"'))
    )
    assert rig.run(4, level=math.nan) == {"valve.alarm": "valve stands at its safe value, 0 %"}
    assert rig.run(4, level=50) == {}
    assert list(rig.run(4, flow=math.nan)) == ["flow.alarm"]
    rig.run(10, flow=40)
    assert rig.run(1) == {}
    rig.hub.alarms.shelve("flow.alarm", 3600, "olga", rig.now)
    assert "valve.alarm" in rig.run(4, flow=math.nan)


@pytest.mark.parametrize(
    ("level", "cause"), [(95, "overflow"), (math.nan, "bad signal in overflow")]
)
async def test_a_trip_names_its_first_cause(rig, level, cause):
    rig = rig(tank_cascade().replace('source = "flow_loop"', 'source = "cut_out"') + CUT_OUT)
    assert rig.run(5, level)["cut_out.tripped"] == f"interlock cut_out has tripped: {cause}"
    assert rig.hub.alarms.entries()[0].priority == "critical"


async def test_another_condition_needs_its_own_acknowledgement(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    assert rig.run(1, level=85) == {"full": "level is outside its alarm limits: high"}
    await rig.hub.acknowledge(None, OPERATOR)
    assert rig.events[-1].who == "olga (test)"
    assert rig.run(1, level=5) == {"full": "level is outside its alarm limits: low"}
    assert not rig.hub.alarms.get("full").acknowledged


@pytest.mark.parametrize("without_gateway", [False, True])
async def test_another_condition_comes_anew_while_nobody_has_seen_the_first(rig, without_gateway):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    rig.run(1, level=85)
    if without_gateway:
        await rig.service.close()
        rig.start_gateway()
    rig.events.clear()
    assert rig.run(1, level=5) == {"full": "level is outside its alarm limits: low"}
    assert rig.came() == ["full"]


async def test_a_device_that_refused_a_tag_raises_its_alarm_anew_when_it_is_lost(rig):
    rig, path = rig(), "devices.rig.fault"
    rig.problems = {"level": "refused"}
    refusing = rig.run(5)
    await rig.hub.acknowledge(None, OPERATOR)
    rig.fail_device()
    lost = rig.run(5)
    assert (rig.came(), rig.hub.alarms.get(path).acknowledged) == ([path, path], False)
    assert lost[path].startswith("device rig does not answer; no reading of level, flow")
    rig.fail_device(False)
    assert rig.run(5, level=50, flow=40) == refusing == {path: "device rig refuses a tag"}
    assert rig.came() == [path, path]


@pytest.mark.parametrize(("silent_for", "is_repaired"), [(2, False), (10, False), (2, True)])
async def test_a_restart_does_not_pass_for_the_repair_of_a_device(rig, silent_for, is_repaired):
    rig = rig()
    rig.fail_device()
    before = rig.run(5)
    await rig.service.close()
    rig.start_scan(rig.config.text)
    rig.start_gateway()
    rig.is_silent = True
    assert rig.run(silent_for).keys() == before.keys()
    rig.is_silent = False
    rig.fail_device(not is_repaired)
    assert (rig.run(40), rig.came()) == ({} if is_repaired else before, [])


async def test_a_sensor_that_keeps_shutting_the_valve_is_announced(rig):
    rig = rig(with_keys("outputs.valve", "hold = 0"))
    for _ in range(30):
        rig.run(0.7, level=math.nan)
        rig.run(1.3, level=50)
    assert rig.came() == ["level.alarm"] * 4  # and is then held as chattering
    assert rig.hub.alarms.get("level.alarm").active
    rig.run(40)
    assert rig.run(1) == {}


async def test_chatter_is_held_down_and_counted(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    for _ in range(50):
        rig.run(0.5, level=85)
        rig.run(0.5, level=50)
    assert list(rig.run(29)) == ["full"]
    assert rig.run(1) == {}
    records, _ = await rig.service.journal.find(Filter(), 100)
    kinds = [record.kind for record in reversed(records)]
    assert kinds == [*["came", "ended"] * 3, "came", "chattering", "ended"]
    assert records[0].message.endswith("(came 50 times)")
    assert rig.hub.alarms.totals == {"full": 50}


async def test_a_shelf_ends_by_itself_even_if_the_clock_is_set_back(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    rig.run(1, level=85)
    await rig.hub.acknowledge(["full"], OPERATOR)
    rig.hub.alarms.shelve("full", 10, "olga", rig.now)
    rig.now -= 86400
    rig.run(9)
    assert rig.hub.alarms.get("full").shelved_until
    rig.run(2)
    entry = rig.hub.alarms.get("full")
    assert (entry.shelved_until, entry.acknowledged) == (None, False)


async def test_a_viewer_and_bad_requests_change_nothing(rig):
    rig, refusals = rig(), []
    rig.hub.on.refusal.append(lambda change, _: refusals.append(change.who))
    rig.run(2, level=math.nan)
    before, viewer = rig.hub.alarms.entries(), User("vic", "test", lambda: "viewer")
    for paths in (None, ["level.alarm"]):
        with pytest.raises(Refused, match="needs the role operator"):
            await rig.hub.acknowledge(paths, viewer)
    with pytest.raises(Refused, match="needs the role operator"):
        rig.hub.shelve("level.alarm", 60, viewer)
    assert refusals == ["vic (test)"] * 3
    with pytest.raises(Refused, match=r'Did you mean "level\.alarm"'):
        await rig.hub.acknowledge(["level.alarm", "levle.alarm"], OPERATOR)
    for duration in (0, -5, "25h", "soon", None, True, math.nan, [1]):
        with pytest.raises(Refused):
            rig.hub.shelve("level.alarm", duration, OPERATOR)
    assert rig.hub.alarms.entries() == before


async def test_a_flood_costs_linear_work_and_one_write_to_the_scan(tmp_path):
    async def costs(count):
        alarms = "".join(HIGH_LEVEL.replace("full", f"f{n}") for n in range(count))
        (folder := tmp_path / str(count)).mkdir()
        rig = Rig(folder, tank_cascade() + alarms)
        hub = rig.hub
        rig.run(0.1)

        def acknowledge():
            work = hub.acknowledge(None, OPERATOR)
            list(work.__await__())

        def shelve_one_by_one():
            for number in range(count):
                hub.shelve(f"f{number}", 60, OPERATOR)
            rig.send_flags()

        lines = [lines_run(lambda: rig.run(0.1, level=85))]
        assert len(hub.alarms.entries()) == count
        lines.append(lines_run(acknowledge))
        assert (rig.writes, rig.program.table.read(f"f{count - 1}.acknowledged")) == (1, True)
        lines += map(lines_run, (shelve_one_by_one, hub.alarms.entries, rig.service._store._store))
        await rig.service.close()
        return lines

    for few, many in zip(await costs(260), await costs(1040), strict=True):
        assert many < 4.4 * few


async def test_the_path_of_an_acknowledgement_shows_what_the_list_says(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    paths = ["full", "flow.alarm"]

    def acknowledged():
        rig.run(0.1)
        in_scan = [rig.program.table.read(f"{path}.acknowledged") for path in paths]
        assert in_scan == [rig.hub.alarms.get(path).acknowledged for path in paths]
        return in_scan

    rig.run(2, level=85, flow=math.nan)
    assert await rig.hub.write([("full.acknowledged", True)], OPERATOR) == [None]
    assert acknowledged() == [True, False]
    for path in paths:
        rig.hub.shelve(path, 5, OPERATOR)
    rig.run(6, flow=40)
    assert acknowledged() == [False, True]
    await rig.hub.acknowledge(None, OPERATOR)
    rig.start_scan(rig.config.text)
    assert (acknowledged(), rig.came()) == ([True, True], paths)


async def test_an_acknowledgement_on_its_way_does_not_cover_a_new_activation(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    for level in (85, 50):
        rig.run(0.1, level=level)
    rig.hub.alarms.acknowledge("full", "olga", rig.now)
    flags, rig.hub.alarms.unsent = {"full": (True, False, False)}, {}
    rig.run(0.1, level=85)
    await rig.write([(ALARM_FLAGS, flags)], "olga")
    rig.run(0.1)
    assert not rig.hub.alarms.get("full").acknowledged
    assert (rig.program.table.read("full.acknowledged"), rig.came()) == (False, ["full"] * 2)


async def test_a_long_delay_does_not_end_an_alarm_at_a_restart(rig):
    text = with_keys("inputs.flow", "alarm_delay = 30", with_keys("outputs.valve", "hold = 100"))
    rig = rig(text)
    assert list(rig.run(31, flow=math.nan)) == ["flow.alarm"]
    rig.start_scan(text)
    assert list(rig.run(10)) == rig.came() == ["flow.alarm"]
    assert rig.program.table.read("flow.alarm")


async def test_restarts_keep_the_list_and_raise_nothing_twice(rig):
    text = tank_cascade() + HIGH_LEVEL
    rig = rig(text)
    rig.run(5, level=85, flow=math.nan)
    await rig.hub.acknowledge(["flow.alarm"], OPERATOR)
    rig.hub.shelve("full", "1h", OPERATOR)
    before = rig.hub.alarms.entries()
    for restarts_scan in (False, True):
        await rig.service.close()
        if restarts_scan:
            rig.start_scan(text)
        rig.start_gateway()
        rig.run(10)
        assert (rig.hub.alarms.entries(), rig.came()) == (before, [])


async def test_what_came_and_went_without_a_gateway_is_listed_once(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    for level in (85, 50):
        rig.program.step([level, 40], 0.05)
    for expected in (["full"], []):
        await rig.service.close()
        rig.start_gateway()
        assert (rig.run(1), rig.came()) == ({}, expected)
        rig.hub.shelve("full", 5, OPERATOR)
        rig.hub.unshelve("full", OPERATOR)
        rig.send_flags()
        assert rig.hub.alarms.entries() == []


async def test_an_edit_drops_a_removed_alarm_and_applies_a_priority(rig):
    rig = rig(tank_cascade() + HIGH_LEVEL)
    rig.run(2, level=85, flow=math.nan)
    rig.start_scan(
        with_keys("inputs.flow", 'priority = "low"', rig.config.text.replace(HIGH_LEVEL, ""))
    )
    rig.run(1)
    assert [(e.path, e.priority) for e in rig.hub.alarms.entries()] == [("flow.alarm", "low")]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"[]",
        b'{"format": 2}',
        b"\xff",
        b'{"format": 1, "parts": {"alarms": []}, "checksum": 1}',
    ],
)
async def test_a_list_that_cannot_be_read_is_set_aside(rig, tmp_path, content):
    (tmp_path / "alarms.json").write_bytes(content)
    assert list(rig().run(2, level=math.nan)) == ["level.alarm"]
    assert (tmp_path / "alarms.json.damaged-1").read_bytes() == content


async def test_the_journal_makes_up_for_a_disk_that_took_nothing(rig, tmp_path):
    (tmp_path / "journal.jsonl").mkdir()
    rig = rig()
    rig.run(1.5, level=math.nan)
    await rig.service.close()
    assert rig.hub.alarms.get("system.storage_alarm").active
    (tmp_path / "journal.jsonl").rmdir()
    async with asyncio.timeout(60):
        while rig.hub.alarms.get("system.storage_alarm").active:
            await asyncio.sleep(0.05)
    records, _ = await rig.service.journal.find(Filter(path="level"), 10)
    assert [record.kind for record in records] == ["came"]


async def test_a_failing_receiver_and_a_halted_scan_are_alarms_and_the_ping_stops(rig, monkeypatch):
    monkeypatch.setattr("softloop.gateway.alarms.notifier.FAILING_FOR", 0)
    monkeypatch.setattr("softloop.gateway.alarms.watch.SCAN_TIMEOUT", 0.5)

    async def until(condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.02)

    with webhook() as hook:
        rig = rig(f'{tank_cascade()}[notify]\nwebhook = "{hook.url}"\nping = "{hook.url}"\n')
        rig.is_renewing, hook.answers, stopping = False, [500] * 100, asyncio.Event()
        running = asyncio.create_task(rig.service.run(stopping))
        await until(lambda: len(rig.came()) == 2)
        assert (rig.came(), hook.pings) == (["system.scan_alarm", "system.notify_alarm"], [])
        assert [rig.hub.read(p).good for p in ("level.alarm", "system.scan_alarm")] == [False, True]
        rig.is_renewing, hook.answers = True, []
        assert rig.hub.read("level.alarm").good
        await until(lambda: hook.pings and not any(e.active for e in rig.hub.alarms.entries()))
        assert (hook.alarms()[0]["path"], hook.alarms()[0]["active"]) == ("system.scan_alarm", True)
        stopping.set()
        await asyncio.gather(running, rig.service.drain(), rig.tasks.cancel())


def test_exported_text_is_no_formula():
    lines = csv_text([Record(0.0, "came", "a", "low", '=1+1, "x"', "@me")]).splitlines()
    assert lines[1].endswith(',came,a,low,"\'=1+1, ""x""",\'@me')
