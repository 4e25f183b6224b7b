"""Runs the linters and then all tests. With arguments, it only passes them to pytest.

With --quick, it runs ruff and the tests of the core that need no process.
"""

import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLATFORMS = ("linux", "win32", "darwin")
LINTERS = (
    "ruff check .",
    "ruff format --check --quiet .",
    "lint-imports --no-logo",
    *(f"mypy --platform {name} --cache-dir .mypy_cache/{name}" for name in PLATFORMS),
)
# Most of the long tests wait for real processes, so three run at once, and in the files' order.
WHOLE_SUITE = ["--numprocesses", "3", "--dist", "loadfile", "--no-loadscope-reorder"]


QUICK = [
    *("--numprocesses", "2", "tests/test_structure.py", "tests/softloop/config"),
    *(f"tests/controller/test_{name}.py" for name in ("off", "restarts", "keys", "checkpoint")),
    *("tests/controller/conformance", "tests/controller/blocks"),
    *(
        f"--ignore=tests/controller/blocks/test_{name}.py"
        for name in ("dead_time", "multivariable")
    ),
    "tests/test_docs.py::test_every_block_and_key_is_listed",
]


def passes(linter):
    program, *arguments = linter.split()
    command = [Path(sysconfig.get_path("scripts")) / program, *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    verdict = "FAILED" if done.returncode else "passed"
    sys.stdout.buffer.write(f"== {linter}: {verdict}\n".encode() + done.stdout)
    sys.stdout.buffer.flush()
    return not done.returncode


def main(arguments):
    os.chdir(ROOT)
    linters = LINTERS[:2] if arguments == ["--quick"] else () if arguments else LINTERS
    arguments = QUICK if arguments == ["--quick"] else arguments
    with ThreadPoolExecutor(len(LINTERS)) as pool:
        if not all(list(pool.map(passes, linters))):
            return 1
    import pytest

    return pytest.main(["-q", *(arguments or WHOLE_SUITE)])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
