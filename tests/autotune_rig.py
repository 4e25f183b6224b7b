"""Files with several independent loops on one emulated Modbus device, to autotune side by side."""

from tests.support import free_port

PERIOD = 0.05


def loop_text(name, index, model, keys, noise=0.1, valve=None):
    """A loop at rest at 50 in and 50 out. `valve` holds the keys of a valve before the plant."""
    wiring = 'device = "rig"\ntype = "float32"\nrange = [0, 100]'
    text = f"""
[inputs.{name}_y]
{wiring}
address = "input:{2 * index}"
[outputs.{name}_u]
{wiring}
address = "holding:{2 * index}"
source = "{name}"
safe = 50
[blocks.{name}]
type = "pid"
pv = "{name}_y"
limits = [0, 100]
setpoint = 50
initial_output = 50
{keys}
[plant.{name}_y]
input = "{name}_{"v" if valve else "u"}"
model = "{model}"
seed = {index + 1}
rest_input = 50
rest_output = 50
noise = {noise}
"""
    if valve:
        text += f'[plant.{name}_v]\ntype = "valve"\ninput = "{name}_u"\nrest_input = 50\n{valve}\n'
    return text


def rig_text(loops):
    return f"""[controller]
period = {PERIOD}
[history]
enabled = false
[devices.rig]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {free_port()}
timeout = 2
{"".join(loops)}"""
