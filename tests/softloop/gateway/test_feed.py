import asyncio
import math

from softloop import loads
from softloop.gateway.hub import Hub
from softloop.runtime import publisher as publishing
from softloop.runtime.channel import connect, new_token


async def test_frames_are_gathered_until_someone_reads_and_none_is_lost(monkeypatch):
    for name, seconds in (("SEND_EVERY", 0), ("SEND_UNREAD_EVERY", math.inf), ("HURRY_FOR", 600)):
        monkeypatch.setattr(publishing, f"_{name}", seconds)
    config = loads('[controller]\nperiod = 1\n[blocks.knob]\ntype = "value"\nvalue = 3')
    program, publisher, token = config.program(), publishing.Publisher(), new_token()
    publisher.announce(program.table, program.apply, text=config.text)
    hub, frames = Hub(config, emulated=False), asyncio.Queue()
    hub.on.frame.append(frames.put_nowait)
    hub.attach("scan", channel := await connect(await publisher.listen(token), token))
    publisher.publish(1.0, at_once=True)
    assert (await frames.get()).number == 1
    publisher.publish(1.0)
    publisher.publish(1.0)
    assert hub.glance("knob.value").value == 3
    for _ in range(20):
        await asyncio.sleep(0)
    assert frames.empty()
    hub.read("knob.value")
    assert [(await frames.get()).number for _ in range(2)] == [2, 3]
    publisher.publish(1.0)
    assert (await frames.get()).number == 4
    await publisher.close(30)
    await channel.closed
