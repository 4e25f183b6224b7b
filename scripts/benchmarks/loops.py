"""Times the scans of many loops, with publishing: `python loops.py LOOPS SCANS` prints JSON.

It also runs in the environments of earlier commits, so it imports nothing from scripts or tests.
"""

import asyncio
import json
import math
import statistics
import sys
import time

import softloop
from controller.realtime import freeze_garbage, go_realtime
from controller.scenario import Event
from softloop.runtime.channel import connect, new_token
from softloop.runtime.publisher import Publisher

PERIOD = 0.01
WARM_UP, WRITES = 20, 5
LOOP = """
[inputs.y{n}]
[outputs.u{n}]
source = "c{n}"
[blocks.c{n}]
type = "pid"
pv = "y{n}"
setpoint = 50
kc = 2
ti = 10
td = 1
limits = [0, 100]
initial_output = 50
"""


def publisher_of(program):
    try:
        from softloop.runtime.checkpoint_scheduler import CheckpointScheduler
    except ImportError:  # the first release
        from controller.checkpoint import capture_parts

        publisher = Publisher(lambda: capture_parts(program))
    else:
        scheduler = CheckpointScheduler(1, lambda saved: None, lambda: publisher.publish(0.0))
        scheduler.follow(program)
        publisher = Publisher(scheduler.for_frame)
    publisher.announce(program.table, program.apply)
    return publisher


async def timed(work):
    """Returns the time that the work took, and the CPU time until the next is due, in ms.

    So whatever the work leaves to the event loop counts too.
    """
    began, cpu_began = time.perf_counter(), time.thread_time()
    work()
    await asyncio.sleep(0)
    taken = time.perf_counter() - began
    await asyncio.sleep(max(PERIOD - taken, PERIOD / 2))
    return 1e3 * taken, 1e3 * (time.thread_time() - cpu_began)


async def measure(loops, count):
    text = f"[controller]\nperiod = {PERIOD}\n" + "".join(LOOP.format(n=n) for n in range(loops))
    program = softloop.loads(text).program()
    publisher, token = publisher_of(program), new_token()
    place = str(await publisher.listen(token)), token
    gateway = await asyncio.create_subprocess_exec(
        sys.executable, "-P", __file__, "gateway", *place, stdout=asyncio.subprocess.PIPE
    )
    assert await gateway.stdout.readline(), "nothing takes the frames"
    freeze_garbage()
    go_realtime(50)

    def scan():
        began = time.thread_time()
        program.step([50 + 0.1 * math.sin(time.monotonic() / PERIOD)] * loops, PERIOD)
        steps.append(1e3 * (time.thread_time() - began))
        publisher.publish(PERIOD)

    def scan_after_a_write():
        publisher.play(Event(at=0, set="c0.setpoint", to=50 + len(written) / 100))
        scan()

    steps, written = [], []
    times = [await timed(scan) for _ in range(WARM_UP + count)][WARM_UP:]
    for _ in range(WRITES):
        written.append(await timed(scan_after_a_write))
    assert gateway.returncode is None, "nothing takes the frames"
    await publisher.close(1)
    await gateway.wait()
    clock, cpu = zip(*times, strict=True)
    # The blocks do the same work in every scan, so what moves their time is the machine.
    steps = steps[WARM_UP:-WRITES]
    usual = statistics.median(steps)
    steadied = [used - step + usual for used, step in zip(cpu, steps, strict=True)]
    return {
        "mean scan, ms": statistics.mean(cpu),
        "worst scan, ms": max(cpu),
        "worst/mean by the clock": worst_over_mean(clock),
        "worst/mean in CPU time": worst_over_mean(cpu),
        "worst/mean of the steps alone": worst_over_mean(steps),
        "worst/mean with even steps": worst_over_mean(steadied),
        "scan after a write, ms": statistics.median(used for _, used in written),
    }


def worst_over_mean(times):
    return max(times) / statistics.mean(times)


async def take_frames(port, token):
    channel = await connect(int(port), token)
    channel.listen(lambda message: None)
    print("ready", flush=True)
    await channel.closed


if __name__ == "__main__":
    if sys.argv[1] == "gateway":
        asyncio.run(take_frames(*sys.argv[2:]))
    else:
        print(json.dumps(asyncio.run(measure(*map(int, sys.argv[1:])))))
