"""The cost of computing: blocks, programs, simulation and trends."""

import contextlib
import statistics
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import control
import numpy as np
import simple_pid

import softloop
from scripts.benchmarks.stage import seconds, tank
from scripts.benchmarks.weight import scans
from softloop.history.writer import HistoryWriter, Run
from softloop.runtime.frames import Frame, Layout
from tests.controller import coupled
from tests.rigs import Rig, block, pid
from tests.support import ROOT, Controller, free_port


def pid_step():
    """One step of a PID with filtered derivative, limits, modes and quality."""
    rig = Rig(pid(kc=2, ti=10, td=1, limits=[0, 100], initial_output=50), u="loop", period=0.01)
    ours, pv = rig.step(3, y=50).program.blocks["loop"], rig.program.inputs[0].out
    theirs = simple_pid.PID(2, 0.2, 2, 50, None, (0, 100), starting_output=50)
    readings = (50 + 0.1 * np.sin(np.arange(50_000))).tolist()

    def step_ours(step=ours.step):
        for pv.value in readings:
            step(0.01)

    def step_theirs():
        for reading in readings:
            theirs(reading, 0.01)

    turns = [[seconds(work, 1) for work in (step_ours, step_theirs)] for _ in range(15)]
    times = 1e9 * np.median(turns, axis=0) / len(readings)
    assert rig["loop.limit"] == "none", "the comparison is meant for the linear range"
    return {"softloop, ns": times[0], "simple-pid, ns": times[1], "ratio": times[0] / times[1]}


def scaling():
    """A program step and its publishing, for loops with an input and an output each."""
    means = {loops: scans(sys.executable, loops, 150)["mean scan, ms"] for loops in (20, 200, 2000)}
    return {f"{loops} loops, us a loop": 1e3 * mean / loops for loops, mean in means.items()}


def simulation():
    """The tank cascade's scenario, beside python-control's nonlinear simulation of that loop."""
    file = ROOT / "configs" / "tank_cascade.toml"

    def limited_pi(name, kc, ti, setpoint, pv, output):
        def law(x, u):
            return kc * (u[0] - u[1]) + x[0] + 40

        def rate(t, x, u, _):
            change, wanted = kc / ti * (u[0] - u[1]), law(x, u)
            return [0.0 if (wanted > 100 and change > 0) or (wanted < 0 and change < 0) else change]

        def limited(t, x, u, _):
            return [min(max(law(x, u), 0.0), 100.0)]

        signals = {"inputs": [setpoint, pv], "outputs": [output], "states": 1, "name": name}
        return control.nlsys(rate, limited, **signals)

    def plant(model, delay, rest, cause, load, output):
        system = control.ss(model * control.tf(*control.pade(delay, 3)))
        return control.nlsys(
            lambda t, x, u, _: system.A @ x + system.B[:, 0] * (u[0] + u[1] - 40),
            lambda t, x, u, _: system.C @ x + rest,
            inputs=[cause, load],
            outputs=[output],
            states=system.nstates,
        )

    loop = control.interconnect(
        [
            limited_pi("outer", 5.8, 14, "setpoint", "level", "wanted"),
            limited_pi("inner", 1.5, 1, "wanted", "flow", "valve"),
            plant(control.tf(1, [1, 1]), 0.2, 40, "valve", "flow_load", "flow"),
            plant(control.tf(0.05, [1, 0]), 0.5, 30, "flow", "level_load", "level"),
        ],
        inplist=["setpoint", "flow_load", "level_load"],
        outlist=["level"],
    )
    ours = softloop.simulate(file)
    drive = [np.full(len(ours.time), 50.0), -10.0 * (ours.time >= 60), -8.0 * (ours.time >= 120)]

    def theirs():
        return control.input_output_response(loop, ours.time, drive).outputs

    difference = np.abs(theirs() - ours["level"]).max()
    mine, other = seconds(lambda: softloop.simulate(file)), seconds(theirs, 3)
    return {
        "softloop, ms": 1e3 * mine,
        "python-control, ms": 1e3 * other,
        "times faster": other / mine,
        "largest difference in level, %": difference,
    }


def mpc_solve():
    """A whole MPC sample at horizon 80 with 3 moves, its limits active."""
    keys = {"horizon": 80, "moves": 3, "sample_time": 0.17, "limits": [0, 2], "rate_limit": 1}
    model = "1.02exp(-8.2s)/(1.7s+1)"
    rig = Rig(
        block("c", "mpc", pv="y", setpoint=3, model=model, pv_limits=[0, 1.8], **keys), period=0.17
    )
    times = [1e3 * seconds(lambda y=y: rig.step(y=y), 1) for y in 1 + np.sin(np.arange(2000) / 40)]
    assert not rig["c.solver_failed"]
    return {"median, ms": statistics.median(times), "p99, ms": np.percentile(times, 99)}


def multivariable_solve():
    """A whole sample of a 4 by 4 MPC, by CPU time, with hard, rate and soft limits active."""
    models = [
        [
            f"{1 if i == j else 0.4 * (-1) ** j}exp(-{2 + i + j}s)/({12 + 3 * j}s+1)"
            for j in range(4)
        ]
        for i in range(4)
    ]
    aims = dict.fromkeys(range(4), "setpoint = 0, pv_limits = [-1, 1]")
    limits = dict.fromkeys(range(4), "limits = [-1.5, 1.5], rate_limit = 0.2")
    blocks = coupled.mpc(models, aims, limits, "sample_time = 0.5")
    rig, times, limited = coupled.rig(models, blocks, period=0.5), [], 0
    setpoints = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 4))
    for scan in range(2000):
        for row, setpoint in enumerate(setpoints[scan // 50]):
            rig[f"c.a{row}.setpoint"] = float(setpoint)
        start = time.thread_time()
        rig.step()  # the 20 plants are counted too
        times.append(1e3 * (time.thread_time() - start))
        limited += any(rig[f"c.m{column}.limit"] != "none" for column in range(4))
        assert not rig["c.solver_failed"]
    return {
        "median, ms": statistics.median(times),
        "p99, ms": np.percentile(times, 99),
        "longest, ms": max(times),
        "horizon": rig["c.horizon"],
        "samples with an output at a limit, %": limited / 20,
    }


def day_of_trend():
    """Six paths over a day at a 100 ms period, fetched over HTTP from a running controller."""
    text = tank(0.1, free_port()).replace("rest_output = 40", "rest_output = 40\nnoise = 0.2")
    result = softloop.simulate(config := softloop.loads(text), duration=3600)
    table, rows = result._table, result._rows
    layout = Layout(table.points, table.slots, {"scan": "made", "text": text, "file_tuning": {}})
    now, count = time.time(), 864_000
    with TemporaryDirectory() as folder:
        (state := Path(folder, "state")).mkdir()
        with contextlib.closing(
            HistoryWriter(state / "history.sqlite", config.history, Run(0, True, ""))
        ) as writer:
            for first in range(0, count, 10):  # a batch a second, as the gateway writes them
                times = ((n, now + (n - count) / 10) for n in range(first, first + 10))
                writer.store(
                    [Frame(layout, n + 1, t, 0.1, rows[n % len(rows)], (), None) for n, t in times],
                    [],
                )
        size = (state / "history.sqlite").stat().st_size
        paths = ",".join(
            f"{a}_loop.{b}" for a in ("level", "flow") for b in ("pv", "setpoint", "output")
        )
        with Controller(folder, text, "--emulate") as controller:

            def fetch(span):
                answer = controller.request(
                    "GET", f"/api/history?paths={paths}&start={now - span}&end={now}"
                )[1]
                assert answer["time"][-1] - answer["time"][0] > 0.99 * span

            return {
                "a day, first fetch, s": seconds(lambda: fetch(86_400), 1),
                "29 minutes, the most read unthinned, s": seconds(lambda: fetch(1740), 1),
                "size of the day, MB": size / 1e6,
            }
