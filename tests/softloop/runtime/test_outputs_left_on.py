"""Pairs of faults, failed starts and `softloop safe`, judged at the device."""

import contextlib
import json
import os
import signal
import sys

import psutil
import pytest

from tests.heater import DRIVEN, SAFE, Heater
from tests.support import Controller, Process, is_running, softloop, wait_until

KILL, STOP = psutil.Process.kill, psutil.Process.suspend


def with_watchdog(text, seconds):
    return text.replace("[controller]", f"[controller]\nwatchdog = {seconds}")


@contextlib.contextmanager
def driving(folder, heater, text=None, **options):
    """A controller with the heater on. Its orphans are ended too."""
    with Controller(folder, text, **options) as controller:
        family = controller.family()
        try:
            heater.wait_for(DRIVEN)
            yield controller
        finally:
            controller.kill(family)


def safe(controller, *flags):
    return softloop("safe", controller.file, "--state-dir", controller.state, *flags)


@pytest.mark.parametrize(("supervisor", "scan"), [(KILL, STOP), (KILL, KILL), (STOP, KILL)])
def test_the_gateway_acts_when_the_supervisor_and_the_scan_both_fail(
    tmp_path, heater, supervisor, scan
):
    with driving(tmp_path, heater, with_watchdog(heater.text, 600)) as controller:
        family, victim = controller.family(), controller.child("scan")
        victim.suspend()
        supervisor(family[0])
        scan(victim)
        wait_until(lambda: not any(map(is_running, family)), what="every process to end")
        assert heater.power == SAFE
    last = json.loads((controller.state / "audit.jsonl").read_text().splitlines()[-1])
    assert (last["event"], last["who"]) == ("safe", "the gateway")


def test_a_gateway_that_was_still_starting_acts_too(tmp_path, heater):
    with Controller(tmp_path, heater.text, wait=False) as controller:
        starting = controller.child("gateway")
        wait_until(lambda: "numpy" in "".join(m.path for m in starting.memory_maps()))
        # Under Wine, psutil later takes a process that it saw being created for another one.
        (gateway := psutil.Process(starting.pid)).suspend()
        scan = controller.child("scan")
        try:
            heater.wait_for(DRIVEN)
            scan.suspend()
            controller.process.kill()
            gateway.resume()
            wait_until(lambda: not is_running(gateway))
            assert (heater.power, is_running(scan)) == (SAFE, False)
        finally:
            controller.kill([*controller.family(), scan, gateway])


def test_a_hung_orphan_is_ended_by_the_next_start_and_by_safe(tmp_path, heater):
    def orphan_the_scan(controller):
        scan, gateway = controller.child("scan"), controller.child("gateway")
        scan.suspend()
        controller.kill([controller.family()[0], gateway])
        assert heater.power == DRIVEN
        return scan

    with driving(tmp_path, heater, heater.text) as first:
        orphan = orphan_the_scan(first)
        with driving(tmp_path, heater) as second:
            assert not is_running(orphan)
            orphan = orphan_the_scan(second)
            assert softloop("safe", second.file).returncode == 0
            assert (heater.power, is_running(orphan)) == (SAFE, False)


def test_values_that_are_not_renewed_are_bad_in_every_protocol(tmp_path, heater):
    text = with_watchdog(heater.text.replace('"50ms"', '"1h"'), 600)
    with driving(tmp_path, heater, text, opcua=True) as controller:

        def over_opcua():
            return softloop("get", "temperature", "--url", controller.url).stdout

        for _ in range(2):  # a long period is no hang
            assert over_opcua() == "20.0\n"
        controller.child("scan").suspend()
        controller.wait_for("temperature", None)
        metrics = controller.request("GET", "/metrics")[1].splitlines()
        assert "softloop_up 0" in metrics
        assert 'softloop_value{path="heater"} NaN' in metrics
        assert 'softloop_state{path="loop.mode",state="auto"} NaN' in metrics
        assert over_opcua() == "bad\n"
        controller.child("scan").resume()
        controller.wait_for("temperature", 20)
        assert "softloop_up 1" in controller.request("GET", "/metrics")[1]


def test_after_a_crash_safe_and_every_failed_start_write_the_safe_values(tmp_path, heater):
    with driving(tmp_path, heater, heater.text) as controller:
        for refused in (safe(controller), softloop("safe", controller.file)):
            assert (refused.returncode, "--force" in refused.stderr) == (1, True)
        good = controller.file.read_text()
        controller.file.write_text("[broken")
        heater.writes.clear()
        start = ("run", controller.file, "--state-dir", controller.state)
        assert softloop(*start).returncode == 2
        assert SAFE not in heater.writes  # the living controller is left alone
        controller.file.write_text(good)
        assert safe(controller, "--force").returncode == 0
        assert SAFE in heater.writes
        heater.wait_for(DRIVEN)

    def after_the_crash(text, *command):
        controller.file.write_text(text)
        heater.registers[0] = DRIVEN
        (controller.state / "driving").touch()
        return softloop(*command).returncode, heater.power

    assert (controller.state / "driving").exists()
    assert after_the_crash("[broken", *start) == (2, SAFE)
    assert softloop(*start).returncode == 2  # that end was clean, so nothing more is written
    assert heater.writes[-2:] == [DRIVEN, SAFE]
    assert after_the_crash("", "safe", *start[1:]) == (0, SAFE)
    moved = good.replace("holding:0", "holding:7")
    assert after_the_crash(moved, *start, "--duration", 0.1) == (0, SAFE)
    (controller.state / "lock").unlink()
    (controller.state / "lock").mkdir()  # as unusable as a read-only folder, also for root
    assert after_the_crash(good, *start) == (2, SAFE)
    assert after_the_crash(good, *start, "--emulate") == (2, DRIVEN)


def test_safe_needs_only_the_outputs_and_runs_no_code(tmp_path, heater, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    text = heater.text.replace("kc = 2", "kx = 2").replace('"input:0"', '"nowhere"')
    text = text.replace("safe = 0", "safe = 25\nrange = [0, 100]\nraw_range = [4000, 20000]")
    text += '[blocks.own]\ntype = "python"\ncode = "own.py:Own"\n'
    (file := tmp_path / "rig.toml").write_text(text)
    command = [sys.executable, "-X", "importtime", "-m", "softloop"]
    with Process(tmp_path / "log", "safe", file, command=command) as done:
        assert (done.process.wait(100), heater.power) == (0, 8000)
    for module in ("controller.blocks", "plant_emulator", "scipy", "aiohttp", "asyncua", "sqlite3"):
        assert f" {module}" not in done.log
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log", "own.py", "rig.toml"]
    heater.registers[0] = DRIVEN
    file.write_text(
        '[outputs.fan]\ndevice = "absent"\naddress = "1"\nsource = "a"\nsafe = 0' + text
    )
    partly = softloop("safe", file)
    assert (partly.returncode, heater.power) == (2, 8000)
    assert 'rig.toml:2: outputs.fan.device: no device named "absent"' in partly.stderr


def test_a_stop_retries_a_device_that_an_unclean_end_left_on(tmp_path, heater):
    with driving(tmp_path, heater, heater.text):
        pass
    heater.shutdown()
    heater.server_close()
    with Controller(tmp_path) as controller:
        controller.ask_to_stop()
        controller.wait_for_log("could NOT be written")  # the scan, which never reached it
        with Heater(heater.server_address[1]) as returned:
            assert (controller.process.wait(60), returned.writes) == (0, [SAFE])
    assert not (controller.state / "driving").exists()


def test_outputs_that_may_be_on_outrank_every_other_error(tmp_path, heater):
    text = heater.text.replace("realtime", "max_restarts = 0\nrealtime")
    (summary := tmp_path / "out" / "summary.json").parent.mkdir()
    with Controller(tmp_path, text, "--summary", summary) as controller:
        heater.wait_for(DRIVEN)
        heater.refuses = True
        summary.parent.rmdir()
        controller.child("scan").kill()
        assert controller.process.wait(100) == 1
    assert controller.log.endswith("outputs may still be on. Check these devices: rig\n")
    assert "the scan failed 1 times" in controller.log
    assert (controller.state / "driving").exists()


def test_play_after_a_crash_warns_and_does_not_hold_safe_off(tmp_path, heater):
    plant = '[plant.temperature]\nmodel = "1/(s+1)"\ninput = "heater"\n'
    with driving(tmp_path, heater, heater.text + plant):
        pass
    with Controller(tmp_path, None, "--emulate") as play:
        assert "may have left its outputs on" in play.log
        family = play.family()
        assert heater.power == DRIVEN
        assert (safe(play).returncode, heater.power) == (0, SAFE)
        assert all(map(is_running, family))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_during_the_imports_makes_safe_what_a_crash_left_on(tmp_path, heater, number):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "driving").touch()
    heater.registers[0] = DRIVEN
    with Controller(tmp_path, heater.text, wait=False) as controller:
        supervisor = controller.family()[0]
        wait_until(lambda: "_asyncio" in (maps := str(supervisor.memory_maps())) or "numpy" in maps)
        assert controller.stop(number) == 0
    assert heater.power == SAFE
    assert not (controller.state / "driving").exists()


def test_the_safe_write_is_tried_for_as_long_as_the_next_scan_takes_to_load(tmp_path, heater):
    (tmp_path / "own.py").write_text(
        "import os, time\nclass Own:\n    def __init__(self):\n"
        f"        while os.path.exists({str(tmp_path / 'slow')!r}):\n            time.sleep(0.05)\n"
        "    def step(self, dt):\n        return 1\n"
    )
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif 'run' in sys.orig_argv:\n"
        "    from softloop.runtime.supervision import supervisor\n"
        "    supervisor._UNSAFE_START, supervisor._SAFE_BEFORE_RESTART = 999, 0.2\n"
    )
    text = heater.text + '[blocks.own]\ntype = "python"\ncode = "own.py:Own"\n'
    with driving(tmp_path, heater, text, env=os.environ | {"PYTHONPATH": str(tmp_path)}) as run:
        for restarts, takes_it in enumerate((True, False), 1):
            (tmp_path / "slow").touch()
            heater.refuses = True
            run.child("scan").kill()
            run.wait_for_log("could NOT be written", restarts)
            if takes_it:
                heater.refuses = False
                heater.wait_for(SAFE)
            (tmp_path / "slow").unlink()  # a device that never takes it does not hold the scan up
            run.wait_for("system.restarts", restarts)
            heater.refuses = False
            heater.wait_for(DRIVEN)
        assert (run.stop(), heater.power) == (0, SAFE)
