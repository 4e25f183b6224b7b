"""One child process, as the supervisor sees it."""

import asyncio
import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from controller.errors import BadInput, Failure
from softloop.runtime.channel import Channel, Message
from softloop.runtime.child import PARENT_VARIABLE
from softloop.runtime.tasks import first_of

log = logging.getLogger(__name__)

MODULES = {
    "scan": "softloop.runtime.scan_process",
    "emulator": "softloop.runtime.emulation",
    "gateway": "softloop.gateway.process",
}
_START_PATIENCE = 120.0
_LOOKS = 6  # within the time that a child may be silent


class Child:
    """Spawned first and given its orders later, so that all children import at the same time."""

    def __init__(self, role: str, handlers: dict[str, Callable[..., object]]) -> None:
        self.role = role
        self.channel: Channel | None = None
        self.error: BadInput | Failure | None = None
        self._handlers = handlers
        loop = asyncio.get_running_loop()
        self._attached: asyncio.Future[None] = loop.create_future()
        self.running: asyncio.Future[Message] = loop.create_future()
        self._silent_for = 0.0

    async def spawn(self, port: int, token: str) -> None:
        # No pool of BLAS threads, and no heap per thread: either would only cost memory here.
        lean = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MALLOC_ARENA_MAX"), "1")
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", MODULES[self.role]),
            env={**os.environ, **lean, PARENT_VARIABLE: f"{port} {token}"},
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C reaches only the supervisor, which stops all in order
        )
        self.ended = asyncio.create_task(self._until_ended())
        self._relay = asyncio.create_task(self._relay_output())

    def attach(self, channel: Channel) -> None:
        if self.channel is None:
            self.channel = channel
            channel.listen(self._receive)
            self._attached.set_result(None)

    def send(self, *message: object) -> None:
        if self.channel is not None:
            self.channel.send(*message)

    async def start(self, spec: Callable[[], dict[str, Any]]) -> Message | None:
        """Give the orders and wait until it runs. None if it ended or hung first."""
        for stage in (self._attached, self.running):
            await first_of(stage, self.ended, within=_START_PATIENCE)
            if not stage.done():
                return None
            if stage is self._attached:
                self.send("start", spec())
        return self.running.result()

    async def watch(self, patience: float) -> str:
        """Return, saying why, once it has ended or been silent for too long."""
        self._silent_for, pause = 0.0, patience / _LOOKS
        while self.running.done() and self._silent_for < patience and not self.ended.done():
            began = time.monotonic()
            await first_of(self.ended, within=pause)
            # Time in which the supervisor itself stood still does not count against its child.
            self._silent_for += min(time.monotonic() - began, 1.5 * pause)
        if not self.ended.done():
            return "hangs"
        return f"failed: {self.error}" if self.error else "ended"

    async def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            self.process.kill()
        await first_of(self.ended, within=0.2)

    async def stop(self, patience: float) -> None:
        self.send("stop")
        if self.channel is not None:
            await first_of(self.ended, within=patience)
        await self.kill()
        await first_of(self._relay, within=2)

    async def _until_ended(self) -> None:
        """Its channel closes the moment it dies, even if a grandchild still holds its output."""
        exited = asyncio.ensure_future(self.process.wait())
        await first_of(exited, self._attached)
        if self.channel is not None:
            await asyncio.shield(self.channel.closed)

    async def _relay_output(self) -> None:
        assert self.process.stdout is not None
        while data := await self.process.stdout.read(4096):
            log.warning("%s: %s", self.role, data.decode(errors="replace").rstrip())
        await self.process.wait()

    def _receive(self, message: Message) -> None:
        self._silent_for = 0.0
        match message:
            case ("log", level, text):
                log.log(level, "%s", text)
            case ("running", *details):
                self.running.set_result(tuple(details))
            case ("fatal", status, text):
                self.error = BadInput(text) if status == 2 else Failure(text)
            case (kind, *details) if kind != "alive":
                self._handlers[kind](*details)
