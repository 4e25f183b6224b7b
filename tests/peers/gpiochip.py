"""The lines of the stand-in chip in gpiochip.c, seen from outside."""

import contextlib
import fcntl
import importlib.util
import os
import sys
from pathlib import Path

import pytest

from tests.peers.programs import ROOT, _compiled, need
from tests.support import require

RIG = """
[controller]
period = 0.05

[devices.pi]
driver = "gpio"
pwm_frequency = 0.1
timeout = 10

[inputs.door]
device = "pi"
address = "pullup:5"

[outputs.heater]
device = "pi"
address = "pwm:18"
source = "door"
safe = 0

[outputs.pump]
device = "pi"
address = "digital:17"
source = "door"
safe = 0
"""
UNWRITABLE = "/proc"  # also for root


class Chip:
    """Processes that are started with `environment` have it as /dev/gpiochip0."""

    def __init__(self, folder: Path) -> None:
        need("gcc", Path("/usr/include/linux/gpio.h"))
        found = importlib.util.find_spec("lgpio")
        if not found and sys.version_info >= (3, 13):
            pytest.skip("lgpio has no wheel for this Python")
        require(found, "lgpio is missing: install the dev extra")
        self.folder = folder
        folder.mkdir()
        (folder / "chip0").write_text("pinctrl-bcm2711")
        (folder / "model").write_bytes(bytes.fromhex("00c03114"))  # a Pi 4
        self.environment = os.environ | {
            "LD_PRELOAD": str(_compiled("gpiochip.c", "-shared", "-fPIC", "-U_FORTIFY_SOURCE")),
            "GPIOCHIP_FOLDER": str(folder),
            "PYTHONPATH": os.environ.get("PYTHONPATH", str(ROOT)),
        }

    def changes(self, line: int) -> list[tuple[float, str]]:
        log = self.folder / f"{line}.log"
        rows = log.read_text().split("\n")[:-1] if log.exists() else []
        return [(float(at), state) for at, state in map(str.split, rows)]

    def states(self, line: int) -> str:
        """Each state so far: 0, 1, or z while it is not driven."""
        return "".join(state for _, state in self.changes(line))

    def state(self, line: int) -> str:
        return self.states(line)[-1:] or "z"

    def apply(self, line: int, level: int) -> None:
        (self.folder / f"{line}.wire").write_text(str(level))

    @contextlib.contextmanager
    def taken(self, line: int):
        """As by another program. Raises `BlockingIOError` if the line is busy."""
        with open(self.folder / str(line), "a") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield
