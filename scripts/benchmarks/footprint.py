"""Start-up time, memory and CPU."""

import asyncio
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from asyncua import Client

from scripts.benchmarks.stage import peer, product, tank
from scripts.benchmarks.timing import cyclictest, overruns
from scripts.recording_device import Device
from tests.support import free_port

SOAK_MINUTES = 30
ROLES = ("scan", "gateway", "emulator")


def processes(controller):
    return {
        "supervisor": controller.family()[0],
        **{role: controller.child(role) for role in ROLES},
    }


def demo():
    """From the command to the first output; then the demo's memory and idle CPU."""
    with Device() as device:
        began = time.monotonic()
        with product(tank(0.05, device.port)):
            figures = {"OPC UA ready, s": time.monotonic() - began}
        figures["first controlled output, s"] = (
            next(t for t, valve in device.writes if valve) - began
        )
    with product(tank(0.05, free_port()), "--emulate") as controller:
        family = processes(controller)
        time.sleep(2)
        for process in family.values():
            process.cpu_percent()
        time.sleep(10)
        loads = {f"{role}, % of a core": process.cpu_percent() for role, process in family.items()}
        figures |= loads | {"all, % of a core": sum(loads.values())}
        sizes = {f"{role}, MB": process.memory_info().rss / 1e6 for role, process in family.items()}
        figures |= sizes | {"all, MB": sum(sizes.values())}
        shares = (process.memory_full_info().pss / 1e6 for process in family.values())
        return figures | {"all, shared pages counted once, MB": sum(shares)}


def soak():
    """Growth of resident memory over 30 minutes at 10 ms, with clients coming and going."""

    class Ignore:
        def datachange_notification(self, *_):
            pass

    async def visit(url, setpoint):
        async with Client(url, timeout=30) as client:
            subscription = await client.create_subscription(50, Ignore())
            await subscription.subscribe_data_change(
                [client.get_node(f"ns=2;s={p}") for p in ("level", "valve")]
            )
            await client.get_node("ns=2;s=level_loop.setpoint").write_value(setpoint)
            await asyncio.sleep(2)

    with product(tank(0.01, free_port()), "--emulate") as controller, ThreadPoolExecutor() as pool:
        floor = pool.submit(cyclictest, 0.01, 60 * SOAK_MINUTES)
        family, samples, began = processes(controller), [], time.monotonic()
        for setpoint in itertools.cycle([45.0, 55.0]):
            asyncio.run(visit(controller.url, setpoint))
            with peer("stream", controller.page), peer("reader", controller.url):  # then killed
                time.sleep(4)
            minutes = (time.monotonic() - began) / 60
            samples.append(
                [minutes, *(process.memory_info().rss / 1e6 for process in family.values())]
            )
            if minutes > SOAK_MINUTES:
                break
        missed, scans = (controller.get(f"system.{key}") for key in ("missed", "scans"))
    table = np.array(samples)
    figures = {"rounds of three clients": len(table), "missed ticks": missed, "scans": scans}
    figures["cyclictest overruns"] = overruns(floor.result(), 0.01)
    for start in (0, 10, 25):
        window = table[(table[:, 0] >= start) & (table[:, 0] < start + 5), 1:]
        for role, size in zip(family, np.median(window, axis=0), strict=True):
            figures[f"{role}, minutes {start} to {start + 5}, MB"] = size
    return dict(sorted(figures.items()))
