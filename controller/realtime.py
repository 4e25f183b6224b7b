"""Asks the operating system for steady timing, and says what was granted."""

import ctypes
import gc
import os
import sys
from typing import NamedTuple

_LOCK_PRESENT_AND_FUTURE_PAGES_ON_USE = 1 | 2 | 4


class Grant(NamedTuple):
    priority: int = 0  # 0 without real-time scheduling
    locked: bool = False

    def __str__(self) -> str:
        priority = f"SCHED_FIFO {self.priority}" if self.priority else "no real-time priority"
        return f"{priority}, memory {'locked' if self.locked else 'not locked'}"


def freeze_garbage() -> None:
    """Put all that exists beyond the collector, so its passes cover only what a scan makes."""
    gc.collect()
    gc.freeze()
    release_garbage()  # also tells the collector how little is left, so that it does full passes


def release_garbage() -> None:
    """Collect, and hand the free memory back to the system."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def go_realtime(priority: int) -> Grant:
    if sys.platform != "linux":
        return Grant()
    import resource

    try:
        policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(0, policy, os.sched_param(priority))
    except OSError:
        priority = 0
    # Under a finite limit, locking future pages would make a later allocation fail.
    unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY
    may_lock = unlimited or os.geteuid() == 0
    locked = may_lock and ctypes.CDLL(None).mlockall(_LOCK_PRESENT_AND_FUTURE_PAGES_ON_USE) == 0
    return Grant(priority, locked)
