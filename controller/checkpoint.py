"""Carries tuning and state from one program into another: on restart, reload and replay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from controller.blocks.base import Block
from controller.blocks.loop import Loop
from controller.component import Component
from controller.points import Refused, Value
from controller.program import Program
from controller.state import State

Tuning = dict[str, dict[str, Value]]
"""By path, for values changed live: {"file": what the file said then, "live": the value}."""


@dataclass(frozen=True)
class Checkpoint:
    tuning: Tuning = field(default_factory=dict)
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)


def changed_tuning(in_file: Mapping[str, Value], read: Callable[[str], Value]) -> Tuning:
    live = {path: read(path) for path in in_file}
    return {
        path: {"file": value, "live": live[path]}
        for path, value in in_file.items()
        if live[path] != value
    }


def capture_parts(program: Program) -> dict[str, State]:
    return {
        name: {"identity": program.identities[name], "state": part.state()}
        for name, part in program.parts.items()
    }


def capture(program: Program) -> Checkpoint:
    return Checkpoint(
        changed_tuning(program.file_tuning, program.table.read), capture_parts(program)
    )


def adopt(
    program: Program, saved: Checkpoint, after: Literal["scan", "stop", "long stop"]
) -> list[str]:
    """Load a checkpoint into a fresh program. Returns lines that say what came from where.

    After a scan, with the same file, the program goes on exactly as the saved one would have.
    After a stop the devices are at their safe values, and blocks resume from their old outputs.
    After a long stop only the tuning and each block's `LASTING` state are kept.
    """
    notes = _adopt_tuning(program, saved.tuning)
    edited, rewired = set(), set()
    for name, part in program.parts.items():
        kind, settings, consumers = program.identities[name]
        old_kind, old_settings, old_consumers = saved.parts.get(name, {}).get("identity", [""] * 3)
        if settings != old_settings:
            edited.add(name)
        if kind != old_kind or consumers != old_consumers:
            rewired.add(name)
        if kind != old_kind:
            continue
        state = saved.parts[name]["state"]
        if after == "long stop":
            part.restore({key: state[key] for key in part.LASTING if key in state})
        elif after == "scan" or isinstance(part, Block):
            part.restore(state)
            if isinstance(part, Block) and (after == "stop" or name in edited):
                part.resume()
    if after == "scan":
        _take_over(program, edited, rewired)
    program.table.refresh()
    return notes


def _take_over(program: Program, edited: set[str], rewired: set[str]) -> None:
    """Work upstream from the outputs, starting each newly connected block where its consumer is."""
    wiring = program.wiring
    for part, merges, reports in program.backward:
        for merge in merges:
            merge()
        if isinstance(part, Block):
            if part.name in rewired and part.name in wiring.links:
                part.take_over(part.out.use.applied)
            if not isinstance(part, Loop) and (part.name in edited or part.name in rewired):
                # It cannot absorb the change itself, so whatever drives it must.
                rewired |= {
                    wiring.owners[source]
                    for source, links in wiring.links.items()
                    if any(key.startswith(f"{part.name}.") for key in links)
                }
        for report in reports:
            report()


def _adopt_tuning(program: Program, tuning: Tuning) -> list[str]:
    notes = []
    kept: dict[str, dict[str, Value]] = {}
    for path, values in tuning.items():
        in_file = program.file_tuning.get(path)
        if in_file is None:
            notes.append(
                f"{path} is no longer in the file; its retained {values['live']} is dropped"
            )
        elif in_file != values["file"]:
            notes.append(f"{path} = {in_file} from the edited file (was {values['live']} live)")
        else:
            name, _, key = path.partition(".")
            kept.setdefault(name, {})[key] = values["live"]
    for name, live in kept.items():
        part = program.parts[name]
        # Together if they fit, as two limits may have to; else a misfit must not cost the mode.
        misfits = {}
        if _refusal(part, live):
            misfits = {key: _refusal(part, {key: value}) for key, value in live.items()}
        for key, value in live.items():
            path, in_file = part.path(key), program.file_tuning[part.path(key)]
            if misfits.get(key):
                notes.append(
                    f"{path} = {in_file} from the file, as {value} does not fit: {misfits[key]}"
                )
            else:
                notes.append(f"{path} = {value} retained (the file has {in_file})")
    return notes


def _refusal(part: Component, values: dict[str, Value]) -> str:
    try:
        part.tune(values)
    except Refused as error:
        return str(error)
    return ""
