"""One connection to a broker. It is never resumed, so nothing old is sent or received later.

Every session is clean and every message has QoS 0. Neither paho nor the broker then keeps a
message for another try.
"""

import asyncio
import contextlib
import os
import secrets
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from controller.driver import DeviceError
from io_drivers.mqtt.settings import BrokerSettings

LARGEST_MESSAGE = 65_536
MOST_PER_SECOND = 2000
KEEP_ALIVE = 5

_WINDOW = 0.05  # of the rate limit
_NO_LINGER = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
_HINTS = {
    "Unsupported protocol version": '. Try version = "3.1.1"',
    "Not authorized": ". Check username and password_env",
    "Bad user name or password": ". Check username and password_env",
}


class Message(NamedTuple):
    topic: str
    payload: bytes  # empty if it was too large
    is_retained: bool
    arrived: float  # on the monotonic clock


class BrokerSession:
    """paho works in a thread, since not every event loop can watch a socket for it.

    `receive` and all methods run in the event loop. Those that wait raise `DeviceError`.
    """

    def __init__(
        self, settings: BrokerSettings, timeout: float, receive: Callable[[Message], None]
    ) -> None:
        self._settings, self._timeout, self._receive = settings, timeout, receive
        self._loop = asyncio.get_running_loop()
        self._answers: dict[int, asyncio.Future[Sequence[ReasonCode]]] = {}  # 0 is the connection's
        self._problem = ""
        self._ended = threading.Event()
        self._window_ends, self._in_window = 0.0, 0
        self.is_version_5 = settings.version == "5"
        self._name = f"softloop{secrets.token_hex(7)}"
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._name,
            protocol=paho.MQTTv5 if self.is_version_5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = timeout
        client.on_socket_open = lambda _, __, opened: self._adjust(opened)
        client.on_connect = lambda _, __, ___, code, ____: self._hand(self._answer, 0, [code])
        client.on_subscribe = client.on_unsubscribe = lambda _, __, number, codes, ___: self._hand(
            self._answer, number, codes
        )
        client.on_message = lambda _, __, message: self._take(message)
        client.on_disconnect = lambda *_: self._hand(self._end, f"{self} has closed the connection")
        self._expiring: dict[int, Properties] = {}

    async def open(self, will: tuple[str, str] | None = None) -> None:
        """The will is a topic and the text that the broker retains there once the link ends."""
        settings = self._settings
        if settings.username:
            password = os.environ.get(settings.password_env) if settings.password_env else None
            if settings.password_env and not password:
                raise DeviceError(f"the environment variable {settings.password_env} is not set")
            self._client.username_pw_set(settings.username, password)
        if will:
            self._client.will_set(*will, retain=True)
        threading.Thread(target=self._work, name="mqtt", daemon=True).start()
        (code,) = await self._wait(0)
        if code.is_failure:
            raise DeviceError(f"{self} refuses the connection: {code}{_HINTS.get(str(code), '')}")

    def __str__(self) -> str:
        return "the broker at {} port {}".format(*self._settings.broker)

    async def subscribe(self, topics: Sequence[str], *, shows_retain: bool = False) -> list[str]:
        """Returns those that are refused. `shows_retain` marks a retained message even if new."""
        if not topics:
            return []
        options: Any = SubscribeOptions(retainAsPublished=shows_retain) if self.is_version_5 else 0
        codes = await self._wait(self._client.subscribe([(topic, options) for topic in topics])[1])
        return [topic for topic, code in zip(topics, codes, strict=False) if code.is_failure]

    def publish(self, topic: str, text: str, *, retain: bool = False, expiry: int = 0) -> None:
        """An `expiry` in seconds needs version 5."""
        if expiry and expiry not in self._expiring:
            self._expiring[expiry] = _properties(PacketTypes.PUBLISH, MessageExpiryInterval=expiry)
        if not self._problem:
            self._client.publish(topic, text, 0, retain, self._expiring.get(expiry))

    async def round_trip(self) -> None:
        """Returns once the broker has all that was sent, and all that it had for us has come.

        paho offers no ping, so this ends a subscription that never was.
        """
        await self._wait(self._client.unsubscribe(self._name)[1])

    def close(self) -> None:
        """Drop the link with all that is unsent. The broker then publishes the will."""
        self._end("the session is closed")
        self._drop_link()

    async def _wait(self, number: int | None) -> Sequence[ReasonCode]:
        if self._problem or number is None:
            raise DeviceError(self._problem or f"{self} has closed the connection")
        answer: asyncio.Future[Sequence[ReasonCode]] = self._loop.create_future()
        self._answers[number] = answer
        try:
            await asyncio.wait([answer], timeout=self._timeout)
        finally:
            del self._answers[number]
        if answer.done() and not answer.cancelled():
            return answer.result()
        raise DeviceError(self._problem or f"no answer from {self} within {self._timeout:g} s")

    def _answer(self, number: int, codes: Sequence[ReasonCode]) -> None:
        if (answer := self._answers.get(number)) and not answer.done():
            answer.set_result(codes)

    def _deliver(self, message: Message) -> None:
        if not self._problem:
            self._receive(message)

    def _end(self, problem: str) -> None:
        self._problem = self._problem or problem
        self._ended.set()
        for answer in self._answers.values():
            answer.cancel()

    # What follows runs in a thread.

    def _work(self) -> None:
        client, settings = self._client, self._settings
        try:
            if settings.tls:
                ca_file = settings.ca_file and os.path.expanduser(settings.ca_file)
                if ca_file and not os.path.isfile(ca_file):
                    raise OSError(f"there is no file {ca_file}")
                client.tls_set_context(ssl.create_default_context(cafile=ca_file))
            limit = _properties(PacketTypes.CONNECT, MaximumPacketSize=LARGEST_MESSAGE + 1024)
            client.connect(
                *settings.broker, KEEP_ALIVE, properties=limit if self.is_version_5 else None
            )
            if not self._problem:
                client.loop_start()
                self._ended.wait()
        except (OSError, ValueError) as error:
            cause = getattr(error, "verify_message", "") or getattr(error, "strerror", "") or error
            self._hand(self._end, f"cannot reach {self}: {cause}")
        finally:
            self._drop_link()
            client.loop_stop()
            if link := client.socket():
                link.close()
            # Without these references to the session, paho frees its other sockets at once.
            client.on_socket_open = client.on_connect = client.on_disconnect = None
            client.on_subscribe = client.on_unsubscribe = client.on_message = None

    def _drop_link(self) -> None:
        if isinstance(link := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(link, socket.SHUT_RDWR)  # below TLS, which paho still uses

    def _adjust(self, link: Any) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Else the system would deliver old commands when a cut link returns.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)

    def _take(self, message: paho.MQTTMessage) -> None:
        now, self._in_window = time.monotonic(), self._in_window + 1
        if self._in_window >= MOST_PER_SECOND * _WINDOW:
            time.sleep(max(self._window_ends - now, 0.0))
            self._window_ends, self._in_window = time.monotonic() + _WINDOW, 0
        payload = bytes(message.payload) if len(message.payload) <= LARGEST_MESSAGE else b""
        with contextlib.suppress(UnicodeDecodeError):
            self._hand(self._deliver, Message(message.topic, payload, bool(message.retain), now))

    def _hand(self, function: Callable[..., None], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # the event loop has ended
            self._loop.call_soon_threadsafe(function, *arguments)


def _properties(packet: int, **values: int) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
