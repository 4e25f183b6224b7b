import numpy as np
import pytest
from scipy.optimize import minimize

import softloop
from controller.blocks.mpc.problem import Problem, Room
from tests.rigs import NAN, Rig, block, closed_loop

MODEL = "2exp(-3s)/(10s+1)"


def mpc(**keys):
    return block("loop", "mpc", **{"pv": "y", "setpoint": 1, "model": MODEL} | keys)


def test_the_first_move_is_that_of_an_independent_solver():
    step, errors = 1 - np.exp(-np.arange(1, 81) / 15), np.linspace(4, 1, 80)
    problem = Problem(step[None, :, None], 3, [0.5], [1.0], soft=[])
    room = {"type": "ineq", "fun": lambda moves: 2.2 - np.cumsum(moves)}
    expected = minimize(
        lambda moves: np.sum((errors - problem.effect @ moves) ** 2) + 0.5 * moves @ moves,
        np.zeros(3),
        constraints=room,
        tol=1e-12,
    ).x[0]
    assert problem.solve(errors, [Room(-9, 2.2, 1e30)], [], 100) == pytest.approx(
        [expected], abs=1e-5
    )


@pytest.mark.parametrize(
    "model",
    [
        "exp(-s)/s",
        "exp(-0.5s)/(3s-1)",
        "(1-2s)exp(-s)/((s+1)(4s+1))",
        "1/(s+1)",
        "exp(-2.02s)",
        "-2exp(-s)/(s^2+0.2s+1)",
        "exp(-0.1s)/(500s+1)",
    ],
)
def test_the_defaults_leave_no_offset_on_any_kind_of_plant(model):
    events = [(60, "plant.y.load", 0.1), (60, "plant.y.gain_factor", 1.05)]
    result = closed_loop(model, mpc(model=model), 250, 0.05, events)
    assert result["y"][[1199, -1]] == pytest.approx(1, abs=2e-3)


def test_a_soft_limit_holds_the_measurement_short_of_its_setpoint():
    result = closed_loop(MODEL, mpc(pv_limits=[-1, 0.8]), 100, 0.1)
    assert result["y"].max() == pytest.approx(0.8, abs=0.005)


def test_a_measured_disturbance_is_answered_before_it_shows():
    def iae(**keys):
        config = softloop.loads(f"""
            controller.period = 0.1
            inputs = {{ y = {{}}, d = {{}} }}
            outputs.u.source = "loop"
            plant.d.model = "1"
            plant.a = {{ input = "u", model = "{MODEL}" }}
            plant.b = {{ input = "d", model = "exp(-5s)/(8s+1)" }}
            plant.y = {{ type = "sum", input = ["a", "b"] }}
            scenario = {{ duration = 100, events = [{{ at = 10, set = "plant.d.load", to = 1 }}] }}
            {mpc(setpoint=0, **keys)}
        """)
        return softloop.simulate(config).metrics["loop"].iae

    assert iae(disturbances='[{ signal = "d", model = "exp(-5s)/(8s+1)" }]') < 0.15 * iae()


def test_more_robustness_survives_a_larger_delay_error():
    def swing(robustness):
        events = [(0, "plant.y.extra_delay", 7)]
        return np.ptp(closed_loop(MODEL, mpc(robustness=robustness), 600, 0.1, events)["y"][-500:])

    assert swing(0.3) > 1
    assert swing(5) < 0.01


def test_a_failed_solve_holds_the_output_and_raises_the_alarm():
    keys = {"limits": [0, 1], "rate_limit": 0.01, "initial_output": 0.5, "max_iterations": 1}
    rig = Rig(mpc(setpoint=5, **keys), period=0.1).step(20, y=0)
    assert (rig["loop"], rig["loop.solver_failed"], rig["loop.limit"]) == (0.5, True, "held")


def test_manual_to_auto_and_a_new_weight_are_bumpless():
    events = [(1, "loop.output", 0.2), (50, "loop.mode", "auto"), (53, "loop.move_weight", 0.1)]
    result = closed_loop(MODEL, mpc(mode="manual"), 150, 0.1, events)
    assert result["u"][500] == pytest.approx(0.2)
    assert result["u"][530] == pytest.approx(result["u"][529])
    assert result["y"][-1] == pytest.approx(1, abs=1e-3)


def test_it_moves_only_at_its_own_samples_and_goes_bad_with_its_input():
    rig = Rig(mpc(sample_time=0.5), period=0.1)
    assert np.flatnonzero(np.diff(rig.trace("loop", y=[0] * 16))).tolist() == [4, 9, 14]
    assert not rig.step(y=NAN).good("loop")


def test_a_sample_time_between_periods_is_refused():
    with pytest.raises(softloop.BadInput, match="multiple of the period"):
        Rig(mpc(sample_time=0.25), period=0.1)
