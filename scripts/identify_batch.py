"""Fits seeded tests of known plants under drift, loads and wander, and counts the sound tunings.

    python scripts/identify_batch.py [--first SEED] [--count N] [--jobs N]

A tuning is SIMC's PI for the fitted model. It is sound if, on the true plant, it is stable with an
Ms of 2.1 or less, and has at least half of the integral gain that SIMC gives that plant.
"""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import signal

from controller.model_reduction import half_rule, simc_pi
from controller.transfer_function import TransferFunction
from softloop.identification.fit import fit_model
from softloop.stability.control_law import loop_margins
from softloop.tuning.design import block_settings

PLANTS = ("first order", "second order", "integrating", "integrating with a lag")
INPUTS = ("one step", "there and back", "several steps")
DISTURBANCES = ("clean", "drift", "load", "wander")


class Outcome(NamedTuple):
    name: str
    trust: str
    is_sound: bool
    has_wrong_sign: bool
    has_warnings: bool
    seconds: float


def random_plant(random, kind):
    """The plant, and how long a test of it lasts."""
    gain, lag = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1), 10 ** random.uniform(0.5, 3)
    delay = lag * 10 ** random.uniform(-1, 0)
    second = lag * random.uniform(0.15, 1)
    denominator, span = {
        "first order": ([lag, 1], lag + delay),
        "second order": ([lag * second, lag + second, 1], lag + second + delay),
        "integrating": ([lag, 0], 2 * delay),
        "integrating with a lag": ([lag * second, lag, 0], 2 * (delay + second)),
    }[kind]
    return TransferFunction([gain], denominator, delay), span * random.uniform(9, 16)


def respond(plant, seconds, steps):
    """By scipy, for steps given as (time, size)."""
    fine = np.linspace(0, seconds[-1], 1500)
    unit = signal.step((plant.numerator, plant.denominator), T=fine)[1]
    return sum(size * np.interp(seconds - at - plant.delay, fine, unit) for at, size in steps)


def random_test(seed):
    """Its name, the true plant, and time, input and output. Any 48 seeds in a row cover all."""
    random = np.random.default_rng(seed)
    kind, disturbance, moves = PLANTS[seed % 4], DISTURBANCES[seed // 4 % 4], INPUTS[seed % 3]
    plant, length = random_plant(random, kind)
    seconds = np.linspace(0, length, random.integers(300, 900))
    shares, levels = {
        "one step": ([0.12], [1]),
        "there and back": ([0.1, 0.55], [1, 0]),
        "several steps": ([0.1, 0.32, 0.55, 0.78], [1, -0.6, 0.5, -0.2]),
    }[moves]
    rows = ((shares + random.uniform(-0.03, 0.03, len(shares))) * len(seconds)).astype(int)
    sizes = np.diff(levels, prepend=0) * random.choice([-10, 10])
    steps = list(zip(seconds[rows], sizes, strict=True))
    output = respond(plant, seconds, steps)
    response, share = np.ptp(output), seconds / length

    shape = np.zeros(len(seconds))
    if disturbance == "drift":
        shape = share
    elif disturbance == "load":
        lagged = TransferFunction([1], [length * 10 ** random.uniform(-2.7, -1), 1])
        through = plant.with_delay(0) if random.random() < 0.5 else lagged
        shape = respond(through, seconds, [(random.uniform(0.05, 0.9) * length, 1)])
    elif disturbance == "wander" and random.random() < 0.5:
        shape = sum(
            np.sin(2 * np.pi * (random.uniform(0.5, 3) * share + random.random())) for _ in "abc"
        )
    elif disturbance == "wander":
        shape = signal.lfilter([1], [1, -0.9], random.normal(size=len(seconds)).cumsum())
    size = random.choice([-1, 1]) * random.uniform(0.08, 0.2) * response
    output = 50 + output + size * shape / (np.ptp(shape) or 1)
    output += random.normal(0, 0.01 * response, len(seconds))
    name = f"{kind}, {moves}, {disturbance}"
    if random.random() < 0.4:
        quantum = random.uniform(0.005, 0.03) * response
        output, name = np.round(output / quantum) * quantum, f"{name}, quantised"
    return name, plant, (seconds, 40 + sum(size * (seconds >= at) for at, size in steps), output)


def simc(model):
    low = half_rule(model)
    return simc_pi(low, low.dead_time)


def is_sound(model, plant):
    if not half_rule(model).dead_time:
        return False
    (kc, ti), (true_kc, true_ti) = simc(model), simc(plant)
    margins = loop_margins(block_settings({"kc": kc, "ti": ti}), plant)
    return margins.stable and margins.ms <= 2.1 and kc / ti / (true_kc / true_ti) >= 0.5


def run(seed):
    name, plant, samples = random_test(seed)
    started = time.process_time()
    result = fit_model(*samples)
    seconds, sound = time.process_time() - started, is_sound(result.model, plant)
    if not sound or result.trust != "good":
        print(f"{seed} {name}: {plant}\n  {'sound' if sound else 'UNSOUND'} {result.model}")
        print(f"  {result.trust}: {result.reason}", flush=True)
    wrong_sign = result.gain * plant.gain < 0
    return Outcome(name, result.trust, sound, wrong_sign, bool(result.warnings), seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=50_000, help="the first seed")
    parser.add_argument("--count", type=int, default=336)
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        outcomes = list(pool.map(run, range(args.first, args.first + args.count)))
    sound = sum(o.is_sound for o in outcomes)
    wrong = sum(o.has_wrong_sign for o in outcomes)
    misjudged = sum(o.trust == "good" and not o.is_sound for o in outcomes)
    trust = Counter(o.trust for o in outcomes)
    clean = [o for o in outcomes if "clean" in o.name]
    seconds = [o.seconds for o in outcomes]
    print(f"{args.count} tests: {sound} sound, {wrong} of the wrong sign, {dict(trust)}")
    print(f"unsound but called good: {misjudged}")
    print(
        f"clean tests without a warning: {sum(not o.has_warnings for o in clean)} of {len(clean)}"
    )
    print(f"processor time: median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s")
    is_met = sound >= 0.97 * args.count and trust["good"] >= 0.8 * args.count
    return int(not is_met or wrong > 0 or misjudged > 0)


if __name__ == "__main__":
    sys.exit(main())
