"""Runs random programs through faults, stops and reloads, and judges their outputs by the rules.

    python scripts/random_programs.py --seeds 5000
    python scripts/random_programs.py --show 17

`--code` names another checkout to judge, such as an earlier release. The status is 1 if any seed
breaks a rule.
"""

import argparse
import sys
import time
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).absolute().parent.parent


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5000, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print its file and its fault")
    parser.add_argument("--code", type=Path, default=ROOT, metavar="FOLDER")
    args = parser.parse_args()
    sys.path[:0] = str(args.code), str(ROOT)
    from tests.controller.conformance.random_runs import random_run

    if args.show is not None:
        run = random_run(args.show)
        print(run.report() if run.oracle.faults else "no fault")
        return int(bool(run.oracle.faults))

    began, failed, judged = time.monotonic(), defaultdict(list), defaultdict(int)
    for seed in range(args.first, args.first + args.seeds):
        try:
            oracle = random_run(seed).oracle
        except Exception as error:
            failed["crash"].append(seed)
            print(f"{seed}: crash: {error!r}", file=sys.stderr)
            continue
        for rule in oracle.judged:
            judged[rule] += 1
        for rule, fault in {fault.rule: fault for fault in reversed(oracle.faults)}.items():
            failed[rule].append(seed)
            print(f"{seed}: {rule} in scan {fault.scan}: {fault.text}", file=sys.stderr)
    for rule in sorted({*judged, *failed}):
        print(f"{rule}: broken in {len(failed[rule])} seeds, judged in {judged[rule]}")
    count = len({seed for seeds in failed.values() for seed in seeds})
    print(f"{count} of {args.seeds} seeds failed, in {time.monotonic() - began:.0f} s")
    return int(bool(count))


if __name__ == "__main__":
    sys.exit(main())
