"""Fails the test that leaves a process or a file open.

Python warns of a leak only when it collects the garbage, which may be many tests later.
"""

import gc
import os
import subprocess
import weakref

import psutil
import pytest

_started = weakref.WeakSet()
_shared = set()  # the living fixtures that serve several tests


def pytest_fixture_setup(fixturedef):
    if fixturedef.scope in ("class", "module", "package"):
        _shared.add(fixturedef)


def pytest_fixture_post_finalizer(fixturedef):
    _shared.discard(fixturedef)


@pytest.fixture(autouse=True, scope="session")
def processes_are_noted():
    start = subprocess.Popen.__init__

    def start_and_note(process, *arguments, **options):
        start(process, *arguments, **options)
        _started.add(process)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subprocess.Popen, "__init__", start_and_note)
        yield


def _open_files():
    if os.name == "posix":
        return set(os.listdir("/dev/fd"))
    return set(range(psutil.Process().num_handles()))


@pytest.fixture(autouse=True)
def nothing_is_left_open():
    _started.clear()
    before = _open_files()
    yield
    # A shared fixture may own a process that the test has started.
    left = [] if _shared else [process for process in _started if process.poll() is None]
    for process in left:
        with process:
            process.kill()
    if _open_files() - before:  # collecting is too slow to do after every test
        gc.collect()
    assert not left, f"left running: {[process.args for process in left]}"
