"""A trip outlives every kind of restart."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

from controller.checkpoint import Checkpoint
from softloop.config.loader import loads
from softloop.runtime.restoring import restored
from softloop.storage.retained import Retained
from softloop.storage.slots import newest_retained
from tests.heater import DRIVEN, FILE, FORCED, SAFE
from tests.support import Controller, Process, free_port, require, softloop, wait_until


def is_on_disk(controller, name):
    retained = newest_retained(controller.state / "retained.json")
    return retained and retained.checkpoint.parts[name]["latched"]


def reload(controller, text):
    controller.file.write_text(text)
    return softloop("reload", "--state-dir", controller.state)


def test_a_trip_outlives_a_crash_a_power_cut_a_cold_start_and_a_new_name(tmp_path, heater):
    with Controller(tmp_path, heater.text) as controller:
        heater.wait_for(DRIVEN)
        scan = controller.child("scan")

        def kill_at_the_first_sign(value):
            if value == FORCED:
                heater.temperature, heater.on_write = 20, lambda _: None
                scan.kill()
                heater.writes.clear()

        heater.on_write, heater.temperature = kill_at_the_first_sign, 95
        controller.wait_for("system.restarts", 1)
        controller.wait_scans(3)
        assert controller.get("cut_out.first_cause") == "hot"
        good = controller.file.read_text()
        renamed = good.replace("cut_out", "limit")
        for edit in (renamed, good.replace("force = 5", "force = 5\nlatch = false")):
            refused = reload(controller, edit)
            assert (refused.returncode, "trip of cut_out" in refused.stderr) == (1, True)
        assert reload(controller, good).returncode == 0
        assert set(heater.writes) == {SAFE, FORCED}
        controller.set("cut_out.reset", True)
        controller.set("loop.setpoint", 55)
        wait_until(lambda: not is_on_disk(controller, "cut_out"))
        controller.child("gateway").suspend()
        heater.trip()
        wait_until(lambda: is_on_disk(controller, "cut_out"))
        controller.kill()
    heater.writes.clear()
    with Controller(tmp_path, None, "--cold") as cold:
        assert (cold.get("cut_out.tripped"), cold.get("loop.setpoint")) == (True, 50)
    controller.file.write_text(renamed)
    with Controller(tmp_path) as edited:
        assert edited.get("limit.tripped") is True
        assert set(heater.writes) == {SAFE, FORCED}
        edited.set("limit.reset", True)
        heater.wait_for(DRIVEN)


def test_a_loop_that_latched_in_manual_stays_there(tmp_path, heater):
    text = heater.text.replace("kc = 2", 'kc = 2\non_fault = "manual"')
    text = text.split("[blocks.cut_out]")[0].replace('"cut_out"', '"loop"')
    with Controller(tmp_path, text) as controller:
        heater.wait_for(DRIVEN)
        controller.family()[0].suspend()  # so it is the gateway that stores it
        heater.temperature = 999
        wait_until(lambda: heater.writes[-3:] == [SAFE] * 3)
        wait_until(lambda: is_on_disk(controller, "loop"), timeout=25)
        controller.kill()
    heater.temperature = 20
    heater.writes.clear()
    for flags in ((), ("--cold",)):
        with Controller(tmp_path, None, *flags) as again:
            again.wait_scans(3)
            assert (again.get("loop.mode"), again.get("loop.latched")) == ("manual", True)
    assert max(heater.writes) <= 10  # the loop's low limit


def test_a_change_that_was_answered_does_not_depend_on_the_gateway(tmp_path, heater):
    import resource

    with Controller(tmp_path, heater.text) as controller:
        controller.child("gateway").rlimit(resource.RLIMIT_FSIZE, (0, 0))
        controller.set("loop.kc", 3)
        controller.child("gateway").suspend()
        file = controller.state / "retained.json"
        wait_until(lambda: "loop.kc" in newest_retained(file).checkpoint.tuning, timeout=4)
        controller.kill()
    assert (
        "loop.kc: 2.0 -> 3.0"
        in softloop("save", controller.file, "--state-dir", file.parent).stdout
    )


def test_a_state_known_to_be_lost_starts_the_interlocks_tripped(tmp_path, heater):
    import resource

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "wait": False}
    with Controller(tmp_path, heater.text, **quiet) as controller:
        controller.wait_for("heater", DRIVEN)
        for process in controller.family():
            process.rlimit(resource.RLIMIT_FSIZE, (0, 0))
        heater.trip()
        wait_until(lambda: list(controller.state.glob("retained.missed-*")))
        controller.kill()
    heater.writes.clear()
    with Controller(tmp_path) as again:
        assert "cut_out starts tripped" in again.log
        assert "resuming" not in again.log
        assert (again.get("cut_out.tripped"), DRIVEN in heater.writes) == (True, False)
        again.set("cut_out.reset", True)
        heater.wait_for(DRIVEN)
    assert not list(controller.state.glob("retained.missed-*"))
    assert not is_on_disk(controller, "cut_out")
    (controller.state / "retained.json").write_text("{")
    with Controller(tmp_path) as damaged:
        assert damaged.get("cut_out.tripped") is True


def test_a_trip_is_stored_on_a_disk_that_is_full(tmp_path, heater):
    (disk := tmp_path / "state").mkdir()
    mount = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=2m none "$0" && exec "$@"', disk]
    can_mount = shutil.which("unshare") and not subprocess.run([*mount, "true"]).returncode
    require(can_mount, "no small file system can be mounted here")
    command = [*mount, sys.executable, "-m", "softloop"]
    with Controller(tmp_path, heater.text, command=command) as controller:
        inside = type(disk)(f"/proc/{controller.process.pid}/root{disk}")
        wait_until(lambda: len(list(inside.glob("reserve/*"))) == 4)
        subprocess.run(["dd", "if=/dev/zero", f"of={inside}/filler", "bs=1k"], capture_output=True)
        heater.trip()
        controller.wait_for_log("cannot store the retained state")
        wait_until(
            lambda: newest_retained(inside / "retained.json").checkpoint.parts["cut_out"]["latched"]
        )
        for process in controller.family():
            process.suspend()
        shutil.copytree(inside, disk, dirs_exist_ok=True)
        controller.kill()
    with Controller(tmp_path) as again:
        assert again.get("cut_out.first_cause") == "hot"


def test_a_moved_file_is_told_where_its_state_is(tmp_path, heater, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    text = f"{heater.text}[opcua]\nenabled = false\n[web]\nport = {free_port()}\n"
    (file := tmp_path / "rig.toml").write_text(text)
    with Process(tmp_path / "log", "run", file) as first:
        heater.trip()
    assert "renamed or moved" not in first.log
    (old,) = (tmp_path / "softloop").iterdir()
    assert json.loads((old / "last-run.json").read_text())["file"] == str(file)
    said = softloop("run", file.rename(tmp_path / "oven.toml"), "--duration", 0).stdout
    assert "holds no earlier state" in said
    assert f"with the trip of cut_out, is in {old}." in said


def test_no_edit_wires_an_output_around_a_trip(tmp_path, heater):
    copy = heater.text[heater.text.index("[blocks.cut_out]") :].replace("cut_out", "spare")
    with Controller(tmp_path, heater.text + copy.replace("> 90", "> 300")) as controller:
        heater.trip()
        heater.writes.clear()
        good = controller.file.read_text()
        for source in ("loop", "spare"):
            bypassed = good.replace('source = "cut_out"', f'source = "{source}"')
            refused = reload(controller, bypassed)
            assert "would free heater from the trip of cut_out" in refused.stderr
        in_series = bypassed.replace('input = "loop"', 'input = "cut_out"')
        assert (
            reload(controller, in_series.replace('t = "cut_out"', 't = "loop"', 1)).returncode == 0
        )
        assert reload(controller, good).returncode == 0
    controller.file.write_text(bypassed)
    with Controller(tmp_path) as edited:
        assert edited.get("spare.tripped") is True
    assert set(heater.writes) == {SAFE, FORCED}


def test_a_trip_outlives_the_deletion_of_the_state_folder_in_mid_run(tmp_path, heater):
    with Controller(tmp_path, heater.text) as controller:
        heater.trip()
        controller.state.rename(tmp_path / "bin")
        shutil.rmtree(tmp_path / "bin")
    assert is_on_disk(controller, "cut_out")
    assert "Unknown child process" not in controller.log


def test_an_interlock_of_the_first_release_that_did_not_latch_trips_no_other(caplog):
    text = FILE.format(port=1)
    new = text[text.index("[blocks.cut_out]") :].replace("cut_out", "new")
    config = loads(f"{text}latch = false\n{new}")
    state = {"cause": "hot", "alarm": {"active": True, "acknowledged": False}}
    parts = {"cut_out": {"identity": ["interlock", "0", "heater.source"], "state": state}}
    retained = Retained.now(Checkpoint({}, parts)).document()
    start = SimpleNamespace(retained=retained, after="long stop", is_stale=False)
    program = restored(config.program, start)
    program.step([20.0], 0.05)
    assert (program.blocks["new"].cause, program.blocks["cut_out"].cause) == ("", "")
    assert "tripped" not in caplog.text


def test_a_trip_in_the_step_after_a_write_does_not_depend_on_the_gateway(tmp_path, heater):
    with Controller(tmp_path, heater.text.replace('"50ms"', '"1s"')) as controller:
        scan, gateway = controller.child("scan"), controller.child("gateway")
        heater.wait_for(DRIVEN)
        controller.wait_scans(1)
        controller.set("loop.setpoint", 55)  # answered between two steps, and kept then
        gateway.suspend()
        heater.trip()
        scan.kill()
        heater.wait_for(SAFE)
        wait_until(lambda: heater.power != SAFE)
        assert heater.power == FORCED
        controller.kill()
    assert is_on_disk(controller, "cut_out")
