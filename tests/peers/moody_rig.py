"""A loop that is closed through the moody device, with quirks drawn from a seed."""

import asyncio
import contextlib
import itertools
import random
import time

import tomlkit

from controller.devices import Devices
from softloop.config.loader import loads
from tests.peers.moody_device import BROKEN_SENSOR, MoodyDevice, Quirks

SETPOINT, STORED, FAN = 50, 123, 600
# Each quirk draws its keys of `Quirks`. A dead neighbour is only a unit in the file.
ANY_LINK = {
    "slow": lambda r: {"reply_delay": r.uniform(0.02, 0.05)},
    "needs a gap": lambda r: {"gap": r.uniform(0.02, 0.1)},
    "loses": lambda r: {"loses": r.uniform(0.01, 0.05)},
    "late": lambda r: {"late": r.uniform(0.01, 0.04), "late_by": r.uniform(0.26, 0.7)},
    "busy": lambda r: {"busy": r.uniform(0.05, 0.25)},
    "busy at the stop": lambda r: {"busy_at_stop": r.uniform(0.1, 3)},
    "accepts": lambda r: {"accepts": r.uniform(0.05, 0.2)},
    "stranger": lambda r: {"stranger": r.uniform(0.005, 0.02)},
    "sensor breaks": lambda r: {"sensor_breaks": r.uniform(0.01, 0.04)},
    "in pieces": lambda r: {"in_pieces": True},
    "dead neighbour": lambda r: {},
}
SERIAL = {"echo": lambda r: {"echo": True}, "noise": lambda r: {"noise": r.uniform(0.1, 1)}}
TCP = {
    "closes when idle": lambda r: {"idle_timeout": r.uniform(0.3, 0.4)},
    "deaf at first": lambda r: {"deaf_for": r.uniform(0.1, 0.3)},
    "reboots": lambda r: {"reboots_every": r.uniform(3, 5)},
    "one connection": lambda r: {"one_connection": r.choice(["closed", "ignored", "evicts"])},
}
LINKS = {"tcp": ANY_LINK | TCP, "rtu": ANY_LINK | SERIAL, "ascii": ANY_LINK | SERIAL}
ALONE = [(link, (name,)) for link, quirks in LINKS.items() for name in quirks]
PAIRS = [(link, two) for link, quirks in LINKS.items() for two in itertools.combinations(quirks, 2)]
random.Random(0).shuffle(PAIRS)
DRAWS = ALONE + PAIRS  # by seed, over and over


@contextlib.asynccontextmanager
async def scanning(file, watch=lambda program: None):
    """Scans a file in this process, and yields its program and devices."""
    config = loads(tomlkit.dumps(file))
    program = config.program()
    devices = Devices(config.drivers(), list(config.inputs), config.outputs)

    async def scan():
        then = time.monotonic() - config.period
        while True:
            began = time.monotonic()
            if (fresh := devices.ask()) is not None:
                await asyncio.wait([fresh], timeout=0.6 * config.period)
            readings = devices.readings(program.inputs, program.outputs)
            devices.write(program.step(readings, began - then))
            watch(program)
            then = began
            await asyncio.sleep(began + config.period - time.monotonic())

    async def stop():
        if not task.cancel():
            task.result()
        return await devices.go_safe()

    await devices.start(0.5)
    task = asyncio.create_task(scan())
    try:
        yield devices, stop
    finally:
        if not task.cancelled():
            await stop()


def _file(device, has_dead_neighbour):
    """A heater loop on unit 1, and a fan on unit 2, which has only that output."""
    quirks = device.quirks
    keys = device.keys | {"timeout": 0.25, "stale_after": 2}
    keys["connect_delay"] = quirks.deaf_for and quirks.deaf_for + 0.1
    tenths = {"range": [0, 100], "raw_range": [0, 1000]}
    heater = {"type": "float32", "range": [0, 100]} if device.units[1].float_heater else tenths
    file = {
        "controller": {"period": 0.6 if quirks.idle_timeout else 0.1},
        "devices": {"oven": keys, "vent": keys | {"unit_id": 2, "poll_period": 0.6}},
        "inputs": {
            # Without a range, a wrong number would pass as good.
            "tenths": {"device": "oven", "address": "input:0", "bad_values": [BROKEN_SENSOR]},
            "witness": {"device": "oven", "address": "input:50"},
        },
        "outputs": {
            "heater": {"device": "oven", "address": "holding:0", "source": "loop"} | heater,
            "stored": {"device": "oven", "address": "holding:9", "source": "a"},
            "fan": {"device": "vent", "address": "holding:5", "source": "b"},
        },
        "blocks": {
            "loop": {
                "type": "pid",
                "pv": "tenths",
                "setpoint": 10 * SETPOINT,
                "kc": 0.045,
                "ti": 1,
            },
            "a": {"type": "expression", "expression": str(STORED)},
            "b": {"type": "expression", "expression": str(FAN)},
        },
    }
    file["outputs"]["stored"]["write"] = "on_change"
    for output in file["outputs"].values():
        output["safe"] = 0
    if has_dead_neighbour:
        file["devices"]["dead"] = keys | {"unit_id": 3}
        file["inputs"]["nothing"] = {"device": "dead", "address": "input:0"}
    return file


async def run_draw(seed, most_scans=600):
    """Control must hold, no wrong value may be good, and the stop must leave the units safe."""
    link, names = DRAWS[seed % len(DRAWS)]
    chance = random.Random(seed)
    quirks = Quirks(**{k: v for name in names for k, v in LINKS[link][name](chance).items()})
    wrong, recent = [], []  # of each scan: its time, and whether the loop was in control

    def watch(program):
        now, tags = time.monotonic(), {tag.name: tag.out for tag in program.inputs}
        right = {"tenths": oven.served[-8:], "witness": {7001}}
        wrong.extend(
            (name, signal.value)
            for name, signal in tags.items()
            if signal.good and signal.value not in right.get(name, ())
        )
        is_near = abs(oven.temperature - SETPOINT) < 2.5
        recent.append((now, is_near and tags["tenths"].good and tags["witness"].good))

    def holds():
        """For nine tenths of the last 3 s, with the other outputs in place."""
        last = [was_held for at, was_held in recent if time.monotonic() - at < 3]
        are_in_place = (oven.holding[9], vent.holding[5]) == (STORED, FAN)
        return last and sum(last) >= 0.9 * len(last) and are_in_place

    device = MoodyDevice(link, quirks, seed, units=(1, 2), float_heater=chance.random() < 0.5)
    oven, vent = device.units.values()
    async with device, scanning(_file(device, "dead neighbour" in names), watch) as (devices, stop):
        began = time.monotonic()
        while not (is_held := holds()) and len(recent) < most_scans:
            await asyncio.sleep(0.1)
        took, stores, errors = time.monotonic() - began, oven.writes[9], devices.statuses[0].errors
        oven.busy_until = vent.busy_until = time.monotonic() + quirks.busy_at_stop
        unsafe = await stop()
        left = (oven.heater, oven.holding[9], vent.holding[5])
    reboots = took / quirks.reboots_every if quirks.reboots_every else 0
    checks = {
        f"control did not hold: {oven.temperature:.1f} degrees, {errors} errors": is_held,
        f"wrong values were good: {wrong[:5]}": not wrong,
        f"an unchanged output was written {stores} times": stores <= 7 + reboots + 2 * errors,
        f"the stop left {left}, and reported {unsafe}": not (any(left) or unsafe),
    }
    problems = "; ".join(problem for problem, is_met in checks.items() if not is_met)
    if problems:
        stall = max(b[0] - a[0] for a, b in itertools.pairwise(recent))
        problems += f" (the longest time between scans was {stall:.1f} s)"
    return f"seed {seed} ({link}: {', '.join(names)})", took, problems
