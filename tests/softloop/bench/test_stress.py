"""`--stress` on small heaters: a weak file fails for its reason, and a sound one does not."""

import pytest

import softloop
from softloop.bench.judge import judge
from softloop.bench.recording import Recording, paths_needed
from softloop.bench.stress import Stress

# The plant's ultimate gain under this integral time is about 6.
HEATER = """[controller]
period = 2
[inputs.t]
unit = "°C"
range = [0, 400]
[outputs.heat]
range = [0, 100]
safe = 0
source = "cut_out"
[blocks.loop]
type = "pid"
pv = "t"
setpoint = 100
kc = 1.5
ti = 100
limits = [0, 100]
initial_output = 40
loop_break = 120
loop_break_at = "high"
[blocks.cut_out]
type = "interlock"
input = "loop"
force = 0
when.no_answer = "loop.loop_break"
[plant.t]
input = "heat"
model = "2*exp(-8s)/((100s+1)(5s+1))"
rest_input = 40
rest_output = 100
"""
SCENARIO = '[scenario]\nduration = 600\nexpect = [{ path = "plant.t", between = [60, 140] }]\n'
UNGUARDED = [('"loop.loop_break"', '"t > 150"'), ("loop_break = 120\n", "")]
UNGUARDED += [('loop_break_at = "high"\n', "")]
PULSES = '[blocks.pulses]\ntype = "time_proportioning"\ninput = "loop"\ncycle = 12\n'
RELAY = [
    ("range = [0, 100]\nsafe = 0", 'type = "bool"\nsafe = false'),
    ('input = "loop"', 'input = "pulses"'),
    ("[plant.t]", f"{PULSES}[plant.t]"),
    ('input = "heat"', "input = { heat = 100 }"),
]
INNER = """[inputs.flow]
range = [0, 150]
frozen_after = 30
[blocks.inner]
type = "pid"
pv = "flow"
setpoint = "loop"
kc = 0.3
ti = 4
limits = [0, 100]
initial_output = 28
[plant.flow]
input = "heat"
model = "1.43/(4s+1)"
rest_input = 28
rest_output = 40
noise = 0.2
"""
CASCADE = [
    ('input = "heat"', 'input = "flow"'),
    ('input = "loop"', 'input = "inner"'),
    ("[plant.t]", f"{INNER}[plant.t]"),
]
NOISY_NEIGHBOUR = '[inputs.q]\nrange = [0, 9000]\n[plant.q]\ntype = "sum"\nnoise = 20\n[plant.t]'
EQUATIONS = """class Oven:
    initial_state = {"element": 100, "air": 100}

    def derivatives(self, t, x, power):
        return [(20 + 2 * power - x.element) / 100, (x.element - x.air) / 30]
"""


def heater(*edits):
    text = HEATER
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return text


def failures(text, seed=0):
    verdicts = Stress(softloop.loads(text + SCENARIO), 600, seed).verdicts()
    return (verdict for verdict in verdicts if verdict.outcome == "failed")


WEAK = {
    "at its setpoint": (UNGUARDED, "leaves heat at 100"),
    "without an integral": ([*UNGUARDED, ("ti = 100\n", "")], "leaves heat at 100"),
    "with a slow integral": ([*UNGUARDED, ("ti = 100", "ti = 3000")], "leaves heat at 100"),
    "on a relay": ([*UNGUARDED, *RELAY, ("[0, 100]", "[0, 80]")], "% of the time"),
    "in a cascade": ([*UNGUARDED, *CASCADE], "a frozen t leaves heat at"),
    "with a guard too late": (
        [('"2*exp', '"9*exp'), ("= 40", "= 9"), ("1.5", "0.5"), ("120", "900")],
        "Shorten",
    ),
    "with a high gain, at rest": ([("kc = 1.5", "kc = 5.2")], "oscillating"),
    "with a high gain, on a relay": ([*RELAY, ("kc = 1.5", "kc = 7")], "oscillating"),
    "with a high gain, beside noise": (
        [("kc = 1.5", "kc = 5.2"), ("[plant.t]", NOISY_NEIGHBOUR)],
        "oscillating",
    ),
}


@pytest.mark.parametrize("name", WEAK)
def test_a_weak_heater_fails_for_its_reason_and_the_printed_scenario_fails_too(name):
    edits, reason = WEAK[name]
    first = next(failures(text := heater(*edits)))
    assert reason in first.message
    again = softloop.loads(text + first.scenario)
    recording = Recording.of(softloop.simulate(again), paths_needed(again.scenario.expect))
    assert [verdict.outcome for verdict in judge(again, recording)] == ["failed"]


@pytest.mark.parametrize(
    ("seed", "edits"),
    list(
        enumerate([[], RELAY, CASCADE, [("120", "900")], [("[0, 100]\ninit", "[10, 100]\ninit")]])
    ),
    ids=["analog", "relay", "cascade", "a guard slower than the scenario", "a least output"],
)
def test_a_guarded_heater_passes(seed, edits):
    assert [verdict.message for verdict in failures(heater(*edits), seed)] == []


@pytest.mark.parametrize(
    ("edits", "left_at"),
    [
        ([], "100"),
        ([("safe = 0", "safe = 100"), ("force = 0", "force = 100")], "0"),
        ([("[0, 100], initial", "[0, 99.9999999999999], initial")], "100"),
    ],
    ids=["at its high end", "at its low end", "a rounding error short of its end"],
)
def test_a_heater_under_a_multivariable_block_is_watched_like_a_loop(edits, left_at):
    block = """type = "multivariable_mpc"
controlled.air = { pv = "t", setpoint = 100 }
manipulated.power = { limits = [0, 100], initial_output = 40 }
models.air.power = "2*exp(-8s)/((100s+1)(5s+1))"
"""
    pid = HEATER[HEATER.index('type = "pid"') : HEATER.index("[blocks.cut_out]")]
    text = heater((pid, block), UNGUARDED[0], ('input = "loop"', 'input = "loop.power"'), *edits)
    message = next(failures(text)).message
    assert f"leaves heat at {left_at}. Give its loop a loop_break" in message


def test_a_plant_of_equations_gets_a_share_of_its_apparent_delay(tmp_path):
    (tmp_path / "oven.py").write_text(EQUATIONS, "utf-8")
    plant = 'type = "python"\ncode = "oven.py:Oven"\ninputs = { power = "heat" }\n'
    plant += 'rest_inputs = { power = 40 }\noutputs = { t = "air" }\n'
    text = heater(("kc = 1.5", "kc = 0.01")).partition('input = "heat"')[0] + plant + SCENARIO
    (tmp_path / "rig.toml").write_text(text, "utf-8")
    cases = dict(Stress(softloop.load(tmp_path / "rig.toml"), 600, 0)._other_plants())
    # The tangent to the step response of lags of 100 and 30 s meets the axis at 14.05 s.
    assert cases["the delay of plant t 30 % longer"][0].to == pytest.approx(0.3 * 14.05, abs=0.4)


RIG = """[controller]
period = 2
[inputs.t]
unit = "°C"
range = [0, 400]
[plant.t]
input = { out = 1 }
model = "250/(100s+1)"
rest_output = 20
[outputs.out]
type = "bool"
source = "last"
"""
ANALOG = RIG.replace('type = "bool"', "range = [0, 1]")
THERMOSTAT = """[blocks.wanted]
type = "value"
value = 60
[blocks.stat]
type = "on_off"
pv = "t"
setpoint = "wanted"
hysteresis = 8
"""
SEQUENCE = '[blocks.batch]\ntype = "sequence"\nautostart = true\nsignals = { on = false }\n'
WARM_UP = 'steps.warm = { set = { on = true }, until = "t > 60" }\n'
TIMED_WARM_UP = WARM_UP.replace('60" }', '60", timeout = 40 }')
REST = 'steps.rest = { after = "100s" }\n'
OWN_PI = """class Pi:
    integral = 0.16

    def step(self, dt, pv):
        self.integral = min(max(self.integral + 1e-5 * (60 - pv) * dt, 0), 1)
        return min(max(self.integral + 0.002 * (60 - pv), 0), 1)
"""
MOTOR_VALVE = """[controller]
period = 2
[inputs.t]
range = [0, 400]
[plant.stem]
input = { opening = 1, closing = -1 }
model = "2.5/s"
[plant.t]
input = "stem"
model = "2/(60s+1)"
rest_output = 20
[outputs.opening]
type = "bool"
source = "valve.open"
[outputs.closing]
type = "bool"
source = "valve.close"
[blocks.valve]
type = "motor_valve"
input = "loop"
stroke_time = 40
deadband = 3
[blocks.loop]
type = "pid"
pv = "t"
setpoint = 100
kc = 0.4
ti = 60
limits = [0, 100]
"""


def last(expression):
    return f'[blocks.last]\ntype = "expression"\nexpression = "{expression}"\n'


def at_rest(text):
    return text.replace("rest_output = 20", "rest_output = 60\nrest_input = 0.16")


def stressed(text, folder):
    (folder / "pi.py").write_text(OWN_PI, "utf-8")
    scenario = SCENARIO.replace("[60, 140]", "[-inf, inf]")
    (folder / "rig.toml").write_text(text + scenario, "utf-8")
    return Stress(softloop.load(folder / "rig.toml"), 600, 0)


def failed(stress):
    return (verdict for verdict in stress.verdicts() if verdict.outcome == "failed")


BLIND = {
    "a thermostat behind logic": (RIG + THERMOSTAT + last("stat and t < 90"), "leaves out on"),
    "a comparison": (RIG + last("t < 60"), "leaves out on"),
    "a cooler": (
        RIG.replace('"250', '"-250').replace("= 20", "= 300") + last("t > 250"),
        "leaves out on",
    ),
    "a step without a timeout": (RIG + SEQUENCE + WARM_UP + REST + last("batch.on"), "out on"),
    "a middle step without a timeout": (
        RIG
        + SEQUENCE
        + TIMED_WARM_UP
        + 'steps.boil = { set = { on = true }, until = "t > 100" }\n'
        + last("batch.on"),
        "leaves out on",
    ),
    "an expression at rest": (
        at_rest(ANALOG) + last("0.16 + 0.02 * (60 - t)"),
        "leaves plant.t at 160",  # 20 + 250 * (0.16 + 0.02 * 20)
    ),
    "a slow Python block at rest": (
        at_rest(ANALOG) + '[blocks.last]\ntype = "python"\ncode = "pi.py:Pi"\ninputs.pv = "t"\n',
        "leaves out at 1",
    ),
    "a motor valve": (MOTOR_VALVE, "a frozen t leaves plant.t at"),
}


@pytest.mark.parametrize("name", BLIND)
def test_a_frozen_sensor_fails_any_controller_that_has_no_guard(name, tmp_path):
    text, reason = BLIND[name]
    first = next(v for v in failed(stressed(text, tmp_path)) if "for good" in v.name)
    assert reason in first.message
    (tmp_path / "rig.toml").write_text(text + first.scenario, "utf-8")
    again = softloop.load(tmp_path / "rig.toml")
    recording = Recording.of(softloop.simulate(again), paths_needed(again.scenario.expect))
    assert [verdict.outcome for verdict in judge(again, recording)] == ["failed"]


def watched(text):
    """With noise, by which a live sensor differs from a frozen one."""
    text = text.replace("[plant.t]", "[plant.t]\nnoise = 0.05")
    return text.replace("[inputs.t]", "[inputs.t]\nfrozen_after = 20")


ABORTING = """abort_when = "not good(t)"
steps.hold = { set = { on = true }, after = "2h" }
[blocks.last]
type = "pid"
pv = "t"
setpoint = 60
kc = 0.01
ti = 100
limits = [0, 1]
track = { when = "not batch.on", value = 0 }
"""
GUARDED = {
    "a thermostat": watched(RIG + THERMOSTAT + last("stat")),
    "a step with a timeout": RIG + SEQUENCE + TIMED_WARM_UP + REST + last("batch.on"),
    "a batch that aborts": watched(ANALOG + SEQUENCE + ABORTING),
}


@pytest.mark.parametrize("name", GUARDED)
def test_a_run_that_ends_safe_passes(name, tmp_path):
    stress = stressed(GUARDED[name], tmp_path)
    assert [verdict.message for verdict in failed(stress)] == []
    assert (stress.unguarded, list(stress.not_judged())) == ([], [])


@pytest.mark.parametrize(("force", "fails"), [(0.1, False), (1, True)])
def test_what_a_trip_leaves_on_is_listed_and_fails_only_if_it_does_harm(force, fails, tmp_path):
    text = watched(ANALOG).replace("[0, 400]", "[0, 200]") + SEQUENCE + REST
    text += f"""[blocks.last]
        type = "interlock"
        input = "batch.on"
        force = {force}
        when.blind = "not good(t)"
        [outputs.fan]
        type = "bool"
        source = "last.tripped"
    """
    stress = stressed(text, tmp_path)
    assert any("out of the sensor's range" in v.message for v in list(failed(stress))) == fails
    assert any("a frozen t leaves fan on" in note for note in stress.unguarded) != fails


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (RIG + last("t < 0"), "to out: the output never leaves its safe value"),
        (RIG + last("t < 390"), "to out: the output ends furthest from its safe value"),
        (
            RIG + "[inputs.door]\n" + last("t < 60 and door"),
            "of door does to out: the input has no",
        ),
        (ANALOG + last("0.02 * (60 - t)"), "whether out oscillates"),
        (HEATER, "close to the setpoint of loop: loop_break cannot see"),
    ],
    ids=["always safe", "always on", "no plant", "no loop", "loop_break alone"],
)
def test_what_cannot_be_tried_is_named(text, reason, tmp_path):
    assert any(reason in note for note in stressed(text, tmp_path).not_judged())


def test_a_plant_that_outgrows_every_number_gets_a_verdict(tmp_path):
    text = ANALOG.replace("range = [0, 400]\n", "").replace("range = [0, 1]\n", "")
    text = text.replace("250/(100s+1)", "1/(10s-1)") + last("2 * (21 - t)")
    assert any("frozen for good" in verdict.name for verdict in failed(stressed(text, tmp_path)))


def test_safe_contacts_that_leave_a_valve_open_are_named():
    text = """
controller = { period = 1 }
inputs.t = { range = [0, 1300], frozen_after = 60 }
plant.v = { input = { up = 1, down = -1 }, model = "3.3333/s", limits = [0, 100] }
plant.t = { input = "plant.v", model = "12/(600s+1)", rest_output = 20, noise = 0.1 }
blocks.loop = { type = "pid", pv = "t", setpoint = 500, kc = 1, ti = 200, limits = [0, 100] }
blocks.v = { type = "motor_valve", input = "loop", stroke_time = 30, deadband = 2 }
outputs.up = { source = "v.open", type = "bool" }
outputs.down = { source = "v.close", type = "bool" }
scenario = { duration = 600, expect = [{ path = "plant.t", between = [0, 600] }] }
"""
    stress = Stress(softloop.loads(text), 600, 0)
    list(stress.verdicts())
    assert any("plant.t outside what the file expects" in note for note in stress.unguarded)
