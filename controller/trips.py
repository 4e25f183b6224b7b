"""Keeps an edit of the file from clearing a trip, or from wiring an output around one."""

from collections.abc import Collection

from controller.checkpoint import Checkpoint
from controller.errors import Failure
from controller.graph import reachable
from controller.migrations import consumers_in
from controller.program import Program


def lost_latches(program: Program, saved: Checkpoint) -> list[str]:
    """The parts that were latched, and that this program cannot hold so."""
    return [
        name
        for name in saved.latched_parts()
        if name not in program.parts
        or program.identities[name][0] != saved.parts[name]["identity"][0]
        # In the state of release 0.1, an interlock that never latched looks the same.
        or ("latched" in saved.parts[name] and not program.parts[name].latches)
    ]


def freed_outputs(program: Program, saved: Checkpoint) -> dict[str, str]:
    """The outputs that this program wires around a trip, each with the part that held it."""
    freed: dict[str, str] = {}
    for name in saved.latched_parts():
        if name in program.parts and program.parts[name].latches:
            left = _driven_before(saved, name) - program.graph.downstream(name)
            freed |= dict.fromkeys(sorted(n for n in left if n in program.graph.outputs), name)
    return freed


def newly_in_front(program: Program, saved: Checkpoint, outputs: Collection[str]) -> set[str]:
    """The latching blocks that act on one of these outputs, and did not before."""
    return {
        name
        for name, block in program.blocks.items()
        if block.latches
        and (program.graph.downstream(name) - _driven_before(saved, name)).intersection(outputs)
    }


def _driven_before(saved: Checkpoint, name: str) -> set[str]:
    def consumers(part: str) -> list[str]:
        ends = consumers_in(saved.parts[part]) if part in saved.parts else []
        return [end.partition(".")[0] for end in ends]

    return reachable([name], consumers)


def check_nothing_is_cut_short(running: Program, edited: Program, saved: Checkpoint) -> None:
    """Refuse an edit that would end a trip, a programme or a sequence in passing."""
    if lost := lost_latches(edited, saved):
        raise Failure(f"this edit would clear the trip of {', '.join(lost)}: reset it first")
    for output, name in freed_outputs(edited, saved).items():
        raise Failure(f"this edit would free {output} from the trip of {name}: reset it first")
    for name, block in running.blocks.items():
        if block.is_under_way and type(edited.blocks.get(name)) is not type(block):
            raise Failure(f"{name} is running: set its state to idle first")


def trip_interlocks(program: Program, among: Collection[str]) -> list[str]:
    """Trip those that latch, for a past that is unknown. Returns their names."""
    return [name for name, block in program.blocks.items() if name in among and block.trip()]
