"""Every block type goes through the same trials. The oracle watches each scan of each."""

import math
from dataclasses import replace
from itertools import product

import pytest

from tests.controller.conformance.adapter import TYPES, keys_of
from tests.controller.conformance.examples import COMMON_EDITS, EXAMPLES, INPUTS
from tests.controller.conformance.files import Block, File, output_of
from tests.controller.conformance.run import COLD, CUT, LONG, WARM, Run

every_type = pytest.mark.parametrize("kind", [kind for kind in TYPES if kind in EXAMPLES])
# The readings that change, scan by scan. They leave each block in mid-operation.
OPENING = [{}, {"stop": 1}, {"stop": 0}, {"run": 1, "demand": 50}, {"run": 0}, {"run": 1}, {}, {}]


def file_of(*blocks):
    return File(blocks, tuple(map(output_of, blocks[-1].signals)))


def play(run, scans):
    for readings in scans:
        run.scan(**readings)
    return run


def under_way(*blocks):
    run = play(Run(file_of(*blocks)), OPENING[:-1])
    if "press" in blocks[-1].example.writes:
        run.write(f"{blocks[-1].name}.press", True)
    return run.scan()


def fed_by(source, kind):
    """The block, with `source` on the wire that carries its demand, or else on all its wires."""
    block = Block("it", kind)
    wired = ["demand"] if "demand" in block.sources else INPUTS
    return replace(block, wires=dict.fromkeys(wired, source))


def signals(run, block):
    return [run[signal] for signal in block.signals]


def keeps_the_rules(run):
    assert not run.oracle.faults, run.report()


def test_every_type_has_an_example():
    assert set(EXAMPLES) == set(TYPES)


@every_type
def test_every_key_has_an_edit(kind):
    assert {*EXAMPLES[kind].edits, *COMMON_EDITS} == keys_of(kind)


@every_type
def test_a_bad_input_makes_the_outputs_safe_until_it_is_good_again(kind):
    block = Block("it", kind)
    for name in sorted(block.sources):
        run = under_way(block)
        reading = run.readings[name]
        run.scan(7, **{name: math.nan})
        assert (None in signals(run, block)) != (name in block.example.survives), name
        assert None not in signals(run.scan(4, **{name: reading}), block)
        keeps_the_rules(run)


@every_type
@pytest.mark.parametrize("through_a_loop", [False, True])
def test_off_travels_through_a_block_if_limits_travel_back_through_it(kind, through_a_loop):
    blocks = [Block("programme", "profile")]
    if through_a_loop:
        blocks.append(Block("loop", "pid", {"demand": "programme"}))
    block = fed_by(blocks[-1].name, kind)
    if kind in ("max", "median"):  # one input that is not off would stay in control
        block = replace(block, wires=dict.fromkeys(INPUTS, blocks[-1].name))
    run = under_way(*blocks, block)
    assert run.write("programme.state", "idle")
    for stop in (WARM, LONG):
        run.scan(4)
        assert run.oracle.off[block.signals[0]] == block.example.passes_back or kind == "profile"
        run.stop(stop)
    assert run.scan(4).write("programme.state", "running")
    keeps_the_rules(run.scan(4))


@every_type
def test_a_trip_behind_a_block_outlives_every_stop_until_it_is_reset(kind):
    block = Block("it", kind)
    cut_out = Block("cut", "interlock", {"demand": block.signals[0]})
    run = under_way(block, cut_out).scan(flow=87).scan(flow=30)
    for stop in (WARM, CUT, LONG, COLD):
        assert run.stop(stop).scan(3)["to_cut"] == cut_out.keys["force"]
    assert run.write("cut.reset", True)
    assert run.scan(3)["to_cut"] == run[block.signals[0]]
    keeps_the_rules(run)


@pytest.mark.parametrize("kind", [kind for kind in EXAMPLES if EXAMPLES[kind].passes_back])
@pytest.mark.parametrize("cause", ["a trip", "lost", "silent"])
def test_a_loop_does_not_wind_up_through_a_block(kind, cause):
    """Left to itself, its integral would gain 1 a second."""
    keys = {"setpoint": 50, "kc": 0.5, "ti": 5, "limits": [-400, 400]}
    blocks = [Block("loop", "pid", changes=keys), fed_by("loop", kind)]
    if cause == "a trip":
        wires = {"demand": blocks[-1].signals[0], "flow": "stop"}
        blocks.append(Block("cut", "interlock", wires, {"force": 0}))
    run = under_way(*blocks)
    failing = {} if cause == "a trip" else {output.name: cause for output in run.file.outputs}
    before = run.scan(60, failing=failing, stop=99)["loop"]
    assert run.scan(60, failing=failing)["loop"] < before + 10
    keeps_the_rules(run)


@every_type
def test_outputs_follow_a_block_again_after_failed_writes(kind):
    run = under_way(Block("it", kind))
    for output, how in product(run.file.outputs, ("lost", "silent")):
        run.scan(8, failing={output.name: how}, demand=0).scan(4, demand=50)
    keeps_the_rules(run)


@every_type
def test_a_block_resumes_from_a_warm_stop_without_a_bump(kind):
    block = Block("it", kind)
    run, undisturbed = under_way(block).stop(WARM).scan(3), under_way(block).scan(2)
    if kind == "profile":  # it ramps back from the measurement, at its rate of 5 a second
        assert signals(run, block) == [pytest.approx(45, abs=2.5), 1]
    elif not block.example.rests:
        # The first scan after a start may cover no time.
        either = [signals(undisturbed, block), signals(undisturbed.scan(), block)]
        assert signals(run, block) in [pytest.approx(values, rel=0.02) for values in either]
    keeps_the_rules(run.scan(20))


@every_type
def test_a_long_stop_keeps_only_what_is_retained(kind):
    block = Block("it", kind)
    run, fresh = under_way(block).stop(LONG), Run(file_of(block))
    readings = run.readings | {"run": 0}
    run.scan(3, **readings), fresh.scan(3, **readings)
    if block.example.retained is None and kind != "sequence":  # which is held in its step
        assert signals(run, block) == signals(fresh, block)
    keeps_the_rules(run.scan(20, run=1))


@pytest.mark.parametrize("kind", [kind for kind in EXAMPLES if EXAMPLES[kind].retained is not None])
def test_what_is_retained_outlives_a_long_stop_but_not_a_cold_start(kind):
    block = Block("it", kind, changes=EXAMPLES[kind].retained)
    at_rest = {"run": 0, "flow": 0}

    def values(run):
        run.scan(**at_rest)
        return [run[signal] for signal in block.witnessed]

    run, fresh = under_way(block).scan(**at_rest), values(Run(file_of(block)))
    assert values(run) == values(run.stop(LONG)) != fresh
    assert values(run.stop(COLD)) == fresh
    keeps_the_rules(run)


@every_type
def test_a_power_cut_at_any_scan_undoes_nothing(kind):
    block = Block("it", kind)
    life = OPENING + [{}] * block.example.goes_on_for
    for scan in range(len(life) + 1):
        for stop in (WARM._replace(torn=True), CUT, LONG):
            run = play(Run(file_of(block)), life[:scan])
            if "press" in block.example.writes:
                run.write("it.press", True)
                run.scan(scan % 3)
            play(run.stop(stop._replace(unclean=True)), [{}, *life[scan:], {}, {}])
            assert None not in signals(run, block)
            keeps_the_rules(run)


@every_type
def test_a_reload_with_any_key_edited_makes_no_bump(kind):
    """A very short scan tells a step from a change that fades in."""
    block = Block("it", kind)
    undisturbed = signals(under_way(block).scan(dt=0.01), block)
    bumps = {}
    for key in (*block.example.edits, *COMMON_EDITS):
        run = under_way(block)
        assert run.reload(run.file.with_block(block.edited(key))), key
        values = signals(run.scan(dt=0.01), block)
        if key not in block.example.steps and values != pytest.approx(undisturbed, rel=0.01):
            bumps[key] = values
        keeps_the_rules(run.scan(6).stop(WARM).scan(6))
    assert not bumps, f"without the reload: {undisturbed}"
