"""The start and end that the scan, gateway and emulator processes share."""

import asyncio
import contextlib
import io
import logging
import os
import signal
import sys
import traceback
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from controller.errors import BadInput, Failure
from softloop.runtime.channel import Channel, Message, connect

PARENT_VARIABLE = "SOFTLOOP_SUPERVISOR"

_MOST_UNSENT = 1_000_000


class Parent:
    """The supervisor, as a child sees it."""

    def __init__(self, channel: Channel, token: str, spec: dict[str, Any]) -> None:
        self.channel = channel
        self.token = token
        self.spec = spec
        self.stopping = asyncio.Event()
        self._handlers: dict[str, Callable[..., object]] = {}
        channel.closed.add_done_callback(lambda _: self.stopping.set())

    @property
    def is_gone(self) -> bool:
        return self.channel.closed.done()

    def listen(self, **handlers: Callable[..., object]) -> None:
        self._handlers = {"stop": self.stopping.set, **handlers}
        self.channel.listen(self._dispatch)

    def send(self, *message: object) -> None:
        """A supervisor that does not read loses messages; it never holds up its child."""
        if self.channel.unsent < _MOST_UNSENT:
            self.channel.send(*message)

    def _dispatch(self, message: Message) -> None:
        self._handlers[message[0]](*message[1:])


def on_stop_signals(stop: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        on_signal(loop, number, stop)


def on_signal(loop: asyncio.AbstractEventLoop, number: int, action: Callable[[], object]) -> None:
    try:
        loop.add_signal_handler(number, action)
    except NotImplementedError:  # Windows
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))


def route_logs(handler: logging.Handler) -> None:
    """Keep the libraries' chatter out of the log: softloop reports their failures itself."""
    logging.basicConfig(handlers=[handler], level=logging.INFO, format="%(message)s", force=True)
    for library in ("asyncua", "pymodbus", "aiohttp.access", "aiohttp.server"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)


def run_child(role: str, main: Callable[[Parent], Awaitable[None]]) -> NoReturn:
    """Report to the supervisor, take its orders and run `main`."""

    async def session() -> int:
        port, token = os.environ.pop(PARENT_VARIABLE).split()
        channel = await connect(int(port), token)
        channel.send("child", role)
        order = await channel.receive()
        if order[0] == "stop":
            return 0
        parent = Parent(channel, token, order[1])
        route_logs(_Forwarder(parent))
        sys.stdout = sys.stderr = _Printed(role)
        on_stop_signals(parent.stopping.set)
        status = 0
        try:
            await main(parent)
        except (BadInput, Failure) as error:
            status = 2 if isinstance(error, BadInput) else 1
            channel.send("fatal", status, str(error))
        channel.close()
        await asyncio.wait([channel.closed], timeout=1)
        return status

    status = 1
    try:
        with contextlib.suppress(ConnectionError):
            status = asyncio.new_event_loop().run_until_complete(session())
    except BaseException:
        traceback.print_exc(file=sys.__stderr__)
    os._exit(status)  # a thread stuck on a disk or a port must not keep the process alive


class _Forwarder(logging.Handler):
    def __init__(self, parent: Parent) -> None:
        super().__init__()
        self._parent, self._loop = parent, asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)[:4000]
        self._loop.call_soon_threadsafe(self._parent.send, "log", record.levelno, text)


class _Printed(io.TextIOBase):
    """Turns `print`, as in a user's block, into log lines, so that it cannot block."""

    def __init__(self, role: str) -> None:
        self._role, self._line = role, ""

    def write(self, text: str) -> int:
        *lines, self._line = (self._line[-4000:] + text).split("\n")
        for line in lines:
            logging.getLogger(__name__).info("%s: %s", self._role, line)
        return len(text)
