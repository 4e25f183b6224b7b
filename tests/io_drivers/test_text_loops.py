"""Loops that close over lines of text, in real processes."""

import pytest
import tomlkit

from tests.io_drivers.test_closed_loops import cascade_over, heated_block, is_at_rest
from tests.peers import programs
from tests.support import Controller, free_port, wait_until

RIGS = {
    "instrument": (
        {"host": "rig.invalid", "port": free_port()},
        ("LEV?", "FLOW?", "VALV {} -> VALV? -> {}"),
    ),
    "sketch": ({"port": "absent", "mode": "stream"}, ("L", "F", "V{:.2f}")),
}


@pytest.mark.parametrize("rig", RIGS)
def test_the_tank_cascade_closes_and_is_left_safe(tmp_path, rig):
    text = tomlkit.dumps(cascade_over("text", *RIGS[rig]))
    with Controller(tmp_path, text, "--emulate") as controller:
        wait_until(lambda: is_at_rest(controller, level=50))
        controller.set("plant.flow.fault", "dropout")
        controller.wait_for("flow.fault", "no reading")
        assert controller.get("level") is not None
        assert controller.stop() == 0
        assert "the outputs are at their safe values" in controller.log
        assert "Traceback" not in controller.log


def test_a_plain_sketch_on_a_simulated_uno_holds_a_loop_and_is_left_safe(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "SKETCH", programs.SOURCES / "plain_sketch" / "plain_sketch.ino")
    with programs.uno(programs.sketch_image()) as board, heated_block(board):
        text = f"""
            [controller]
            period = 0.1
            [devices]
            uno = {{ driver = "text", port = "{board.port}", mode = "stream", timeout = 5 }}
            [inputs]
            heat = {{ device = "uno", address = "T" }}
            [outputs.pwm]
            device = "uno"
            address = "U{{:d}} -> U:{{}}"
            range = [0, 100]
            raw_range = [0, 255]
            source = "loop"
            safe = 20
            [blocks]
            loop = {{ type = "pid", pv = "heat", setpoint = 60, kc = 1, ti = 1.5 }}
        """
        with Controller(tmp_path, text) as controller:
            # 60 % of 5 V needs three quarters of the plant's 4 V.
            controller.wait_for("heat", 60, within=0.5)
            wait_until(lambda: abs(board.duty(9) - 0.75 * 255) < 4)
            assert controller.stop() == 0
        assert board.duty(9) == 0.2 * 255
