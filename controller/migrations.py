"""Brings the stored state of earlier releases into today's form.

Each part's entry carries its version. Version 1 is that of releases 0.1 and 0.2, which did not
say so; where they differ, a key tells which one wrote it.
"""

from collections.abc import Callable, Iterable
from typing import Any

from controller.component import Component
from controller.state import State

VERSION = 2


def migrated(entry: State, part: Component, identity: list[Any]) -> State:
    """The entry of a part that is still of the same kind. `identity` is its present one."""
    if "version" in entry:
        return entry
    kind, digest, consumers = entry["identity"]
    state = dict(entry["state"])
    if step := _FROM_VERSION_1.get(kind):
        step(state, part, digest == identity[1])
    return entry | {"identity": [kind, digest, identity[2] | {"": consumers}], "state": state}


def was_latched(entry: State) -> bool:
    if "latched" in entry or "version" in entry:
        return bool(entry.get("latched"))
    state = entry.get("state", {})  # release 0.1 did not say
    return bool(state.get("cause") or state.get("latched", {}).get("active"))


def consumers_in(entry: State) -> list[str]:
    """The ends of the wires that the part drove, such as "heater.source"."""
    consumers = entry["identity"][2]
    return (consumers if isinstance(consumers, str) else " ".join(consumers.values())).split()


def _named(names: Iterable[str], values: list[Any]) -> dict[str, Any]:
    """Version 1 kept lists, which fit only while their length is the same."""
    names = list(names)
    return dict(zip(names, values, strict=True)) if len(names) == len(values) else {}


def _loop(state: State, part: Any, is_unedited: bool) -> None:
    if "pending" in state:  # 0.1, whose MPC planned only in auto
        state |= {"start": state["pending"], "planned": state["out"]["value"]}
    if "derivative" in state:
        state["slope"] = {"value": state["derivative"], "last_y": state["last_y"]}
    if (carried := state.get("carry_on")) and part.carry_on:
        held = _named(part.carry_on.held, carried["held"]) if is_unedited else {}
        state["carry_on"] = carried | {"held": held}


def _relay(state: State, part: Any, is_unedited: bool) -> None:
    for key in ("contact", "in_pulse"):
        state.setdefault(key, state["is_on"])


def _logic(state: State, part: Any, is_unedited: bool) -> None:
    state["before"] = _named(part.before, state["before"])
    state["q"] = bool(state["out"]["value"])


def _interlock(state: State, part: Any, is_unedited: bool) -> None:
    state["true_for"] = _named(part.true_for, state.get("true_for", []))


def _signals(state: State, part: Any, key: str) -> None:
    state["further"] = _named(part.further, state.get(key, []))


def _split_range(state: State, part: Any, is_unedited: bool) -> None:
    _signals(state, part, "outputs")


def _motor_valve(state: State, part: Any, is_unedited: bool) -> None:
    state["further"] = {key: state[key] for key in ("open", "close")}


def _profile(state: State, part: Any, is_unedited: bool) -> None:
    _signals(state, part, "switches")
    state.setdefault("planned", state["out"]["value"])
    state.setdefault("is_fresh", not (state["done_segments"] or state["elapsed"]))
    state["was_stopped"] = part.settings.autostart and not state["mode"]


def _sequence(state: State, part: Any, is_unedited: bool) -> None:
    _signals(state, part, "outputs")
    state["was_stopped"] = part.settings.autostart and not state["phase"]


_FROM_VERSION_1: dict[str, Callable[[State, Any, bool], None]] = {
    **dict.fromkeys(("pid", "mpc"), _loop),
    **dict.fromkeys(("on_off", "time_proportioning"), _relay),
    **dict.fromkeys(("ton", "tof", "tp", "sr", "rs", "r_trig", "f_trig"), _logic),
    **dict.fromkeys(("ctu", "ctd", "ctud"), _logic),
    "interlock": _interlock,
    "split_range": _split_range,
    "motor_valve": _motor_valve,
    "profile": _profile,
    "sequence": _sequence,
}
