"""The rough world for `multivariable_mpc`: two measurements, two outputs, and the same troubles."""

import json
import math
import random
from dataclasses import asdict

import numpy as np

import softloop
from controller.checkpoint import Checkpoint, adopt, capture
from tests.controller.coupled import mpc, rig_text
from tests.controller.rough_world import HOLD, PERIOD, TROUBLES_END, Troubles, draw_troubles
from tests.rigs import block

END, WINDOW, NOISE, LIMIT = 600, 100, 0.02, 20


def draw_file(rng):
    """Its text, and each output's rate limit."""
    integrates = rng.random() < 0.3
    figures = [
        [
            (rng.uniform(*((0.8, 2) if i == j else (0.1, 0.45))) * rng.choice([1, -1]), lag, delay)
            for j, (lag, delay) in enumerate((rng.uniform(15, 40), rng.uniform(2, 5)) for _ in "uv")
        ]
        for i in (0, 1)
    ]

    def matrix(error):
        return [
            [
                f"{k * error}*exp(-{delay}s)/({lag}s+{int(i or not integrates)})"
                for k, lag, delay in row
            ]
            for i, row in enumerate(figures)
        ]

    rates = [rng.choice([0, rng.uniform(1, 3)]) for _ in "uv"]
    outputs = {
        j: f"limits = [-{LIMIT}, {LIMIT}], initial_output = 0"
        + (f", rate_limit = {rate}" if rate else "")
        + rng.choice(["", f', needs = ["a{j}"]'])
        for j, rate in enumerate(rates)
    }
    extras = ["", "", ", setpoint_ramp = 0.3", ", pv_limits = [-6, 6]"]
    aims = {i: f"setpoint = {rng.uniform(-4, 4)}{rng.choice(extras)}" for i in (0, 1)}
    keys = {"force": 0, "latch": False, "when": '{ stop = "stop" }'}
    keys |= {"keep_integral": True} if rng.random() < 0.2 else {}
    blocks = mpc(matrix(1), aims, outputs) + block("cut", "interlock", input="c.m0", **keys)
    plant = matrix(rng.uniform(0.85, 1.15))
    return rig_text(plant, blocks, PERIOD, {0: "cut"}, f"hold = {HOLD}") + "[inputs.stop]", rates


def run(text, troubles, seed, end=END):
    """The true measurements, and what the actuators really got, with a row per scan."""
    config = softloop.loads(text)
    process, program = config.process(), config.program()
    noise = np.random.default_rng(seed).normal(0, NOISE, (round(end / PERIOD), 2))
    applied, saved, stopped_at, rows = [0.0, 0.0], None, 0, []
    for scan, errors in enumerate(noise * troubles.is_noisy):
        if scan == round(60 / PERIOD):
            process.plants["g00"].write("load", 1.0)
        true = [process.plants[name].measure() for name in ("y0", "y1")]
        if scan in troubles.stopped:
            if saved is None:
                saved, stopped_at = json.dumps(asdict(capture(program))), scan
            applied = [0.0, 0.0]
        else:
            if saved is not None:
                program, stop = config.program(), (scan - stopped_at) * PERIOD
                adopt(program, Checkpoint(**json.loads(saved)), "stop", stop)
                saved = None
            readings = [
                math.nan if scan in troubles.bad.get(name, ()) else float(value)
                for name, value in zip("yx", true + errors, strict=True)
            ]
            for output in program.outputs:
                output.write_failed = scan in troubles.unsent
            written = program.step([*readings, float(scan in troubles.tripped)], PERIOD)
            applied = applied if scan in troubles.unsent else written
            assert not program.table.read("c.solver_failed"), f"seed {seed}: no solution"
        rows.append((*true, *applied))
        for output, value in zip(program.outputs, applied, strict=True):
            process.actuators[output.name].mean = value
        process.advance(PERIOD)
    return np.hsplit(np.array(rows), 2)


def check(seed):
    """Raises an AssertionError that names the broken promise."""
    rng = random.Random(seed)
    text, rates = draw_file(rng)
    troubles = draw_troubles(rng)
    (clean, _), (rough, outputs) = run(text, Troubles(), seed), run(text, troubles, seed)

    last = slice(-round(WINDOW / PERIOD), None)
    offset = np.abs(rough[last].mean(axis=0) - clean[last].mean(axis=0)).max()
    assert offset <= 0.05, f"seed {seed}: it ends {offset:.3g} from the clean run"
    assert np.abs(outputs).max() <= LIMIT, f"seed {seed}: an output passes its limits"

    starts = [rng.randrange(start, start + 100) for start in (2, 150, 300)]
    gaps = {
        name: {start + n for start in starts for n in range(3)}
        for name in rng.choice(["y", "x", "yx"])
    }
    brief = run(text, Troubles(bad=gaps), seed, TROUBLES_END)[0]
    reference, scans = clean[: len(brief)], round(2 * HOLD / PERIOD)
    cost = np.abs(brief - reference).max()
    own_move = np.abs(reference[scans:] - reference[:-scans]).max()
    assert cost <= own_move + 0.05, f"seed {seed}: a short dropout costs {cost:.3g}"

    sent = [scan for scan in range(len(outputs)) if scan not in troubles.unsent]
    for values, rate in zip(outputs[sent].T, rates, strict=True):
        jumps = np.abs(np.diff(values)) > rate * PERIOD * np.diff(sent) + 1e-6
        jumps &= values[1:] != 0  # to the safe value
        assert not (rate and jumps.any()), f"seed {seed}: a jump in scan {sent[jumps.argmax() + 1]}"
