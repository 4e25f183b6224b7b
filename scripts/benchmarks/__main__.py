"""Runs each measurement several times and prints its median, lowest and highest figures."""

import argparse
import logging
import os
import platform
import statistics

from scripts.benchmarks import cascade_cost, compute, footprint, timing

MEASUREMENTS = {
    "lateness": timing.lateness,
    "spin": timing.lateness_with_spin,
    "subscribers": timing.under_subscriptions,
    "plain": timing.beside_the_plain_script,
    "fast": timing.one_millisecond,
    "turnaround": timing.turnaround,
    "write": timing.write_to_device,
    "pid": compute.pid_step,
    "scaling": compute.scaling,
    "simulate": compute.simulation,
    "mpc": compute.mpc_solve,
    "multivariable": compute.multivariable_solve,
    "trend": compute.day_of_trend,
    "cascade": cascade_cost.measure,
    "footprint": footprint.demo,
    "soak": footprint.soak,
}

logging.getLogger("asyncua").setLevel(logging.ERROR)
parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
parser.add_argument("names", nargs="*", help=f"of {', '.join(MEASUREMENTS)}; default: all but soak")
parser.add_argument("--runs", type=int, default=3)
args = parser.parse_args()
if unknown := set(args.names) - MEASUREMENTS.keys():
    parser.error(f"no measurement named {unknown.pop()}")

print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in args.names or list(MEASUREMENTS)[:-1]:
    print(f"\n{name}: {MEASUREMENTS[name].__doc__.splitlines()[0]}", flush=True)
    runs = [MEASUREMENTS[name]() for _ in range(1 if name == "soak" else args.runs)]
    for figure in runs[0]:
        seen = [run[figure] for run in runs]
        print(f"  {figure:44} {statistics.median(seen):9.4g}  ({min(seen):.4g} to {max(seen):.4g})")
