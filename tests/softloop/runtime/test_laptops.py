"""What Windows, macOS and a Linux desktop need, as far as any system can check it."""

import contextlib
import errno
import os
import subprocess
import sys
import threading

import psutil
import pytest
import serial

from controller.checkpoint import Checkpoint
from io_drivers.serial_hints import cause_of
from softloop.gateway.line_log import LineLog
from softloop.storage.files import write_atomically
from softloop.storage.retained import Retained
from tests.heater import DRIVEN
from tests.support import IS_WINDOWS, Controller, is_running, wait_until

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs systemd's way to stay awake")
on_windows = pytest.mark.skipif(not IS_WINDOWS, reason="only Windows guards a file that is open")


def desktop_with(folder, inhibitor):
    """An environment whose systemd-inhibit is this script: a test must not ask the real one."""
    (tool := folder / "systemd-inhibit").write_text(f"#!/bin/sh\n{inhibitor}\n")
    tool.chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "XDG_CURRENT_DESKTOP": "GNOME"}


@on_linux
def test_sleep_is_held_off_until_the_run_ends_even_by_a_kill(tmp_path, heater):
    script = f'echo $$ "$1" > {tmp_path}/asked; shift 3; exec "$@"'
    with Controller(tmp_path, heater.text, env=desktop_with(tmp_path, script), wait=False) as run:
        run.wait_for_log("the computer is kept awake")
        pid, what = (tmp_path / "asked").read_text().split()
        assert what == "--what=sleep:handle-lid-switch"
        holder = psutil.Process(int(pid))
        heater.wait_for(DRIVEN)
        assert is_running(holder)
        run.kill([member for member in run.family() if member != holder])
        wait_until(lambda: not is_running(holder))


@on_linux
def test_a_refusal_to_stay_awake_is_told_and_control_goes_on(tmp_path, heater):
    refusing = desktop_with(tmp_path, "echo Access denied >&2; exit 1")
    with Controller(tmp_path, heater.text, env=refusing, wait=False) as run:
        run.wait_for_log("cannot be kept awake (systemd-inhibit: Access denied)")
        heater.wait_for(DRIVEN)
        run.kill()


@pytest.mark.skipif(IS_WINDOWS, reason="needs flock")
def test_the_instance_lock_of_macos_names_a_living_holder_and_no_dead_one(tmp_path, monkeypatch):
    from softloop.runtime.instance_locks import LockedFile

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    code = (
        "import contextlib; from softloop.runtime.instance_locks import LockedFile;"
        "print(LockedFile('1/2/scan').claim(held := contextlib.ExitStack()), flush=True); input()"
    )
    lock, pipe = LockedFile("1/2/scan"), subprocess.PIPE
    assert lock.holders() == []
    with subprocess.Popen([sys.executable, "-c", code], stdin=pipe, stdout=pipe) as holder:
        assert holder.stdout.readline() == b"True\n"
        with contextlib.ExitStack() as held:
            assert not lock.claim(held)
        assert (lock.holders(), LockedFile("1/2/gateway").holders()) == ([holder.pid], [])
        holder.kill()
    assert lock.holders() == []
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]
    with contextlib.ExitStack() as held:
        assert lock.claim(held)


OPEN = "could not open port 'COM3': "
CONFIGURE = "Cannot configure port, something went wrong. Original message: "


@pytest.mark.parametrize(
    ("system", "error", "hint"),
    [
        ("win32", [OPEN + "FileNotFoundError(2, 'Datei nicht gefunden', None, 2)"], "such as COM3"),
        ("win32", [OPEN + "PermissionError(13, 'Access is denied.', None, 5)"], "another program"),
        ("win32", [CONFIGURE + "OSError(22, 'The parameter is incorrect.', None, 87)"], "baud"),
        ("win32", [OPEN + "OSError(22, 'Something new.', None, 9999)"], "Something new."),
        ("darwin", [errno.ENOENT, "could not open port"], "/dev/cu."),
        ("darwin", [errno.EBUSY, "could not open port"], "another program"),
        ("darwin", [errno.EACCES, "could not open port"], "ls -l"),
        ("linux", [errno.EACCES, "could not open port"], "dialout"),
    ],
)
def test_a_serial_error_gets_the_hint_of_its_system(system, error, hint):
    assert hint in cause_of(serial.SerialException(*error), system)


def test_a_file_is_replaced_although_a_reader_has_it_for_a_moment(tmp_path):
    (path := tmp_path / "users.json").write_bytes(b"old")
    closing = threading.Timer(0.05, path.open("rb").close)
    closing.start()
    write_atomically(path, b"new")
    closing.join()
    assert path.read_bytes() == b"new"


@on_windows
def test_a_file_that_stays_open_is_named_and_left_whole(tmp_path):
    (path := tmp_path / "rig.toml").write_bytes(b"old")
    with path.open("rb"), pytest.raises(OSError, match="another program has it open") as raised:
        write_atomically(path, b"new")
    assert raised.value.filename == str(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("rig.toml", b"old")]


class AtOnce:
    def submit(self, work):
        work()

    async def drain(self):
        pass


@on_windows
async def test_a_log_that_is_open_elsewhere_loses_no_lines_and_rotates_later(tmp_path):
    log = LineLog(tmp_path / "audit.jsonl", AtOnce(), largest_file=1000)
    for number, file in enumerate(log.files):
        file.write_text(f"{number}" * 1001 + "\n")
    with log.files[0].open("rb"):
        for _ in range(4):
            log.add(1e9, event="held")
            await log.drain()
    log.add(1e9, event="free")
    await log.drain()
    newest, *older = (file.read_text() for file in log.files)
    assert "free" in newest
    assert ([text[0] for text in older], older[0].count("held")) == (["0", "1", "2"], 4)


def test_a_retained_state_grows_older():
    retained = Retained.now(Checkpoint({}, {}))
    wait_until(lambda: retained.age() > 0, timeout=10)
