import asyncio

import pytest

from softloop.runtime.channel import connect, new_token, serve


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
