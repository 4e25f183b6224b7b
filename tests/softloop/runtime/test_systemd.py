"""The unit's commands, run by hand as systemd would run them."""

import os
import shlex
import subprocess
import time

import pytest

from controller.errors import BadInput, Failure
from softloop.runtime.systemd import run_within_limit
from tests.peers.gpiochip import RIG, UNWRITABLE, Chip
from tests.support import Controller, Process, free_port, is_running, softloop, wait_until


def test_the_unit_makes_the_pins_safe_after_all_processes_are_killed(tmp_path):
    chip, file = Chip(tmp_path / "chip"), tmp_path / "rig.toml"
    file.write_text(f"{RIG}[opcua]\nenabled = false\n[web]\nport = {free_port()}\n")
    text = softloop("service", file, "--state-dir", tmp_path / "state").stdout
    unit = dict(line.split("=", 1) for line in text.splitlines() if "=" in line)
    assert unit["WorkingDirectory"] == f"/var/lib/{unit['StateDirectory']}"
    assert unit["SupplementaryGroups"] == "dialout gpio"
    assert unit["StartLimitIntervalSec"] == "0"  # or the sixth start by hand is refused
    options = {"env": chip.environment, "cwd": UNWRITABLE}
    with Process(tmp_path / "log", command=shlex.split(unit["ExecStart"]), **options) as service:
        service.wait_for_log("operator page at")
        wait_until(lambda: chip.state(17) == chip.state(18) == "1")
        family = service.family()
        service.kill()
    wait_until(lambda: not any(map(is_running, family)))
    assert chip.state(17) == chip.state(18) == "1"
    subprocess.run(shlex.split(unit["ExecStopPost"]), check=True, **options)
    assert chip.state(17) == chip.state(18) == "0"


def test_only_failed_runs_in_a_row_within_an_hour_end_the_restarts(tmp_path, monkeypatch, capsys):
    def fail(times, error=Failure):
        def run():
            raise error("broken")

        for _ in range(times):
            with pytest.raises(error):
                run_within_limit(run)

    record, runs = tmp_path / "failed-runs", []
    monkeypatch.setenv("SOFTLOOP_FAILED_RUNS", str(record))
    fail(4)
    assert [run_within_limit(lambda: None) for _ in range(8)] == [0] * 8
    fail(8, BadInput)
    record.write_text(f"{time.monotonic() - 3601} " * 5)
    fail(5)
    assert (run_within_limit(lambda: runs.append(1)), runs) == (3, [])
    assert "5 runs in a row" in capsys.readouterr().err
    assert (run_within_limit(lambda: runs.append(1)), runs) == (0, [1])  # a start by hand


def test_the_unit_does_not_restart_a_run_that_has_used_up_max_restarts(tmp_path):
    text = RIG.replace("[controller]", "[controller]\nmax_restarts = 0")
    environment = os.environ | {"SOFTLOOP_FAILED_RUNS": str(tmp_path / "failed-runs")}
    with Controller(tmp_path, text, "--emulate", env=environment) as controller:
        controller.child("scan").kill()
        status = controller.process.wait(60)
        assert "stays stopped" in controller.log
    unit = softloop("service", controller.file).stdout
    assert f"RestartPreventExitStatus=2 {status}\n" in unit
    assert "Environment=SOFTLOOP_FAILED_RUNS=/run/softloop/controller/" in unit
    assert "RuntimeDirectory=softloop/controller\nRuntimeDirectoryPreserve=restart\n" in unit
