import copy
import signal

import pytest

import softloop
from controller.state import Stateful
from controller.state_copier import StateCopier, states_in
from tests.support import ROOT


@pytest.mark.parametrize("file", sorted(ROOT.glob("configs/*.toml")), ids=lambda file: file.stem)
def test_a_copy_keeps_the_state_of_its_instant_while_the_program_goes_on(file):
    config = softloop.load(file)
    simulator = softloop.Simulator(config)
    parts = simulator._program.parts
    copier = StateCopier(parts)
    for _ in range(8):
        made, then = copier.copy(), copy.deepcopy({n: part.state() for n, part in parts.items()})
        simulator.step(25 * config.period)
        assert repr(states_in(made)) == repr(then)


class Part(Stateful):
    STATE = ("value", "inner")

    def __init__(self, value=None, inner=None):
        self.value, self.inner = value, inner


@pytest.mark.parametrize("name", Part.STATE)
@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (None, None),
        ([1.0], [1.0]),
        (signal.Signals.SIGINT, 2),
        (Part(2.0), {"value": 2.0, "inner": None}),
        ([Part(3.0)], [{"value": 3.0, "inner": None}]),
        ({"a": Part(4.0)}, {"a": {"value": 4.0, "inner": None}}),
    ],
)
def test_a_part_may_change_its_shape(name, new, expected):
    part = Part(inner=Part(1.0))
    copier = StateCopier({"part": part})
    before = states_in(copier.copy())["part"]
    assert before == {"value": None, "inner": {"value": 1.0, "inner": None}}
    setattr(part, name, new)
    assert states_in(copier.copy())["part"] == before | {name: expected}
