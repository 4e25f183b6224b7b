"""The unit's commands, run by hand as systemd would run them."""

import shlex
import subprocess

from tests.peers.gpiochip import RIG, UNWRITABLE, Chip
from tests.support import Process, free_port, is_running, softloop, wait_until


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
