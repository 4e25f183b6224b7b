"""`analyze` against `simulate`, on wirings that neither has seen."""

import random

import numpy as np
import pytest

import softloop
from softloop.tuning.analyze import analyze_file
from tests.rigs import block, pid

HEAD = "[controller]\nperiod = 0.1\n[inputs.y]\n"
PLANT = '[plant.y]\ninput = {}\nmodel = "exp(-2s)/(10s+1)"\n[scenario]\nduration = 400\n'


def wired(blocks, *sources):
    outputs = "".join(f'[outputs.u{n}]\nsource = "{s}"\n' for n, s in enumerate(sources))
    return softloop.loads(
        HEAD + blocks + outputs + PLANT.format([f"u{n}" for n in range(len(sources))])
    )


def random_wiring(rng):
    tables = []

    def through(*signals):
        """A linear block on some of these."""
        name, a, b = f"b{len(tables)}", rng.choice(signals), rng.choice(signals)
        gain = round(rng.uniform(0.3, 3), 2)
        kind, keys = rng.choice(
            [
                ("expression", {"expression": f"{gain} * {a} + {b} / 2"}),
                ("expression", {"expression": f"-({a} - 3 * {b}) * {gain}"}),
                ("ratio", {"input": a, "ratio": gain}),
                ("filter", {"input": a, "lag": gain}),
                ("lead_lag", {"input": a, "gain": gain, "lead": 1, "lag": 2, "delay": 0.5}),
                ("previous", {"input": a}),
                ("interlock", {"input": a, "force": 0, "when": '{ never = "y > 1e14" }'}),
            ]
        )
        tables.append(block(name, kind, **keys))
        return name

    pv = rng.choice(["y", through("y")])
    keys = {"pv": pv, "setpoint": 1, "kc": round(rng.uniform(0.3, 3), 2), "ti": 10}
    if rng.random() < 0.3:
        keys["feedforward"] = "back"
        tables.append(block("back", "ratio", input="y", ratio=round(rng.uniform(-6, 1), 2)))
    tables.append(pid(**keys))
    signals = ["loop", "loop.output"]
    for _ in range(rng.randint(0, 3)):
        signals.append(through(*signals[-3:], *["loop.pv"] * (rng.random() < 0.1)))
    return wired("".join(tables), "loop.output", *signals[-rng.randint(1, 2) :])


def test_analyze_and_simulate_agree_on_stability():
    verdicts = []
    for seed in range(40):
        config = random_wiring(random.Random(seed))
        margins = analyze_file(config).loops["loop"]
        result = softloop.simulate(config)
        early, late = (np.ptp(part) for part in np.array_split(result["y"], 4)[::3])
        if result["y"].max() > 1e9 or not early / 3 < late < 3 * early:  # else it is at the edge
            verdicts.append(margins.stable)
            assert margins.stable == (np.abs(result["y"]).max() < 1e9 and late < early), seed
    assert min(verdicts.count(True), verdicts.count(False)) >= 10


def test_a_second_path_through_an_expression_counts():
    loop = pid(setpoint=1, kc=1, ti=10)
    alone = analyze_file(wired(loop, "loop.output")).loops["loop"]
    boost = block("boost", "expression", expression="loop * 10")
    both = analyze_file(wired(loop + boost, "loop", "boost")).loops["loop"]
    # The loop is exp(-2.05s)/10s, whose phase is -180 degrees at pi / 4.1.
    assert alone.gain_margin == pytest.approx(10 * np.pi / 4.1, rel=1e-3)
    assert not both.stable
    assert both.gain_margin == pytest.approx(alone.gain_margin / 11, rel=1e-3)


@pytest.mark.parametrize("formula", ["loop * loop", "sqrt(abs(loop))", "2 * loop.integral"])
def test_a_path_that_is_not_linear_is_named(formula):
    blocks = pid(setpoint=1, kc=1, ti=10) + block("odd", "expression", expression=formula)
    with pytest.raises(
        softloop.BadInput, match=r'"(odd|loop.integral)", which has no linear model'
    ):
        analyze_file(wired(blocks, "loop", "odd"))


@pytest.mark.parametrize(
    "outer",
    [block("o", "profile", start=1, segments="[{ to = 1 }]"), pid("o", setpoint=1, kc=0.001)],
)
def test_a_setpoint_that_depends_on_the_measurement_counts_beside_an_outer_block(outer):
    blocks = outer + block("wanted", "expression", expression="o - 12 * y")
    margins = analyze_file(wired(blocks + pid(setpoint="wanted", kc=1, ti=10), "loop")).loops[
        "loop"
    ]
    assert margins.gain_margin == pytest.approx(10 * np.pi / 4.1 / 13, rel=1e-3)


def test_an_mpc_whose_output_comes_back_through_its_setpoint_is_skipped():
    blocks = block("wanted", "expression", expression="1 - 12 * y")
    blocks += block("loop", "mpc", pv="y", setpoint="wanted", model="exp(-2s)/(10s+1)")
    with pytest.raises(softloop.BadInput, match='comes back through "wanted"'):
        analyze_file(wired(blocks, "loop"))
