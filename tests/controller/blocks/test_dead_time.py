"""Smith predictors and MPC on the four dead-time plants of Kefallinos (2021)."""

from typing import NamedTuple

import numpy as np
import pytest

from controller.errors import BadInput
from tests.rigs import Rig, block, closed_loop, pid


class Plant(NamedTuple):
    gain: float
    lag: float
    delay: float
    error: float
    setpoint: float
    loads: tuple
    end: float
    period: float
    keys: dict

    @property
    def model(self):
        return f"{self.gain}*exp(-{self.delay}s)/({self.lag}s+1)"

    def run(self, kind="pid", late=0, loads=False, period=None, end=None, plant="", **keys):
        events = [(self.lag, "plant.y.extra_delay", late * self.error)]
        if loads:
            events += [(at, "plant.y.load", total) for at, total in self.loads]
            events += [(300, "loop.setpoint", 10)] * (self is PLANTS[1])
        setpoint = self.setpoint
        if keys.get("td"):  # a cold start has no derivative kick, but the published runs do
            setpoint = 0
            events.append((period, "loop.setpoint", self.setpoint))
        controller = block("loop", kind, pv="y", setpoint=setpoint, **self.keys | keys)
        return closed_loop(
            self.model, controller, end or self.end, period or self.period, events, plant
        )

    def smith(self, closed_loop_time, keys=""):
        kc = self.lag / (self.gain * closed_loop_time)
        return {"kc": kc, "ti": self.lag, "smith": f'{{ model = "{self.model}"{keys} }}'}


PLANTS = {
    1: Plant(18.7, 13.1, 8, 2, 14, ((110, 0.15), (400, 0.5)), 600, 0.1, {"limits": [0, 1]}),
    2: Plant(1.02, 1.7, 8.2, 2, 1.5, ((30, 0.225), (97, 0.75)), 400, 0.1, {}),
    3: Plant(0.84, 70.2, 154, 38.5, 110, ((1460, -10), (2800, -46)), 4800, 0.25, {}),
    4: Plant(30, 35, 15, 3.5, 45, ((615, 0.1), (1465, -0.15)), 2000, 0.1, {}),
}
GAINS = {
    (1, "CC PI"): (0.08280481, 11.95152, 0),
    (1, "CC PID"): (0.0597754, 16.21081, 2.20094),
    (1, "SIMC PI"): (0.04378342, 13.1, 0),
    (1, "SP DS"): (0.7005348, 13.1, 0),
    (1, "2DOF SP"): (0.2060396, 13.1, 0),
    (4, "CC PI"): (0.07249, 26.61786, 0),
    (4, "CC PID"): (0.05291625, 32.07432, 4.528956),
    (4, "SIMC PI"): (0.03888889, 35, 0),
    (4, "SP DS"): (1.166667, 35, 0),
    (4, "2DOF SP"): (0.1960784, 35, 0),
}
PUBLISHED = {
    (1, "CC PI", "nominal"): {"rise": 49.5},
    (1, "CC PI", "late"): {"rej1": 26.248, "rej2": 73.945},
    (1, "CC PID", "nominal"): {"rise": 108.055, "settle": 108.055},
    (1, "CC PID", "late"): {"rise": 106.972, "settle": 106.972},
    (1, "SIMC PI", "nominal"): {"rise": 21.917},
    (1, "SIMC PI", "late"): {"rise": 20.55, "rej1": 49.541},
    (1, "SP DS", "nominal"): {"rise": 85, "settle": 85.696, "rej1": 82.99, "rej2": 92},
    (1, "2DOF SP", "nominal"): {"rise": 104.2, "settle": 104.2, "rej1": 88.7, "rej2": 100.297},
    (1, "2DOF SP", "late"): {"rise": 101, "settle": 101, "rej1": 82.7, "rej2": 99.3},
    (4, "CC PI", "nominal"): {"rise": 15.192, "rej1": 51.7, "rej2": 51.7},
    (4, "CC PI", "late"): {"rise": 11.691, "rej1": 52.95},
    (4, "CC PID", "nominal"): {"rise": 28.55, "rej1": 129, "rej2": 132.077},
    (4, "SIMC PI", "nominal"): {"rise": 41.1, "settle": 155.935},
    (4, "SIMC PI", "late"): {"rise": 40.5},
    (4, "SP DS", "nominal"): {"rise": 9.2, "settle": 9.2},
    (4, "2DOF SP", "nominal"): {"rise": 319, "settle": 319},
    (4, "2DOF SP", "late"): {"rise": 313.5, "settle": 313.5},
}
FILTERED = [
    (1, 8.638265, 8.638265, 16.63427, 243.1309),
    (1, 8.638265, 9.809606, 17.80561, 243.1309),
    (1, 8.638265, 2.0, 9.996, 243.1309),
    (2, 4.114525, 4.114525, 12.31043, 15.05175),
    (2, 4.114525, 1.631425, 9.827325, 15.05175),
    (2, 4.114525, 2.05, 10.2459, 15.05175),
    (3, 88.26678, 88.26678, 242.1898, 219.1157),
    (3, 88.26678, 66.87375, 220.7967, 219.1157),
    (3, 88.26678, 38.5, 192.423, 219.1157),
    (4, 19.1007, 19.1007, 34.0932, 687.1928),
    (4, 19.1007, 20.99685, 35.98935, 687.1928),
    (4, 19.1007, 3.75, 18.7425, 687.1928),
]


def final_error(result):
    return np.abs(result["y"] / result["loop.setpoint"] - 1)[-len(result.time) // 20 :].max()


def times(plant, delay, result, alone):
    """Entries into a band of 0.005 about the setpoint, less the true delay."""

    def entry(run, after):
        error = (run["y"] - run["loop.setpoint"])[run.time >= after]
        return run.time[run.time >= after][np.argmax(error * np.sign(error[0]) < 0.005)]

    outside = np.abs(alone["y"] - plant.setpoint) > 0.005
    found = {"rise": entry(result, 1), "settle": alone.time[outside][-1]}
    for name, (at, _) in zip(("rej1", "rej2"), plant.loads, strict=True):
        found[name] = entry(result, at + 1.5 * delay) - at
    return {name: value - delay for name, value in found.items()}


@pytest.mark.parametrize(("number", "rule", "case"), PUBLISHED)
def test_rise_settling_and_rejection_times_match_the_published_ones(number, rule, case):
    plant, (kc, ti, td), late = PLANTS[number], GAINS[number, rule], case == "late"
    keys = {"kc": kc, "ti": ti, "td": td, "c": 1, "derivative_filter": 0.01}
    if "SP" in rule:
        keys["smith"] = (
            f'{{ model = "{plant.model}", form = "{"plain" if "DS" in rule else "two-dof"}" }}'
        )
    published = PUBLISHED[number, rule, case]
    end = 600 if number == 1 else 1700
    settings = {"late": late, "period": 0.02, "end": end, **keys}
    result = plant.run(loads=True, **settings)
    alone = plant.run(**settings | {"end": 500}) if "settle" in published else result
    found = times(plant, plant.delay + late * plant.error, result, alone)
    assert {name: found[name] for name in published} == pytest.approx(published, rel=0.05)


@pytest.mark.parametrize("number", [1, 3, 4])
def test_a_wrong_delay_makes_the_plain_predictor_diverge_but_not_the_two_dof_one(number):
    plant = PLANTS[number]
    plain = plant.run(late=1, **plant.smith(1))
    assert final_error(plain) > 0.05
    assert plain["loop.mismatch"][-1]
    robust = plant.run(late=1, **plant.smith(1.7 * plant.error, ', form = "two-dof"'))
    assert final_error(robust) < 1e-3
    assert not robust["loop.mismatch"].any()


@pytest.mark.parametrize("number", PLANTS)
def test_with_the_fallback_on_every_plant_settles(number):
    plant = PLANTS[number]
    result = plant.run(late=1, loads=True, **plant.smith(1, ', on_mismatch = "fallback"'))
    assert final_error(result) < 0.01
    assert result["loop.fallback"][-1]
    assert result["loop.mismatch"][-1]
    switch, moves = np.argmax(result["loop.fallback"]), np.abs(np.diff(result["u"]))
    assert moves[switch - 1 : switch + 5].max() <= moves[switch - 6 : switch - 1].max()


@pytest.mark.parametrize("number", PLANTS)
@pytest.mark.parametrize("sensor", ["noise = {}", "quantisation = {}"])
def test_noise_loads_and_saturation_alone_raise_no_alarm(number, sensor):
    plant = PLANTS[number]
    limits = [0, 1.1 * plant.setpoint / plant.gain]
    sensor = sensor.format(0.03 * plant.setpoint)
    result = plant.run(loads=True, plant=sensor, limits=limits, **plant.smith(1))
    assert (result["loop.limit"] == "high").any()
    assert not result["loop.mismatch"].any()


@pytest.mark.parametrize(
    ("number", "filter_time", "closed_loop_time", "setpoint", "load"), FILTERED
)
def test_the_filtered_predictor_has_the_reference_iae(
    number, filter_time, closed_loop_time, setpoint, load
):
    plant = PLANTS[number]
    keys = plant.smith(closed_loop_time, f', form = "filtered", filter_time = {filter_time}')
    span = 15 * plant.delay
    events = [(span, "plant.y.load", 1)]
    result = closed_loop(plant.model, pid(setpoint=1, **keys), 2 * span, plant.delay / 200, events)
    errors = np.abs(result["y"] - 1) * result.time[1]
    assert (errors[:3000].sum(), errors[3000:].sum()) == pytest.approx((setpoint, load), rel=0.01)


@pytest.mark.parametrize(
    ("model", "kc", "ti"),
    [
        ("exp(-2s)/s", 0.5, 8),
        ("exp(-2.03s)/(4s-1)", 4, 4),
        ("exp(-2s)/(s(s+1))", 0.4, 10),
        ("(1-0.5s)exp(-s)/((6s-1)(s+1))", 3, 8),
    ],
)
def test_the_filtered_predictor_holds_a_runaway_plant_for_good_without_offset(model, kc, ti):
    smith = f'{{ model = "{model}", form = "filtered" }}'
    events = [(100, "plant.y.load", 0.2), (100, "plant.y.gain_factor", 1.03)]
    result = closed_loop(model, pid(setpoint=1, kc=kc, ti=ti, smith=smith), 1500, 0.1, events)
    assert result["y"][-1000:] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("model", ["exp(-s)/s", "exp(-s)/(s-1)"])
def test_the_plain_predictor_refuses_a_runaway_plant_and_says_what_to_use(model):
    with pytest.raises(BadInput, match='use form = "filtered"'):
        Rig(pid(kc=1, ti=1, smith=f'{{ model = "{model}" }}'))


def test_the_predictor_is_fed_what_the_output_really_applied():
    blocks = pid(setpoint=9, kc=5, ti=2, smith='{ model = "exp(-5s)/(2s+1)" }')
    rig = Rig(blocks, u='source = "loop"\nrange = [0, 3]').step(4, y=0)
    assert rig["loop.predicted"] == pytest.approx(3 * (1 - np.exp(-3 / 2)))


@pytest.mark.parametrize("number", PLANTS)
def test_mpc_with_its_defaults_beats_simc_and_keeps_its_limits(number):
    plant = PLANTS[number]
    simc = plant.run(kc=plant.lag / (2 * plant.gain * plant.delay), ti=plant.lag)
    assert plant.run("mpc", model=plant.model).metrics["loop"].iae < 0.9 * simc.metrics["loop"].iae
    top = 1.5 * plant.setpoint / plant.gain
    for late in (-1, 0, 1):
        keys = {"limits": [0, top], "rate_limit": top / plant.delay}
        result = plant.run("mpc", late, loads=True, model=plant.model, **keys)
        assert final_error(result) < 1e-3
        assert 0 <= result["u"].min() <= result["u"].max() <= top
        assert np.abs(np.diff(result["u"])).max() <= top / plant.delay * plant.period * (1 + 1e-9)
        assert not result["loop.solver_failed"].any()
