"""The half rule against Skogestad's worked examples."""

from dataclasses import astuple

import control
import numpy as np
import pytest

from controller.errors import BadInput
from controller.model_reduction import half_rule, simc_pi
from controller.model_text import parse_model


@pytest.mark.parametrize(
    ("model", "lag", "dead_time", "kc"),
    [
        ("50exp(-0.7s)/((10s+1)(2.5s+1)(0.2s+1))", 11.25, 2.15, 0.05232558),
        ("50exp(-0.5s)/((2.5s+1)(0.2s+1))", 2.6, 0.6, 0.04333333),
        ("exp(-0.8s)/((10s+1)(0.6s+1)(0.2s+1))", 10.3, 1.3, 3.961538),
    ],
)
def test_heat_exchanger_loops_match_the_exam(model, lag, dead_time, kc):
    low = half_rule(parse_model(model))
    assert (low.lag, low.dead_time) == pytest.approx((lag, dead_time))
    assert simc_pi(low, low.dead_time) == pytest.approx((kc, lag))


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        ("28(0.1s+1)exp(-1.6s)/((6s+1)(2s+1)(0.4s+1))", {}, (28, 7, 0, 2.9, 0)),
        ("(1-0.5s)exp(-s)/((s+1)(2s+1))", {"order": 2}, (1, 2, 1, 1.5, 0)),
        ("1/(s+1)^4", {}, (1, 1.5, 0, 2.5, 0)),
        ("1/(s+1)^4", {"order": 2}, (1, 1.5, 1, 1.5, 0)),
        ("2exp(-s)/(s(4s+1))", {}, (2, 0, 0, 3, 1)),
        ("2exp(-s)/(s(4s+1))", {"order": 2}, (2, 0, 4, 1, 1)),
        ("-3/(5s+1)", {"sample_time": 0.5}, (-3, 5, 0, 0.25, 0)),
        ("2(15s+1)/((20s+1)(s+1)(0.1s+1)^2)", {}, (1.5, 1.05, 0, 0.15, 0)),
    ],
)
def test_reduction(model, options, expected):
    assert astuple(half_rule(parse_model(model), **options)) == pytest.approx(expected, rel=1e-3)


def test_simc_stabilises_plants_with_leads_and_resonances():
    random = np.random.default_rng(1)
    for _ in range(150):
        lag, lead, period, delay = 10 ** random.uniform(-1, 1, 4)
        damping = random.uniform(0.05, 1.5)
        model = parse_model(
            f"({lead}s+1)exp(-{delay}s)/(({lag}s+1)({period**2}s^2+{2 * damping * period}s+1))"
        )
        low = half_rule(model)
        kc, ti = simc_pi(low, low.dead_time)
        loop = control.tf(model.numerator, model.denominator) * control.tf(*control.pade(delay, 8))
        closed = control.feedback(loop * control.tf([kc * ti, kc], [ti, 0]))
        assert closed.poles().real.max() < 0, model


@pytest.mark.parametrize("model", ["1/(s-1)", "1/(s^2+1)", "s/(s+1)"])
def test_models_that_cannot_be_reduced_are_refused(model):
    with pytest.raises(BadInput):
        half_rule(parse_model(model))
