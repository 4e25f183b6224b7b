import json

import numpy as np
import pytest

import softloop
from controller.model_text import parse_model
from softloop.cli import main
from softloop.tuning.analyze import analyze_file
from tests.controller.coupled import mpc, rig, rig_text, step_errors, wood_berry
from tests.rigs import block

LOOPS = {0: "loop_1", 1: "loop_2"}


def analysed(*arguments, **keys):
    return analyze_file(softloop.loads(rig_text(*arguments, **keys)))


def luybens(factor=1):
    top = block("loop_1", "pid", pv="y0", setpoint=0, kc=0.375 * factor, ti=8.29)
    return top + block("loop_2", "pid", pv="y1", setpoint=0, kc=-0.075 * factor, ti=23.6)


def test_blt_gives_luybens_gains():
    blocks = softloop.tune_matrix(wood_berry(), "blt").blocks.values()
    gains = [own[key] for own in blocks for key in ("kc", "ti")]
    assert gains == pytest.approx([0.375, 8.29, -0.075, 23.6], rel=0.02)


def test_the_printed_loops_run_and_decoupling_cuts_the_interaction(capsys):
    def errors(rule):
        main(["tune", "--model", "; ".join(map(", ".join, wood_berry())), "--rule", rule])
        text = capsys.readouterr().out.replace("measurement_1", "y0").replace("measurement_2", "y1")
        paths = ["loop_1.setpoint", "loop_2.setpoint"]
        return step_errors(wood_berry(), text, paths, sources=LOOPS, period=0.2)

    detuned, decoupled = errors("detuned"), errors("decoupled")
    assert detuned[:, -1].max() < 0.1
    assert decoupled[:, -1].max() < 0.01
    assert decoupled[1:3].sum() < 0.2 * detuned[1:3].sum()


def test_crossed_inputs_are_paired_across_and_other_shapes_are_refused():
    assert softloop.tune_matrix([row[::-1] for row in wood_berry()]).pairing == (2, 1)
    with pytest.raises(softloop.BadInput, match="square matrix"):
        softloop.tune_matrix([wood_berry()[0]])


def test_the_sensitivity_peak_is_that_of_the_closed_form():
    s = 1j * np.geomspace(0.01, 10, 3000)
    plant = np.array([[parse_model(m)(s) for m in row] for row in wood_berry()])
    laws = np.array([0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s))])
    loop = np.moveaxis(plant * laws * np.exp(-0.05 * s), 2, 0)
    expected = np.linalg.norm(np.linalg.inv(np.eye(2) + loop), 2, axis=(1, 2)).max()
    (found,) = analysed(wood_berry(), luybens(), sources=LOOPS).coupled.values()
    assert (found.stable, found.ms) == (True, pytest.approx(expected, rel=0.01))
    assert not analysed(wood_berry(), luybens(6), sources=LOOPS).coupled["loop_1 + loop_2"].stable


@pytest.mark.parametrize("model", ["2*exp(-4s)/(10s+1)", "0.2*exp(-4s)/s", "exp(-2s)/(10s-1)", ""])
def test_an_mpc_turns_unstable_at_its_gain_margin(model):
    plant, path, keys = wood_berry(), "c.m0", {"period": 0.2}
    blocks = mpc(plant, {0: "setpoint = 1"})
    if model:
        plant, path, keys = [[model]], "c", keys | {"sources": {0: "c"}}
        blocks = block("c", "mpc", pv="y0", setpoint=1, model=model)
    margins = analysed(plant, blocks, **keys).loops[path]
    assert margins.stable
    for share in (0.88, 1.12):
        factor = share * margins.gain_margin
        stronger = [[f"{factor}*{row[0]}", *row[1:]] for row in plant]
        swings = np.abs(rig(stronger, blocks, **keys).step(300).result()["y0"] - 1)
        assert (swings[-300:].max() < swings[300:600].max()) == (share < 1)
        assert analysed(stronger, blocks, **keys).loops[path].stable == (share < 1)


def test_without_plants_a_block_is_judged_on_its_own_models():
    text = rig_text(wood_berry(), mpc(wood_berry()))
    bare = text[: text.index("[inputs.y0]")] + "[inputs.y0]\n[inputs.y1]"
    own, whole = (analyze_file(softloop.loads(file)) for file in (bare, text))
    assert (own.on_own_models, whole.on_own_models) == (("c",), ())
    assert own.coupled["c"].ms == pytest.approx(whole.coupled["c"].ms, rel=0.01)


def test_identify_finds_each_element_and_the_one_that_is_missing(tmp_path, capsys):
    plant = [["2*exp(-3s)/(10s+1)", "0.0001/(s+1)"], ["exp(-5s)/(15s+1)", "-3*exp(-2s)/(8s+1)"]]
    blocks = block("a", "value", value=0) + block("b", "value", value=0)
    simulator = rig(plant, blocks, period=0.5, sources={0: "a", 1: "b"}).step(15)
    for name, value, wait in (("a", 1, 65), ("b", 1, 40), ("b", 0, 50), ("a", 0, 70)):
        simulator[f"{name}.value"] = value
        simulator.step(wait)
    result = simulator.result()
    table = np.column_stack([result[key] for key in ("time", "u0", "u1", "y0", "y1")])
    table[:, 3:] += np.random.default_rng(0).normal(0, 0.01, (len(table), 2))
    np.savetxt(log := tmp_path / "log.csv", table, "%.4f", ",", header="time,a,b,y,z", comments="")
    columns = ["--input", "a", "--input", "b", "--output", "y", "--output", "z"]
    main(["identify", str(log), *columns, "--kind", "fopdt", "--json"])
    elements = json.loads(capsys.readouterr().out)["elements"]
    assert [element["trust"] for element in elements] == ["good", "none", "good", "good"]
    for index in (0, 2, 3):
        found, true = (
            parse_model(m) for m in (elements[index]["model"], plant[index // 2][index % 2])
        )
        assert found.gain == pytest.approx(true.gain, rel=0.03)
        assert found.delay == pytest.approx(true.delay, abs=0.6)
