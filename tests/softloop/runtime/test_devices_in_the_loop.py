"""What a silent device and a paused computer do to a loop. With real processes and sockets."""

import signal
import socket
import time

from tests.rigs import block, pid
from tests.support import Controller, free_port, tank_cascade


def test_a_device_that_accepts_and_never_answers_winds_nothing_up(tmp_path):
    with socket.create_server(("127.0.0.1", free_port()), backlog=100) as silent:
        text = f"""[controller]
period = "50ms"
[devices.mute]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {silent.getsockname()[1]}
[outputs.u]
device = "mute"
address = "holding:0"
source = "loop"
safe = 0
{block("y", "value", value=40)}
{pid(kc=1, ti=1, initial_output=7)}
"""
        with Controller(tmp_path, text) as controller:
            controller.wait_scans(60)
            assert controller.get("loop.limit") == "not in use"
            assert controller.get("loop.integral") <= 7 + 2 * 10 * 0.05
            controller.kill()


def test_a_pause_of_all_processes_trips_nothing(tmp_path):
    when = '{ too_high = "level > 99" }'
    cut = block("cut", "interlock", input=1, force=0, hold=0, when=when)
    text = tank_cascade().replace("timeout = 2", "timeout = 1") + cut
    with Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_for("cut", 1)
        for _ in range(2):
            family = controller.family()
            for process in family:
                process.send_signal(signal.SIGSTOP)
            time.sleep(2.5)  # the pause itself: longer than the timeout and than stale_after
            for process in family:
                process.send_signal(signal.SIGCONT)
            controller.wait_scans(10)
        assert controller.get("cut.first_cause") == "none"
