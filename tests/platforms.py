"""Skips the tests whose own tools this system lacks, and says which tool that is.

Only what a test itself asks for counts. The same lack inside softloop is a failure.
"""

import fnmatch
import sys
import traceback
from pathlib import Path

import pytest

_ROOT = Path(__file__).parent.parent
_PACKAGES = "controller", "io_drivers", "plant_emulator", "softloop"
_POSIX_MODULES = {"fcntl", "pty", "resource", "termios", "tty"}
_POSIX_NAMES = {"SIGCONT", "SIGHUP", "SIGKILL", "SIGSTOP", "getuid", "mkfifo", "openpty", "rlimit"}

# By the name of the test or its file, where no missing name shows the need.
_NEED_LINUX = {
    "test_iio.py*": "the kernel's device files",
    "test_lgpio.py*": "the kernel's GPIO interface",
    "test_systemd.py*": "systemd",
    "test_systemd_hears_that_it_is_ready_alive_and_stopping": "systemd's kind of socket",
    "test_a_missing_permission_names_the_dialout_group*": "the dialout group",
}
_NEED_POSIX = {
    "test_secrets_are_for_their_owner_only_and_no_password_is_stored": "file modes",
    "test_each_quirk_alone_and_some_pairs": "a pseudo-terminal",
    "test_the_emulator_survives_noise*": "a pseudo-terminal",
    "test_a_port_that_is_missing_busy_or_no_port_is_explained*": "a pseudo-terminal",
    "test_the_firmata_emulator_streams_reports_for_clients_that_do_not_poll": "a pseudo-terminal",
    "test_the_tclab_package_drives_the_tclab_emulator": "a pseudo-terminal",
    "test_an_ascii_bus_answers_pymodbus_and_echoes_if_told_to": "a pseudo-terminal",
    "test_a_deleted_history_raises_the_alarm_and_is_begun_anew[[]rm]": "to delete an open file",
    "test_a_trip_outlives_the_deletion_of_the_state_folder_in_mid_run": "to delete an open file",
    "test_pairs_of_faults_leave_no_output_on_and_lose_no_trip": "POSIX signals",
    "test_an_output_that_stands_for_too_long_fails_the_campaign": "POSIX signals",
    "test_every_kind_of_fault_leaves_the_outputs_controlled_or_safe": "POSIX signals",
}


def _is_in(code, folder):
    return Path(code.co_filename).is_relative_to(_ROOT / folder)


def _lacking(error):
    codes = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    own = [index for index, code in enumerate(codes) if _is_in(code, "tests")]
    if not own or sys.platform == "linux":
        return None
    called = codes[own[-1] + 1 :]
    if called and called[0].co_qualname == "Pty.__init__" and sys.platform == "win32":
        return "a pseudo-terminal"
    if any(_is_in(code, package) for code in called for package in _PACKAGES):
        return None
    if isinstance(error, ModuleNotFoundError) and error.name in _POSIX_MODULES:
        return f"the module {error.name}"
    if isinstance(error, AttributeError) and error.name in _POSIX_NAMES:
        return error.name
    return None


def _skip_if_lacking(report, error, path):
    if report.failed and error and (tool := _lacking(error.__cause__ or error)):
        report.outcome = "skipped"
        report.longrepr = str(path), 0, f"needs {tool}, which this system lacks"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    raised = getattr(report, "call", None) and report.call.excinfo
    _skip_if_lacking(report, raised and raised.value, collector.path)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    _skip_if_lacking(report, call.excinfo and call.excinfo.value, item.path)
    return report


def pytest_collection_modifyitems(items):
    needs = {} if sys.platform == "linux" else _NEED_LINUX
    needs = needs | (_NEED_POSIX if sys.platform == "win32" else {})
    for item in items:
        for pattern, need in needs.items():
            if fnmatch.fnmatchcase(item.nodeid, f"*{pattern}"):
                item.add_marker(
                    pytest.mark.skip(reason=f"needs {need}, which this system does not offer")
                )
