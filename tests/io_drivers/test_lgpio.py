"""The Pi's pins through the real lgpio, on a stand-in chip that all processes share."""

import contextlib
import itertools
import json
import math
import random
import statistics
import sys

import pytest

from io_drivers.gpio.slow_pwm import Pulses
from tests.peers.bench import file_text
from tests.peers.gpiochip import RIG, UNWRITABLE, Chip
from tests.peers.programs import running
from tests.support import Controller, wait_until

DRIVER = """if True:
    import asyncio, json, sys
    from controller.driver import DeviceError
    from softloop.config.loader import loads
    async def main():
        (driver,) = loads(sys.argv[1]).drivers()
        await driver.prepare()
        for line in sys.stdin:
            method, *arguments = json.loads(line)
            try:
                result = await getattr(driver, method)(*arguments)
            except DeviceError as error:
                result = str(error)
            print(json.dumps([result, driver.problems]), flush=True)
    asyncio.run(main())"""


@pytest.fixture
def chip(tmp_path):
    return Chip(tmp_path / "chip")


@contextlib.contextmanager
def driver_on(chip, inputs, outputs, cwd=UNWRITABLE, **keys):
    """Yields a function that calls a method of the driver, in a process that has the chip."""
    text = file_text({"driver": "gpio"} | keys, inputs, outputs)
    with running(sys.executable, "-c", DRIVER, text, env=chip.environment, cwd=cwd) as process:

        def call(*request):
            print(json.dumps(request), file=process.stdin, flush=True)
            result, call.problems = json.loads(process.stdout.readline())
            return result

        yield call


def test_levels_are_read_and_an_output_starts_at_its_first_value(chip):
    inputs = {"up": "pullup:5", "down": "pulldown:6", "plain": "GPIO7"}
    outputs = {"relay": {"address": "D17", "safe": 1}, "lamp": "D27", "fan": "pwm:18"}
    chip.apply(7, 1)
    with driver_on(chip, inputs, outputs) as call:
        assert call("connect") is None
        assert call("read") == [1, 0, 1]
        assert chip.states(17) == ""
        assert call("write", [1, 1, 0]) == []
        assert chip.states(17) == "1"  # a relay that is on when low has not clicked
        call("write", [1, 1, 0.5])
        call("disconnect")
        assert [chip.state(line) for line in (17, 27, 18)] == ["1", "z", "z"]
        for line in (5, 17, 27, 18):
            with chip.taken(line):
                pass


def test_a_busy_pin_costs_only_its_own_tag_and_only_while_it_is_busy(chip, tmp_path):
    (home := tmp_path / "home").mkdir()
    with driver_on(chip, {"door": "pullup:5"}, {"busy": "D17", "free": "D27"}, home) as call:
        with chip.taken(5), chip.taken(17):
            assert call("connect") is None
            assert call("write", [1, 1]) == ["busy"]
            assert chip.state(27) == "1"
            assert math.isnan(*call("read"))
            assert call.problems == {"door": "pin 5: GPIO busy", "busy": "pin 17: GPIO busy"}
        assert (call("write", [1, 1]), call("read"), call.problems) == ([], [1], {})
    assert list(home.iterdir()) == []


def test_only_a_pis_header_is_driven_whichever_chip_it_is(chip):
    with driver_on(chip, {}, {"lamp": "D17"}) as call:
        (chip.folder / "chip0").unlink()
        assert "needs a Raspberry Pi" in call("connect")
        (chip.folder / "chip0").write_text("INT34C5:00")
        (chip.folder / "model").unlink()
        assert "not a Raspberry Pi's" in call("connect")
        (chip.folder / "chip4").write_text("pinctrl-rp1")
        assert call("connect") is None


def test_a_pi_is_known_by_its_model_if_its_chip_has_a_new_label(chip):
    (chip.folder / "chip0").write_text("pinctrl-next")
    with driver_on(chip, {}, {"lamp": "D17"}) as call:
        assert (call("connect"), call("write", [1]), chip.state(17)) == (None, [], "1")


@pytest.mark.parametrize(("frequency", "lower"), [(0.1, 0), (0.1, 1e-6), (5, 0)])
def test_pwm_is_off_when_the_write_returns(chip, frequency, lower):
    with driver_on(chip, {}, {"heater": "pwm:18"}, pwm_frequency=frequency) as call:
        call("connect")
        call("write", [0.99])
        wait_until(lambda: chip.state(18) == "1")
        call("write", [lower])
        assert chip.state(18) == "0"
        call("write", [1])
        wait_until(lambda: chip.state(18) == "1", timeout=5)


@pytest.mark.parametrize("frequency", [4, 10])
def test_a_duty_below_one_percent_still_gives_its_pulses(chip, frequency):
    with driver_on(chip, {}, {"heater": "pwm:18"}, pwm_frequency=frequency) as call:
        call("connect")
        call("write", [0.009])
        wait_until(lambda: call("write", [0.009]) == [] and chip.states(18).count("10") >= 7)
    rises = [at for at, state in chip.changes(18) if state == "1"]
    cycles = [frequency * (later - earlier) for earlier, later in itertools.pairwise(rises)]
    # A busy machine delays or loses an edge, but adds none.
    assert statistics.median(cycles) > 0.8


def test_slow_pulses_have_the_duty_exactly_and_come_once_a_cycle():
    rng = random.Random(9)
    for _ in range(100):
        duty, period = rng.random(), rng.uniform(0.2, 10)
        pulses, now, on_for = Pulses(period), 0.0, 0.0
        while now < 5 * period:
            is_on, holds_for = pulses.advance(now, duty)
            now, on_for = now + holds_for + 1e-9, on_for + is_on * holds_for
        assert on_for == pytest.approx(5 * period * duty, abs=1e-6)
    noisy = Pulses(10)
    levels = [noisy.advance(step / 10, rng.gauss(0.5, 0.1))[0] for step in range(1000)]
    assert sum(now and not before for before, now in itertools.pairwise([False, *levels])) == 10


def test_the_pins_go_safe_and_work_again_after_each_crash_of_the_scan(chip, tmp_path):
    with Controller(tmp_path / "run", RIG, env=chip.environment, cwd=UNWRITABLE) as controller:
        for crashes in range(3):
            wait_until(lambda: chip.state(17) == chip.state(18) == "1")
            assert chip.states(17).count("01") == chip.states(18).count("01") == crashes
            if crashes < 2:
                seen = len(chip.states(17))
                controller.child("scan").kill()
                wait_until(lambda seen=seen: "01" in chip.states(17)[seen:])
        assert controller.stop() == 0
    assert chip.state(17) == chip.state(18) == "0"
