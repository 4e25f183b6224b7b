"""Starts a program from the retained state, so that no trip is lost on the way."""

import logging
from collections.abc import Callable

from controller.checkpoint import Checkpoint, adopt
from controller.program import Program
from controller.trips import freed_outputs, lost_latches, newly_in_front, trip_interlocks
from softloop.runtime.messages import StartScan
from softloop.storage.retained import Retained

log = logging.getLogger(__name__)

_MISFITS = (KeyError, TypeError, ValueError, AttributeError)


def restored(build: Callable[[], Program], start: StartScan) -> Program:
    program, is_stale = build(), start.is_stale
    if start.retained is not None:
        retained = Retained.from_document(start.retained)
        saved = retained.checkpoint
        for after in (start.after, "cold"):
            try:
                unclean = is_stale or not retained.at_stop
                notes = adopt(program, saved, after, retained.age(), unclean)
                _carry_trips(program, saved)
            except _MISFITS as error:
                log.warning("the retained state does not fit (%r): starting cold", error)
                program = build()
            else:
                for note in notes:
                    log.info("%s", note)
                break
        else:
            is_stale = True
    if is_stale:
        for name in trip_interlocks(program, program.blocks):
            log.warning("%s starts tripped, as the last state was lost and may hold a trip", name)
    return program


def _carry_trips(program: Program, saved: Checkpoint) -> None:
    lost = lost_latches(program, saved)
    for name in saved.latched_parts():
        if name in lost:
            log.warning("%s was tripped, but the file no longer has its latch", name)
        elif program.parts[name].latches:
            log.warning("%s is still tripped", name)
    if lost:
        for name in trip_interlocks(program, program.blocks.keys() - saved.parts.keys()):
            log.warning("%s is new, and starts tripped in its place", name)
    if freed := freed_outputs(program, saved):
        for output, name in freed.items():
            log.warning("the file no longer has %s behind the trip of %s", output, name)
        for name in trip_interlocks(program, newly_in_front(program, saved, freed)):
            log.warning("%s starts tripped in its place", name)
