"""Makes the outputs safe without a scan or a supervisor. It runs no user's code."""

import asyncio
import logging
from collections.abc import Collection
from pathlib import Path

from controller.devices import Devices
from controller.errors import BadInput, Failure
from softloop.config.safe_outputs import SafeOutputs, read_safe_outputs
from softloop.config.text import read_text, without_passwords
from softloop.runtime.process_discovery import SUPERVISOR, ProcessDiscovery
from softloop.storage.folder import StateFolder
from softloop.storage.last_run import LastRun

log = logging.getLogger(__name__)


class LeftOn(Failure):
    """Outranks every other error, since somebody has to go and look."""

    def __init__(self, devices: Collection[str]) -> None:
        super().__init__(
            f"outputs may still be on. Check these devices: {', '.join(sorted(devices))}"
        )


def report_unsafe(devices: Collection[str]) -> None:
    for name in devices:
        log.error("device %s: its safe values could NOT be written", name)


async def write_safe(safe: SafeOutputs) -> list[str]:
    """Returns the devices that did not take their values."""
    devices = Devices(safe.drivers, [], safe.outputs)
    try:
        unsafe = await devices.go_safe(excludes=safe.excludes)
    finally:
        await devices.release()
    report_unsafe(unsafe)
    for name in (driver.device.name for driver in safe.drivers):
        if name not in unsafe:
            log.info("device %s: the outputs are at their safe values", name)
    return unsafe


def is_controlled(file: Path, folder: StateFolder) -> bool:
    """Whether a supervisor lives that drives devices from this file or this folder."""
    if _on_hardware(file, folder).find(SUPERVISOR):
        return True
    return folder.is_held() and not folder.is_held_for_play()


def _on_hardware(file: Path, folder: StateFolder) -> ProcessDiscovery:
    return (
        ProcessDiscovery((file,))
        if folder.is_held_for_play()
        else ProcessDiscovery.of_run(file, folder)
    )


def write_fail_safe(file: Path, folder: StateFolder) -> None:
    """End what is left of a run, and write every safe value that the file or that run names."""
    is_alone = not is_controlled(file, folder)
    if is_alone:
        _on_hardware(file, folder).end_leftovers()
    last_run = LastRun(folder)
    try:
        text = read_text(file)[0]
        in_file = read_safe_outputs(text, file)
    except (BadInput, OSError) as error:
        cause = f"{file}: {error.strerror}" if isinstance(error, OSError) else str(error)
        text, in_file = "", SafeOutputs(problems=[cause])
    earlier = last_run.text() if in_file.problems or last_run.ended_uncleanly() else None
    for problem in in_file.problems if earlier else in_file.problems[1:]:
        log.warning("%s", problem)
    unsafe = asyncio.run(write_safe(in_file))
    if earlier:
        unsafe += write_what_is_dropped(earlier, text, file)
    if unsafe:
        raise LeftOn(set(unsafe))
    if in_file.problems and not earlier:
        raise BadInput(in_file.problems[0])
    if not (in_file.drivers or earlier):
        log.info("%s has no output on a device", file)
    if is_alone:
        last_run.note_safe()


def write_what_is_dropped(earlier: str, text: str, file: Path) -> list[str]:
    """Make safe the outputs of an earlier text that `text` no longer reaches."""
    reached = read_safe_outputs(without_passwords(text), file).places()
    dropped = read_safe_outputs(earlier, file, leave_out=reached)
    if dropped.outputs:
        log.info("from the last run's file: %s", ", ".join(dropped.outputs))
    return asyncio.run(write_safe(dropped))
