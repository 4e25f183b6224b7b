import asyncio

import pytest

from controller.scenario import Event
from softloop.runtime.channel import connect, new_token, serve
from softloop.runtime.publisher import Publisher
from tests.rigs import Rig, pid


async def test_only_a_peer_with_the_token_is_heard():
    token, accepted = new_token(), asyncio.Queue()
    server, port = await serve(token, accepted.put_nowait)
    stranger, friend = await connect(port, new_token()), await connect(port, token)
    stranger.send("write")
    with pytest.raises(ConnectionError):
        await stranger.receive()
    friend.send("large", bytes(3_000_000))
    friend.send("next")
    channel = await accepted.get()
    assert [(await channel.receive())[0] for _ in range(2)] == ["large", "next"]
    assert accepted.empty()
    friend.close()
    await channel.closed
    server.close()


async def test_a_write_right_after_a_step_belongs_to_the_next_frame():
    rig, token, publisher = Rig(pid(kc=1)), new_token(), Publisher()
    publisher.announce(rig.program.table, rig.program.apply)
    gateway = await connect(await publisher.listen(token), token)
    assert (await gateway.receive())[0] == "hello"
    publisher.publish_soon(1.0)
    publisher.play(Event(at=0, set="loop.kc", to=2))
    publisher.publish(1.0, at_once=True)
    changes = [(await gateway.receive())[5] for _ in range(2)]
    assert changes == [[], [("loop.kc", 1.0, 2, "scenario")]]
    await publisher.close(30)
    await gateway.closed


async def test_frames_go_on_after_a_hello_too_large_to_queue():
    rig, token, publisher = Rig(pid(kc=1)), new_token(), Publisher()
    publisher.announce(rig.program.table, rig.program.apply)
    gateway = await connect(await publisher.listen(token), token)
    assert (await gateway.receive())[0] == "hello"
    publisher.announce(rig.program.table, rig.program.apply, text=bytes(5_000_000))
    for kind in ("hello", "frame"):
        publisher.publish(1.0, at_once=True)
        assert (await asyncio.wait_for(gateway.receive(), 30))[0] == kind
    await publisher.close(30)
    await gateway.closed
