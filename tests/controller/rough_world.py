"""Draws a plant, blocks and options from a seed, and runs them clean and through troubles."""

import json
import math
import random
from dataclasses import asdict, dataclass, field

import numpy as np

import softloop
from controller.checkpoint import Checkpoint, adopt, capture
from tests.rigs import block

PERIOD, HOLD = 0.5, 2.0
TROUBLES_END, END, WINDOW = 250, 1500, 200
KINDS = (
    *("pi", "pid", "proportional", "schedule", "smith", "mpc", "cascade", "override"),
    *("feedforward", "sum", "pulses", "on_off", "motor"),
)


@dataclass
class World:
    """A file, and the promises in it."""

    kind: str
    text: str = ""
    rate_limit: float = 0.0
    ramp: float = 0.0
    least_on: float = 0.0
    least_off: float = 0.0
    tolerance: float = 0.25
    noise: float = 0.0
    quantum: float = 0.0
    load: float = 0.0


@dataclass
class Troubles:
    """Sets of scans."""

    is_noisy: bool = False
    bad: dict = field(default_factory=dict)  # by input
    tripped: set = field(default_factory=set)
    unsent: set = field(default_factory=set)
    stopped: set = field(default_factory=set)


def draw_world(rng):
    world = World(rng.choice(KINDS))
    kind = world.kind
    gain = rng.uniform(0.8, 2) * (1 if kind in ("on_off", "override") else rng.choice([1, 1, -1]))
    lag, delay = rng.uniform(15, 50), rng.uniform(1, 4)
    integrates = kind in ("pi", "pid", "proportional", "cascade") and rng.random() < 0.35
    second = rng.uniform(1, 4) if kind in ("pid", "cascade") else 0
    model = f"{gain}*exp(-{delay}s)/(({lag}s+{int(not integrates)})({second}s+1))"
    slow = 2 * delay + {"pulses": 16, "motor": 20, "cascade": 8}.get(kind, 3)
    kc, ti = lag / gain / slow, 4 * slow if integrates else min(lag, 4 * slow)
    world.noise, world.quantum = rng.uniform(0, 0.12), rng.choice([0, 0.05, 0.1])
    world.load = rng.uniform(-4, 4)

    setpoint = rng.uniform(46, 58)
    loop = {"pv": "y", "setpoint": setpoint, "initial_output": 40}
    loop |= {"limits": [0, 100]} if rng.random() < 0.7 else {}
    blocks, source, kind_of_loop = "", "loop", "pid"
    if kind != "on_off" and (shaper := rng.choice(["", "", "ramp", "profile"])):
        world.ramp = rng.uniform(0.3, 1)
        if shaper == "ramp":
            loop["setpoint_ramp"] = world.ramp
        else:
            segments = f"[{{ to = {setpoint}, rate = {world.ramp}, soak = 100 }}]"
            measured = {"pv": "y"} if rng.random() < 0.6 else {}
            keys = {"start": 50, "segments": segments, "autostart": True}
            keys |= {"hot_start": True} if measured else {}
            blocks += block("programme", "profile", **keys | measured)
            loop["setpoint"] = "programme"
    elif kind != "on_off" and round(setpoint) % 2:
        steps = (
            '{ wait = { after = 20, until = "y < 200" }, '
            f"work = {{ set = {{ setpoint = {setpoint} }}, after = 1e9 }} }}"
        )
        keys = {"signals": "{ setpoint = 50 }", "steps": steps, "autostart": True}
        blocks += block("batch", "sequence", **keys)
        loop["setpoint"] = "batch.setpoint"
    if kind in ("pi", "proportional", "mpc", "smith") and rng.random() < 0.4:
        world.rate_limit = loop["rate_limit"] = rng.uniform(4, 10)
    if rng.random() < 0.15:
        loop["balance_time"] = rng.choice([0, 10])
    gains = {"kc": kc, "ti": ti}
    gains["anti_windup"] = rng.choice(["clamping"] * 2 + ["back_calculation", "external_reset"])
    gains |= {"b": rng.uniform(0.3, 1)} if rng.random() < 0.3 else {}
    plant = f'[plant.y]\ninput = "u"\nmodel = "{model}"\nrest_input = 40\nrest_output = 50\n'
    plant += "limits = [0, 100]\n"
    extra = ""

    if kind == "pid":
        gains |= {"td": second} | ({"form": "series"} if rng.random() < 0.3 else {})
    elif kind == "proportional":
        gains = {"kc": kc} | rng.choice([{}, {"td": 1}, {"bias": 44}])
    elif kind == "schedule":
        ends = [f"{{ at = {at}, kc = {kc * k}, ti = {ti} }}" for at, k in ((44, 1.3), (60, 0.5))]
        gains = {"schedule": f'{{ by = "y", points = [{", ".join(ends)}] }}'}
    elif kind == "smith":
        form = rng.choice(["plain", "two-dof", "filtered"])
        gains = {"kc": kc, "ti": lag, "smith": f'{{ model = "{model}", form = "{form}" }}'}
    elif kind == "mpc":
        kind_of_loop, gains = "mpc", {"model": model, "limits": [0, 100]}
    elif kind == "cascade":
        gains = {"kc": kc} if rng.random() < 0.4 else gains
        inner = {"pv": "x", "setpoint": "loop", "kc": 0.5, "ti": 2, "initial_output": 40}
        blocks, source = blocks + block("inner", "pid", **inner), "inner"
        plant = plant.replace('"u"', '"x"')
        extra = 'input = "u"\nmodel = "exp(-0.5s)/(2s+1)"\nrest_input = 40\nrest_output = 40'
    elif kind == "override":
        guard = {"pv": "x", "setpoint": 75, "kc": 1.5, "initial_output": 50, "limits": [0, 100]}
        guard |= rng.choice([{}, {"ti": 8}, {"ti": 8, "td": 1}])
        blocks += block("guard", "pid", **guard)
        blocks += block("lower", "min", inputs=["loop", "guard"], ignore_bad=rng.random() < 0.3)
        source = "lower"
        extra = 'input = "u"\nmodel = "exp(-0.5s)/(8s+1)"\nrest_input = 40\nrest_output = 40'
    elif kind in ("feedforward", "sum"):
        blocks += block("ahead", "lead_lag", input="x", lead=6, lag=2, rest_input=37)
        extra = 'model = "1"\nrest_output = 40'
        if kind == "sum":
            blocks, source = blocks + block("both", "expression", expression="loop + ahead"), "both"
        else:
            gains = {"kc": kc} if rng.random() < 0.4 else gains
            gains["feedforward"] = "ahead"
            gains |= {"carry_on": '["feedforward"]'} if rng.random() < 0.4 else {}
    elif kind == "pulses":
        world.least_on = world.least_off = rng.choice([0.5, 1])
        keys = {"input": "loop", "cycle": 5, "min_pulse": world.least_on, "on": 100}
        blocks, source = blocks + block("relay", "time_proportioning", **keys), "relay"
        world.tolerance = 0.6
    elif kind == "on_off":
        world.least_on, world.least_off = rng.uniform(1, 4), rng.uniform(3, 9)
        loop = {"pv": "y", "setpoint": setpoint, "hysteresis": 1, "on": 100}
        gains = {"min_on": world.least_on, "min_off": world.least_off}
        kind_of_loop, world.tolerance = "on_off", 3.0

    when = '{ stop = "stop" }'
    keep = {"keep_integral": True} if rng.random() < 0.15 else {}
    blocks += block("cut", "interlock", input=source, force=0, latch=False, when=when, **keep)
    outputs = f'[outputs.u]\nsource = "cut"\nrange = [0, 100]\nhold = {HOLD}\n'
    if kind == "motor":
        keys = {"input": "cut", "stroke_time": 60, "initial_position": 40, "deadband": 0.5}
        blocks += block("motor", "motor_valve", **keys)
        outputs = '[outputs.u]\nsource = "motor.open"\n[outputs.v]\nsource = "motor.close"\n'
        plant = plant.replace('"u"', '"x"')
        extra = 'input = { u = 1, v = -1 }\nmodel = "1/(0.6s)"\nrest_output = 40\nlimits = [0, 100]'
        world.tolerance = 1.0
    world.text = (
        f"[controller]\nperiod = {PERIOD}\n[inputs.y]\n[inputs.x]\n[inputs.stop]\n{outputs}"
        f"{block('loop', kind_of_loop, **loop | gains)}{blocks}{plant}[plant.x]\n"
        + (extra or 'model = "1"')
    )
    return world


def draw_troubles(rng):
    def spells(most, longest):
        for _ in range(rng.randint(0, most)):
            length = round(math.exp(rng.uniform(0, math.log(longest))) / PERIOD)
            start = rng.randrange(2, round(TROUBLES_END / PERIOD) - length)
            yield from range(start, start + length)

    scans = range(1, round(TROUBLES_END / PERIOD))
    bad = {name: {*spells(2, 60), *rng.sample(scans, 8)} for name in "yx"}
    unsent = {*spells(1, 20), *rng.sample(scans, 3)}
    return Troubles(True, bad, set(spells(2, 60)), unsent, set(spells(2, 20)))


def draw_short_dropouts(rng, world):
    # With ignore_bad the file asks that the guard take the output as soon as y is bad.
    name = rng.choice("xxx" if "ignore_bad = true" in world.text else "yyx")
    starts = [rng.randrange(start, start + 100) for start in (2, 150, 300)]
    length = rng.randint(1, round(HOLD / PERIOD) - 1)
    return Troubles(bad={name: {s + n for s in starts for n in range(length)}})


def shown(program, key):
    """A path of the loop, or 0 for an `on_off`, which lacks it."""
    return program.table.read(f"loop.{key}") if f"loop.{key}" in program.table.points else 0.0


def run(world, troubles, seed, end=END):
    """Columns by name, with a row per scan. `u` is what the actuator really got."""
    config = softloop.loads(world.text)
    process, program = config.process(), config.program()
    noise = np.random.default_rng(seed).normal(0, world.noise, (round(end / PERIOD), 2)).tolist()
    applied, saved, stopped_at, rows = [0.0] * len(program.outputs), None, 0, []
    for scan, errors in enumerate(noise):
        if scan == round(60 / PERIOD):
            process.plants["y"].write("load", world.load)
        values = true = [process.plants[name].measure() for name in "yx"]
        if troubles.is_noisy and scan:
            step = world.quantum or 1e-9
            values = [round((v + e) / step) * step for v, e in zip(true, errors, strict=True)]
        if scan in troubles.stopped:
            if saved is None:
                saved, stopped_at = json.dumps(asdict(capture(program))), scan
            applied = [0.0] * len(applied)
        else:
            if saved is not None:
                program, stop = config.program(), (scan - stopped_at) * PERIOD
                adopt(program, Checkpoint(**json.loads(saved)), "stop", stop)
                saved = None
            readings = [
                math.nan if scan in troubles.bad.get(name, ()) else value
                for name, value in zip("yx", values, strict=True)
            ]
            for output in program.outputs:
                output.write_failed = scan in troubles.unsent
            written = program.step([*readings, float(scan in troubles.tripped)], PERIOD)
            applied = applied if scan in troubles.unsent else written
        loop = program.blocks["loop"]
        is_stopped = scan in troubles.stopped
        is_forced = is_stopped or scan in troubles.tripped or program.outputs[0].bad_for > HOLD
        is_running = not is_stopped and loop.out.good and shown(program, "limit") != "not in use"
        if "programme" in program.blocks:  # one that is done has no rate to keep
            is_running &= program.table.read("programme.state") != "done"
        setpoint = shown(program, "working_setpoint")
        rows.append((true[0], applied[0], applied[-1], setpoint, is_forced, is_running))
        for output, value in zip(program.outputs, applied, strict=True):
            process.actuators[output.name].mean = value
        process.advance(PERIOD)
    names = ("y", "u", "v", "setpoint", "forced", "running")
    return dict(zip(names, np.array(rows, float).T, strict=True))


def check(seed):
    """Raises an AssertionError that names the broken promise."""
    rng = random.Random(seed)
    world = draw_world(rng)
    troubles = draw_troubles(rng)
    clean, rough = run(world, Troubles(), seed), run(world, troubles, seed)
    where = f"seed {seed}, {world.kind}"

    last = slice(-round(WINDOW / PERIOD), None)
    offset = rough["y"][last].mean() - clean["y"][last].mean()
    assert abs(offset) <= world.tolerance, f"{where}: it ends {offset:.3g} from the clean run"

    if world.kind not in ("on_off", "pulses"):  # whose pulses may shift
        brief = run(world, draw_short_dropouts(rng, world), seed, TROUBLES_END)["y"]
        reference, scans = clean["y"][: len(brief)], round(2 * HOLD / PERIOD)
        cost = np.abs(brief - reference).max()
        own_move = np.abs(reference[scans:] - reference[:-scans]).max()
        assert cost <= own_move + world.tolerance, f"{where}: a short dropout costs {cost:.3g}"

    for name, result, unsent in (("clean", clean, ()), ("rough", rough, troubles.unsent)):
        _check_rates(world, result, unsent, f"{where}, {name}")
        _check_least_times(world, result, unsent, f"{where}, {name}")


def _check_rates(world, result, unsent, where):
    y, u, setpoint, forced = (result[key] for key in ("y", "u", "setpoint", "forced"))
    was_forced, last_run, last_sent = False, 0, 0
    for scan in range(1, len(y)):
        was_forced = was_forced or forced[scan - 1]
        if world.rate_limit and scan not in unsent:
            move, most = abs(u[scan] - u[scan - 1]), world.rate_limit * PERIOD * (scan - last_sent)
            is_safe = not u[scan] and forced[last_sent : scan + 1].any()
            assert move <= most + 1e-6 or is_safe, f"{where}: the output jumps in scan {scan}"
        last_sent = last_sent if scan in unsent else scan
        # An outer loop hears of a forced value a scan after its inner one.
        if world.ramp and result["running"][scan] and not forced[scan - 1 : scan + 1].any():
            reach = world.ramp * PERIOD * min(scan - last_run, 6) + 1e-6
            recent, slack = y[max(scan - 8, 0) : scan + 1], 5 * world.noise + world.quantum
            is_at_pv = (
                recent.min() - reach - slack <= setpoint[scan] <= recent.max() + reach + slack
            )
            is_ramp = abs(setpoint[scan] - setpoint[last_run]) <= reach and not was_forced
            assert is_ramp or is_at_pv, f"{where}: the setpoint jumps in scan {scan}"
            was_forced, last_run = False, scan


def _check_least_times(world, result, unsent, where):
    if world.kind == "motor":
        assert not (result["u"] * result["v"]).any(), f"{where}: both contacts are on"
    if not world.least_off:
        return
    start = 0
    for edge in np.flatnonzero(np.diff(result["u"], prepend=0.0)):
        is_off = not result["u"][edge]
        is_excused = is_off and (result["forced"][edge] or edge - 1 in unsent)
        least = world.least_on if is_off else world.least_off
        assert (edge - start) * PERIOD + 1e-6 >= least or is_excused, (
            f"{where}: a least time is cut short in scan {edge}"
        )
        start = edge
