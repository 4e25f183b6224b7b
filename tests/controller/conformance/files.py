"""A controller file as plain data, from which both its text and the oracle's knowledge come."""

import json
import re
from dataclasses import dataclass, field, replace
from functools import cached_property

from tests.controller.conformance.adapter import IS_RELEASE_0_2, keys_of
from tests.controller.conformance.examples import EXAMPLES, INPUTS, OWN_BLOCKS

PERIOD = 0.5
BAD = -987654321.0  # what a witness shows of a bad signal
LOOPS = ("pid", "mpc", "multivariable_mpc", "on_off")
_INPUT = re.compile(rf"\b({'|'.join(INPUTS)})\b")
_FURTHER_WITNESSES = {
    "interlock": (".tripped",),
    "profile": (".segment", ".elapsed", *(() if IS_RELEASE_0_2 else (".interrupted",))),
    "sequence": ("", ".interrupted", ".timed_out", *(() if IS_RELEASE_0_2 else (".aborted",))),
    **dict.fromkeys(("ctu", "ctd", "ctud"), (".count",)),
}


@dataclass(frozen=True)
class Block:
    name: str
    kind: str
    wires: dict = field(default_factory=dict)  # the signals that stand for the example's inputs
    changes: dict = field(default_factory=dict)  # to the example's keys

    def __post_init__(self):
        given = (self.example.keys | self.changes).items()
        own = {key: value for key, value in given if value is not None}
        text = json.dumps({key: own[key] for key in own if key in keys_of(self.kind)})
        wired = _INPUT.sub(lambda found: self.wires.get(found[0], found[0]), text)
        sources = {self.wires.get(name, name) for name in _INPUT.findall(text)}
        vars(self).update(keys=json.loads(wired), sources=sources)

    @property
    def example(self):
        return EXAMPLES[self.kind]

    @property
    def signals(self):
        return [self.name + ending for ending in self.example.signals]

    @property
    def witnessed(self):
        further = _FURTHER_WITNESSES.get(self.kind, ())
        if self.keys.get("on_fault") == "manual":
            further = (".latched",)
        return [*self.signals, *(self.name + ending for ending in further)]

    @property
    def driven(self):
        """The signals to which it passes limits back."""
        keys = self.keys.get("controlled", {}).get("top", self.keys)
        if not (self.example.passes_back or self.kind == "on_off"):
            return []
        named = (keys[key] for key in ("inputs", "setpoint", "drives", "input") if key in keys)
        given = next(named, self.wires.get("demand", "demand"))
        return [s for s in (given if isinstance(given, list) else [given]) if isinstance(s, str)]

    def edited(self, key):
        return replace(self, changes=self.changes | self.example.edit(key))


@dataclass(frozen=True)
class Output:
    name: str
    source: str
    safe: float = 7.5
    range: tuple = (-500, 500)
    hold: float = 2.0
    excludes: tuple = ()

    @property
    def is_contact(self):
        return self.source.endswith((".open", ".close"))


def output_of(signal, **keys):
    """A motor's contacts exclude each other, so both must be safe at 0."""
    output = Output(f"to_{signal.replace('.', '_')}", signal, **keys)
    return replace(output, safe=0, range=(0, 1)) if output.is_contact else output


@dataclass(frozen=True)
class File:
    """Beside its outputs it has a witness of each signal: an output that shows and does nothing."""

    blocks: tuple  # in data-flow order
    outputs: tuple = ()

    def with_block(self, new):
        return replace(self, blocks=tuple(new if b.name == new.name else b for b in self.blocks))

    @property
    def witnessed(self):
        return [signal for block in self.blocks for signal in block.witnessed]

    @cached_property
    def acted_on(self):
        """The signals that lead to an output or a loop, on wires on which limits travel back."""
        found = {output.source for output in self.outputs}
        for block in reversed(self.blocks):
            if block.kind in LOOPS or found.intersection(block.signals):
                found.update(block.driven)
        return found

    def partners(self, output, indirectly=False):
        """The names of the outputs that it excludes, by a key or as the contacts of one motor."""

        def contacts(signal):
            blocks = [block for block in self.blocks if indirectly and signal in block.signals]
            behind = (contacts(source) for block in blocks for source in block.driven)
            return {signal}.union(*behind)

        swapped = {"open": "close", "close": "open"}
        parts = (signal.partition(".") for signal in contacts(output.source))
        opposite = {f"{motor}.{swapped[key]}" for motor, _, key in parts if key in swapped}
        return [
            other.name
            for other in self.outputs
            if other.name in output.excludes
            or output.name in other.excludes
            or (other != output and opposite & contacts(other.source))
        ]

    def text(self, witnesses=True):
        tables = {"controller": {"period": PERIOD}} | {f"inputs.{name}": {} for name in INPUTS}
        # Backward, since the order in a file must not matter.
        tables |= {f"blocks.{b.name}": {"type": b.kind} | b.keys for b in reversed(self.blocks)}
        for output in self.outputs:
            tables[f"outputs.{output.name}"] = {
                key: value for key, value in vars(output).items() if key != "name" and value != ()
            }
        for signal in self.witnessed if witnesses else ():
            name = witness_of(signal)
            keys = {"code": f"{OWN_BLOCKS}:Witness", "inputs": {"signal": signal}}
            tables[f"blocks.{name}_"] = {"type": "python"} | keys
            tables[f"outputs.{name}"] = {"source": f"{name}_", "safe": BAD, "hold": 0}
        return toml(tables)


def witness_of(signal):
    return "w_" + signal.replace(".", "_")


def toml(tables):
    return "\n".join(
        f"[{name}]\n" + "".join(f"{key} = {_inline(value)}\n" for key, value in keys.items())
        for name, keys in tables.items()
    )


def _inline(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value)
