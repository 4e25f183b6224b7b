"""The start and end that all child processes share."""

import asyncio
import contextlib
import io
import logging
import marshal
import os
import signal
import sys
import traceback
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Generic, NoReturn

from controller.errors import BadInput, Failure
from softloop.runtime.channel import Channel, connect
from softloop.runtime.logs import route_logs
from softloop.runtime.messages import (
    CommonReport,
    Fatal,
    Invitation,
    Join,
    Link,
    Log,
    Order,
    Report,
    Role,
    Start,
    Stop,
    typed,
)
from softloop.runtime.process_discovery import ProcessDiscovery
from softloop.storage.folder import StateFolder

_MOST_UNSENT = 1_000_000


class Parent(Generic[Start, Order, Report]):
    """The supervisor, as a child sees it."""

    def __init__(self, channel: Channel, invitation: Invitation, start: Start) -> None:
        self.start = start
        self.token, self.pid = invitation.token, invitation.supervisor_pid
        self.file, self.emulated = Path(invitation.file), invitation.emulated
        self.speed, self.origin = invitation.speed, invitation.origin
        self.folder = StateFolder(Path(invitation.folder))
        self.discovery = ProcessDiscovery.of_run(self.file, self.folder, self.emulated)
        self.stopping = asyncio.Event()
        self._link = Link[Report | CommonReport, Order | Stop](channel)
        channel.closed.add_done_callback(lambda _: self.stopping.set())

    @property
    def is_gone(self) -> bool:
        return self._link.channel.closed.done()

    def listen(self, receiver: Callable[[Order], None]) -> None:
        def take(order: Order | Stop) -> None:
            if isinstance(order, Stop):
                self.stopping.set()
            else:
                receiver(order)

        self._link.listen(take)

    def send(self, report: Report | CommonReport) -> None:
        """A supervisor that does not read loses messages; it never holds up its child."""
        if self._link.channel.unsent < _MOST_UNSENT:
            self._link.send(report)

    def send_always(self, report: Report | CommonReport) -> None:
        """Send a rare message that must not be lost."""
        self._link.send(report)


def on_stop_signals(stop: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        on_signal(loop, number, stop)


def on_signal(loop: asyncio.AbstractEventLoop, number: int, action: Callable[[], object]) -> None:
    def handle(*_: object) -> None:
        if loop.is_closed():  # elsewhere, the loop takes its handlers along
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(action)

    try:
        loop.add_signal_handler(number, action)
    except NotImplementedError:  # Windows
        signal.signal(number, handle)


def run_child(
    role: Role[Start, Order, Report],
    main: Callable[[Parent[Start, Order, Report]], Awaitable[None]],
) -> NoReturn:
    """Take the orders, report to the supervisor and run `main`, even if the supervisor has died."""

    async def session(invitation: Invitation, start: Start) -> int:
        channel = await _reach(invitation, role.name)
        parent: Parent[Start, Order, Report] = Parent(channel, invitation, start)
        parent.discovery.claim(role.name)
        if parent.is_gone and parent.folder.is_held():
            return 0  # another run has begun meanwhile
        route_logs(_Forwarder(parent))
        sys.stdout = sys.stderr = _Printed(role.name)
        on_stop_signals(parent.stopping.set)
        status = 0
        try:
            await main(parent)
        except (BadInput, Failure) as error:
            status = 2 if isinstance(error, BadInput) else 1
            parent.send_always(Fatal(isinstance(error, BadInput), str(error)))
        channel.close()
        await asyncio.wait([channel.closed], timeout=1)
        return status

    if sys.platform == "win32":
        from softloop.runtime.windows_listeners import outlive_reset_clients

        outlive_reset_clients()
    status = 1
    try:
        with contextlib.suppress(EOFError):  # the supervisor ended before it gave the orders
            invitation, start = map(typed, marshal.loads(sys.stdin.buffer.read()))
            status = asyncio.new_event_loop().run_until_complete(session(invitation, start))
    except BaseException:
        traceback.print_exc(file=sys.__stderr__)
    os._exit(status)  # a thread stuck on a disk or a port must not keep the process alive


async def _reach(invitation: Invitation, role: str) -> Channel:
    try:
        channel = await connect(invitation.port, invitation.token)
    except ConnectionError:
        channel = Channel()
        channel.connection_lost(None)
    Link[Join, Stop](channel).send(Join(role))
    return channel


class _Forwarder(logging.Handler):
    def __init__(self, parent: Parent[Any, Any, Any]) -> None:
        super().__init__()
        self._parent, self._loop = parent, asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        message = Log(record.levelno, self.format(record)[:4000])
        self._loop.call_soon_threadsafe(self._parent.send, message)


class _Printed(io.TextIOBase):
    """Turns `print`, as in a user's block, into log lines, so that it cannot block."""

    def __init__(self, role: str) -> None:
        self._role, self._line = role, ""

    def write(self, text: str) -> int:
        *lines, self._line = (self._line[-4000:] + text).split("\n")
        for line in lines:
            logging.getLogger(__name__).info("%s: %s", self._role, line)
        return len(text)
