"""Kills, stops and cuts off each process and the device, singly and in pairs, at seeded moments.

The moments include a start, a reload and a stop. In each trial the device must see control go on,
or the safe values in time; a tripped output must stay off; control must come back; and a change
that was acknowledged a second earlier must hold. No restart may undo the end or the abort of a
sequence or a programme, or give a dose twice, and one that a stop cuts short must have an alarm.
Where no process is left, `softloop safe` is run.

    python scripts/faults.py --faults 1000 --rigs 4

A line per trial goes to standard error, and the figures to standard output. The seed and a trial's
number fix its faults and delays, so `--trials` repeats it.
"""

import argparse
import itertools
import json
import os
import random
import statistics
import sys
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from scripts.fault_rig import PLANS, Fault, Rig, Trial

KINDS = (
    *("kill scan", "stop scan", "kill gateway", "stop gateway", "kill supervisor"),
    *("stop supervisor", "cut off device", "stall device", "cut the power"),
)
# The latest that a fault comes after each moment, in seconds: about as long as that takes.
MOMENTS = {"run": 0.3, "start": 2.5, "reload": 0.08, "stop": 0.03}
_SPARES_THE_SCAN = ("kill gateway", "stop gateway", "stop supervisor")
_SHARE_OF_PAIRS = 0.7


def draw(seed, number):
    """The first trials are each fault by itself, during a plain run."""
    rng = random.Random(f"{seed} {number}")
    moment, kinds = "run", list(KINDS[number : number + 1])
    if not kinds:
        moment, kinds = rng.choice(["run", *MOMENTS]), [rng.choice(KINDS)]
        if rng.random() < _SHARE_OF_PAIRS:
            first = rng.choice(KINDS[:-1])
            clashes = "device" if first.endswith("device") else "supervisor"
            kinds = [
                first,
                rng.choice([k for k in KINDS if not (clashes in first and clashes in k)]),
            ]
    delays = MOMENTS[moment] * rng.random() ** 1.5, rng.choice([0, 0.05, 0.7]) * rng.random()
    faults = tuple(
        Fault(kind, after, rng.uniform(0.1, 7 if kind == "stop gateway" else 3))
        for kind, after in zip(kinds, delays, strict=False)
    )
    trip = rng.choice(["heater", "heater", "pump", None])
    between = moment == "run" and len(kinds) == 2 and kinds[0] in _SPARES_THE_SCAN
    gain, calm = round(rng.uniform(0.4, 0.6), 6), rng.uniform(0.3, 1.4)
    between = between and rng.random() < 0.5
    return Trial(number, moment, faults, trip, between, gain, calm, rng.choice(PLANS))


class Pauses:
    """How late this script itself wakes, which tells a busy machine from a slow softloop."""

    def __init__(self):
        self._seen = []
        threading.Thread(target=self._watch, daemon=True).start()

    def longest_since(self, moment):
        return max((length for when, length in self._seen if when > moment), default=0.0)

    def _watch(self):
        while True:
            began = time.monotonic()
            time.sleep(0.02)
            if (late := time.monotonic() - began - 0.02) > 0.02:
                self._seen.append((began, late))


class Campaign:
    def __init__(self, args):
        self.args, self.verdicts, self._pauses = args, [], Pauses()
        self._numbers = iter(args.trials) if args.trials else itertools.count()
        self._faults, self._lock = 0, threading.Lock()
        self.interrupted = False

    def work(self, folder):
        rig = Rig(folder, self.args.watchdog, self.args.limit)
        try:
            while trial := self._next():
                began = time.monotonic()
                verdict = rig.run(trial)
                with self._lock:
                    self._faults -= len(trial.faults) - len(verdict.inflicted)
                    self.verdicts.append(verdict)
                    self._tell(trial, verdict, began, rig)
        finally:
            rig.close()

    def _next(self):
        with self._lock:
            if self.interrupted or self._faults >= self.args.faults:
                return None
            if (number := next(self._numbers, None)) is None:
                return None
            trial = draw(self.args.seed, number)
            self._faults += len(trial.faults)
            return trial

    def _tell(self, trial, verdict, began, rig):
        trip = f", {trial.trip} tripped" if verdict.checked_trip else ""
        faults = " + ".join(verdict.inflicted) or "no fault in time"
        line = f"{trial.number}: {faults} in a {trial.moment}{trip}, plans {trial.plan}: "
        line += f"{verdict.exposure:.2f} of {verdict.limit:g} s"
        if verdict.problems:
            pause, load = self._pauses.longest_since(began), os.getloadavg()[0]
            line += f" FAILED: {'; '.join(verdict.problems)}"
            line += f" (the machine paused for up to {pause:.2f} s, at load {load:.1f})"
            line += "".join(f"\n    {entry}" for entry in rig.log.splitlines()[-30:])
        print(line, file=sys.stderr, flush=True)

    def figures(self):
        """By single fault, or by the two things that failed together."""
        groups = defaultdict(list)
        for verdict in self.verdicts:
            victims = sorted(kind.rpartition(" ")[2] for kind in verdict.inflicted)
            if victims:
                name = " and ".join(victims) if len(victims) > 1 else verdict.inflicted[0]
                groups[name].append(verdict)
        return {
            name: {
                "count": len(group),
                "failed": sum(bool(verdict.problems) for verdict in group),
                "median": round(statistics.median(verdict.exposure for verdict in group), 3),
                "worst": round(max(verdict.exposure for verdict in group), 3),
                "limit": max(verdict.limit for verdict in group),
            }
            for name, group in sorted(groups.items())
        }

    def totals(self):
        def count(field):
            return sum(bool(getattr(verdict, field)) for verdict in self.verdicts)

        return (
            f"{self._faults} faults in {len(self.verdicts)} trials, of which {count('problems')} "
            f"failed; {count('checked_trip')} trips and {count('checked_change')} changes checked; "
            f"{count('checked_plan')} sequences and programmes checked; "
            f"softloop safe run {count('ran_safe')} times"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200, help="a pair counts as two")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--trials", type=int, nargs="+", help="only those with these numbers")
    parser.add_argument("--rigs", type=int, default=2, help="controllers tried side by side")
    parser.add_argument("--limit", type=float, default=1.0, help="seconds to the safe value")
    parser.add_argument("--watchdog", type=float, default=0.6, help="the controller's setting")
    campaign = Campaign(args := parser.parse_args())
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(args.rigs) as pool:
        try:
            list(pool.map(campaign.work, (Path(folder, str(n)) for n in range(args.rigs))))
        finally:
            campaign.interrupted = True
    print(json.dumps(campaign.figures(), indent=1))
    print(campaign.totals(), file=sys.stderr)
    return int(any(verdict.problems for verdict in campaign.verdicts))


if __name__ == "__main__":
    sys.exit(main())
