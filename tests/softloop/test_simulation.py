import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

import softloop
from tests import support
from tests.rigs import closed_loop, pid

# Independent values for the baseline cascades of Vassnes (2024): k1, theta1, theta2, integrating.
BASELINES = [
    (1, 1, 0, True, 13.84716, 4.21455),
    (2, 1, 0, True, 21.1257, 6.601202),
    (1, 2, 0, True, 24.1726, 4.513369),
    (1, 3, 2, True, 107.4747, 11.24414),
    (1, 1, 0, False, 6.014456, 1.828245),
    (2, 1, 0, False, 7.528912, 2.65649),
    (1, 2, 0, False, 9.399216, 1.806754),
    (1, 3, 2, False, 23.67353, 3.121646),
]
CONFIGS = support.ROOT / "configs"


@pytest.mark.parametrize(("k1", "theta1", "theta2", "integrating", "iae", "variation"), BASELINES)
def test_the_baseline_cascades_have_the_reference_iae(
    k1, theta1, theta2, integrating, iae, variation
):
    span = 2 * (theta1 + theta2 + 0.5)
    outer = pid("outer", pv="y1", setpoint=0, kc=1 / k1 / span, ti=4 * span if integrating else 1.5)
    config = softloop.loads(f"""
        controller.period = {0.02 if theta2 == 0 else 0.05}
        inputs = {{ y1 = {{}}, y2 = {{}} }}
        outputs.u.source = "inner"
        plant.y2 = {{ input = "u", model = "exp(-{theta2}s)/(s+1)" }}
        plant.y1 = {{ input = "y2", model = "{k1}exp(-{theta1}s)/(s+{int(not integrating)})" }}
        {pid("inner", pv="y2", setpoint="outer", kc=1 / (1 + theta2), ti=1)}
        {outer}
        [scenario]
        duration = 1500
        events = [
            {{ at = 1, set = "outer.setpoint", to = 1 }},
            {{ at = 500, set = "plant.y1.load", to = {1 / 30} }},
            {{ at = 1000, set = "plant.y2.load", to = 1 }},
        ]
    """)
    figures = softloop.simulate(config).metrics["outer"]
    assert (figures.iae, figures.total_variation) == pytest.approx((iae, variation), rel=0.01)


def test_the_figures_of_a_first_order_response_are_the_closed_form_ones():
    figures = closed_loop("1/s", pid(setpoint=2, kc=0.5), 30, 0.001).metrics["loop"]
    found = figures.iae, figures.total_variation, figures.rise_time, figures.settling_time
    assert found == pytest.approx((4, 2, 2 * math.log(9), 2 * math.log(50)), rel=2e-3)
    assert figures.overshoot_percent == 0


def test_the_overshoot_of_a_second_order_response_is_the_closed_form_one():
    result = closed_loop("1/(s(s+1))", pid(setpoint=0, kc=1), 30, 0.002, [(3, "loop.setpoint", -1)])
    expected = 100 * math.exp(-math.pi / math.sqrt(3))
    assert result.metrics["loop"].overshoot_percent == pytest.approx(expected, rel=0.01)


def test_the_command_writes_csv_plot_and_json(tmp_path):
    table, picture = tmp_path / "out.csv", tmp_path / "out.png"
    done = support.softloop(
        "simulate", CONFIGS / "tank_cascade.toml", "--csv", table, "--plot", picture, "--json"
    )
    with table.open() as file:
        rows = list(csv.DictReader(file))
    iae = sum(abs(50 - float(row["level"])) * 0.05 for row in rows)
    assert json.loads(done.stdout)["loops"]["level_loop"]["iae"] == pytest.approx(iae, rel=0.01)
    assert (len(rows), rows[-1]["time"], rows[0]["flow_loop.mode"]) == (3601, "180.0", "cascade")
    assert (rows[1199]["plant.flow.load"], rows[1200]["plant.flow.load"]) == ("0.0", "-10.0")
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_api_takes_overrides_and_suggests_a_path():
    result = softloop.simulate(
        CONFIGS / "tank_cascade.toml", duration="50s", set={"level_loop.setpoint": 35}
    )
    assert result["level"][-1] == pytest.approx(35, abs=0.05)
    with pytest.raises(KeyError, match='Did you mean "level"'):
        result["levle"]


def test_a_simulation_too_long_to_keep_is_refused_at_once():
    with pytest.raises(softloop.BadInput, match="too many to keep"):
        softloop.simulate(CONFIGS / "tank_cascade.toml", duration="1000h")


def test_an_event_that_is_refused_names_its_line():
    with pytest.raises(softloop.BadInput, match=r"toml:\d+: scenario.events.0: .* only in manual"):
        closed_loop("1/s", pid(kc=1), 5, 1, [(2, "loop.output", 1)])


def example(name, **overrides):
    return softloop.simulate(CONFIGS / f"{name}.toml", set=overrides)


@pytest.mark.parametrize("name", sorted(Path(file).stem for file in CONFIGS.glob("*.toml")))
def test_every_example_ends_with_its_first_loop_at_the_setpoint(name):
    result = example(name)
    if name == "own_block":
        assert result["temperature"][-1] == pytest.approx(55, abs=0.05)
    elif name == "plant_on_wires":  # whose controller is among the plants
        assert result["temperature"][-1] == pytest.approx(80, abs=1)
    else:
        loop = next(iter(result.metrics))
        assert result[f"{loop}.pv"][-1] == pytest.approx(result[f"{loop}.setpoint"][-1], rel=0.005)


def test_the_cascade_holds_the_heat_exchanger_far_better_than_one_loop():
    single, cascade = (
        example(f"heat_exchanger_{kind}")["tank"][:3900] for kind in ("single", "cascade")
    )
    assert np.abs(cascade - 60).sum() < 0.2 * np.abs(single - 60).sum()


def test_feedforward_all_but_cancels_the_load():
    alone = example("feedforward", **{"ahead.gain": 0}).metrics["loop"].iae
    assert example("feedforward").metrics["loop"].iae < 0.05 * alone


def test_the_pressure_loop_overrides_and_gives_back_without_a_bump():
    result = example("override")
    assert result["lower.selected"][[400, 1100, 1700]].tolist() == [1, 2, 1]
    assert result["pressure"][1100] == pytest.approx(6, abs=0.01)
    assert np.abs(np.diff(result["valve"][200:])).max() < 1.5


def test_the_oven_is_cut_out_from_the_open_door_to_the_reset_and_its_programme_waits():
    result = example("heater_profile")
    tripped = (result.time > 360.5) & (result.time < 420)
    assert not result["relay"][tripped].any()
    assert set(result["cut_out.first_cause"][tripped]) == {"door"}
    assert np.ptp(result["programme.elapsed"][tripped][5:]) == 0
    assert result["programme.state"][-1] == "done"
