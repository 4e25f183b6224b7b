"""Carries tuning and state from one program into another: on restart, reload and replay."""

import marshal
from dataclasses import dataclass, field
from typing import Any, Literal

from controller.blocks.base import Block
from controller.component import Component
from controller.migrations import VERSION, migrated, migrated_tuning, was_latched
from controller.outputs import Output
from controller.points import Refused, Value
from controller.program import Program
from controller.state import Restart, State
from controller.state_copier import states_in

Tuning = dict[str, dict[str, Value]]
"""By path, for values changed live: {"file": what the file said then, "live": the value}."""
After = Literal["scan", "stop", "long stop", "cold"]
STORED_EVERY = 29.5  # working state is on disk within 30 s
LONGEST_UNRECORDED = 41.0  # with a margin for a slow disk


@dataclass(frozen=True)
class Checkpoint:
    tuning: Tuning = field(default_factory=dict)
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    tag_alarms: State = field(default_factory=dict)  # outlives no stop, so it is not retained

    def latched_parts(self) -> list[str]:
        return [name for name, entry in self.parts.items() if was_latched(entry)]


def is_latched(part: Component) -> bool:
    return any(latch.active for latch in part.latches)


def capture(program: Program) -> Checkpoint:
    return unpack(pack(program))


def pack(program: Program) -> bytes:
    """The half of a capture that holds up the scan. Another process can do the rest."""
    tuning = {
        path: {"file": program.file_tuning[path], "live": program.table.read(path)}
        for path in program.table.retuned()
    }
    latched = {name: is_latched(part) for name, part in program.parts.items() if part.latches}
    states, cycling = program.state_copier.copy(), program.commits.cycling
    tag_alarms = program.tag_alarms.state()
    return marshal.dumps((tuning, program.packed_identities, states, latched, cycling, tag_alarms))


def unpack(packed: bytes) -> Checkpoint:
    tuning, packed_identities, states, latched, cycling, tag_alarms = marshal.loads(packed)
    identities = marshal.loads(packed_identities)
    parts: dict[str, State] = {
        name: {"version": VERSION, "identity": identities[name], "state": state}
        for name, state in states_in(states).items()
    }
    for name in cycling:
        parts[name]["cycling"] = True
    for name in latched:
        parts[name]["latched"] = latched[name]
    return Checkpoint(tuning, parts, tag_alarms)


def adopt(
    program: Program,
    saved: Checkpoint,
    after: After,
    stopped_for: float = 86400.0,
    unclean: bool = False,
) -> list[str]:
    """Load a checkpoint into a fresh program. Returns lines that say what came from where.

    After a scan, with the same file, the program goes on exactly as the saved one would have.
    After a stop the devices are at their safe values, and blocks resume from their old outputs.
    After a long stop the tuning is kept, and the blocks' retained and committed state.
    A cold start keeps only blocks with committed state, and the mode of a latched loop.
    `unclean` says that the saved program ran on after this checkpoint.
    """
    tuning = tuning_in(saved, program)
    if after == "cold":
        modes = {f"{name}.mode" for name in saved.latched_parts()}
        tuning = {path: values for path, values in tuning.items() if path in modes}
    notes = _adopt_tuning(program, tuning)
    renamed = _renamed(program, saved)
    notes += [f"{new} goes on from the state of {old}" for new, old in renamed.items()]
    unrecorded = min(stopped_for, LONGEST_UNRECORDED) if unclean else 0.0
    edited, rewired = set[str](), set[str]()
    for name, part in program.parts.items():
        kind, settings, consumers = identity = program.identities[name]
        entry = saved.parts.get(renamed.get(name, name))
        if entry is None or entry["identity"][0] != kind:
            edited.add(name)
            rewired.update(map(part.path, consumers))
            continue
        entry = migrated(entry, part, identity)
        _, old_settings, old_consumers = entry["identity"]
        rewired.update(part.path(k) for k in consumers if consumers[k] != old_consumers.get(k))
        if settings != old_settings:
            edited.add(name)
        was_cycling = unclean and entry.get("cycling", False)
        is_edit = after == "scan" and name in edited
        restart = Restart("edit" if is_edit else after, stopped_for, unrecorded, was_cycling)
        if state := _surviving(part, entry["state"], restart):
            part.restore(state, restart)
    if after == "scan":
        _take_over(program, edited, rewired)
        program.tag_alarms.load_state(saved.tag_alarms)
    program.table.refresh()
    return notes


def tuning_in(saved: Checkpoint, program: Program) -> Tuning:
    """In today's form."""
    by_part: dict[str, Tuning] = {}
    for path, values in saved.tuning.items():
        name, _, key = path.partition(".")
        by_part.setdefault(name, {})[key] = values
    for name in by_part.keys() & program.parts.keys() & saved.parts.keys():
        by_part[name] = migrated_tuning(saved.parts[name], program.parts[name], by_part[name])
    return {f"{name}.{key}": each for name, own in by_part.items() for key, each in own.items()}


def _renamed(program: Program, saved: Checkpoint) -> dict[str, str]:
    """By its new name, the old one of each block whose committed state a rename must not undo.

    It is told by its type and settings, or as the only one of its type. A trip has its own guard.
    """
    gone = {n: entry["identity"] for n, entry in saved.parts.items() if n not in program.parts}
    new = {
        name: program.identities[name]
        for name, block in program.blocks.items()
        if name not in saved.parts and block.committed and not block.latches
    }
    renamed: dict[str, str] = {}
    for likeness in (2, 1):  # how much of the identity must be equal
        candidates: dict[str, list[str]] = {}
        for name, identity in gone.items():
            candidates.setdefault(repr(identity[:likeness]), []).append(name)
        for name, identity in new.items():
            olds = candidates.get(repr(identity[:likeness]), [])
            if name not in renamed and olds and (likeness == 2 or len(olds) == 1):
                renamed[name] = olds.pop(0)
                del gone[renamed[name]]
    return renamed


def _surviving(part: Component, state: State, restart: Restart) -> State:
    """A cold start keeps the retained fields that go with committed ones, as a step's time does."""
    if not restart.is_long:
        return state if isinstance(part, Block) or not restart.is_stop else {}
    if restart.after == "cold" and not part.committed:
        return {}
    return {key: state[key] for key in (*part.retained, *part.committed) if key in state}


def _take_over(program: Program, edited: set[str], rewired: set[str]) -> None:
    """Work upstream from the outputs, starting each rewired signal where its consumer is."""
    for part in reversed(program.order):
        for merge in program.merges[part.name]:
            merge()
        if isinstance(part, Block):
            moved = [signal for key, signal in part.signals.items() if part.path(key) in rewired]
            for signal in moved:
                if signal.is_acted_on and not signal.is_measurement:
                    part.take_over(signal)
            if (moved or part.name in edited) and not part.ABSORBS_CHANGES:
                rewired.update(wire.source for wire in program.graph.driven_by(part.name))
        if isinstance(part, Output) or (isinstance(part, Block) and part.feeds_back):
            part.feed_back()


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
