"""Draws a program from all the block types, and what befalls it, from a seed."""

import math
import random
from dataclasses import replace

from tests.controller.conformance.adapter import IS_RELEASE_0_2, TYPES, is_valid
from tests.controller.conformance.examples import EXAMPLES, INPUTS, NUMBERS, SWITCHES
from tests.controller.conformance.files import PERIOD, Block, File, output_of
from tests.controller.conformance.run import COLD, CUT, LONG, WARM, Run

_SCANS = 120
_BROKEN = [math.nan, math.nan, math.inf, 1e300]
_ODD = {
    "limits": [[-20, 80], [25, 60], [-70, -10], [0, 100]],
    "initial_output": [-5, 0, 55, 100],
    "initial_position": [0, 40, 100],
    "force": [-3, 0, 33, 100],
    "start": [-10, 0, 90],
}
_RANGES = [(0, 100), (-50, 50), (20, 60), (-500, 500)]
# Half of all blocks carry a demand, so that chains form which off and back-calculation can travel.
_CARRIERS = [kind for kind in TYPES if kind in EXAMPLES and EXAMPLES[kind].passes_back]
_CARRIERS += ["pid", "pid", "pid", "filter", "filter", "interlock", "on_off"]
_HEADS = ["profile", "profile", "profile", "sequence", "despike", "expression", "tp"]


def random_file(rng):
    while True:
        blocks = []
        for index in range(rng.randint(2, 8)):
            kinds = _HEADS if index == 0 and rng.random() < 0.8 else rng.choice([TYPES, _CARRIERS])
            blocks.append(_random_block(rng, f"b{index}", rng.choice(kinds), blocks))
        used = {source for block in blocks for source in block.sources}
        outputs = [
            _random_output(rng, signal)
            for block in blocks
            for signal in block.signals
            if rng.random() < (0.15 if signal in used else 0.9)
        ]
        if len(outputs) > 1 and rng.random() < 0.25:
            first, second = (replace(o, safe=0, range=(0, 100)) for o in outputs[-2:])
            outputs[-2:] = first, replace(second, excludes=() if IS_RELEASE_0_2 else (first.name,))
        file = File(tuple(blocks), tuple(outputs))
        if is_valid(file.text(witnesses=False)):  # some edits do not go together
            return file


def _random_block(rng, name, kind, earlier):
    signals = [signal for block in earlier for signal in block.signals]
    wires = {key: rng.choice(signals) for key in INPUTS if signals and rng.random() < 0.2}
    if earlier and rng.random() < 0.75:
        wires["demand"] = earlier[-1].signals[0]
    block = Block(name, kind, wires)
    edits = list(block.example.edits)
    for key in rng.sample(edits, min(len(edits), rng.choice([0, 0, 1, 2, 3]))):
        block = block.edited(key)
    odd = {key: rng.choice(_ODD[key]) for key in edits if key in _ODD and rng.random() < 0.5}
    return replace(block, changes=block.changes | odd)


def _random_output(rng, signal):
    low, high = rng.choice(_RANGES)
    safe = rng.choice([low, high, low + 7.5, max(low, 0)])
    return output_of(signal, safe=safe, range=(low, high), hold=rng.choice([0, 2, 2]))


def random_run(seed, between_scans=lambda run: None):
    rng = random.Random(seed)
    run = Run(random_file(rng))
    broken, failing = {}, {}  # by name, the scan in which it is mended
    readings = dict(run.readings)
    for scan in range(_SCANS):
        for name in NUMBERS:
            if rng.random() < 0.1:
                readings[name] = rng.uniform(0, 88)
        for name in SWITCHES:
            if rng.random() < 0.08:
                readings[name] = 1 - readings[name]
        if rng.random() < 0.025:
            broken[rng.choice(INPUTS)] = scan + rng.choice([1, 3, 12])
        if run.file.outputs and rng.random() < 0.015:
            how = rng.choice(["lost", "silent"])
            failing[rng.choice(run.file.outputs).name] = scan + rng.choice([1, 3, 12]), how
        run.scan(
            dt=rng.choice([PERIOD] * 30 + [4.0]),
            failing={name: how for name, (until, how) in failing.items() if scan < until},
            **readings | {name: rng.choice(_BROKEN) for name in broken if scan < broken[name]},
        )
        between_scans(run)
        _interfere(rng, run)
    return run


def _interfere(rng, run):
    block = rng.choice(run.file.blocks)
    if rng.random() < 0.15 and (writes := block.example.writes):
        key = rng.choice(list(writes))
        run.write(f"{block.name}.{key}", rng.choice(writes[key]))
    if rng.random() < 0.01 and block.example.edits:
        run.reload(run.file.with_block(block.edited(rng.choice(list(block.example.edits)))))
    if rng.random() < 0.035:
        stop, unclean = rng.choice([WARM] * 4 + [CUT] + [LONG] * 3 + [COLD]), rng.random() < 0.5
        run.stop(stop._replace(unclean=unclean, torn=unclean and rng.random() < 0.5))
