"""The fault campaign's script: its draws, a few of its pairs, and that its verdict can fail."""

import itertools
import json
import subprocess
import sys

from scripts.faults import KINDS, MOMENTS, draw
from tests.support import ROOT


def campaign(*flags):
    command = [sys.executable, ROOT / "scripts" / "faults.py", *map(str, flags)]
    return subprocess.run(command, capture_output=True, text=True)


def first_trial(moment, trip, *kinds):
    trials = (draw(1, number) for number in itertools.count())
    wanted = moment, trip, kinds
    return next(
        t.number for t in trials if (t.moment, t.trip, tuple(f.kind for f in t.faults)) == wanted
    )


def test_a_seed_fixes_the_trials_and_they_cover_every_fault_at_every_moment():
    trials = [draw(1, number) for number in range(600)]
    assert trials == [draw(1, number) for number in range(600)]
    assert trials[9:] != [draw(2, number) for number in range(9, 600)]
    pairs = [trial for trial in trials if len(trial.faults) == 2]
    seen = {(trial.moment, fault.kind) for trial in pairs for fault in trial.faults}
    assert seen == set(itertools.product(MOMENTS, KINDS))


def test_pairs_of_faults_leave_no_output_on_and_lose_no_trip():
    numbers = (
        first_trial("reload", "heater", "kill supervisor", "stop scan"),
        first_trial("run", "heater", "cut off device", "kill supervisor"),
        first_trial("run", "pump", "kill gateway", "kill scan"),
    )
    # The limit only has to tell "made safe" from "left on"; the script's default is the real one.
    done = campaign("--trials", *numbers, "--rigs", 3, "--watchdog", 2, "--limit", 10)
    assert done.returncode == 0, done.stderr
    assert "3 trips" in done.stderr


def test_an_output_that_stands_for_too_long_fails_the_campaign():
    done = campaign("--trials", KINDS.index("stop scan"), "--watchdog", 2)
    assert (done.returncode, "an output was left on for" in done.stderr) == (1, True)
    assert json.loads(done.stdout)["stop scan"]["worst"] > 1.5
