"""Closes a loop through a Modbus device with seeded quirks, alone and in pairs.

python -m scripts.modbus_draws [COUNT [FIRST_SEED]]
"""

import asyncio
import logging
import sys

from tests.peers.moody_rig import run_draw

AT_ONCE = 12


async def main(count=200, first=0):
    places = asyncio.Semaphore(AT_ONCE)

    async def passes(seed):
        async with places:
            name, took, problems = await run_draw(seed)
        print(f"{name}: {problems or f'passed; in control after {took:.0f} s'}", flush=True)
        return not problems

    passed = sum(await asyncio.gather(*map(passes, range(first, first + count))))
    print(f"{passed} of {count} draws passed")
    return int(passed < count)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(asyncio.run(main(*map(int, sys.argv[1:]))))
