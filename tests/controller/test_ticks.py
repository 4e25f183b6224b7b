import asyncio
import time

import numpy as np
import pytest

from controller.ticks import Lateness, Schedule
from controller.timers import Timer, best_timer

MS = 1_000_000


def test_a_tick_that_comes_a_millisecond_early_is_still_one_whole_step():
    schedule = Schedule(0.01, 0)
    ticks = [schedule.take(now * MS) for now in (0, 9, 20, 29, 41)]
    assert [tick.elapsed for tick in ticks] == [0.01] * 5
    assert (schedule.scans, schedule.missed, schedule.deadline) == (5, 0, 50 * MS)


def test_a_stall_gives_one_step_that_covers_it_and_no_burst():
    schedule = Schedule(0.01, 0)
    schedule.take(0)
    assert schedule.take(253 * MS).elapsed == pytest.approx(0.25)
    assert (schedule.missed, schedule.deadline) == (24, 260 * MS)
    assert schedule.lateness.worst == 243_000


def test_percentiles_agree_with_numpy_in_bounded_memory():
    samples = np.random.default_rng(0).lognormal(5, 1.5, 50_000)
    lateness = Lateness()
    for sample in samples:
        lateness.add(sample)
    assert lateness.percentile(0.5) == pytest.approx(np.percentile(samples, 50), rel=0.02)
    assert lateness.percentile(0.99) == pytest.approx(np.percentile(samples, 99), rel=0.02)
    assert len(lateness.counts) < 700


@pytest.mark.parametrize("make", [Timer, best_timer])
async def test_a_timer_waits_for_its_latest_deadline_only(make):
    timer = make()
    ended_early = timer.until(time.monotonic_ns() + MS)
    ended_early.set_result(None)
    time.sleep(0.003)  # the first deadline passes unseen by the loop
    deadline = time.monotonic_ns() + 30 * MS
    await asyncio.wait_for(timer.until(deadline), 30)
    assert time.monotonic_ns() >= deadline - MS
    timer.close()
