import numpy as np
import pytest

from controller.errors import Failure
from controller.linear_system import LinearSystem
from controller.model_text import parse_model
from softloop.gateway.proposal import predict, propose, upset
from softloop.gateway.safe_gains import Designer
from softloop.stability.control_law import loop_margins
from softloop.tuning.design import block_settings
from tests.rigs import Rig, pid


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


def samples_of(model, noise=0.1, load=(0, 0.0), valve=lambda demand, position: demand):
    """Autotune's own test, stepped by hand. `load` is a scan and a size."""
    rig = Rig(pid(kc=1, ti=9, initial_output=50), period=0.05, u="loop").step(y=50)
    order = {"method": "step", "centre": 50, "amplitude": 10, "timeout": 400}
    rig["loop"] = order | {"watched": [["y", 30, 70]], "probes": [0, -0.25]}
    plant, random = LinearSystem(parse_model(model)), np.random.default_rng(1)
    rows, position = [], 0.0
    while rig["loop.test"] == "running":
        reading = 50 + plant.output + random.normal(0, noise)
        rows.append((0.05 * len(rows), rig.step(y=reading)["u"], reading))
        position = valve(rig["u"] - 50, position)
        plant.advance(position + load[1] * (len(rows) > load[0]), 0.05)
    assert rig["loop.test"] != "aborted: timeout"
    return np.array(rows)


def proposal_for(samples, ms=1.55, old=None, **options):
    return propose("loop", block_settings(old or {"kc": 1}), samples, None, 0.05, ms, **options)


def true_peak(proposal, model):
    margins = loop_margins(proposal.new, parse_model(model), 0.05)
    assert margins.stable
    return margins.ms


@pytest.mark.parametrize("load", [(60, -6), (240, 10), (70, -10)])
def test_a_load_neither_stalls_the_test_nor_spoils_the_gains(load):
    proposal = proposal_for(samples_of("exp(-0.5s)/(4s+1)", load=load))
    assert proposal.new.kc == pytest.approx(3.6, rel=0.1)
    assert proposal.is_worth_repeating


def test_a_level_that_swells_gets_the_gains_for_its_inverse_response():
    proposal = proposal_for(samples_of("0.1*(1-6s)*exp(-0.2s)/(s(s+1))", 0.05))
    assert proposal.new.kc == pytest.approx(0.52, rel=0.1)


def test_an_unstable_plant_is_named_and_not_tested_again():
    samples = samples_of("exp(-0.2s)/(10s-1)", 0.02)
    is_load, cause = upset(samples)
    assert (is_load, "unstable" in cause) == (False, True)
    proposal = proposal_for(samples)
    assert ("unstable" in proposal.refusal, proposal.is_worth_repeating) == (True, False)


def test_stiction_is_named():
    def sticky(demand, position):
        return demand if abs(demand - position) > 4 else position

    proposal = proposal_for(samples_of("exp(-0.3s)/(2s+1)", valve=sticky))
    assert "stiction" in proposal.report["warnings"][0]
    assert proposal.new.kc == pytest.approx(2.9, rel=0.1)


def test_a_second_lag_earns_a_pid_unless_a_pi_is_asked_for():
    model = "exp(-0.3s)/((4s+1)(2s+1))"
    samples = samples_of(model, 0.02)
    auto, pi = proposal_for(samples), proposal_for(samples, controller="pi")
    assert (auto.new.gains.kd > 0, pi.new.gains.kd) == (True, 0)
    assert auto.new.gains.ki > 2 * pi.new.gains.ki
    assert max(true_peak(auto, model), true_peak(pi, model)) < 1.65


def test_a_slowly_polled_measurement_counts_as_dead_time():
    samples = samples_of("exp(-0.5s)/(4s+1)")
    samples[:, 2] = np.repeat(samples[::10, 2], 10)[: len(samples)]
    proposal = proposal_for(samples, wait=0.45)
    assert proposal.refusal is None
    assert 1.35 < true_peak(proposal, "exp(-0.725s)/(4s+1)") < 1.7


def test_a_block_in_series_form_gets_the_same_law():
    samples = samples_of("exp(-0.3s)/((4s+1)(2s+1))", 0.02)
    series = proposal_for(samples, old={"kc": 1, "form": "series"})
    assert series.new.gains == pytest.approx(proposal_for(samples).new.gains, rel=0.05)
    assert series.writes(accept=True)["td"] == pytest.approx(2, rel=0.15)


def test_every_value_that_will_change_is_reported():
    old = {"kc": 1, "ti": 3, "td": 0.5}
    proposal = proposal_for(samples_of("exp(-0.3s)/(2s+1)"), old=old)
    assert proposal.report["changes"]["td"] == [0.5, 0]
    assert proposal.report["changes"].keys() == proposal.writes(accept=True).keys()
    assert proposal.writes(accept=False) == old


def test_a_predictor_is_tuned_on_the_plant_found_or_its_misfit_is_named():
    model = "exp(-3s)/(2s+1)"
    samples = samples_of(model)

    def with_predictor(text, **keys):
        return proposal_for(samples, old={"kc": 0.2, "ti": 2, "smith": {"model": text, **keys}})

    right, wrong = with_predictor(model), with_predictor("0.7exp(-2s)/(2s+1)")
    assert max(true_peak(right, model), true_peak(wrong, model)) < 1.6
    assert right.new.gains.ki > 1.5 * proposal_for(samples).new.gains.ki
    assert (right.report["warnings"], "smith.model" in wrong.report["warnings"][0]) == ([], True)
    assert predict([right], 0.05)["proposed"][-1] == pytest.approx(1, abs=0.01)
    hopeless = with_predictor("0.4exp(-s)/(2s+1)", form="filtered", filter_time=0.3)
    assert "predictor does not suit the plant" in hopeless.refusal


def test_gains_are_slowed_for_other_models_that_fit_or_refused_with_the_one_at_fault():
    model, later = parse_model("exp(-s)/(5s+1)"), parse_model("exp(-2s)/(5s+1)")

    def pi(other):
        return Designer(block_settings({"kc": 1}), model, [other], 0.0, 1.55).pi().settings

    assert loop_margins(pi(model), model).ms == pytest.approx(1.55, abs=0.01)
    assert loop_margins(pi(later), later).ms == pytest.approx(1.88, abs=0.02)
    with pytest.raises(Failure, match=r"on 90\*exp.*which the data also allow"):
        pi(90 * model)
