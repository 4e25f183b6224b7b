"""The child processes, as the supervisor sees them."""

import asyncio
import logging
import marshal
import os
import sys
import time
from collections.abc import Callable
from typing import Any, Generic

from controller.errors import BadInput, Failure
from controller.system_calls import apart_from_terminal
from softloop.runtime.channel import Channel
from softloop.runtime.messages import (
    Alive,
    CommonReport,
    Fatal,
    Invitation,
    Link,
    Log,
    Order,
    Report,
    Role,
    Running,
    Start,
    Stop,
    named,
)
from softloop.runtime.process_discovery import end_process
from softloop.runtime.tasks import first_of, until_beat

log = logging.getLogger(__name__)

START_TIMEOUT = 120.0
_LOOKS = 6  # within the time that a child may be silent
_LONGEST_LOOK = 0.25  # so that a new timeout holds at once


class Child(Generic[Start, Order, Report]):
    """Spawned first and given its orders later, so that all children import at the same time."""

    def __init__(
        self,
        role: Role[Start, Order, Report],
        invitation: Invitation,
        receiver: Callable[[Report], None],
    ) -> None:
        self.role = role
        self.error: BadInput | Failure | None = None
        self._invitation, self._receiver = invitation, receiver
        self._link: Link[Order | Stop, Report | CommonReport] | None = None
        self._unsent: list[Order | Stop] = []
        loop = asyncio.get_running_loop()
        self.attached: asyncio.Future[None] = loop.create_future()
        self.running: asyncio.Future[Running] = loop.create_future()
        self._silent_for = 0.0

    async def spawn(self) -> None:
        # No pool of BLAS threads, and no heap per thread: either would only cost memory here.
        lean = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MALLOC_ARENA_MAX"), "1")
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", self.role.module),
            env={**os.environ, **lean, "PYTHONIOENCODING": "utf-8"},
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            **apart_from_terminal(),  # Ctrl-C reaches only the supervisor, which stops all in order
        )
        self.ended = asyncio.create_task(self._until_ended())
        self._relay = asyncio.create_task(self._relay_output())

    def start(self, start: Start) -> None:
        """The orders wait in a pipe, so the child gets them even if the supervisor dies first."""
        assert self.process.stdin is not None
        if not self.process.stdin.is_closing():
            self.process.stdin.write(marshal.dumps((named(self._invitation), named(start))))
            self.process.stdin.close()

    def attach(self, channel: Channel) -> None:
        if self._link is None:
            self._link = Link(channel)
            while self._unsent:
                self._link.send(self._unsent.pop(0))
            self._link.listen(self._receive)
            self.attached.set_result(None)

    def send(self, order: Order | Stop) -> None:
        if self._link is None:
            self._unsent.append(order)
        else:
            self._link.send(order)

    async def reaches(self, stage: asyncio.Future[Any], within: float = START_TIMEOUT) -> bool:
        """False if it ended or hung first."""
        await first_of(stage, self.ended, within=within)
        return stage.done()

    async def watch(self, timeout: Callable[[], float]) -> str:
        """Return, saying why, once it has ended or been silent for too long."""
        loop = asyncio.get_running_loop()
        hung: asyncio.Future[None] = loop.create_future()

        def look(began: float, pause: float) -> None:
            # Time in which the supervisor itself stood still does not count against its child.
            now = time.monotonic()
            self._silent_for += min(now - began, 1.5 * pause)
            if not self.running.done() or self._silent_for >= timeout():
                hung.set_result(None)
            else:
                pause = min(timeout() / _LOOKS, _LONGEST_LOOK)
                self._next_look = loop.call_later(until_beat(pause), look, now, pause)

        self._next_look = loop.call_later(0, look, time.monotonic(), 0.0)
        try:
            await first_of(self.ended, hung)
        finally:
            self._next_look.cancel()
        if not self.ended.done():
            return "hangs"
        return f"failed: {self.error}" if self.error else "ended"

    async def kill(self) -> None:
        if self.process.returncode is None:
            if sys.platform == "win32":  # by its id, one that is just ending would be an error
                self.process.kill()
            else:  # `process.kill` would reap one that has just ended, and asyncio then warns
                end_process(self.process.pid)
        await first_of(self.ended, within=0.2)

    async def stop(self, timeout: float) -> None:
        self.send(Stop())
        if self.attached.done():
            await first_of(self.ended, within=timeout)
        await self.kill()
        await first_of(self._relay, within=2)

    async def _until_ended(self) -> None:
        """Its channel closes the moment it dies, even if a grandchild still holds its output."""
        exited = asyncio.ensure_future(self.process.wait())
        await first_of(exited, self.attached)
        if self._link is not None:
            await asyncio.shield(self._link.channel.closed)

    async def _relay_output(self) -> None:
        assert self.process.stdout is not None
        while data := await self.process.stdout.read(4096):
            for line in data.decode(errors="replace").rstrip().split("\n"):
                log.warning("%s: %s", self.role.name, line.rstrip("\r"))
        await self.process.wait()

    def _receive(self, report: Report | CommonReport) -> None:
        self._silent_for = 0.0
        if isinstance(report, Log):
            log.log(report.level, "%s", report.text)
        elif isinstance(report, Running):
            self.running.set_result(report)
        elif isinstance(report, Fatal):
            self.error = (BadInput if report.is_bad_input else Failure)(report.text)
        elif not isinstance(report, Alive):
            self._receiver(report)


class Children:
    """The latest child of each role."""

    def __init__(self, invitation: Invitation) -> None:
        self._invitation = invitation
        self._by_role: dict[str, Child[Any, Any, Any]] = {}

    async def spawn(
        self, role: Role[Start, Order, Report], receiver: Callable[[Report], None]
    ) -> Child[Start, Order, Report]:
        child = Child(role, self._invitation, receiver)
        await child.spawn()
        self._by_role[role.name] = child
        return child

    def latest(self, role: Role[Start, Order, Report]) -> Child[Start, Order, Report] | None:
        return self._by_role.get(role.name)

    def send(self, role: Role[Start, Order, Report], order: Order) -> None:
        if child := self.latest(role):
            child.send(order)

    def attach(self, role: str, channel: Channel) -> None:
        self._by_role[role].attach(channel)

    async def stop(self, timeout: float) -> None:
        await asyncio.gather(*(child.stop(timeout) for child in self._by_role.values()))
