"""Runs seeded loops clean and through noise, dropouts, trips and restarts.

python -m scripts.rough_world [COUNT] [--first SEED]
"""

import argparse
import sys

from tests.controller.rough_world import check


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0)
    args = parser.parse_args()
    failed = 0
    for seed in range(args.first, args.first + args.count):
        try:
            check(seed)
        except AssertionError as error:
            failed += 1
            print(error, flush=True)
    print(f"{args.count - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
