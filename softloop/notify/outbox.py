"""What waits for one receiver: it is gathered, sent at a bounded rate, and tried until taken."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterable
from functools import partial

from softloop.notify.message import Notice, message_of
from softloop.notify.senders import NotSent, PartlySent, Sender
from softloop.runtime.tasks import in_own_thread

log = logging.getLogger(__name__)

BURST = 10
MOST_WAITING = 500
LONGEST_ATTEMPT = 60.0  # an answer that trickles in passes the timeout of every step
_GATHER_FOR = 0.1  # what comes together goes together
_RETRY_PAUSES = 1.0, 60.0


async def attempt(deliver: Callable[[], None]) -> None:
    """Run one blocking delivery in a thread, and give up on one that does not end."""
    try:
        await asyncio.wait_for(in_own_thread(deliver), LONGEST_ATTEMPT)
    except TimeoutError:
        raise NotSent(f"no whole answer within {LONGEST_ATTEMPT:g} s") from None


class Outbox:
    def __init__(self, name: str, on_sent: Callable[[], None], left: Iterable[Notice] = ()) -> None:
        self.name, self._on_sent = name, on_sent
        self.waiting = list(left)
        self.failing_since: float | None = None
        self._dropped = 0
        self._problem = ""
        self._credit, self._credit_at = float(BURST), time.monotonic()
        self._news = asyncio.Event()
        self._hurry = asyncio.Event()
        self._is_closing = False

    def aim(self, send: Sender, controller: str, per_hour: int) -> None:
        """New settings are worth a try at once."""
        self._send, self._controller, self._per_second = send, controller, per_hour / 3600
        self._hurry.set()

    def add(self, notice: Notice) -> None:
        self.waiting.append(notice)
        if len(self.waiting) > MOST_WAITING:
            self.waiting.remove(min(self.waiting, key=lambda each: each.urgency))
            self._dropped += 1
        self._news.set()

    def close(self) -> None:
        """Make `run` return, after one more attempt at whatever waits."""
        self._is_closing = True
        self._news.set()
        self._hurry.set()

    async def run(self) -> None:
        pause = _RETRY_PAUSES[0]
        while self.waiting or not self._is_closing:
            if not self.waiting:
                self._news.clear()
                await self._news.wait()
                continue
            await self._pause(max(self._time_to_credit(), _GATHER_FOR))
            is_last = self._is_closing
            if failure := await self._attempt():
                if is_last:
                    return
                await self._pause(max(pause, failure.retry_after))
            pause = min(2 * pause, _RETRY_PAUSES[1]) if failure else _RETRY_PAUSES[0]

    async def _attempt(self) -> NotSent | None:
        batch, dropped = list(self.waiting), self._dropped
        try:
            await attempt(partial(self._send, message_of(self._controller, batch, dropped)))
        except PartlySent as error:
            log.warning("notify: %s", error)
        except Exception as error:  # whatever goes wrong here must not end the gateway
            failure = error if isinstance(error, NotSent) else NotSent(type(error).__name__)
            if str(failure) != self._problem:
                log.warning("notify: the %s fails, and is tried again: %s", self.name, failure)
            self._problem, self.failing_since = str(failure), self.failing_since or time.monotonic()
            return failure
        if self._problem:
            log.info("notify: the %s works again", self.name)
        self._problem, self.failing_since = "", None
        self._time_to_credit()
        self._credit -= 1
        sent = set(map(id, batch))
        self.waiting = [notice for notice in self.waiting if id(notice) not in sent]
        self._dropped -= dropped
        self._on_sent()
        return None

    def _time_to_credit(self) -> float:
        now = time.monotonic()
        self._credit = min(self._credit + (now - self._credit_at) * self._per_second, BURST)
        self._credit_at = now
        return (1 - self._credit) / self._per_second

    async def _pause(self, seconds: float) -> None:
        if not self._is_closing:
            self._hurry.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._hurry.wait()
