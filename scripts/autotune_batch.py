"""Autotunes emulated loops while a load hits each at a random moment, and judges what is installed.

    python scripts/autotune_batch.py [--first SEED] [--count N] [--together N]

Gains are good if, on the true plant, they are stable with an Ms of 2.1 or less, and have at least
half of the integral gain of SIMC's PI at the same Ms target. It needs the repository's tests.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from controller.model_text import parse_model
from softloop import tune
from softloop.stability.control_law import loop_margins
from softloop.tuning.design import block_settings
from tests.autotune_rig import PERIOD, loop_text, rig_text
from tests.support import Controller, wait_until

PATIENCE = 400  # seconds for all the loops of one run


def random_loop(seed):
    """The plant, and the size of the load and how long after the start of the test it comes."""
    random = np.random.default_rng(seed)
    gain = random.choice([-1, 1]) * random.uniform(0.6, 1.3)
    lag, delay = random.uniform(2, 5), random.uniform(0.3, 1)
    denominator = (
        f"({lag:.2f}s+1)",
        f"({lag:.2f}s+1)",
        f"(({lag:.2f}s+1)({lag * random.uniform(0.2, 0.6):.2f}s+1))",
        f"({2 * lag:.2f}s)",
    )[seed % 4]
    load = random.choice([-1, 1]) * random.uniform(3, 10)
    return f"{gain:.2f}exp(-{delay:.2f}s)/{denominator}", load, random.uniform(0, 6 * lag)


def judge(model, gains):
    usual = tune(model, ms=1.55, sample_time=PERIOD).block
    settings = block_settings({key: value for key, value in gains.items() if value})
    margins = loop_margins(settings, parse_model(model), PERIOD)
    share = settings.gains.ki / (usual["kc"] / usual["ti"])
    is_good = margins.stable and margins.ms <= 2.1 and share >= 0.5
    return "good" if is_good else "BAD", f"Ms {margins.ms:.2f}, {share:.2f} of the integral gain"


def run(seeds, folder):
    loops = {f"loop{seed}": random_loop(seed) for seed in seeds}
    texts = []
    for index, (name, (model, _, _)) in enumerate(loops.items()):
        cautious = tune(model, ms=1.3).block
        texts.append(loop_text(name, index, model, f"kc = {cautious['kc']}\nti = {cautious['ti']}"))
    with Controller(folder, rig_text(texts), "--emulate") as controller:
        for name in loops:
            wait_until(lambda name=name: controller.get(f"{name}.pv"))
            assert controller.request("POST", f"/api/autotune/{name}/start", {})[0] == 200
        due, loaded, running = {}, set(), set(loops)
        give_up = time.monotonic() + PATIENCE
        while running and time.monotonic() < give_up:
            time.sleep(0.2)
            for name in sorted(running):
                model, load, after = loops[name]
                status = controller.request("GET", f"/api/autotune/{name}")[1]
                if status["message"].startswith("testing"):
                    due.setdefault(name, time.monotonic() + after)
                    # Comes early if the test is about to end, as a load after it would be no trial.
                    is_ending = abs((controller.get(f"{name}.output") or 0) - 47.5) < 1
                    if name not in loaded and (time.monotonic() > due[name] or is_ending):
                        controller.set(f"plant.{name}_y.load", load)
                        loaded.add(name)
                if status["state"] == "running":
                    continue
                running.remove(name)
                outcome, detail = "refused", status["message"]
                if status["state"] == "proposed":
                    controller.request("POST", f"/api/autotune/{name}/accept", {})
                    keys = ("kc", "ti", "td", "derivative_filter")
                    outcome, detail = judge(model, {k: controller.get(f"{name}.{k}") for k in keys})
                hit = f"load {load:+.1f} by {after:.1f} s" if name in loaded else "NO LOAD"
                print(f"{name} {model}, {hit}: {outcome}: {detail}", flush=True)
                yield outcome if name in loaded else f"{outcome} without a load"
        yield from ("unfinished" for _ in running)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--together", type=int, default=10, help="loops in one run")
    args = parser.parse_args()
    seeds, outcomes = range(args.first, args.first + args.count), Counter()
    for first in range(0, args.count, args.together):
        with tempfile.TemporaryDirectory() as folder:
            outcomes.update(run(seeds[first : first + args.together], folder))
    print(dict(outcomes))
    return int(any("BAD" in name for name in outcomes) or outcomes["good"] < 0.8 * args.count)


if __name__ == "__main__":
    sys.exit(main())
