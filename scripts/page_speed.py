"""Times the operator page with 200 loops, from opening it to a value in the last row.

python scripts/page_speed.py [--screenshots FOLDER]
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.softloop.gateway.pages import DESKTOP, PHONE, chromium, many_loops, opened
from tests.support import Controller

_HAS_VALUE = (
    """() => /\\d/.test(document.querySelector('[data-path="loop_199.pv"]')?.textContent)"""
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--screenshots", type=Path)
    args = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Controller(folder, many_loops(200), "--emulate") as rig,
        chromium() as browser,
    ):
        rig.set("plant.level_120.fault", "dropout")
        rig.wait_for("level_120.alarm", True)
        for name, screen in 2 * [("desktop", DESKTOP), ("phone", PHONE)]:
            with opened(browser, "about:blank", screen) as page:
                began = time.monotonic()
                page.goto(rig.page)
                page.wait_for_function(_HAS_VALUE)
                print(f"{name}: {time.monotonic() - began:.2f} s at load {os.getloadavg()[0]:.0f}")
                if args.screenshots:
                    page.screenshot(path=args.screenshots / f"{name}-200.png")


if __name__ == "__main__":
    main()
