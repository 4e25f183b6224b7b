"""Starts the product and its peers for a measurement."""

import contextlib
import re
import statistics
import subprocess
import sys
import tempfile
import time

from tests.support import ROOT, Controller

PEERS = [sys.executable, "-m", "scripts.benchmarks.peers"]


def seconds(work, repeats=7):
    """The median of several tries."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def tank(period, port=5020, keys=""):
    text = (ROOT / "configs" / "tank_cascade.toml").read_text()
    return re.sub(r'period = "50ms"', f"period = {period}\n{keys}", text).replace("5020", str(port))


@contextlib.contextmanager
def product(text, *flags, **options):
    with tempfile.TemporaryDirectory() as folder:
        summary = "--summary", f"{folder}/summary.json"
        with Controller(folder, text, *summary, *flags, **{"opcua": True} | options) as controller:
            controller.summary = controller.file.with_name("summary.json")
            yield controller


@contextlib.contextmanager
def peer(*arguments):
    """Returns once the peer says that it is ready."""
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([*PEERS, *map(str, arguments)], text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n", f"the peer {arguments[0]} did not start"
            yield process
        finally:
            process.kill()
