"""Sensor curves against published tables, and the same in every way of running a file."""

import math
import random
import re

import numpy as np
import pytest

import softloop
from controller.errors import BadInput
from controller.sensors.settings import SensorSettings
from controller.tags import InputSettings
from plant_emulator.emulator import Emulator
from tests.rigs import Rig
from tests.support import ROOT

NAN = math.nan
# Degrees and millivolts, from the tables of NIST Monograph 175.
NIST = {
    "k": "-270:-6.458 -200:-5.891 -100:-3.554 -10:-0.392 0:0.000 25:1.000 127:5.206"
    " 300:12.209 500:20.644 800:33.275 1000:41.276 1250:50.644 1372:54.886",
    "j": "-210:-8.095 -100:-4.633 25:1.277 300:16.327 760:42.919 761:42.983 1000:57.953"
    " 1200:69.553",
    "t": "-270:-6.258 -200:-5.603 -100:-3.379 -10:-0.383 25:0.992 100:4.279 250:12.013 400:20.872",
    "n": "-270:-4.345 -100:-2.407 25:0.659 500:16.748 1000:36.256 1300:47.513",
    "s": "-50:-0.236 25:0.143 500:4.233 1064:10.332 1300:13.159 1700:17.947 1768:18.693",
}
IEC_60751 = {-200: 18.52, -100: 60.26, -50: 80.31, 0: 100, 100: 138.51, 400: 247.09, 850: 390.48}
# TDK's characteristic 8016, every 10 degrees from 0, with a beta of 3988.
TDK_8016 = [32650, 19900, 12490, 8057, 5327, 3603, 2488, 1752, 1258, 917.7, 680]
STEINHART_HART = {"type": "thermistor", "steinhart_hart": [1.125308e-3, 2.347110e-4, 8.5663e-8]}
BETA = {"type": "thermistor", "r25": 10_000, "beta": 3988}
TYPE_K = {"type": "thermocouple_k", "scale": 1, "cold_junction": 0}


def tag(sensor, **keys):
    return InputSettings.checked({"sensor": sensor} | keys)


@pytest.mark.parametrize("letter", NIST)
def test_thermocouples_follow_the_nist_tables(letter):
    couple = tag(TYPE_K | {"type": f"thermocouple_{letter}"})
    for celsius, millivolts in (map(float, row.split(":")) for row in NIST[letter].split()):
        assert couple.to_raw(celsius) == pytest.approx(millivolts, abs=0.0005)
        # The table's rounding is worth more degrees where the curve is flat.
        within = 0.7 if celsius == -270 else 0.13 if letter == "s" else 0.04
        within *= 2 if letter == "n" else 1
        assert couple.to_value(millivolts) == pytest.approx(celsius, abs=within)


def test_a_cold_junction_is_added_as_a_voltage():
    # 41.276 mV at 1000 degrees, less 1.000 mV at 25. Adding degrees would give 999.4.
    couple = tag(TYPE_K | {"scale": 1000, "cold_junction": 25})
    assert couple.to_value(0.040276) == pytest.approx(1000, abs=0.03)


def test_the_straight_line_of_a_max31855_is_corrected():
    chip = tag({"type": "thermocouple_k", "chip_slope": 41.276, "cold_junction": 25})
    assert chip.to_value(25 + (50.644 - 1.000) / 0.041276) == pytest.approx(1250, abs=0.03)


@pytest.mark.parametrize("nominal", [100, 1000])
def test_platinum_follows_the_table_of_the_standard(nominal):
    sensor = tag(f"pt{nominal}")
    for celsius, ohms in IEC_60751.items():
        assert sensor.to_raw(celsius) * 100 / nominal == pytest.approx(ohms, abs=0.005)
        assert sensor.to_value(ohms * nominal / 100) == pytest.approx(celsius, abs=0.02)


@pytest.mark.parametrize(("sensor", "within"), [(STEINHART_HART, 0.03), (BETA, 0.8)])
def test_thermistors_follow_the_table_of_their_maker(sensor, within):
    celsius = [tag(sensor).to_value(ohms) for ohms in TDK_8016]
    assert celsius == pytest.approx(list(range(0, 101, 10)), abs=within)


def test_a_divider_and_the_wires_are_allowed_for():
    circuit = STEINHART_HART | {"divider": 4700, "supply": 1023}
    assert tag(circuit).to_value(1023 * 3603 / 8303) == pytest.approx(50, abs=0.02)
    assert tag(circuit | {"side": "high"}).to_value(1023 * 4700 / 8303) == pytest.approx(
        50, abs=0.02
    )
    wired = tag({"type": "pt100", "scale": 0.01, "offset": -0.8})
    assert wired.to_value(13931) == pytest.approx(100, abs=0.02)


def test_flow_is_the_root_of_the_pressure():
    flow = tag({"type": "square_root", "cutoff": 0.1}, raw_range=[4, 20], range=[0, 200])
    assert [flow.to_value(ma) for ma in (3.9, 4.1, 5, 8, 20)] == [0, 0, 50, 100, 200]
    assert tag("square_root", range=[0, 100]).to_value(25) == 50


CURVES = [
    ("pt1000", {}, (-200, 850)),
    ({"type": "pt100", "divider": 330, "supply": 5, "side": "high", "offset": -1}, {}, (-200, 850)),
    (STEINHART_HART | {"divider": 4700, "supply": 3.3}, {}, (-55, 300)),
    (BETA, {}, (-55, 300)),
    (TYPE_K | {"scale": 8.17, "offset": -10.2, "cold_junction": 30}, {}, (-270, 1372)),
    ({"type": "thermocouple_j", "chip_slope": 57.953, "cold_junction": -5}, {}, (-210, 1200)),
    ("square_root", {"raw_range": [20, 4], "range": [10, 90]}, (10, 90)),
]


@pytest.mark.parametrize(("sensor", "keys", "span"), CURVES)
def test_each_curve_is_its_own_inverse_and_takes_any_number(sensor, keys, span):
    settings, draw = tag(sensor, **keys), random.Random(1)
    for value in (draw.uniform(*span) for _ in range(200)):
        assert settings.to_value(settings.to_raw(value)) == pytest.approx(value, abs=1e-6)
    low, high = settings.plausible
    for wild in (NAN, math.inf, -math.inf, 1e300, -1e300):
        assert not low <= settings.to_value(wild) <= high
        assert isinstance(settings.to_raw(wild), float)


@pytest.mark.parametrize(
    ("keys", "raws"),
    [
        ('sensor = "pt100"', [0, 5, 1e6]),
        (
            'sensor = {type="thermistor", r25=1e4, beta=3950, divider=1e4, supply=1023}',
            [0, 1, 1022, 1023],
        ),
        ('sensor = {type="thermocouple_t", scale=1, cold_junction=20}', [25, -9]),
        ('sensor = "square_root"\nraw_range = [4, 20]\nrange = [0, 100]', [0, 25]),
    ],
)
def test_an_open_or_shorted_sensor_is_bad(keys, raws):
    rig = Rig(f"[inputs.t]\n{keys}", inputs="")
    assert set(rig.trace("t.fault", t=raws)) == {"out of range"}


FURNACE = """
    [inputs.furnace]
    sensor = { type = "thermocouple_k", scale = 1, cold_junction = "board" }
    frozen_after = 5
    [inputs.board]
    sensor = "pt100"
"""


def test_a_cold_junction_counts_in_the_same_scan_wherever_it_stands_in_the_file():
    rig = Rig(FURNACE, inputs="").step(furnace=40.276, board=109.735)
    assert (rig["furnace"], rig.good("furnace")) == (pytest.approx(1000, abs=0.03), True)
    assert (rig.step(board=NAN)["furnace.fault"], rig.good("furnace")) == (
        "no cold junction",
        False,
    )


def test_a_frozen_thermocouple_is_not_hidden_by_its_cold_junction():
    rig = Rig(FURNACE, inputs="").step(furnace=40.0)
    assert rig.trace("furnace.fault", board=[110 + n / 100 for n in range(8)])[-1] == "frozen"


def test_the_simulator_and_the_emulator_give_the_raw_numbers_of_the_tables():
    config = softloop.loads(f"""
        controller.period = 1
        plant.furnace = {{ type = "sum", rest_output = 1000 }}
        plant.board = {{ type = "sum", rest_output = 25 }}
        {FURNACE}
    """)
    result = softloop.simulate(config, duration=3)
    emulator = Emulator(config.process(), [], config.inputs, config.outputs, 1)
    assert np.allclose(result["furnace"], 1000)
    assert result.good("furnace").all()
    for name, raw in (("furnace", 40.276), ("board", 109.735)):
        assert result[f"{name}.raw"][0] == emulator.read(name) == pytest.approx(raw, abs=0.001)


def test_the_manual_lists_every_key_and_its_example_loads():
    page = (ROOT / "docs" / "sensors.md").read_text("utf-8")
    assert [key for key in SensorSettings.model_fields if f"`{key}`" not in page] == []
    assert Rig(re.search(r"```toml\n(.*?)```", page, re.S)[1]).step(bath=100)[
        "bath"
    ] == pytest.approx(0, abs=1e-9)


def test_a_code_for_a_broken_sensor_is_bad_before_any_scaling():
    keys = "bad_values = [32767, -999.9]\nraw_range = [0, 40000]\nrange = [-100, 4000]"
    rig = Rig(f"[inputs.t]\n{keys}", inputs="")
    faults = rig.trace("t.fault", t=[32766, 32767, float(np.float32(-999.9)), -999.8, 32767])
    assert faults == ["none", "bad value", "bad value", "none", "bad value"]
    assert (rig["t.raw"], rig.good("t"), rig["t"]) == (
        32767,
        False,
        pytest.approx(-202.48, abs=0.01),
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('sensor = "pt10"', 'Did you mean "pt100"'),
        ('sensor = "thermistor"', "sensor.r25: this key is required"),
        ('sensor = { type = "pt100", beta = 3950 }', "pt100 takes only"),
        ('sensor = { type = "pt100", divider = 330 }', "sensor.supply: this key is required"),
        ('sensor = { type = "thermistor", steinhart_hart = [1.129, 2.341, 8.767] }', "such as"),
        ('sensor = { type = "thermocouple_k", scale = 1 }', "cold_junction: this key is required"),
        ('sensor = { type = "thermocouple_k", cold_junction = 20 }', "1000 for volts"),
        ('sensor = { type = "thermocouple_k", scale = 1, cold_junction = 298 }', "-50 to 200"),
        ('sensor = { type = "thermocouple_k", scale = 1, cold_junction = "yy" }', 'mean "y"'),
        ('sensor = { type = "thermocouple_k", scale = 1, cold_junction = "t" }', "cold_junction"),
        ('sensor = "pt100"\nrange = [0, 100]\nraw_range = [0, 10]', "takes no raw_range"),
        ('sensor = "pt100"\nunit = "°F"', "gives °C"),
        ('sensor = "square_root"', "needs a range"),
    ],
)
def test_a_mistake_in_the_file_is_named(keys, cause):
    with pytest.raises(BadInput, match=cause):
        Rig(f"[inputs.t]\n{keys}")
