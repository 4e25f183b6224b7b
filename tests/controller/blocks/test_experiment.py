import numpy as np
import pytest

from controller.checkpoint import adopt, capture
from controller.linear_system import LinearSystem
from controller.model_text import parse_model
from tests.rigs import NAN, Rig, block, pid

BLOCKS = pid(kc=0.01, ti=500, initial_output=40) + block(
    "cut", "interlock", input="loop", force=0, when='{ x = "x" }'
)


def under_test(method="step", timeout=900):
    rig = Rig(BLOCKS, "y x", period=0.1, u='source = "cut"\nrange = [0, 100]').step(y=50)
    order = {"centre": 40, "amplitude": 5, "watched": [["y", 40, 60]]}
    rig["loop"] = order | {"method": method, "timeout": timeout}
    return rig


@pytest.mark.parametrize(("method", "legs"), [("step", 3), ("relay", 7)])
@pytest.mark.parametrize(
    "model", ["0.1exp(-s)/s", "-0.1exp(-s)/s", "0.3exp(-s)/(5s+1)", "-4/(20s+1)"]
)
def test_a_test_ends_by_itself_within_its_limits_on_any_plant(model, method, legs):
    rig, plant, noise = (
        under_test(method),
        LinearSystem(parse_model(model)),
        np.random.default_rng(0),
    )
    outputs = []
    while rig["loop.test"] == "running":
        outputs.append(rig.step(y=50 + plant.output + noise.normal(0, 0.03))["u"])
        plant.advance(outputs[-1] - 40, 0.1)
    assert rig["loop.test"] == "done"
    assert plant.model.is_stable or abs(plant.output) < 1  # an integrator is brought back
    assert (set(outputs), outputs[-1], np.count_nonzero(np.diff(outputs))) == (
        {35, 40, 45},
        40,
        legs + 1,
    )


@pytest.mark.parametrize(
    ("readings", "outcome", "output"),
    [
        ({"y": NAN}, "aborted: bad signal", 40),
        ({"y": 61}, "aborted: deviation limit", 40),
        ({"x": 1}, "aborted: interlock or override", 0),
    ],
)
def test_a_test_aborts_and_restores_the_loop(readings, outcome, output):
    rig = under_test().step(30)
    assert rig["u"] == 45
    rig.step(2, **readings)
    assert (rig["loop.test"], rig["loop.mode"]) == (outcome, "auto")
    assert rig["u"] == pytest.approx(output, abs=0.01)


def test_a_test_aborts_on_an_operators_write_on_timeout_and_on_restart():
    touched, slow, stopped = (
        under_test().step(30),
        under_test(timeout=5).step(60),
        under_test().step(30),
    )
    touched["loop.mode"] = "manual"
    assert (touched.step(3)["loop.test"], touched["u"]) == ("aborted: operator", 40)
    assert (slow["loop.test"], slow["u"]) == ("aborted: timeout", 40)
    restarted = Rig(BLOCKS, "y x", period=0.1, u='source = "cut"\nrange = [0, 100]')
    adopt(restarted.program, capture(stopped.program), "stop")
    assert (restarted.step(y=50)["loop.test"], restarted["u"]) == ("aborted: restart", 40)
