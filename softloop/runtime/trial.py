"""Builds an edited file's blocks once, so that a hang or a crash costs only this process."""

import asyncio

from softloop.config.loader import loads
from softloop.runtime.child import Parent, run_child
from softloop.runtime.messages import TRIAL, Alive, Running, StartTrial, Stop
from softloop.runtime.tasks import first_of, in_own_thread


async def _try(parent: Parent[StartTrial, Stop, Alive]) -> None:
    parent.listen(lambda _: None)
    built = in_own_thread(lambda: loads(parent.start.text, parent.file))
    await first_of(built, asyncio.ensure_future(parent.stopping.wait()))
    if built.done():
        built.result()
        parent.send(Running())


if __name__ == "__main__":
    run_child(TRIAL, _try)
