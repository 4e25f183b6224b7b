"""The running product beside cyclictest, a plain script and bare pymodbus."""

import asyncio
import itertools
import json
import random
import statistics
import subprocess
import time

import numpy as np
from asyncua import Client

from scripts.benchmarks.peers import NODES
from scripts.benchmarks.stage import PEERS, peer, product, tank
from scripts.recording_device import Device
from softloop.history.reader import History
from tests.support import free_port

SECONDS = 20


def cyclictest(period, seconds=SECONDS):
    """Every wake-up's lateness in microseconds."""
    command = f"cyclictest -q -m -p50 -i{period * 1e6:.0f} -D{seconds} -v".split()
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    fields = (line.split(":") for line in lines)
    return np.array([int(f[2]) for f in fields if len(f) == 3 and f[0].strip() == "0"])


def overruns(lateness, period):
    """The ticks that cyclictest's late wake-ups passed over."""
    return (lateness // (period * 1e6)).sum()


def side_by_side(controller, period):
    """Lateness and missed ticks of the scan and of cyclictest, over the same seconds."""
    start = time.time()
    theirs = cyclictest(period)
    end = time.time()
    controller.stop()
    with History(controller.state / "history.sqlite") as history:
        pieces = history.pieces(["system.lateness", "system.missed"], start, end)
        ours, missed = np.concatenate([piece.values for piece in pieces]).T
    ticks = (end - start) / period
    return {
        **{f"softloop p{p}, us": np.percentile(ours, p) for p in (50, 99)},
        **{f"cyclictest p{p}, us": np.percentile(theirs, p) for p in (50, 99)},
        **{f"ratio of p{p}": np.percentile(ours, p) / np.percentile(theirs, p) for p in (50, 99)},
        "softloop missed, %": 100 * (missed[-1] - missed[0]) / ticks,
        "cyclictest overruns, %": 100 * overruns(theirs, period) / ticks,
    }


def lateness(keys=""):
    """Ticks of 10 ms with history, an open page and a busy OPC UA client."""
    with (
        product(tank(0.01, free_port(), keys), "--emulate") as controller,
        peer("reader", controller.url),
        peer("stream", controller.page),
    ):
        return side_by_side(controller, 0.01)


def lateness_with_spin():
    """The same with spin = "300us"."""
    return lateness('spin = "300us"')


def under_subscriptions():
    """Ticks of 10 ms while 20 OPC UA clients watch 500 nodes each, sampled as fast as may be."""
    loops = "".join(
        f'[blocks.loop{n}]\ntype = "pid"\npv = "flow"\nsetpoint = 40\nkc = {1 + n / 100}\nti = 1\n'
        for n in range(20)
    )
    text = tank(0.01, free_port()).replace("rest_output = 40", "rest_output = 40\nnoise = 0.5")
    with product(text + loops, "--emulate") as controller:
        paths = list(controller.request("GET", "/api/values")[1])[:NODES]
        assert len(paths) == NODES
        with peer("subscribers", controller.url, 20, *paths) as clients:

            def received():
                print(file=clients.stdin, flush=True)
                return int(clients.stdout.readline())

            gateway = controller.child("gateway")
            gateway.cpu_percent()
            before = received()
            time.sleep(5)
            load = {
                "values delivered a second": (received() - before) / 5,
                "gateway, % of a core": gateway.cpu_percent(),
            }
            return side_by_side(controller, 0.01) | load


def beside_the_plain_script():
    """Ticks of 10 ms under a busy OPC UA client, beside a script that does all in one process."""
    ours, url = lateness(), f"opc.tcp://127.0.0.1:{free_port()}"
    with Device() as device, peer("plain", device.port, url, SECONDS) as plain, peer("reader", url):
        print(file=plain.stdin, flush=True)
        theirs = json.loads(plain.stdout.readline())
    missed = theirs["missed"] / SECONDS
    return {
        "softloop missed, %": ours["softloop missed, %"],
        "script missed, %": missed,
        "ratio of misses": ours["softloop missed, %"] / missed,
        "softloop p99, us": ours["softloop p99, us"],
        "script p99, us": theirs["p99"],
        "ratio of p99": ours["softloop p99, us"] / theirs["p99"],
    }


def one_millisecond():
    """Ticks of 1 ms over Modbus TCP, with history on."""
    with product(tank(0.001, free_port()), "--emulate") as controller:
        figures = side_by_side(controller, 0.001)
    missed = {key: value for key, value in figures.items() if key.endswith("%")}
    return missed | {
        "points above": figures["softloop missed, %"] - figures["cyclictest overruns, %"]
    }


def turnaround():
    """From read request to write request, timed at the device; medians.

    The three clients run at the same time, since a machine's speed drifts within seconds.
    """
    with Device() as ours, Device() as blocking, Device() as waiting:
        bare = {"sync": blocking, "async": waiting}
        with product(tank(0.01, ours.port)):
            ours.exchanges.clear()
            clients = [
                subprocess.Popen([*PEERS, "bare", str(device.port), str(SECONDS), kind])
                for kind, device in bare.items()
            ]
            assert [client.wait() for client in clients] == [0, 0], "a pymodbus client failed"
    own = _turnarounds(ours)
    figures = {f"{span}: softloop, us": taken for span, taken in own.items()}
    for kind, device in bare.items():
        for span, taken in _turnarounds(device).items():
            figures[f"{span}: pymodbus {kind}, us"] = taken
            figures[f"{span}: ratio to {kind}"] = own[span] / taken
    return dict(sorted(figures.items()))


def _turnarounds(device):
    """The kernel stamps a request's arrival. The device's thread may get a core only later."""
    pairs = [(a, b) for a, b in itertools.pairwise(device.exchanges) if a.is_read and not b.is_read]
    spans = {
        "arrival to arrival": [write.arrived - read.arrived for read, write in pairs],
        "handled to handled": [write.handled - read.handled for read, write in pairs],
        "reply to arrival": [write.arrived - read.answered for read, write in pairs],
    }
    return {span: statistics.median(times) / 1e3 for span, times in spans.items()}


def write_to_device():
    """From sending an OPC UA write to the change at the device, at a 50 ms period."""

    async def write_many(url, device):
        delays, moments = [], random.Random(1)
        async with Client(url) as client:
            await client.get_node("ns=2;s=flow_loop.mode").write_value("manual")
            for value in np.arange(0.25, 75, 0.25).tolist():
                await asyncio.sleep(moments.uniform(0, 0.05))
                sent = time.monotonic()
                await client.get_node("ns=2;s=flow_loop.output").write_value(value)
                while not (
                    arrived := [t for t, v in device.writes[-50:] if v == value and t > sent]
                ):
                    await asyncio.sleep(0.005)
                delays.append(arrived[0] - sent)
        return delays

    with Device() as device, product(tank(0.05, device.port)) as controller:
        delays = asyncio.run(write_many(controller.url, device))
    return {f"p{p}, periods": np.percentile(delays, p) / 0.05 for p in (50, 99)}
