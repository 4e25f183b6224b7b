"""The suite's own check for leaks."""

import re
import subprocess
import sys

from tests.support import ROOT

LEAKY = """
import gc, socket, subprocess, sys
gc.disable()
kept = []

def test_process():
    kept.append(subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE))

def test_socket():
    cycle = [socket.socket()]
    cycle.append(cycle)

def test_innocent():
    gc.collect()
"""


def test_a_leak_fails_the_test_that_causes_it_and_no_other(tmp_path):
    (file := tmp_path / "test_leaky.py").write_text(LEAKY)
    flags = "-p", "tests.leaks", "-p", "no:asyncio", "-W", "error", "-rEf", "--rootdir", tmp_path
    command = [sys.executable, "-m", "pytest", *flags, file]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    blamed = re.findall(r"(?m)^(?:ERROR|FAILED) \S*::(\w+)", printed)
    assert blamed == ["test_process", "test_socket"], printed
