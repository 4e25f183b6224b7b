"""One example of each block type. A new type needs an entry here, and nothing else.

An example is wired to the numbers `demand`, `level` and `flow`, and the switches `run` and `stop`.
`demand` stands for the wire on which limits travel back, if the block has one.
"""

from dataclasses import dataclass, field

NUMBERS, SWITCHES = ("demand", "level", "flow"), ("run", "stop")
INPUTS = (*NUMBERS, *SWITCHES)
OWN_BLOCKS = "tests.controller.conformance.own_blocks"
MODEL = "2*exp(-1.5s)/(4s+1)"


class Together(dict):
    """An edit that needs other keys to change with it. None removes a key."""


@dataclass(frozen=True)
class Example:
    keys: dict
    edits: dict  # another value for every key of the type
    signals: tuple = ("",)  # what follows the block's name
    passes_back: bool = False  # limits travel back to `demand`, so off travels forward from it
    controls: bool = False  # a controller, a programme or a contact: it is no measurement
    survives: tuple = ()  # the inputs that may be bad while its signals stay good
    steps: tuple = ()  # the keys whose edit moves its signals at once, by their meaning
    rests: bool = False  # after a warm restart it first stands off, for its least time
    goes_on_for: int = 0  # scans, after its inputs have settled, until it has ended what it began
    retained: dict | None = None  # the keys with which its value outlives a long stop
    writes: dict = field(default_factory=dict)  # what an operator may write, by path

    def edit(self, key):
        value = (COMMON_EDITS | self.edits)[key]
        return value if isinstance(value, Together) else {key: value}


COMMON_EDITS = {"description": "edited", "unit": "kg"}

_LOOP = {"pv": "level", "setpoint": "demand", "limits": [10, 90], "initial_output": 30}
FAULT_EDITS = {
    "on_fault": "manual",
    "loop_break": 5,
    "loop_break_band": Together(loop_break=5, loop_break_band=2),
    "loop_break_at": Together(loop_break=5, loop_break_at="high"),
}
_LOOP_EDITS = {
    "time_unit": "min",
    "pv": "flow",
    "setpoint": 45,
    "mode": "manual",
    "limits": [-20, 95],
    "rate_limit": 5,
    "initial_output": 70,
    "setpoint_limits": [5, 95],
    "setpoint_ramp": 3,
    "setpoint_follows": True,
    "balance_time": 8,
    "track": {"when": "stop", "value": 20},
    "carry_on": ["setpoint"],
    **FAULT_EDITS,
}
_LOOP_WRITES = {"mode": ["manual", "auto", "cascade", "cascade"], "output": [15, 85]}
_RETAIN = {"retain": True}
_PARALLEL = {"kc": None, "ti": None, "td": None, "kp": 1, "ki": 0.05}
_SEGMENTS = [
    {"to": 70, "ramp": 6, "soak": 3, "on": ["busy"]},
    {"to": 45, "ramp": 3, "on": ["busy"]},
    {"to": 20, "soak": 1, "on": ["busy"]},
]
_STEPS = {
    "wait": {"until": "run"},
    "dose": {"set": {"dosing": True, "target": 65}, "after": 5},
    "mix": {"set": {"target": 40}, "until": "level > 10", "after": 4, "timeout": 9},
    "dump": {"after": 2},
}


def _selector():
    return Example(
        {"inputs": ["demand", "flow", "level"]},
        {"inputs": ["demand", 35], "ignore_bad": True},
        passes_back=True,
        steps=("inputs",),
    )


def _timer(source):
    edits = {"input": "flow", "preset": 7}
    return Example({"input": source, "preset": 5}, edits, steps=("input",), goes_on_for=10)


def _latch():
    edits = {"set": "level", "reset": "run", "retain": True}
    return Example({"set": "run", "reset": "stop"}, edits, steps=("reset",), retained=_RETAIN)


def _counter(**keys):
    edits = {"reset": "stop", "load": "stop", "preset": 3, "retain": True}
    edits |= {"up": Together(), "down": Together()} | dict.fromkeys(keys, "flow")
    return Example(keys | {"preset": 2}, edits, steps=("preset",), retained=_RETAIN)


EXAMPLES = {
    "pid": Example(
        _LOOP | {"kc": 0.5, "ti": 20},
        _LOOP_EDITS
        | {
            "kc": 2,
            "ti": None,
            "td": 1,
            "kp": Together(_PARALLEL),
            "ki": Together(_PARALLEL, ki=0.02),
            "kd": Together(_PARALLEL, kd=0.5),
            "form": Together(form="series", td=1),
            "schedule": Together(
                dict.fromkeys(_PARALLEL),
                schedule={
                    "by": "flow",
                    "points": [{"at": 0, "kc": 1, "ti": 30}, {"at": 50, "kc": 2}],
                },
            ),
            "bias": Together(ti=None, bias=60),
            "deadband": 2,
            "b": 0.3,
            "c": Together(c=1, td=1),
            "derivative_filter": Together(derivative_filter=0.5, td=1),
            "anti_windup": "external_reset",
            "tracking_time": Together(anti_windup="back_calculation", tracking_time=3),
            "reset_signal": Together(anti_windup="external_reset", reset_signal="flow"),
            "feedforward": "flow",
            "model": MODEL,
            "guard": False,
            "smith": {"model": MODEL, "form": "filtered", "on_mismatch": "fallback"},
        },
        passes_back=True,
        controls=True,
        writes=_LOOP_WRITES | {"kc": [0.2, 3]},
    ),
    "mpc": Example(
        _LOOP | {"model": MODEL, "move_weight": 40},
        _LOOP_EDITS
        | {
            "model": "3*exp(-s)/(6s+1)",
            "sample_time": 1,
            "horizon": 30,
            "moves": 2,
            "move_weight": 60,
            "robustness": 2,
            "pv_limits": [0, 70],
            "disturbances": [{"signal": "flow", "model": "1/(5s+1)"}],
            "max_iterations": 100,
        },
        passes_back=True,
        controls=True,
        writes=_LOOP_WRITES,
    ),
    "multivariable_mpc": Example(
        {
            "controlled": {"top": {"pv": "level", "setpoint": "demand"}},
            "manipulated": {"steam": {"limits": [10, 90], "initial_output": 30}},
            "models": {"top": {"steam": MODEL}},
            "move_weight": 40,
        },
        {
            "time_unit": "min",
            "controlled": {"top": {"pv": "level", "setpoint": "demand", "weight": 2}},
            "manipulated": {"steam": {"limits": [-20, 95], "rate_limit": 5, "needs": ["top"]}},
            "disturbances": Together(
                disturbances={"feed": "flow"}, models={"top": {"steam": MODEL, "feed": "1/(5s+1)"}}
            ),
            "models": {"top": {"steam": "3*exp(-s)/(6s+1)"}},
            "mode": "manual",
            "balance_time": 8,
            "sample_time": 1,
            "horizon": 30,
            "moves": 2,
            "move_weight": 60,
            "robustness": 2,
            "max_iterations": 100,
            **FAULT_EDITS,
        },
        signals=(".steam",),
        passes_back=True,
        controls=True,
        writes={"mode": ["manual", "auto", "auto"]},
    ),
    "on_off": Example(
        {"pv": "level", "setpoint": "demand", "hysteresis": 2},
        {"pv": "flow", "setpoint": 55, "hysteresis": 1, "reverse": True}
        | {"min_on": 3, "min_off": 2, "on": 80, "off": 15},
        controls=True,
        steps=("reverse", "on"),
    ),
    "time_proportioning": Example(
        {"input": "demand", "cycle": 4},
        {"input": "flow", "cycle": 6, "range": [-50, 80], "min_pulse": 1, "on": 80, "off": 15},
        passes_back=True,
        controls=True,
        steps=("cycle", "on", "off"),
        rests=True,
    ),
    "motor_valve": Example(
        {"input": "demand", "stroke_time": 30},
        {"input": "flow", "stroke_time": 20, "position": "flow", "initial_position": 80}
        | {"deadband": 3, "min_pulse": 1, "min_pause": 2},
        signals=(".open", ".close"),
        passes_back=True,
        controls=True,
        rests=True,
    ),
    "lead_lag": Example(
        {"input": "demand", "lead": 1, "lag": 4},
        {"input": "flow", "gain": -2, "lead": 9, "lag": 8, "delay": 0.7, "rest_input": 30}
        | {"transfer_time": 9},
        passes_back=True,
    ),
    "filter": Example(
        {"input": "demand", "lag": 4},
        {"input": "flow", "lag": 9, "rate_limit": 4},
        passes_back=True,
    ),
    "despike": Example(
        {"input": "level"}, {"input": "flow", "width": 2, "threshold": 5}, steps=("input", "width")
    ),
    "totaliser": Example(
        {"input": "flow", "per": 60},
        {"input": "level", "per": 30, "cutoff": 35, "hold": 1, "reset_signal": "stop"},
        retained={},
        writes={"reset": [True]},
    ),
    "previous": Example(
        {"input": "level"},
        {"input": "flow", "initial_output": 33},
        survives=("level",),
        steps=("input",),
    ),
    "ratio": Example(
        {"input": "demand", "ratio": 0.5},
        {"input": "flow", "ratio": -2, "bias": 12, "transfer_time": 9},
        passes_back=True,
    ),
    "curve": Example(
        {"input": "demand", "points": [[0, 15], [100, 80]]},
        {"input": "flow", "points": [[0, 90], [30, 50], [40, 50], [90, 10]]},
        passes_back=True,
        steps=("input", "points"),
    ),
    "split_range": Example(
        {
            "input": "demand",
            "legs": {"cool": {"input": [0, 50], "output": [100, 0]}, "heat": {"input": [30, 100]}},
        },
        {"input": "flow", "legs": {"cool": {"input": [0, 70]}, "heat": {"input": [-40, 60]}}},
        signals=(".heat", ".cool"),
        passes_back=True,
        steps=("input", "legs"),
    ),
    "min": _selector(),
    "max": _selector(),
    "median": _selector(),
    "profile": Example(
        {"start": 25, "segments": _SEGMENTS, "pv": "level", "autostart": True, "at_end": "off"},
        {
            "start": 5,
            "segments": [*_SEGMENTS, {"to": 80, "ramp": 2, "on": ["busy"]}],
            "programmes": Together(segments=None, programmes={"one": _SEGMENTS}),
            "programme": Together(
                segments=None, programmes={"one": _SEGMENTS[:1], "two": _SEGMENTS}, programme="two"
            ),
            "pv": None,
            "zones": Together(zones=["flow"], holdback=60),
            "holdback": 40,
            "holdback_limit": Together(holdback=40, holdback_limit=3),
            "on_holdback_limit": Together(holdback=30, holdback_limit=2, on_holdback_limit="end"),
            "repeat": 2,
            "autostart": False,
            "start_delay": 2,
            "hot_start": True,
            "at_end": "hold",
            "after_long_stop": "hold",
            "resume_band": Together(after_long_stop="continue", resume_band=20),
        },
        signals=("", ".busy"),
        controls=True,
        goes_on_for=22,
        writes={"state": ["running", "running", "held", "idle"]},
    ),
    "sequence": Example(
        {"signals": {"dosing": False, "target": 20}, "steps": _STEPS}
        | {"abort": "dump", "abort_when": "flow > 85", "autostart": True},
        {
            "signals": {"dosing": False, "target": 25, "spare": 1},
            "switches": ["dosing"],
            "steps": _STEPS | {"dump": {"after": 3}},
            "keep_when_held": ["target"],
            "abort": None,
            "abort_when": "flow > 80",
            "start_signal": "stop",
            "autostart": False,
            "after_long_stop": "abort",
        },
        signals=(".dosing", ".target"),
        controls=True,
        survives=("run", "level"),  # which only other steps test
        goes_on_for=22,
        writes={"state": ["running", "running", "held", "aborted", "idle"]},
    ),
    "value": Example(
        {"value": 35},
        {"value": 55, "range": [0, 80], "switch": Together(value=1, switch=True, range=None)},
        steps=("value", "switch"),
        writes={"value": [0, 1, 70]},
    ),
    "button": Example({}, {}, writes={"press": [True]}),
    "expression": Example(
        {"expression": "0.5 * demand + 0.1 * flow + 8", "drives": "demand"},
        {"expression": "90 - demand", "range": [0, 100]}
        | {"drives": Together(expression="flow + 0.1 * demand", drives="flow")},
        passes_back=True,
        steps=("expression", "drives"),
    ),
    "ton": _timer("run"),
    "tof": _timer("stop"),
    "tp": _timer("run"),
    "sr": _latch(),
    "rs": _latch(),
    "r_trig": Example({"input": "run"}, {"input": "stop"}),
    "f_trig": Example({"input": "run"}, {"input": "stop"}, steps=("input",)),
    "ctu": _counter(up="run"),
    "ctd": _counter(down="run"),
    "ctud": _counter(up="run", down="stop"),
    "interlock": Example(
        {"input": "demand", "force": 12, "when": {"high": "flow > 85"}},
        {"input": "level", "force": 95, "when": {"high": "flow > 80"}, "latch": False, "delay": 1}
        | {"hold": 1, "reset_signal": "stop", "keep_integral": True, "priority": "low"},
        passes_back=True,
        survives=("flow",),  # it trips
        steps=("input",),
        writes={"reset": [True]},
    ),
    "alarm": Example(
        {"input": "level", "high": 35},
        {"input": "demand", "high": 38, "low": 10, "bad": True, "deadband": 3, "delay": 1}
        | {"deviation": Together(deviation=5, setpoint=40), "priority": "low"}
        | {"setpoint": Together(deviation=5, setpoint="flow")},
    ),
    "python": Example(
        {"code": f"{OWN_BLOCKS}:Integrator", "inputs": {"rate": "flow"}}
        | {"parameters": {"gain": 0.02}},
        {
            "code": Together(
                code=f"{OWN_BLOCKS}:Witness", inputs={"signal": "flow"}, parameters=None
            ),
            "inputs": {"rate": "level"},
            "parameters": {"gain": 0.03},
            "limits": [-5, 60],
        },
        controls=True,
        steps=("code",),
    ),
    "plant": Example(
        {"plant": {"input": "flow", "model": MODEL}},
        {"plant": {"input": "flow", "model": "1/(9s+1)", "noise": 0.1}, "transfer_time": 9},
    ),
}
