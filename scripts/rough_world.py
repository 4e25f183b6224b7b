"""Runs seeded loops clean and through noise, dropouts, trips and restarts.

python -m scripts.rough_world [COUNT] [--first SEED] [--coupled]
"""

import argparse
import sys

from tests.controller import rough_coupled, rough_world


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--coupled", action="store_true", help="draw multivariable_mpc blocks")
    args = parser.parse_args()
    check = (rough_coupled if args.coupled else rough_world).check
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
