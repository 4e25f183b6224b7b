"""Just enough of an MQTT broker, 3.1.1 and 5, for a driver and a person who listens in."""

import re
import struct
from asyncio import StreamReader, StreamWriter
from collections.abc import Callable
from dataclasses import dataclass, field

_CONNECT, _PUBLISH, _SUBSCRIBE, _UNSUBSCRIBE, _PING = 1, 3, 8, 10, 12
_LARGEST_PACKET = 100_000
_LARGEST_BACKLOG = 1_000_000


@dataclass
class _Client:
    writer: StreamWriter
    properties: bytes = b""  # version 5 has a list of them in most packets; ours are empty
    filters: dict[str, re.Pattern[str]] = field(default_factory=dict)

    def send(self, first_byte: int, body: bytes = b"") -> None:
        if self.writer.transport.get_write_buffer_size() > _LARGEST_BACKLOG:
            self.writer.transport.abort()
        head, size = bytearray([first_byte]), len(body)
        while size > 127:
            head.append(size & 127 | 128)
            size >>= 7
        if not self.writer.is_closing():
            self.writer.write(bytes([*head, size]) + body)


class _Body:
    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, count: int) -> bytes:
        if count > len(self.rest):
            raise EOFError
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def text(self) -> str:
        return self.take(int.from_bytes(self.take(2))).decode(errors="replace")

    def skip_properties(self, client: _Client) -> None:
        size = 0
        for shift in range(0, 28 if client.properties else 0, 7):
            (byte,) = self.take(1)
            size |= (byte & 127) << shift
            if byte < 128:
                break
        self.take(size)


class Broker:
    """It delivers with QoS 0, and keeps no session, will or retained message."""

    def __init__(self, on_message: Callable[[str, bytes], None]) -> None:
        self._on_message = on_message
        self._clients: list[_Client] = []

    def publish(self, topic: str, payload: bytes) -> None:
        name = struct.pack(">H", len(topic.encode())) + topic.encode()
        for client in self._clients:
            if any(pattern.fullmatch(topic) for pattern in client.filters.values()):
                client.send(_PUBLISH << 4, name + client.properties + payload)

    async def serve(self, reader: StreamReader, writer: StreamWriter) -> None:
        self._clients.append(client := _Client(writer))
        try:
            while True:
                (first_byte,), size = await reader.readexactly(1), 0
                for shift in range(0, 28, 7):
                    (byte,) = await reader.readexactly(1)
                    size |= (byte & 127) << shift
                    if byte < 128:
                        break
                if size > _LARGEST_PACKET:
                    return
                self._answer(client, first_byte, _Body(await reader.readexactly(size)))
        finally:
            self._clients.remove(client)

    def _answer(self, client: _Client, first_byte: int, body: _Body) -> None:
        kind, quality = first_byte >> 4, first_byte >> 1 & 3
        if kind == _CONNECT:
            body.text()
            client.properties = b"\0" if body.take(1) == b"\5" else b""
            client.send(0x20, b"\0\0" + client.properties)
        elif kind == _PUBLISH and quality < 2:
            topic = body.text()
            if quality:
                client.send(0x40, body.take(2))
            body.skip_properties(client)
            self.publish(topic, body.rest)
            self._on_message(topic, body.rest)
        elif kind in (_SUBSCRIBE, _UNSUBSCRIBE):
            answer = body.take(2) + client.properties
            body.skip_properties(client)
            while body.rest:
                client.filters.pop(topic := body.text(), None)
                if kind == _SUBSCRIBE:
                    body.take(1)
                    pattern = re.escape(topic).replace(r"\+", "[^/]*").replace(r"\#", ".*", 1)
                    client.filters[topic] = re.compile(pattern)
                answer += b"\0" if kind == _SUBSCRIBE else client.properties
            client.send((kind + 1) << 4, answer)
        elif kind == _PING:
            client.send(0xD0)
        else:
            raise EOFError  # a goodbye, or more than it knows
