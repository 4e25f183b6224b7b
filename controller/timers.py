"""Waking the event loop at an absolute time: by timerfd on Linux, else by the loop's own timer."""

import asyncio
import ctypes
import os
import sys
import time
from asyncio import Future

from controller.durations import NANOSECONDS
from controller.ticks import Schedule, Tick

_TIMER_ABSTIME = 1


class Timer:
    """The portable timer, good to about a millisecond. It serves one wait at a time."""

    name = "portable timer"
    lead = 0.0  # how early `next_tick` asks to be woken

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiter: Future[None] | None = None
        self._handle: asyncio.TimerHandle | None = None

    def until(self, deadline: int, waiter: Future[None] | None = None) -> Future[None]:
        """A future that is done at `deadline` (monotonic ns), unless someone ends it sooner."""
        self._waiter = self._loop.create_future() if waiter is None else waiter
        self._arm(deadline)
        return self._waiter

    def close(self) -> None:
        if self._handle is not None:
            self._handle.cancel()

    def _arm(self, deadline: int) -> None:
        if self._handle is not None:
            self._handle.cancel()
        delay = (deadline - time.monotonic_ns()) / NANOSECONDS
        self._handle = self._loop.call_later(delay, self._ring)

    def _ring(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)


class TimerFd(Timer):
    """Wakes within microseconds, where the loop's own timer rounds up to a millisecond."""

    name = "timerfd"
    lead = 400e-6

    def __init__(self) -> None:
        super().__init__()
        libc = ctypes.PyDLL(None, use_errno=True)  # PyDLL keeps the GIL: the calls never block
        self._set_time = libc.timerfd_settime
        self._fd = -1
        if sys.platform == "linux":
            self._fd = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd < 0:
            raise OSError(ctypes.get_errno(), "timerfd_create failed")
        self._setting = (ctypes.c_long * 4)()  # struct itimerspec: interval, then value
        self._loop.add_reader(self._fd, self._expired)

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        os.close(self._fd)

    def _arm(self, deadline: int) -> None:
        self._setting[2], self._setting[3] = divmod(deadline, NANOSECONDS)
        self._set_time(self._fd, _TIMER_ABSTIME, self._setting, None)

    def _expired(self) -> None:
        try:
            os.read(self._fd, 8)
        except BlockingIOError:
            return  # armed anew since it rang
        self._ring()


def best_timer() -> Timer:
    if sys.platform == "linux" and ctypes.sizeof(ctypes.c_long) == 8:
        try:
            return TimerFd()
        except (OSError, AttributeError):
            pass
    return Timer()


async def next_tick(timer: Timer, schedule: Schedule, spin: float = 0.0) -> Tick:
    """Wait for the next deadline, for the last `spin` seconds of it busily.

    The way through the event loop is long and varies. So it is taken early, and the last stretch
    is one plain sleep, which ends as promptly as the kernel can make it.
    """
    clock, deadline = time.monotonic_ns, schedule.deadline
    awake_at = deadline - round(spin * NANOSECONDS)
    await timer.until(awake_at - round(min(timer.lead, schedule.period / 5) * NANOSECONDS))
    if timer.lead and (left := awake_at - clock()) > 0:
        time.sleep(left / NANOSECONDS)
    now = clock()
    while spin and now < deadline:
        now = clock()
    return schedule.take(now)
