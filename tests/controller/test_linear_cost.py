"""Four times the file costs about four times the work, which is counted in lines of Python run."""

import sys

import pytest

from controller.checkpoint import adopt, capture
from controller.trips import check_nothing_is_cut_short
from softloop.config import advice
from tests.rigs import Rig, block, pid


def lines_run(action):
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


def guarded(count, limit):
    tables = [
        pid(f"l{n}", kc=1, limits=[0, 9])
        + block(f"c{n}", "interlock", input=f"l{n}", force=0, when=f'{{ a = "y > {limit}" }}')
        for n in range(count)
    ]
    return Rig("".join(tables), **{f"u{n}": f"c{n}" for n in range(count)})


def reload(count):
    old, new = guarded(count, 90).step(y=99).program, guarded(count, 95).program
    saved = capture(old)
    return lambda: (check_nothing_is_cut_short(old, new, saved), adopt(new, saved, "scan"))


def load(count):
    steps = '{{ a = {{ until = "s{} > y" }} }}'
    text = "".join(
        block(f"s{n}", "sequence", signals="{}", steps=steps.format(max(n - 1, 0)))
        for n in range(count)
    )
    return lambda: Rig(text)


def check(count):
    config = guarded(count, 90).config
    return lambda: advice.warnings(config)


@pytest.mark.parametrize("work", [reload, load, check])
def test_the_cost_is_linear(work):
    work(1)()  # imports
    assert lines_run(work(200)) < 4.4 * lines_run(work(50))
