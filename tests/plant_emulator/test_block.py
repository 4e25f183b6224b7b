"""Plants as blocks."""

import dataclasses
import json

import numpy as np
import pytest

import softloop
from controller.checkpoint import Checkpoint, adopt, capture
from controller.errors import BadInput
from tests import support
from tests.rigs import NAN, Rig

EXAMPLE = support.ROOT / "configs" / "plant_on_wires.toml"
LAG = 'input = "y"\nmodel = "2exp(-1.5s)/(5s+1)"\nrest_output = 20'
CODE = """
class Own:
    initial_state = {"x": 0}
    def __init__(self, k): self.k = k
    def derivatives(self, t, x, u): return [(self.k * u - x.x) / 4 + 0 / (u - 13)]
    def outputs(self, t, x, u): return {"late": x.x + t}
"""
PLANTS = {
    "model": LAG,
    "sensor": 'type = "sensor"\ninput = "y"\nlag = 4',
    "tank": 'type = "tank"\ninput = "y"\narea = 2\noutflow_coefficient = 1',
    "pipe_tank": 'type = "pipe_tank"\ninput = "y"\narea = 9\npipe_area = 1\npipe_length = 9\n'
    "drop = 1\nfriction = 5",
    "valve": 'type = "valve"\ninput = "y"\nstroke_rate = 0.3\nbacklash = 1\nstiction = 0.5',
    "python": 'type = "python"\ncode = "OWN:Own"\ninputs = { u = "y" }\nparameters = { k = 2 }\n'
    'outputs = { p = "x", second = "late" }',
}


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "own.py").write_text(CODE)

    def rig(plant, **outputs):
        plant = plant.replace("OWN", (tmp_path / "own.py").as_posix())
        return Rig(f'[blocks.p]\ntype = "plant"\n[blocks.p.plant]\n{plant}', **outputs)

    return rig


def carry(old, new, after="scan"):
    stored = json.dumps(dataclasses.asdict(capture(old.program)), allow_nan=False)
    adopt(new.program, Checkpoint(**json.loads(stored)), after)
    new.readings = dict(old.readings)
    return new


def test_it_follows_the_closed_form_with_its_load_and_gain(rig):
    block = rig(LAG)
    block["p.load"], block["p.gain_factor"] = 1, 1.5
    exact = 20 + 9 * (1 - np.exp(-np.maximum(np.arange(1, 21) - 1.5, 0) / 5))
    assert block.trace("p", y=[2] * 20) == pytest.approx(exact)


def test_a_bad_input_holds_its_state_and_a_dropout_makes_only_the_reading_bad(rig):
    steady, broken = rig(LAG).step(8, y=1), rig(LAG).step(4, y=1).step(3, y=NAN)
    assert not broken.good("p")
    broken["p.fault"] = "dropout"
    assert not broken.step(3, y=1).good("p")
    broken["p.fault"] = "none"
    assert broken.step()["p"] == steady["p"]


@pytest.mark.parametrize("kind", PLANTS)
def test_every_plant_goes_on_exactly_from_its_stored_state(rig, kind):
    plant, moves = PLANTS[kind] + "\nnoise = 0.1", [3, 1, 4, 1, 5, 9, 2, 6]
    old = rig(plant).step(3, y=2)
    old["p.load"], old["p.extra_delay"], old["p.gain_factor"] = 0.5, 2.5, 1.2
    if kind == "python":
        old["p.k"] = 3
    old.trace("p", y=moves)
    new = carry(old, rig(plant))
    for block in (old, new):
        block["p.extra_delay"] = 4
    assert new.trace("p", y=moves) == old.trace("p", y=moves)
    assert new.program.table.snapshot() == old.program.table.snapshot()


@pytest.mark.parametrize(
    ("edited", "end"),
    [(LAG.replace("20", "30"), 40), (LAG.replace("2exp", "3exp"), 35), (PLANTS["sensor"], 5)],
)
def test_an_edit_makes_no_step(rig, edited, end):
    trace = carry(rig(LAG).step(80, y=5), rig(edited)).trace("p", y=[5] * 800)
    assert np.abs(np.diff([30, *trace])).max() < 0.2 * max(abs(end - 30), 10)
    assert trace[-1] == pytest.approx(end)


def test_further_outputs_are_signals_and_a_failed_step_raises_the_alarm(rig):
    block = rig(PLANTS["python"], u="p.second").step(40, y=1)
    assert (block["p"], block["u"]) == pytest.approx((2, 42), abs=1e-3)
    block.step(y=13)
    assert (block["p.error"], block.good("p"), block.good("p.second")) == (True, False, False)
    block["p.second.spike"] = 100
    assert (block.step(y=1)["p.error"], round(block["u"])) == (False, 143)


def test_a_plant_that_runs_away_stays_out_of_outputs_and_state(rig):
    block = rig('input = "y"\nmodel = "1/(s-1)"', u="p").step(1000, y=1)
    assert (block["p.error"], block["u"]) == (True, 0)
    assert carry(block, rig(LAG), "stop").step().good("p")


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (LAG + "\nnois = 1", r':9: blocks.p.plant.nois: unknown key. Did you mean "noise"'),
        (LAG.replace('"y"', '"yy"'), r':6: blocks.p.plant.input: no signal named "yy"'),
        ('type = "tnak"', r'blocks.p.plant.type: .*Did you mean "tank"'),
        (PLANTS["python"].replace(":Own", ":Other"), r":7: blocks.p.plant.code: .*Other"),
        (PLANTS["python"].replace("second", "load"), "the block has a path of this name"),
    ],
)
def test_a_mistake_is_named_with_its_line(rig, plant, message):
    with pytest.raises(BadInput, match=message):
        rig(plant)


def test_the_example_is_brought_to_the_other_controllers_setpoint():
    result = softloop.simulate(EXAMPLE)
    assert result["temperature"][[2390, -1]] == pytest.approx([80, 80], abs=1)
    assert result["demand"][[2390, -1]] == pytest.approx([30, 40], abs=1.5)


def test_the_example_closes_its_loop_through_the_emulated_arduino(tmp_path):
    text = EXAMPLE.read_text("utf-8").replace("40s", "2s").replace("5s", "0.25s")
    with support.Controller(tmp_path, text.replace("-3s", "-0.1s"), "--emulate") as controller:
        controller.set("oven.load", -20)
        controller.wait_for("demand", 50, within=2)
        controller.wait_for("oven", 80, within=1.5)
