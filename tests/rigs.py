"""Programs built from text and stepped by hand, and single loops simulated on a model."""

import math

import softloop

NAN = math.nan


class Rig:
    """`Rig(blocks, "x y", u="loop")` has the inputs x and y, and the output u."""

    def __init__(self, blocks, inputs="y", period=1.0, **outputs):
        text = f"[controller]\nperiod = {period}\n{blocks}\n"
        text += "".join(f"[inputs.{name}]\n" for name in inputs.split())
        for name, keys in outputs.items():
            text += f"[outputs.{name}]\n" + (keys if "=" in keys else f'source = "{keys}"') + "\n"
        self.config = softloop.loads(text)
        self.program = self.config.program()
        self.readings = dict.fromkeys(self.config.inputs, 0.0)

    def step(self, count=1, dt=None, **readings):
        """Readings that are not given stay as they were."""
        self.readings |= readings
        for _ in range(count):
            self.program.step(list(self.readings.values()), dt or self.config.period)
        return self

    def trace(self, path, **series):
        """The values of a path while the inputs run through lists."""
        rows = zip(*series.values(), strict=True)
        return [self.step(**dict(zip(series, row, strict=True)))[path] for row in rows]

    def good(self, name):
        return self.program.wiring.signal(name).good

    def __getitem__(self, path):
        return self.program.table.read(path)

    def __setitem__(self, path, value):
        self.program.apply(path, value)


def block(name, kind, **keys):
    """A table; a text that starts with a bracket stands as it is."""

    def toml(value):
        is_literal = isinstance(value, str) and value[0] in "[{"
        return (
            value if is_literal else str(value).lower() if isinstance(value, bool) else repr(value)
        )

    lines = "".join(f"{key} = {toml(value)}\n" for key, value in keys.items())
    return f'[blocks.{name}]\ntype = "{kind}"\n{lines}'


def pid(name="loop", **keys):
    return block(name, "pid", **{"pv": "y", "setpoint": 50} | keys)


def closed_loop(model, controller, duration, period, events=(), plant=""):
    """Simulate the block "loop" on `model`. Events are (time, path, value)."""
    listed = ", ".join(f'{{ at = {at}, set = "{path}", to = {to!r} }}' for at, path, to in events)
    text = f"""
        [controller]
        period = {period}
        [inputs.y]
        [outputs.u]
        source = "loop"
        {controller}
        [plant.y]
        input = "u"
        model = "{model}"
        {plant}
        [scenario]
        duration = {duration}
        events = [{listed}]
    """
    return softloop.simulate(softloop.loads(text))
