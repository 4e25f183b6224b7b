"""Messages between softloop's own processes: tuples of plain values over loopback TCP.

TCP is the one transport that asyncio has everywhere. Any local user can reach such a port, so a
peer must first present the run's secret token, and nothing is decoded before that.
"""

import asyncio
import hmac
import marshal
import secrets
import struct
from collections.abc import Callable
from typing import Any

from softloop.runtime.tasks import first_of

Message = tuple[Any, ...]

_LENGTH = struct.Struct("<I")
_TOKEN_TIMEOUT = 10.0


def new_token() -> str:
    return secrets.token_hex(16)


def encode(*message: object) -> bytes:
    body = marshal.dumps(message)  # type: ignore[arg-type]
    return _LENGTH.pack(len(body)) + body


class Channel(asyncio.BufferedProtocol):
    """Never blocks. Messages wait in order until `listen` names a receiver."""

    def __init__(
        self, token: str = "", accepted: Callable[["Channel"], None] | None = None
    ) -> None:
        self._awaited_token = token.encode()
        self._accepted = accepted
        self._chunk = memoryview(bytearray(65536))  # else asyncio allocates 256 kB for each read
        self._buffer = bytearray()
        self._receiver: Callable[[Message], None] | None = None
        self._transport: asyncio.Transport | None = None
        self.fault: Exception | None = None  # what a receiver raised, which closes the channel
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        if self._awaited_token:
            asyncio.get_running_loop().call_later(_TOKEN_TIMEOUT, self._drop_stranger)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.fault = None if isinstance(exc, OSError) else exc
        if not self.closed.done():
            self.closed.set_result(None)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        self._buffer += self._chunk[:nbytes]
        if size := len(self._awaited_token):
            if len(self._buffer) < size:
                return
            if not hmac.compare_digest(self._buffer[:size], self._awaited_token):
                self._drop_stranger()
                return
            del self._buffer[:size]
            self._awaited_token = b""
            if self._accepted:
                self._accepted(self)
        self._deliver()

    def listen(self, receiver: Callable[[Message], None] | None) -> None:
        self._receiver = receiver
        self._deliver()

    async def receive(self) -> Message:
        """The next message alone, or `ConnectionError`."""
        arrival: asyncio.Future[Message] = asyncio.get_running_loop().create_future()

        def take(message: Message) -> None:
            self._receiver = None
            arrival.set_result(message)

        self.listen(take)
        await first_of(arrival, self.closed)
        if not arrival.done():
            raise ConnectionError("the other process has gone")
        return arrival.result()

    @property
    def unsent(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else 0

    def send(self, *message: object) -> None:
        self.send_encoded(encode(*message))

    def send_encoded(self, data: bytes) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        """Close once all is sent."""
        if self._transport is not None:
            self._transport.close()

    def _deliver(self) -> None:
        buffer = self._buffer
        while self._receiver is not None and len(buffer) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                return
            message = marshal.loads(buffer[_LENGTH.size : end])
            del buffer[:end]
            self._receiver(message)

    def _drop_stranger(self) -> None:
        if self._awaited_token and self._transport is not None:
            self._transport.abort()


async def serve(token: str, accepted: Callable[[Channel], None]) -> tuple[asyncio.Server, int]:
    """Listen on a free loopback port."""
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: Channel(token, accepted), "127.0.0.1", 0)
    return server, server.sockets[0].getsockname()[1]


async def connect(port: int, token: str) -> Channel:
    _, channel = await asyncio.get_running_loop().create_connection(Channel, "127.0.0.1", port)
    channel.send_encoded(token.encode())
    return channel
