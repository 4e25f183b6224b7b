"""Kills, stops and cuts off each process and the device at seeded random moments.

The device is a small Modbus server that notes every write with its time. After
each fault it must have seen control go on, or the safe value in time; control must come back by
itself; and the retained state must be readable and hold every change that is a second old.

    python scripts/faults.py --faults 200
"""

import argparse
import json
import random
import signal
import statistics
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from scripts.recording_device import SAFE, Device
from softloop.storage.retained import read_retained
from tests.support import Controller, is_running, wait_until

FILE = """
[controller]
watchdog = {watchdog}
period = "50ms"
max_restarts = 1000
[devices.rig]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {port}
heartbeat = "holding:2"
[inputs.level]
device = "rig"
address = "input:0"
type = "float32"
[outputs.valve]
device = "rig"
address = "holding:0"
type = "float32"
source = "loop"
safe = 0
[blocks.loop]
type = "pid"
pv = "level"
setpoint = 50
kc = 0.5
ti = 1
limits = [5, 100]  # so that a controlled value is never the safe one
"""


def longest_uncontrolled(device, since):
    """The longest time for which a value other than the safe one stood without a new write."""
    writes = [w for w in device.writes[-2000:] if w[0] > since - 0.2] + [(time.monotonic(), SAFE)]
    return max((b[0] - a[0] for a, b in pairwise(writes) if a[1] != SAFE), default=0.0)


def is_controlled(device, since):
    return len(device.writes) > 5 and all(t > since and v != SAFE for t, v in device.writes[-5:])


class Trial:
    FAULTS = (
        *("kill scan", "stop scan", "kill gateway", "stop gateway", "kill supervisor"),
        *("stop supervisor", "cut off device", "stall device", "cut the power"),
    )
    # Here softloop cannot reach the device, whose own watchdog then has the outputs.
    OUT_OF_REACH = ("cut off device", "stall device", "cut the power")

    def __init__(self, folder, seed, watchdog):
        self.folder, self.random, self.device = folder, random.Random(seed), Device()
        text = FILE.format(port=self.device.port, watchdog=watchdog)
        self.controller = Controller(folder, text)

    def run(self, fault):
        """Returns the longest uncontrolled time."""
        rng, controller = self.random, self.controller
        gain = round(rng.uniform(0.4, 0.6), 6)
        controller.set("loop.kc", gain)
        age = rng.uniform(0, 1.4)
        time.sleep(age)
        began = time.monotonic()
        self.inflict(fault, rng.uniform(0.1, 3))
        ended = time.monotonic()
        wait_until(lambda: is_controlled(self.device, ended), what=f"control after {fault}")
        self.controller.wait_scans(3)
        wait_until(lambda: is_controlled(self.device, time.monotonic() - 1), what="steady control")
        read_retained(self.controller.state / "retained.json")
        assert age < 1 or self.controller.get("loop.kc") == gain, f"{fault} lost a change"
        return longest_uncontrolled(self.device, began)

    def inflict(self, fault, duration):
        action, _, victim = fault.rpartition(" ")
        controller = self.controller
        if victim == "device":
            self.device.condition = action
            time.sleep(duration)
            self.device.condition = "working"
        elif fault == "stop supervisor":
            controller.process.send_signal(signal.SIGSTOP)
            time.sleep(duration)
            controller.process.send_signal(signal.SIGCONT)
        elif victim in ("supervisor", "power"):
            family = controller.family()
            controller.kill(family if victim == "power" else family[:1])
            wait_until(lambda: not any(map(is_running, family)), what="every process to end")
            assert victim == "power" or self.device.writes[-1][1] == SAFE
            self.controller = Controller(self.folder)
        else:
            process = controller.child(victim)
            process.send_signal(signal.SIGKILL if action == "kill" else signal.SIGSTOP)
            wait_until(lambda: not is_running(process), what=f"the {victim} to be ended")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--limit", type=float, default=1.0, help="seconds to the safe value")
    parser.add_argument("--watchdog", type=float, default=0.6, help="the controller's setting")
    args = parser.parse_args()
    times = {fault: [] for fault in Trial.FAULTS}
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), args.seed, args.watchdog)
        try:
            order = []
            for _ in range(args.faults):
                order = order or trial.random.sample(Trial.FAULTS, len(Trial.FAULTS))
                times[order[-1]].append(trial.run(order[-1]))
                order.pop()
        finally:
            trial.controller.__exit__(sys.exc_info()[0])
    report = {
        fault: {"count": len(seen), "median": statistics.median(seen), "worst": max(seen)}
        for fault, seen in times.items()
        if seen
    }
    print(json.dumps(report, indent=1))
    reachable = (figures for fault, figures in report.items() if fault not in Trial.OUT_OF_REACH)
    return int(any(figures["worst"] > args.limit for figures in reachable))


if __name__ == "__main__":
    sys.exit(main())
