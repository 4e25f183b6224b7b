"""When the scan's state is captured, and which captures are stored."""

import asyncio
import itertools
import math
from types import SimpleNamespace

from controller.scenario import Event
from softloop.gateway.feed import Feed
from softloop.history import writer as writing
from softloop.history.reader import History
from softloop.history.replay import replay
from softloop.runtime import checkpoint_scheduler
from softloop.runtime.channel import connect, new_token
from softloop.runtime.checkpoint_scheduler import CheckpointScheduler
from softloop.runtime.publisher import Publisher
from softloop.runtime.state_store import StateStore
from softloop.storage.slots import newest_retained
from tests.peers.bench import eventually
from tests.rigs import Rig, block, pid
from tests.support import Controller, wait_until

LOOPS = 30


def large_rig(period=0.01):
    keys = {"kc": 2, "ti": 10, "td": 1, "limits": [0, 100], "initial_output": 50}
    blocks = "".join(pid(f"c{n}", **keys) for n in range(LOOPS))
    return Rig(blocks, "y", period, **{f"u{n}": f"c{n}" for n in range(LOOPS)})


async def published(rig):
    """A publisher, what its supervisor gets, and the frames of its gateway."""
    sent, frames, token = [], [], new_token()
    scheduler = CheckpointScheduler(1, sent.append, lambda: publisher.publish())
    scheduler.follow(rig.program)
    publisher = Publisher(scheduler.for_frame)
    publisher.announce(rig.program.table, rig.program.apply, text=rig.config.text, scan="one")
    channel = await connect(await publisher.listen(token), token)
    Feed(channel, lambda _, frame: frames.append(frame)).start()
    publisher.publish(at_once=True)
    await eventually(lambda: frames)
    return publisher, sent, frames


async def test_a_replay_from_any_capture_is_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CHECKPOINT_EVERY", 0.0)
    rig = large_rig()
    publisher, sent, frames = await published(rig)
    for count in itertools.count():
        publisher.play(Event(at=0, set="c3.kc", to=3 + count / 100))
        rig.step(y=50 + math.sin(count))
        publisher.publish(0.01, at_once=True)
        if len(sent) >= 3 and frames[-1].saved is None:
            break
        await asyncio.sleep(0.01)
    await publisher.close(30)

    path, run = tmp_path / "history.sqlite", writing.Run(0.0, False, "large.toml")
    writer = writing.HistoryWriter(path, rig.config.history, run)
    writer.store(frames, [])
    writer.close()
    start = [frame for frame in frames if frame.saved][1]
    with History(path) as history:
        result = replay(history, None, start.time, math.inf)
    assert start.saved == sent[1]
    assert result.scans > 0
    assert (result.skipped, result.differences) == (0, {})


def test_routine_captures_are_stored_within_30_s_and_an_alarm_within_a_few(monkeypatch):
    rig, sent = Rig(block("full", "alarm", input="y", high=80)), []
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(checkpoint_scheduler, "time", clock)
    scheduler = CheckpointScheduler(1, lambda saved: sent.append((now, saved)), list)
    scheduler.follow(rig.program)
    for now in range(100):
        rig.step(y=90 if now >= 95 else 50)
        scheduler.for_frame(has_writes=False, is_needed=False)
    stored = [when for when, saved in sent if saved.due == saved.serial]
    assert (len(sent), stored) == (100, [0, 29, 58, 87, 95])


async def test_a_store_makes_up_for_a_lost_message_and_writes_the_rest_when_it_closes():
    publisher, sent, _ = await published(Rig(pid(kc=1)))
    await publisher.close(30)
    written, outcomes = [], []
    store = StateStore(lambda retained: written.append(retained.serial[1]), outcomes.append)
    for number, due, expected in ((1, 1, [1]), (2, 1, [1]), (4, 3, [1, 4]), (5, 3, [1, 4])):
        header = sent[0].header | {"serial": (1, number)}
        store.take(sent[0]._replace(header=header, due=(1, due)))
        await eventually(lambda expected=expected: written == expected)
    assert await store.close()
    assert (written, outcomes) == ([1, 4, 5], [None] * 3)


def test_a_change_outlives_the_gateway_and_then_the_scan(tmp_path):
    with Controller(tmp_path, large_rig(0.05).config.text, "--emulate") as controller:
        controller.wait_scans(2)
        controller.set("c5.kc", 3.5)
        controller.child("gateway").kill()
        file = controller.state / "retained-emulated.json"
        wait_until(lambda: (kept := newest_retained(file)) and "c5.kc" in kept.checkpoint.tuning)
        controller.child("scan").kill()
        controller.wait_for_log("scanning every", count=2)
        controller.wait_for("c5.kc", 3.5)
        assert controller.stop() == 0


async def test_writes_to_a_large_program_share_a_capture_and_do_not_wait_for_the_next_step():
    publisher, sent, _ = await published(large_rig(period=60))
    for loop in range(LOOPS):
        publisher.play(Event(at=0, set=f"c{loop}.kc", to=4.0))
        publisher.publish()
    await eventually(lambda: len(sent[-1].retained().checkpoint.tuning) == LOOPS)
    assert len(sent) < LOOPS
    assert sent[-1].due == sent[-1].serial
    await publisher.close(30)
