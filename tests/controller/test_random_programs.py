"""Seeded random wirings, writes, time steps and bad inputs."""

import contextlib
import json
import math
import random
from dataclasses import asdict

import pytest

from controller.checkpoint import Checkpoint, adopt, capture
from controller.points import Refused
from tests.controller.conformance.adapter import TYPES
from tests.controller.conformance.random_runs import random_file, random_run
from tests.controller.conformance.run import Run
from tests.rigs import Rig, block

READINGS = [math.nan, math.inf, -math.inf, 1e29, -1e29, 1e300, 0.0]
MODEL = "2exp(-1.5s)/(4s+1)"


def random_block(rng, name, pick):
    loop = {"pv": pick(), "setpoint": rng.choice([pick(), pick(), 20.0]), "limits": [-20, 80]}
    optional = {
        "rate_limit": 5,
        "setpoint_ramp": 3,
        "setpoint_limits": [0, 90],
        "on_fault": "manual",
    }
    loop |= {key: value for key, value in optional.items() if rng.random() < 0.25}
    gains = {"kc": rng.choice([-3, 0.5, 40]), "ti": 4, "td": rng.choice([0, 1]), "b": rng.random()}
    form = rng.choice(["plain", "two-dof", "filtered"])
    smith = f'{{ model = "{MODEL}", form = "{form}", on_mismatch = "fallback" }}'
    scheme = rng.choice(["clamping", "back_calculation", "external_reset"])
    schedule = (
        f'{{ by = "{pick()}", points = [{{ at = 0, kc = 1, ti = 3 }}, {{ at = 50, kc = 4 }}] }}'
    )
    kind, keys = rng.choice(
        [
            ("pid", loop | gains),
            ("pid", loop | gains | {"anti_windup": scheme, "feedforward": pick()}),
            ("pid", loop | {"kc": 1, "ti": 4, "smith": smith}),
            ("pid", loop | {"schedule": schedule}),
            ("mpc", loop | {"model": MODEL, "pv_limits": [0, 70]}),
            (rng.choice(["min", "max", "median"]), {"inputs": [pick(), pick(), 30]}),
            ("ratio", {"input": pick(), "ratio": rng.choice([pick(), -2, 0])}),
            ("lead_lag", {"input": pick(), "lead": 9, "lag": 1, "delay": 0.7}),
            ("filter", {"input": pick(), "lag": 2, "rate_limit": 9}),
            ("curve", {"input": pick(), "points": [[0, 0], [30, 50], [40, 50], [90, 10]]}),
            ("split_range", {"input": pick(), "legs": "{ a = { input = [0, 50] } }"}),
            ("expression", {"expression": f"{pick()} * 3 / ({pick()} - 20)"}),
            ("interlock", {"input": pick(), "force": 0, "when": f'{{ c = "{pick()} > 85" }}'}),
            ("time_proportioning", {"input": pick(), "cycle": 3}),
            ("on_off", {"pv": pick(), "setpoint": pick(), "min_off": 1}),
            ("alarm", {"input": pick(), "high": 60, "delay": 1}),
            (rng.choice(["ton", "tof", "tp"]), {"input": pick(), "preset": 1}),
            ("profile", {"start": 0, "segments": "[{ to = 60, rate = 2 }]", "autostart": True}),
            ("previous", {"input": pick()}),
        ]
    )
    return block(name, kind, **keys), f"{name}.a" if kind == "split_range" else name


def random_rig(rng):
    signals, tables = ["x", "y", "z"], []
    for index in range(rng.randint(2, 9)):
        table, signal = random_block(rng, f"b{index}", lambda: rng.choice(signals[-5:]))
        tables.append(table)
        signals.append(signal)
    rng.shuffle(tables)
    outputs = {
        f"u{i}": f'source = "{signals[-1 - i]}"\nrange = [0, 50]\nsafe = 1' for i in range(2)
    }
    return Rig("".join(tables), "x y z", period=0.5, **outputs)


def disturb(rng, programs):
    """One scan with the same random writes and readings for each program."""
    if rng.random() < 0.3:
        writable = [point for point in programs[0].table.points.values() if point.access != "read"]
        modes = [point for point in writable if point.kind != "number"]
        if writable:
            point = rng.choice(rng.choice([writable, modes or writable]))
            value = rng.choice(point.choices or [0, 1, 1, 7.5, 40, -3, 1e14, math.nan])
            for program in programs:
                with contextlib.suppress(Refused):
                    program.apply(point.path, value)
    readings = [
        rng.choice(READINGS) if rng.random() < 0.04 else rng.uniform(0, 90) for _ in range(3)
    ]
    dt, fails = rng.choice([0.5] * 9 + [4.0]), rng.random() < 0.03
    for program in programs:
        program.outputs[0].write_failed = fails
    return [program.step(readings, dt) for program in programs]


@pytest.mark.parametrize("seed", range(150))
def test_no_output_is_ever_non_finite_or_out_of_limits(seed):
    rng = random.Random(seed)
    rig = random_rig(rng)
    for _ in range(250):
        (outputs,) = disturb(rng, [rig.program])
        assert all(0 <= value <= 50 for value in outputs)
        for name, part in rig.program.blocks.items():
            assert math.isfinite(part.out.value)
            if part.settings.type in ("pid", "mpc"):
                assert rig[f"{name}.limits.low"] <= part.out.value <= rig[f"{name}.limits.high"]
    json.dumps([part.state() for part in rig.program.blocks.values()], allow_nan=False)


@pytest.mark.parametrize("seed", range(150))
def test_a_program_goes_on_from_a_checkpoint_exactly_as_it_would_have(seed):
    rng = random.Random(seed)
    rig = random_rig(rng)
    for _ in range(rng.randint(1, 80)):
        disturb(rng, [rig.program])
    rig.step(x=1, y=2, z=3)
    copy = rig.config.program()
    adopt(copy, Checkpoint(**json.loads(json.dumps(asdict(capture(rig.program))))), "scan")
    for _ in range(60):
        disturb(rng, [rig.program, copy])
        ours, theirs = ([p.out.state() for p in one.parts.values()] for one in (rig.program, copy))
        assert ours == theirs


@pytest.mark.parametrize("seed", [*range(60), 755])  # the last: off behind a valve that shuts
def test_a_program_of_any_blocks_keeps_the_rules_whatever_befalls_it(seed):
    """scripts/random_programs.py runs many more seeds."""
    run = random_run(seed)
    assert not run.oracle.faults, run.report()


@pytest.mark.parametrize("seed", range(60, 75))
def test_a_reload_of_the_same_file_changes_nothing(seed):
    """Both runs store each scan, since a reload changes what a power cut would lose."""

    def reload(run):
        run.store()
        if run.oracle.scan % 17 == 0:
            assert run.controller.reload(run.file.text())

    assert random_run(seed, between_scans=reload).story == random_run(seed, Run.store).story


def test_those_seeds_draw_every_block_type():
    files = [random_file(random.Random(seed)) for seed in range(75)]
    assert {block.kind for file in files for block in file.blocks} == set(TYPES)
