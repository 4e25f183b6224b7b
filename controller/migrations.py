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


def migrated_tuning(entry: State, part: Any, own: dict[str, State]) -> dict[str, State]:
    """One part's live tuning by key. In version 1, a derivative filter that followed td read 0."""
    if "version" in entry or not (old := own.get("derivative_filter")):
        return own
    if not hasattr(settings := part.settings, "derivative_filter"):
        return own
    was_absent = not old["file"] and settings.derivative_filter is None
    gains = {key: own[key]["live"] for key in own.keys() & settings.gain_values()}
    td = settings.with_values(settings.as_settings(gains)).gain_values()["td"]
    in_file = part.read("derivative_filter") if was_absent else old["file"]
    return own | {"derivative_filter": {"file": in_file, "live": old["live"] or td / 10}}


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


def _stages(old: State) -> State:
    """Version 1 kept the state of a loop's stages and law in one table."""
    renamed = {
        "working": "working_setpoint",
        "is_unset": "needs_setpoint",
        "unused": "not_in_use",
        "is_withheld": "taken_away",
        "balance": "transfer",
        "start": "pending",  # 0.1
    }
    both = old | {new: old[key] for new, key in renamed.items() if key in old}
    setpoint = both | {"limit": old.get("setpoint_limit", old.get("status", 0))}
    track = {"when": {"value": float(old.get("tracking", False)), "good": True}}
    return {"setpoint": setpoint, "output": both | {"track": track}}


def _loop(state: State, part: Any, is_unedited: bool) -> None:
    state |= _stages(dict(state))
    if (carried := state.get("carry_on")) and part.carry_on:
        held = _named(part.carry_on.held, carried["held"]) if is_unedited else {}
        state["carry_on"] = carried | {"held": held}


def _pid(state: State, part: Any, is_unedited: bool) -> None:
    state["law"] = law = state | {"pending": state.get("owed", 0.0)}
    if "derivative" in state:  # 0.1
        law["slope"] = {"value": state["derivative"], "last_y": state["last_y"]}
    _loop(state, part, is_unedited)


def _mpc(state: State, part: Any, is_unedited: bool) -> None:
    origins, totals = state.get("origin", []), state.get("sums", [])
    inputs = [
        {"origin": o, "total": t, "bad_for": 0.0} for o, t in zip(origins, totals, strict=False)
    ]
    # Release 0.1 planned only in auto.
    planned = (
        state["planned"] if "pending" not in state and "planned" in state else state["out"]["value"]
    )
    law: State = state | {"solver_failed": state.get("alarm"), "model": None}
    law["manipulated"] = {"": {"planned": planned, "is_free": not state.get("start")}}
    if origins:
        law |= {"has_begun": True, "rows": [0], "columns": [0], "model": state["model"]}
        law["controlled"] = {"": state | {"origin": origins[-1], "bad_for": 0.0}}
        law["manipulated"][""] |= inputs[0]
        law["loads"] = inputs[1:]
    state["law"] = law
    _loop(state, part, is_unedited)


def _multivariable(state: State, part: Any, is_unedited: bool) -> None:
    outputs = {key: old for key, old in state["parts"].items() if "planned" in old}
    aims = {key: old | old["reading"] for key, old in state["parts"].items() if key not in outputs}
    loads = zip(state["loads"], state["load_totals"], strict=True)
    state["law"] = state | {"controlled": aims, "manipulated": outputs}
    state["law"]["loads"] = [load | {"total": total} for load, total in loads]
    state["controlled"] = {key: old | _stages(old) for key, old in aims.items()}
    state["manipulated"] = {key: old | _stages(old) for key, old in outputs.items()}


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
    "pid": _pid,
    "mpc": _mpc,
    "multivariable_mpc": _multivariable,
    **dict.fromkeys(("on_off", "time_proportioning"), _relay),
    **dict.fromkeys(("ton", "tof", "tp", "sr", "rs", "r_trig", "f_trig"), _logic),
    **dict.fromkeys(("ctu", "ctd", "ctud"), _logic),
    "interlock": _interlock,
    "split_range": _split_range,
    "motor_valve": _motor_valve,
    "profile": _profile,
    "sequence": _sequence,
}
