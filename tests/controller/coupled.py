"""Coupled plants as matrices of model text, simulated under any blocks."""

import numpy as np

import softloop

WOOD_BERRY = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]


def wood_berry(gain=1.0, delay=1.0):
    """With seconds for the paper's minutes."""
    return [
        [f"{k * gain}*exp(-{theta * delay}s)/({tau}s+1)" for k, tau, theta in row]
        for row in WOOD_BERRY
    ]


def mpc(models, controlled=(), manipulated=(), keys=""):
    """The block c, with measurements a0, a1, ... of the inputs y0, y1, ... and outputs m0, ..."""
    text = f'[blocks.c]\ntype = "multivariable_mpc"\n{keys}\n'
    for i, row in enumerate(models):
        text += f'controlled.a{i} = {{ pv = "y{i}", {dict(controlled).get(i, "setpoint = 0")} }}\n'
        text += "".join(f'models.a{i}.m{j} = "{m}"\n' for j, m in enumerate(row) if m)
    for j in range(len(models[0])):
        text += f"manipulated.m{j} = {{ {dict(manipulated).get(j, '')} }}\n"
    return text


def rig_text(plant, blocks, period=0.1, sources=(), outputs=""):
    text = f"[controller]\nperiod = {period}\n{blocks}\n"
    for j in range(len(plant[0])):
        text += f'[outputs.u{j}]\nsource = "{dict(sources).get(j, f"c.m{j}")}"\n{outputs}\n'
    for i, row in enumerate(plant):
        parts = [f"g{i}{j}" for j, model in enumerate(row) if model]
        text += f'[inputs.y{i}]\n[plant.y{i}]\ntype = "sum"\ninput = {parts}\n'
        for j, model in enumerate(row):
            text += f'[plant.g{i}{j}]\ninput = "u{j}"\nmodel = "{model}"\n' if model else ""
    return text


def rig(*arguments, **keys):
    return softloop.Simulator(softloop.loads(rig_text(*arguments, **keys)))


def step_errors(plant, blocks, setpoints, **keys):
    """For a unit step of each setpoint, each measurement's absolute error over 200 s."""
    errors = []
    for stepped, path in enumerate(setpoints):
        simulator = rig(plant, blocks, **keys).step()
        simulator[path] = 1
        result = simulator.step(200).result()
        errors += [np.abs(result[f"plant.y{i}"][1:] - (i == stepped)) for i in range(len(plant))]
    return np.array(errors)
