import numpy as np
import pytest

from controller.linear_system import LinearSystem
from controller.model_text import parse_model
from softloop.gateway.proposal import predict, propose
from softloop.tuning.control_law import block_settings


def test_a_lag_far_longer_than_the_test_is_tuned_as_the_integrator_that_it_looks_like():
    plant, moves = (
        LinearSystem(parse_model("20exp(-0.5s)/(400s+1)")),
        [0] * 20 + [9] * 300 + [-9] * 600,
    )
    levels = [0.0, *(plant.advance(move, 0.05) for move in moves[:-1])]
    samples = np.column_stack([np.arange(920) * 0.05, moves, levels])
    proposal = propose("loop", block_settings({"kc": 1}), samples, None, 0.05, 1.7)
    assert proposal.report["gain"] == pytest.approx(0.05, rel=0.1)
    assert 10 < proposal.report["proposed"]["kc"] < 1 / (0.05 * 2 * 0.5)  # SIMC's, or a little less
    assert predict([proposal], 0.05)["proposed"][-1] == pytest.approx(1, abs=0.01)
