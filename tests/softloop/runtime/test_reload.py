"""What a reload applies, what it records, who can cause one, and where users' code runs."""

import json
import os
import shlex
import signal
import subprocess

import psutil
import pytest

from controller.errors import Failure
from softloop.config.loader import loads
from softloop.config.sections import ControllerSettings
from softloop.runtime.reloading import check_reloadable, in_force
from softloop.storage.folder import StateFolder
from tests.heater import DRIVEN, FILE, SAFE
from tests.support import SOFTLOOP, Controller, is_running, softloop, wait_until

OWN = """
import os, pathlib, time
import gain

class Own:
    def __init__(self):
        with open(pathlib.Path(__file__).with_name("built-in"), "a") as file:
            print(os.getpid(), file=file)
        pass

    def step(self, dt):
        return 1 * gain.GAIN
"""


def reload(controller):
    return softloop("reload", "--state-dir", controller.state)


def audited(state):
    lines = (state / "audit.jsonl").read_text().splitlines()
    return [entry for entry in map(json.loads, lines) if entry["event"].startswith("reload")]


def test_every_key_of_the_controller_is_applied_refused_or_named_as_waiting():
    edits = {"name": '"b"', "description": '"b"', "period": "1", "time_unit": '"min"'}
    edits |= {"realtime": "false", "priority": "9", "spin": "1e-3", "watchdog": "9"}
    edits |= {"max_restarts": "9", "restart_window": "9", "warm_restart_within": "9"}
    assert edits.keys() == ControllerSettings.model_fields.keys() - {"format"}
    rest = FILE.format(port=1).partition("realtime = false")[2]

    def config(**keys):
        lines = "".join(f"{key} = {value}\n" for key, value in {"period": 2, **keys}.items())
        return loads(f"[controller]\n{lines}{rest}")

    first = config()
    with pytest.raises(Failure, match=r"controller\.period"):
        check_reloadable(first, config(period=edits.pop("period")))
    for key, value in edits.items():
        edited = config(**{key: value})
        is_applied = in_force(first, edited).controller == edited.controller
        assert is_applied != (f"controller.{key}" in check_reloadable(first, edited)), key
    more = "[web]\nport = 1\n[history]\nmax_age = 9\n"
    more += '[plant.temperature]\nmodel = "1/(s+1)"\ninput = "heater"'
    edited = loads(first.text + more)
    assert check_reloadable(first, edited) == ["web.port", "history.max_age", "plant"]
    assert in_force(first, edited).history == first.history


def test_a_new_watchdog_holds_at_once_and_every_reload_is_recorded(tmp_path, heater):
    text = heater.text.replace("[controller]", "[controller]\nwatchdog = 600")
    with Controller(tmp_path, text) as controller:
        good = controller.file.read_text()
        controller.file.write_text(good.replace("kc = 2", "kx = 2"))
        assert reload(controller).returncode == 2
        wait_until(lambda: (controller.state / "audit.jsonl").exists())
        controller.child("gateway").suspend()  # its successor has to record the next one
        edited = good.replace("watchdog = 600", "watchdog = 2\npriority = 9")
        controller.file.write_text(edited.replace("setpoint = 50", "setpoint = 70"))
        assert "controller.priority takes effect after a restart" in reload(controller).stdout
        controller.child("gateway").kill()
        controller.child("scan").suspend()
        heater.wait_for(SAFE)
        controller.wait_for("loop.setpoint", 70)
    refused, applied = audited(controller.state)[-2:]
    assert (refused["event"], "blocks.loop.kx" in refused["reason"]) == ("reload refused", True)
    assert applied["changes"] == [
        "controller.watchdog: 600 -> 2",
        "controller.priority: (not set) -> 9",
        "blocks.loop.setpoint: 50 -> 70",
    ]
    assert applied["waiting"] == ["controller.priority"]
    assert applied["who"].endswith("(softloop reload)")
    events = softloop("history", "events", "--state-dir", controller.state).stdout
    assert "blocks.loop.setpoint: 50 -> 70" in events
    assert "refused: " in events


def test_ctrl_z_is_refused_and_a_closed_terminal_reloads_nothing(tmp_path, heater):
    import pty

    text = f"{heater.text}[opcua]\nenabled = false\n[web]\nenabled = false\n"
    text = text.replace("[controller]", "[controller]\nwatchdog = 5")
    (file := tmp_path / "rig.toml").write_text(text)
    (log := tmp_path / "log").touch()
    screen, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    shell = subprocess.Popen(["setsid", "-c", "bash", "--norc", "+o", "history", "-i"], **streams)
    os.close(terminal)
    command = shlex.join([*SOFTLOOP, "run", str(file), "--state-dir", str(tmp_path)])
    os.write(screen, f"{command} > {log}\n".encode())
    supervisor = wait_until(psutil.Process(shell.pid).children)[0]
    try:
        heater.wait_for(DRIVEN)
        os.write(screen, b"\x1a")
        wait_until(lambda: "Ctrl-Z is refused" in log.read_text())
        assert supervisor.status() != psutil.STATUS_STOPPED
        file.write_text(text.replace("setpoint = 50", "setpoint = 250"))
        os.close(screen)
        shell.wait(60)
        wait_until(lambda: "the terminal is lost" in log.read_text())
        file.write_text(text.replace("setpoint = 50", "setpoint = 55"))

        def reloads():  # a signal that follows another at once may merge with it
            supervisor.send_signal(signal.SIGHUP)
            return "reloaded /" in log.read_text()

        wait_until(reloads)
    finally:
        shell.kill()
        supervisor.terminate()
        wait_until(lambda: not is_running(supervisor))
    first = audited(tmp_path)[0]
    assert (first["who"], first["changes"]) == ("SIGHUP", ["blocks.loop.setpoint: 50 -> 55"])
    assert heater.power == SAFE


def test_users_code_never_runs_in_the_supervisor_and_a_restart_runs_the_same(tmp_path, heater):
    (code := tmp_path / "own.py").write_text(OWN)
    (tmp_path / "gain.py").write_text("GAIN = 10")
    text = heater.text + '[blocks.own]\ntype = "python"\ncode = "own.py:Own"\n'
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    with Controller(tmp_path, text, env=environment) as controller:
        code.write_text(OWN.replace("return 1", "return 2"))
        (tmp_path / "gain.py").write_text("GAIN = 100")
        said = reload(controller).stdout
        assert f"{code}: edited" in said
        assert "gain.py takes effect after a restart" in said
        controller.wait_for("own", 20)
        for broken, cause in (("1 / 0", "own.py:9"), ("os._exit(0)", "ended its process")):
            code.write_text(OWN.replace("pass", broken))
            refused = reload(controller)
            assert (refused.returncode, cause in refused.stderr) == (2, True)
        assert controller.get("system.restarts") == 0
        (tmp_path / "gain.py").write_text("GAIN = (")
        controller.child("scan").kill()
        controller.wait_for("system.restarts", 1)
        controller.wait_for("own", 20)
        (tmp_path / "gain.py").write_text("GAIN = 10")
        code.write_text(OWN.replace("pass", "print('waiting'); time.sleep(999)"))
        controller.process.send_signal(signal.SIGHUP)
        controller.wait_for_log("trial: waiting")
        family = controller.family()
        assert controller.stop() == 0
        assert not any(map(is_running, family))
    assert str(controller.process.pid) not in (tmp_path / "built-in").read_text().split()


def test_a_constructor_that_waits_holds_up_neither_reloads_nor_the_safe_values(tmp_path, heater):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif 'run' in sys.orig_argv:\n"
        "    import softloop.runtime.reloading\n    softloop.runtime.reloading.CODE_TIMEOUT = 3\n"
    )
    (tmp_path / "gain.py").write_text("GAIN = 1")
    (code := tmp_path / "own.py").write_text(OWN)
    waiting = OWN.replace("pass", "time.sleep(999)")
    text = heater.text + '[blocks.own]\ntype = "python"\ncode = "own.py:Own"\n'
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with Controller(tmp_path, text, env=environment) as controller:
        code.write_text(waiting)
        assert "did not load within 3 s" in reload(controller).stderr
        code.write_text(OWN)
        assert reload(controller).returncode == 0
        controller.kill()
    assert heater.power == DRIVEN
    code.write_text(waiting)
    with Controller(tmp_path, env=environment, wait=False) as stuck:
        heater.wait_for(SAFE)
        assert stuck.stop() == 0


def test_a_reload_keeps_the_place_of_a_running_profile_or_is_refused(tmp_path, heater):
    finished, running, later = "{ to = 30 }, ", '{ to = 70, soak = "1h" }, ', "{ to = 40 }"
    text = heater.text.replace("setpoint = 50", 'setpoint = "firing"')
    text += '[blocks.firing]\ntype = "profile"\nstart = 20\nautostart = true\n'
    with Controller(tmp_path, f"{text}segments = [{finished}{running}{later}]\n") as controller:
        controller.wait_for("firing.segment", 2)
        wait_until(lambda: (controller.get("firing.elapsed") or 0) > 1)
        whole = controller.file.read_text()

        def place_after(edited):
            before = wait_until(lambda: controller.get("firing.elapsed"))
            controller.file.write_text(edited)
            answer = reload(controller)
            controller.wait_scans(2)
            assert controller.get("firing.elapsed") > before
            place = [controller.get(f"firing{key}") for key in (".state", ".segment", "")]
            return answer, place

        answer, place = place_after(whole.replace(running, ""))
        assert (answer.returncode, place) == (2, ["running", 2, 70])
        assert "firing is under way" in answer.stderr
        answer, place = place_after(whole.replace("firing", "glazing"))
        assert (answer.returncode, place) == (1, ["running", 2, 70])
        answer, place = place_after(whole.replace(finished, ""))
        assert (answer.returncode, place) == (0, ["running", 1, 70])
        controller.child("scan").kill()
        controller.wait_for("system.restarts", 1)
        assert controller.get("firing.segment") == 1


def test_a_controller_from_before_an_upgrade_is_not_waited_for(tmp_path):
    folder = StateFolder(tmp_path)
    with folder.locked():
        folder.announcement.write_text('{"pid": 77, "port": 1, "token": "t", "file": "/a.toml"}')
        refused = softloop("reload", "--state-dir", tmp_path)
    assert (refused.returncode, "kill -HUP 77" in refused.stderr) == (1, True)
